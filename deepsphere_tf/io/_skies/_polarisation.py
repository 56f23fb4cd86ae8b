"""Recognising polarisation, shear and wind columns, and converting their sign convention.

Stokes U and gamma2 have opposite signs in healpy's convention (COSMO) and in the IAU's.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Mapping, Sequence

import numpy as np

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_U = re.compile(r"(STOKES|POL|MAP)?U(STOKES|POL\w*|MAP)?")
_CROSSED_WITH_U = re.compile(r"(COV)?([ITQ]U|U[ITQ])(COV)?")
# Statistics of a component, such as its variance. They do not change sign with it.
_STATISTIC = re.compile(
    r"I?VAR\w*|COV\w*|SIG(MA)?|ERR\w*|RMS|STD\w*|UNC(ERT\w*)?|WEIGHTS?|N?HITS|N|NOBS|MASK"
)
# The patterns below are for names in lower case.
_BAND = r"[_-]?((z|tomo)?_?bin|tomo|shell|zs?|f)?_?\d+(_?ghz)?$"
_STOKES_Q = re.compile(rf"(?<![a-z])q(?=_?(stokes|pol|$)|{_BAND})|(?<=stokes)q(?=$|{_BAND})")
_SHEAR = re.compile(
    r"(?<![a-z])((?:gamma|\u03b3|shear|ellipticity|epsilon|eps|e|g)_?)([12])"
    r"(?=[^a-z\d]|$|(?:z?bin|tomo|z)_?\d)"
)
_EASTWARD = re.compile(
    r"^u(?=(a|as|o|wnd|wind|grd|bot)?[\d_m]*$)|(?<=wind_)u$|(?<=\d)u$|(?<![a-z])u(?=_component|grd)"
)
_WEATHER_NAMES = re.compile(r"z|sp|ps|msl|psl|slp|t2m|tcwv|tp|sst|rh|omega")
_WEATHER_UNITS = re.compile(r"(c|k)?m[ .]*(/ ?(s|h)|(s|h)\W*-1)\w*|kts?|knots?|k?g\W+kg\W*1?")


def northward_name(name: str) -> str | None:
    """Return the lower-case name of an eastward component's partner (v10 for u10), or None."""
    partner, count = _EASTWARD.subn("v", name.lower())
    return partner if count else None


def second_spin_2_name(name: str, names: Collection[str]) -> str | None:
    """Return the lower-case name of the partner of Q (u) or gamma1 (gamma2), or None.

    `names` lists all the file's columns.
    """
    if _is_statistic(name):
        return None
    if _shear_component(name, names) == 1:
        return _SHEAR.sub(r"\g<1>2", name.lower(), count=1)
    partner, count = _STOKES_Q.subn("u", name.lower())
    return partner if count else None


def wind_columns(units: Mapping[str, str], convention: str) -> set[str]:
    """Return the names of the eastward winds among a file's columns, which may look like Stokes U.

    Args:
        units: The unit of each column, by its name.
        convention: The file's POLCCONV.
    """
    lowered = {name.lower(): unit.lower() for name, unit in units.items()}
    has_weather_names = any(map(_WEATHER_NAMES.fullmatch, lowered))

    def is_wind(name: str) -> bool:
        u, v = name.lower(), northward_name(name)
        q, i = u.replace("u", "q", 1), u.replace("u", "i", 1)
        if any(_WEATHER_UNITS.fullmatch(lowered.get(column, "")) for column in (u, q)):
            return True
        if q not in lowered:
            return v in lowered
        # Q, U and V may be humidity and wind, or three Stokes parameters.
        has_header = convention == "IAU" or (convention == "COSMO" and not name.islower())
        is_stokes = i in lowered or has_header or (lowered[u] and lowered[q])
        return not is_stokes and (v in lowered or has_weather_names)

    return {name for name in units if northward_name(name) and is_wind(name)}


def odd_columns(units: Mapping[str, str], convention: str) -> set[str]:
    """Return the columns whose sign depends on POLCCONV. Arguments are as for `wind_columns`."""
    odd = {name for name in units if _is_odd_in_u(name) or _shear_component(name, units) == 2}
    return odd - wind_columns(units, convention)


def to_cosmo(
    values: np.ndarray,
    names: Sequence[str],
    units: Mapping[str, str],
    convention: str,
    path: object,
) -> None:
    """Convert `values`, `(pixels, channels)`, from the POLCCONV `convention` to COSMO, in place.

    `names` lists the channels. `units` has the unit of every column of the file, by its name.
    """
    if convention in ("", "COSMO", "UNKNOWN"):
        return
    odd_names = odd_columns(units, convention)
    odd_channels = [n for n, name in enumerate(names) if name in odd_names]
    if convention != "IAU" and odd_channels:
        raise ValueError(
            f"its POLCCONV is {convention}, so the sign of its polarisation is unknown. Set "
            "POLCCONV to COSMO or IAU."
        )
    if not odd_channels and len(names) > 1:
        warnings.warn(
            f"{path} has POLCCONV={convention}, but no column that was read has a name like "
            "Stokes U or gamma2, so no sign was changed. If a column holds either, change its "
            "sign to get healpy's convention.",
            stacklevel=3,
        )
    values[:, odd_channels] *= -1


def _is_odd_in_u(name: str) -> bool:
    """Return whether a column changes sign with U, as U_STOKES and the covariance QU_COV do."""
    words = [word.upper() for word in _WORDS.findall(name)]
    if any(map(_CROSSED_WITH_U.fullmatch, words)) and "MASK" not in words:
        return True
    return any(map(_U.fullmatch, words)) and not _is_statistic(name)


def _shear_component(name: str, names: Collection[str]) -> int | None:
    """Return 1 for gamma1, e1 or g1, 2 for their partners, and otherwise None.

    A series such as E1, E2, E3 is taken for energy bands, not for shear.
    """
    match = _SHEAR.search(name.lower())
    if not match or _is_statistic(name):
        return None
    neighbours = {_SHEAR.sub(rf"\g<1>{n}", name.lower(), count=1) for n in (0, 3)}
    return None if neighbours & set(map(str.lower, names)) else int(match[2])


def _is_statistic(name: str) -> bool:
    return any(_STATISTIC.fullmatch(word.upper()) for word in _WORDS.findall(name))
