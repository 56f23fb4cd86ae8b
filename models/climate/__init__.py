"""Segmenting tropical cyclones and atmospheric rivers."""

from deepsphere_tf.models.climate.task import Storms

__all__ = ["Storms"]
