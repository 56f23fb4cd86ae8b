"""Measure how well graphs and models commute with rotations, and rotate maps at random."""

from deepsphere_tf.equivariance._augmentation import random_rotation
from deepsphere_tf.equivariance._error import (
    equivariance_error,
    model_equivariance_error,
    optimal_kernel_width,
)
from deepsphere_tf.equivariance._error import laplacian_error as laplacian_error
from deepsphere_tf.equivariance._rotation import rotate_maps as rotate_maps

__all__ = [
    "equivariance_error",
    "model_equivariance_error",
    "optimal_kernel_width",
    "random_rotation",
]
