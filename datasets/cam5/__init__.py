"""Storms in the output of the Community Atmosphere Model, version 5."""

from deepsphere_tf.datasets.cam5 import formats as formats
from deepsphere_tf.datasets.cam5.builder import Cam5
from deepsphere_tf.datasets.cam5.fields import CHANNELS as CHANNELS
from deepsphere_tf.datasets.cam5.fields import CLASSES as CLASSES
from deepsphere_tf.datasets.cam5.fields import LONGITUDE_OFFSET as LONGITUDE_OFFSET
from deepsphere_tf.datasets.cam5.fields import MEANS as MEANS
from deepsphere_tf.datasets.cam5.fields import SAMPLING as SAMPLING
from deepsphere_tf.datasets.cam5.fields import STDS as STDS

__all__ = ["Cam5"]
