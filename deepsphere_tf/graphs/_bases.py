"""The polynomials in which a filter is written, as functions on [-1, 1]."""

import functools
import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

_X = Chebyshev([0, 1])
_ONE = _X**0


def _chebyshev(k: int, order: int) -> Chebyshev:
    return Chebyshev.basis(k)


def _monomial(k: int, order: int) -> Chebyshev:
    return math.prod([_X] * k, start=_ONE)


def _bernstein(k: int, order: int) -> Chebyshev:
    t = Chebyshev([0.5, 0.5])  # (1 + x) / 2, which maps [-1, 1] to [0, 1].
    return float(math.comb(order, k)) * math.prod([t] * k + [1 - t] * (order - k), start=_ONE)


# Each function returns the k-th polynomial of its basis, for a filter of the given order.
BASES = {"chebyshev": _chebyshev, "monomial": _monomial, "bernstein": _bernstein}


@functools.cache
def change_of_basis(basis: str, order: int, chebyshev: bool) -> np.ndarray:
    """Return the `(order + 1, order + 1)` matrix that converts coefficients from `basis`.

    Column k holds the basis's k-th polynomial: as Chebyshev coefficients if `chebyshev` is set,
    and otherwise as coefficients of the powers of x.
    """
    polynomials = [BASES[basis](k, order) for k in range(order + 1)]
    columns = [p.coef if chebyshev else p.convert(kind=Polynomial).coef for p in polynomials]
    return np.transpose([np.pad(column, (0, order + 1 - len(column))) for column in columns])
