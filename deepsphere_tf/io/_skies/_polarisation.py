"""Stokes U has one sign in healpy's convention, COSMO, and the other in the IAU's."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import numpy as np

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_U = re.compile(r"(STOKES|POL|MAP)?U(STOKES|POL\w*|MAP)?")
_CROSSED_WITH_U = re.compile(r"(COV)?([ITQ]U|U[ITQ])(COV)?")
# These describe U, and have no sign.
_ABOUT = re.compile(
    r"I?VAR\w*|COV\w*|SIG(MA)?|ERR\w*|RMS|STD\w*|UNC(ERT\w*)?|WEIGHTS?|N?HITS|N|NOBS|MASK"
)


def is_odd_in_u(name: str) -> bool:
    """U itself, as U_STOKES or StokesU, and its covariance with another parameter, as QU_COV."""
    words = [word.upper() for word in _WORDS.findall(name)]
    if any(map(_CROSSED_WITH_U.fullmatch, words)) and "MASK" not in words:
        return True
    return any(map(_U.fullmatch, words)) and not any(map(_ABOUT.fullmatch, words))


def to_cosmo(values: np.ndarray, names: Sequence[str], convention: str, path: object) -> None:
    """Turn the columns of a file with this POLCCONV to healpy's convention, in place."""
    if convention in ("", "COSMO", "UNKNOWN"):
        return
    odd = [n for n, name in enumerate(names) if is_odd_in_u(name)]
    if convention != "IAU" and odd:
        raise ValueError(f"expected POLCCONV to be COSMO or IAU. Received {convention}.")
    if not odd and len(names) > 1:
        warnings.warn(
            f"{path} has POLCCONV={convention}, but none of the columns read is named as Stokes "
            "U is. If one is U, change its sign for healpy's convention.",
            stacklevel=3,
        )
    values[:, odd] *= -1
