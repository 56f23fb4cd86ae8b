"""One sparse operator on every product path, and polynomials of it."""

from deepsphere_tf._sparse._laplacian import rescaled_laplacian
from deepsphere_tf._sparse._operator import PRODUCTS, Operator, resolve
from deepsphere_tf._sparse._polynomials import Polynomials
from deepsphere_tf._sparse._tracing import exporting, under_xla, with_gradient

__all__ = [
    "PRODUCTS",
    "Operator",
    "Polynomials",
    "exporting",
    "rescaled_laplacian",
    "resolve",
    "under_xla",
    "with_gradient",
]
