"""The CPU kernel, in C++, and the way by which it takes the place of TensorFlow's stock ops."""

from deepsphere_tf._native._loading import INSTRUCTION_SETS, instruction_set, supported_sets
from deepsphere_tf._native._ops import (
    Children,
    CompressedRows,
    Convolution,
    max_pool,
    relative_features,
    resample,
    rescale,
    transform,
)
from deepsphere_tf._native._substitution import (
    in_forward_mode,
    is_saving,
    is_tracing_stand_in,
    stock_ops_only,
)

__all__ = [
    "INSTRUCTION_SETS",
    "Children",
    "CompressedRows",
    "Convolution",
    "in_forward_mode",
    "instruction_set",
    "is_saving",
    "is_tracing_stand_in",
    "max_pool",
    "relative_features",
    "resample",
    "rescale",
    "stock_ops_only",
    "supported_sets",
    "transform",
]
