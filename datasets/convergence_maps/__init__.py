"""Weak-lensing convergence maps of two cosmologies."""

from deepsphere_tf.datasets.convergence_maps.builder import ConvergenceMaps

__all__ = ["ConvergenceMaps"]
