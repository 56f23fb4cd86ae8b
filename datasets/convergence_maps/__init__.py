"""Weak-lensing convergence maps of two cosmologies."""

from deepsphere_tf.datasets.convergence_maps.builder import ConvergenceMaps
from deepsphere_tf.datasets.convergence_maps.cosmologies import RANGES as RANGES
from deepsphere_tf.datasets.convergence_maps.simulation import COSMOLOGIES as COSMOLOGIES
from deepsphere_tf.datasets.convergence_maps.simulation import STD as STD
from deepsphere_tf.datasets.convergence_maps.simulation import simulate as simulate

__all__ = ["ConvergenceMaps"]
