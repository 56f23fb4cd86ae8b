"""Storms in the output of the Community Atmosphere Model, version 5."""

from deepsphere_tf.datasets.cam5.builder import Cam5

__all__ = ["Cam5"]
