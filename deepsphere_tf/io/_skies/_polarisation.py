"""Stokes U has one sign in healpy's convention, COSMO, and the other in the IAU's."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import numpy as np

# U itself, as U_STOKES or STOKES_U, and its covariance with another parameter, as QU_COV.
_ODD_IN_U = re.compile(r"(^|[^A-Z])[ITQ]?U([^A-Z]|POL|STOKES|$)", re.IGNORECASE)
_EVEN_IN_U = re.compile(r"VAR|SIG|ERR|RMS|STD|WEIGHT|HITS|OBS|MASK", re.IGNORECASE)


def is_odd_in_u(name: str) -> bool:
    return bool(_ODD_IN_U.search(name)) and not _EVEN_IN_U.search(re.sub("(?i)COVAR", "", name))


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
