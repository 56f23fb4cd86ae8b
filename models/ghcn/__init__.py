"""The paper's three tasks on weather stations."""

from deepsphere_tf.models.ghcn.day import DayOfYear
from deepsphere_tf.models.ghcn.forecast import Forecast

__all__ = ["DayOfYear", "Forecast"]
