"""The layers with which the jobs model a dated series. The jobs fit them, so none is public."""

from deepsphere_tf.layers._series._cycles import (
    HARMONICS,
    JOINT_HARMONICS,
    TERMS,
    Clock,
    Cycles,
    GuessedTime,
    LinearEstimates,
    Timing,
)
from deepsphere_tf.layers._series._fitted import Fitted, copied, named_layers
from deepsphere_tf.layers._series._forecasting import (
    SEASONS,
    Advance,
    Anomalies,
    Drift,
    LinearForecast,
    Mirror,
    NetworkInputs,
    local_terms,
    pattern_forms,
)

__all__ = [
    "HARMONICS",
    "JOINT_HARMONICS",
    "SEASONS",
    "TERMS",
    "Advance",
    "Anomalies",
    "Clock",
    "Cycles",
    "Drift",
    "Fitted",
    "GuessedTime",
    "LinearEstimates",
    "LinearForecast",
    "Mirror",
    "NetworkInputs",
    "Timing",
    "copied",
    "local_terms",
    "named_layers",
    "pattern_forms",
]
