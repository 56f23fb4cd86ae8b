"""Constant sparse matrices and their polynomials, for eager calls, XLA and SavedModels."""

from deepsphere_tf._sparse._converters import (
    converting_to,
    embedded,
    is_portable,
    prepare_converter,
    widest_float,
    without_zero_tensor,
)
from deepsphere_tf._sparse._layout import from_rows, to_rows
from deepsphere_tf._sparse._of_graphs import (
    Chain,
    Edges,
    averaging,
    edges,
    lowering,
    raising,
    rescaled_laplacian,
    to_parents,
)
from deepsphere_tf._sparse._operator import PRODUCTS, Operator, resolve
from deepsphere_tf._sparse._polynomials import Polynomials
from deepsphere_tf._sparse._tracing import (
    current_export,
    exporting,
    has_native_kernel,
    may_drop_nan,
    rounds_products,
    runs_natively,
    under_xla,
    with_gradient,
)

__all__ = [
    "PRODUCTS",
    "Chain",
    "Edges",
    "Operator",
    "Polynomials",
    "averaging",
    "converting_to",
    "current_export",
    "edges",
    "embedded",
    "exporting",
    "from_rows",
    "has_native_kernel",
    "is_portable",
    "lowering",
    "may_drop_nan",
    "prepare_converter",
    "raising",
    "rescaled_laplacian",
    "resolve",
    "rounds_products",
    "runs_natively",
    "to_parents",
    "to_rows",
    "under_xla",
    "widest_float",
    "with_gradient",
    "without_zero_tensor",
]
