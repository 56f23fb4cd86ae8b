"""Vertical coordinates: which level a field is on, and whether two levels are the same."""

from __future__ import annotations

import functools
import math
import re
import types
from typing import Any, NamedTuple

import numpy as np

from deepsphere_tf.io._grids._units import conversion, stated_units
from deepsphere_tf.io._grids._values import decoded

MAX_HECTOPASCALS = 1100
"""The highest pressure level in hPa. A larger number must be in Pa."""

_AXIS_NAMES = (
    r".*(lev|level|levels|pres|pressure|depth|height|altitude)\d*|.*isobaric\w*|z|p|lv_\w+"
    r"|(height|depth)_?(above|below)\w+|isentropic\w*"
)
_STANDARD_NAMES = r"air_pressure|height|depth|altitude|model_level_number|\w+_coordinate"
# Of the scalars that no variable lists as a coordinate, only these are levels. CAM's P0 is none.
_SCALAR_NAMES = r"p?lev(el)?|(pressure|model)_?level|isobaric\w*|pressure|height|depth|theta"
_LENGTH_NAMES = r"depth|height|altitude"
_PRESSURE_NAMES = r"lev|pres|isobaric|^p$"
_COUNTING_UNITS = r"(model_|sigma_|hybrid_sigma_)?(level|layer)s?"


class Level(NamedTuple):
    """A height, depth or pressure. Its unit is empty if unknown."""

    value: float
    unit: str = ""
    positive: str = ""
    """Up for a height and down for a depth. Empty if unknown, or if it is no length."""

    def __str__(self) -> str:
        deep = " deep" if self.unit and self.positive == "down" else ""
        return f"{self.value:g} {self.unit}{deep}".strip()

    def in_unit(self, unit: str) -> float | None:
        """Return the value in another unit, or None if its own is unknown or of another kind."""
        factor = _conversion_factor(self.unit, unit)
        return None if factor is None else self.value * factor

    def equals(self, other: Level) -> bool:
        """Compare in one unit. Two levels without a unit compare by their numbers."""
        value = self.in_unit(other.unit)
        sign = -1 if {self.positive, other.positive} == {"up", "down"} else 1
        return value is not None and math.isclose(sign * value, other.value, rel_tol=1e-5)

    @property
    def is_pressure(self) -> bool:
        return self.in_unit("Pa") is not None


def is_vertical(axis: Any) -> bool:
    """Tell whether a coordinate holds heights, depths, pressures, isentropes or model levels."""
    standard_name = str(axis.attrs.get("standard_name", ""))
    is_theta = str(axis.name).lower() == "theta" and stated_units(axis) == "K"
    return bool(
        re.fullmatch(_AXIS_NAMES, str(axis.name).lower())
        or is_theta
        or standard_name == "air_potential_temperature"
        or _is_marked_vertical(axis)
        or (re.fullmatch(_STANDARD_NAMES, standard_name) and "projection" not in standard_name)
        or re.fullmatch(r"(?i)h?pa|mb|mbar|millibars?", stated_units(axis) or "")
    )


def is_scalar_level(name: str, variable: Any) -> bool:
    """Tell whether a variable that is not listed as a coordinate states the level of its file."""
    is_marked = _is_marked_vertical(variable)
    is_named = bool(re.fullmatch(_SCALAR_NAMES, name.lower()))
    return variable.shape in ((), (1,)) and variable.dtype.kind in "iuf" and (is_marked or is_named)


def level_of(field: Any) -> Level | None:
    """Return the one level that a field is on, if it states one."""
    levels = levels_of(field, field)
    return levels[0] if len(levels) == 1 else None


def levels_of(field: Any, whole: Any) -> tuple[Level, ...]:
    """Return the level that a field is on, or several if its coordinates leave that open.

    Without a vertical coordinate, a wavelength serves as the level.

    Args:
        field: A `DataArray`.
        whole: The variable with several levels from which it was taken, or the field itself.
    """
    scalars = {n: c for n, c in field.coords.items() if c.size == 1 and c.dtype.kind in "iuf"}
    names = [name for name in scalars if is_vertical(scalars[name])]
    names = names or [name for name in scalars if "wavelength" in _names_of(scalars[name])]
    levels = {name: _level(scalars[name], whole[name]) for name in names}
    # Merging data sets attaches one variable's scalar height to all the others.
    along_axis = [level for name, level in levels.items() if name in whole.dims]
    pressures = [level for level in levels.values() if len(levels) > 1 and level.is_pressure]
    candidates = along_axis or pressures or list(levels.values())
    return tuple(level for level in candidates if math.isfinite(level.value))


def _level(coordinate: Any, axis: Any) -> Level:
    """Describe `coordinate`, which is one value of `axis`."""
    value, unit = float(decoded(coordinate, ranged=False).item()), _unit_of(axis)
    positive, names = str(axis.attrs.get("positive", "")).lower(), _names_of(axis)
    if positive not in ("up", "down"):
        positive = "down" if "depth" in names else "up" if re.search(_LENGTH_NAMES, names) else ""
    return Level(value, unit, positive if positive and _conversion_factor(unit, "m") else "")


def _is_marked_vertical(variable: Any) -> bool:
    """Tell whether a variable has one of CF's attributes for a vertical coordinate."""
    return "positive" in variable.attrs or str(variable.attrs.get("axis")).upper() == "Z"


def _names_of(axis: Any) -> str:
    return f"{axis.name} {axis.attrs.get('standard_name', '')}".lower()


def _unit_of(axis: Any) -> str:
    """Return the unit that an axis states, or that its name and its values leave no doubt about."""
    if unit := stated_units(axis):
        return "1" if re.fullmatch(_COUNTING_UNITS, unit.lower()) else unit
    names = [str(axis.attrs.get("standard_name", "")), str(axis.name).lower()]
    if re.search(r"model_level|_coordinate", names[0]):
        return "1"
    if any(re.search(_LENGTH_NAMES, name) for name in names):
        return "m"
    may_be_pressure = any(re.search(_PRESSURE_NAMES, name) for name in names)
    return "Pa" if may_be_pressure and np.max(axis.values) > MAX_HECTOPASCALS else ""


@functools.lru_cache(maxsize=64)
def _conversion_factor(unit: str, wanted: str) -> float | None:
    if unit == wanted:
        return 1
    if not (unit and wanted):
        return None
    try:
        return conversion(types.SimpleNamespace(name="", attrs={"units": unit}), wanted, ())[0]
    except ValueError:
        return None
