"""One sparse operator on every product path, and polynomials of it."""

from deepsphere_tf._sparse._of_graphs import (
    Chain,
    Edges,
    averaging,
    edges,
    lowering,
    raising,
    rescaled_laplacian,
)
from deepsphere_tf._sparse._operator import PRODUCTS, Operator, resolve
from deepsphere_tf._sparse._polynomials import Polynomials
from deepsphere_tf._sparse._tracing import current_export, exporting, under_xla, with_gradient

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
    "lowering",
    "raising",
    "rescaled_laplacian",
    "resolve",
    "under_xla",
    "with_gradient",
]
