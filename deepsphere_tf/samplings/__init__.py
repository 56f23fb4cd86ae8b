"""Samplings of the sphere: immutable values that say where each pixel lies."""

from deepsphere_tf.samplings._base import Sampling
from deepsphere_tf.samplings._equiangular import Equiangular
from deepsphere_tf.samplings._healpix import Healpix
from deepsphere_tf.samplings._icosahedral import Icosahedral
from deepsphere_tf.samplings._points import Points

__all__ = ["Equiangular", "Healpix", "Icosahedral", "Points", "Sampling"]
