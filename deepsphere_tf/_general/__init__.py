"""The general jobs, which learn from a user's own files and choose their settings from them."""

from deepsphere_tf._general._answering import Reading, result_path
from deepsphere_tf._general._baselines import contrasts
from deepsphere_tf._general._classify import Classify
from deepsphere_tf._general._forecast import Forecast
from deepsphere_tf._general._job import layout_of
from deepsphere_tf._general._networks import Body
from deepsphere_tf._general._regress import Regress
from deepsphere_tf._general._segment import Segment

__all__ = [
    "Body",
    "Classify",
    "Forecast",
    "Reading",
    "Regress",
    "Segment",
    "contrasts",
    "layout_of",
    "result_path",
]
