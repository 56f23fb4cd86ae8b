"""NOAA's GHCN-Daily weather stations."""

from deepsphere_tf.datasets.ghcn.builder import Ghcn
from deepsphere_tf.datasets.ghcn.observations import read_observations as read_observations
from deepsphere_tf.datasets.ghcn.predictions import is_answer as is_answer
from deepsphere_tf.datasets.ghcn.series import HISTORY_DAYS as HISTORY_DAYS

__all__ = ["Ghcn"]
