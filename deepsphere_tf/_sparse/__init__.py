"""Constant sparse matrices and their polynomials, for eager calls, XLA and SavedModels."""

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
    "current_export",
    "edges",
    "exporting",
    "from_rows",
    "has_native_kernel",
    "lowering",
    "raising",
    "rescaled_laplacian",
    "resolve",
    "rounds_products",
    "runs_natively",
    "to_parents",
    "to_rows",
    "under_xla",
    "with_gradient",
]
