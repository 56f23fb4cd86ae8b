"""The polynomials in which a filter is written, as functions on [-1, 1]."""

import functools
import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

_X, _T = Chebyshev([0, 1]), Chebyshev([0.5, 0.5])
BASES = {
    "chebyshev": lambda k, order: Chebyshev.basis(k),
    "monomial": lambda k, order: math.prod([_X] * k, start=_X**0),
    "bernstein": lambda k, order: (
        float(math.comb(order, k)) * math.prod([_T] * k + [1 - _T] * (order - k), start=_X**0)
    ),
}


@functools.cache
def change_of_basis(basis: str, order: int, chebyshev: bool) -> np.ndarray:
    """Column k is the basis's k-th polynomial, in Chebyshev polynomials or else in powers."""
    columns = [BASES[basis](k, order) for k in range(order + 1)]
    found = [own.coef if chebyshev else own.convert(kind=Polynomial).coef for own in columns]
    return np.transpose([np.pad(own, (0, order + 1 - len(own))) for own in found])
