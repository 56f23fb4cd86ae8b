"""Classifying and retrieving 3D shapes by their spherical maps."""

from deepsphere_tf.models.shapes import retrieval
from deepsphere_tf.models.shapes.clouds import Clouds
from deepsphere_tf.models.shapes.task import Shapes

__all__ = ["Clouds", "Shapes", "retrieval"]
