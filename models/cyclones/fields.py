"""Pressure and vorticity in a user's file, under their usual names."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from deepsphere_tf.io import maps

_PRESSURE = (
    r"msl|psl|m?slp|pmsl|prmsl\w*|pres_msl|pressure_reduced_to_msl\w*"
    r"|\w*(pressure_at\w*sea_level|sea_level_pressure)"
)
_VORTICITY = r"(vo|vor|vort|rv|relv|rvor|zeta|(\w*relative_)?vorticity)(_?850(00)?(mb|hpa)?)?"
_HECTOPASCALS = (800, 1200)


def variables(file: maps.Maps) -> list[str]:
    """The names of the two. That of the vorticity is empty if the file has none at 850 hPa."""
    pressure, vorticity = (_named(file, pattern) for pattern in (_PRESSURE, _VORTICITY))
    if len(pressure) != 1 or len(vorticity) > 1:
        raise ValueError(
            f"{file.label}: expected one sea-level pressure, such as msl, psl or slp, and at most "
            f"one vorticity. Received {', '.join(file.channels)}. Name them with --variables, "
            "which also picks a member of an ensemble. The pressure at the surface will not do."
        )
    return [pressure[0], *(vorticity or [""])]


def settle_pressure_unit(file: maps.Maps, name: str) -> None:
    """Where the file states none, the size of the values tells."""
    channel = file.channels[name]
    if not channel.unit:
        typical = np.nanmedian(file.values([channel], 0))
        unit = "hPa" if _HECTOPASCALS[0] < typical < _HECTOPASCALS[1] else "Pa"
        file.channels[name] = dataclasses.replace(channel, unit=unit)


def _named(file: maps.Maps, pattern: str) -> list[str]:
    """A standard name counts above the variable's own: in the ocean, vo is a current."""
    return [
        name
        for name, channel in file.channels.items()
        if re.fullmatch(pattern, channel.standard_name or name, re.IGNORECASE)
        and (pattern == _PRESSURE or _is_at_850(channel))
    ]


def _is_at_850(channel: maps.Channel) -> bool:
    """As far as its coordinate or its name tells."""
    levels = [channel.level] if channel.level else map(int, re.findall(r"\d{3,}", channel.name))
    return all(level in (850, 85000) for level in levels)


def at_850(file: maps.Maps, name: str) -> str:
    """The channel that a variable's name stands for, if it has several levels."""
    return next((own for own in (f"{name}_850", f"{name}_85000") if own in file.channels), name)
