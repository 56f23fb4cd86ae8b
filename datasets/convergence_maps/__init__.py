"""Weak-lensing convergence maps and shear maps."""

from deepsphere_tf.datasets.convergence_maps.builder import ConvergenceMaps
from deepsphere_tf.datasets.convergence_maps.cosmologies import RANGES as RANGES
from deepsphere_tf.datasets.convergence_maps.cosmologies import Universe as Universe
from deepsphere_tf.datasets.convergence_maps.simulation import COSMOLOGIES as COSMOLOGIES
from deepsphere_tf.datasets.convergence_maps.simulation import STD as STD
from deepsphere_tf.datasets.convergence_maps.simulation import simulate as simulate
from deepsphere_tf.datasets.convergence_maps.survey import Survey as Survey
from deepsphere_tf.datasets.convergence_maps.tomography import Simulator as Simulator
from deepsphere_tf.datasets.convergence_maps.tomography import Sources as Sources
from deepsphere_tf.datasets.convergence_maps.tomography import shear_of as shear_of

__all__ = ["ConvergenceMaps"]
