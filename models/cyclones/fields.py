"""Pressure and vorticity in a user's file, under their usual names."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from deepsphere_tf.io import grids, maps

_PRESSURE = (
    r"msl|psl|m?slp|pmsl|prmsl\w*|pres_msl|pressure_reduced_to_msl\w*"
    r"|\w*(pressure_at\w*sea_level|sea_level_pressure)"
)
_VORTICITY = (
    r"(vo|vor|vort|rv|relv|rvor|zeta|((?!ocean)\w*relative_)?vorticity)(_?850(00)?(mb|hpa)?)?"
)
_LEVEL = grids.Level(850, "hPa")
_HECTOPASCALS = (800, 1200)


def variables(file: maps.Maps) -> list[str]:
    """Return the names of the pressure and the vorticity, which is "" if none is at 850 hPa."""
    pressure, vorticity = (_named(file, pattern) for pattern in (_PRESSURE, _VORTICITY))
    if len(pressure) != 1 or len(vorticity) > 1:
        raise ValueError(
            f"{file.label}: expected one sea-level pressure, such as msl, psl or slp, and at most "
            f"one vorticity. Received {', '.join(file.channels)}. Name them with --variables, "
            "which also picks a member of an ensemble. The pressure at the surface will not do."
        )
    return [pressure[0], *(vorticity or [""])]


def settle_pressure_unit(file: maps.Maps, name: str) -> None:
    """Infer Pa or hPa from the size of the values, if the file states no unit."""
    channel = file.channels[name]
    if not channel.unit:
        typical = np.nanmedian(file.values([channel], 0))
        unit = "hPa" if _HECTOPASCALS[0] < typical < _HECTOPASCALS[1] else "Pa"
        file.channels[name] = dataclasses.replace(channel, unit=unit)


def _named(file: maps.Maps, pattern: str) -> list[str]:
    """Return the channels that match. A standard name prevails: in the ocean, vo is a current."""
    return [
        name
        for name, channel in file.channels.items()
        if re.fullmatch(pattern, channel.standard_name or name, re.IGNORECASE)
        and (pattern == _PRESSURE or _is_at_850(channel))
    ]


def _is_at_850(channel: maps.Channel) -> bool:
    """Tell whether a channel is at 850 hPa, as far as its coordinate or its name says."""
    if (level := channel.vertical) and level.unit and not _is_stray_height(channel):
        return level.equals(_LEVEL)
    numbers = [level.value] if level and not level.unit else _numbers_in(channel.name)
    return all(number in (850, 85000) for number in numbers)


def _is_stray_height(channel: maps.Channel) -> bool:
    """Tell whether a variable named as vo850 has only been given another's height by a merge."""
    is_pressure = channel.vertical is not None and channel.vertical.is_pressure
    return not is_pressure and bool(_numbers_in(maps.variable_of(channel)))


def _numbers_in(name: str) -> list[float]:
    return list(map(float, re.findall(r"\d{3,}|\d\d(?=(?:m|mb|hpa)?$)", name.lower())))


def at_850(file: maps.Maps, name: str) -> str:
    """Return the channel that a variable's name stands for, if it has several levels."""
    levels = [c for c in file.channels.values() if maps.variable_of(c) == name != c.name]
    return next((channel.name for channel in levels if _is_at_850(channel)), name)
