"""Telling cosmologies apart by their convergence maps."""

from deepsphere_tf.models.cosmo import demo
from deepsphere_tf.models.cosmo.parameters import Parameters
from deepsphere_tf.models.cosmo.task import Cosmology

__all__ = ["Cosmology", "Parameters", "demo"]
