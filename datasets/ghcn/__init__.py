"""NOAA's GHCN-Daily weather stations."""

from deepsphere_tf.datasets.ghcn.builder import Ghcn
from deepsphere_tf.datasets.ghcn.observations import HISTORY_DAYS as HISTORY_DAYS
from deepsphere_tf.datasets.ghcn.observations import histories as histories
from deepsphere_tf.datasets.ghcn.observations import read_observations as read_observations

__all__ = ["Ghcn"]
