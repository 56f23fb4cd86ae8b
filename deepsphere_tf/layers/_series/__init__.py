"""The layers of the jobs' cycles and linear starts. The jobs fit them, so none is public."""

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
from deepsphere_tf.layers._series._translating import (
    Departures,
    LocalRidge,
    Normals,
    Outline,
    PatternFill,
    Told,
    Translation,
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
    "Departures",
    "Drift",
    "Fitted",
    "GuessedTime",
    "LinearEstimates",
    "LinearForecast",
    "LocalRidge",
    "Mirror",
    "NetworkInputs",
    "Normals",
    "Outline",
    "PatternFill",
    "Timing",
    "Told",
    "Translation",
    "copied",
    "local_terms",
    "named_layers",
    "pattern_forms",
]
