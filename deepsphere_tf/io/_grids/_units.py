"""Units as netCDF files spell them, converted by pint."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection
from typing import Any

from deepsphere_tf._support import optional_module

# Quantities that are stated in either of two dimensions: the factor, and what it may multiply.
BRIDGES = {
    "water": ("1000 kg/m**3", ("m", "m/s")),
    "geopotential": ("9.80665 m/s**2", ("m",)),
}
_UNSTATED = ("", "unknown", "none", "n/a", "-")
# To pint, mb is a millibarn, C a coulomb, and "degrees K" an angle times a temperature.
_SPELLINGS = {
    r"^(deg(rees?)?|°)?[ _]*(c|celsius|centigrade)$": "degC",
    r"^(deg(rees?)?|°)?[ _]*(f|fahrenheit)$": "degF",
    r"^(deg(rees?)?|°)?[ _]*(k|kelvins?)$": "K",
    r"^(\(0 ?- ?1\)|~|fraction)$": "1",
    r"^[x*]? ?10(\^|\*\*)?(-\d\d?)\b": r"1e\2",
    r"^/": "1/",
    r"\b(mb|millibars?|hpa)\b": "hPa",
    r"\b(pa|pascals?)\b": "Pa",
    r"\b(kts?|knots?)\b": "knot",
    r"\b(gpm|geopotential met(er|re)s?|met(er|re)s?)\b": "m",
    r"\bgpda?m\b": "dam",
    r"^ms(\^|\*\*)?-1$": "m/s",
    r"/ ?m(\^|\*\*)?2s$": "/m2/s",
    r" of water( equivalent)?": "",
    r"(?<=[a-z\d])\.(?=[a-z])": " ",
    r"(?<=[a-z)])(?<!\de)(-?\d)\b": r"**\1",
    r"/ ?(\d+) ?([a-z]+)\b": r"/(\1 \2)",
}
# pint works out powers, so a tower of them would never end.
_PLAIN = re.compile(r"(?:[\w %°./()+-]|\*(?!\*)|(?:\*\*|\^)(?=-?\d(?![\w.]| *[*^]{2}| *\^)))*")


def stated_units(field: Any) -> str | None:
    units = str(field.attrs.get("units", "")).strip(" \0")
    return None if units.lower() in _UNSTATED else units


def conversion(
    field: Any, wanted: str, bridges: Collection[str] = tuple(BRIDGES)
) -> tuple[float, float]:
    """The factor and the offset that bring a field from its `units` to the wanted ones."""
    found, name = stated_units(field), field.name or "the field"
    if found == wanted:
        return 1, 0
    if found is None:
        raise ValueError(
            f"Expected {name} to state its units, to convert them to {wanted}. "
            "Set the attribute `units` of its DataArray."
        )
    refusal = f"Expected {name} in units that convert to {wanted}. Received {found!r}"
    try:
        source, target = _quantity(found), _quantity(wanted)
    except ValueError as error:
        raise ValueError(f"{refusal}: {error}") from error
    for factor, multiplied in (BRIDGES[bridge] for bridge in bridges):
        for units in map(_quantity, multiplied):
            product = units * _quantity(factor)
            if source.is_compatible_with(units) and target.is_compatible_with(product):
                source = source * _quantity(factor)
            elif source.is_compatible_with(product) and target.is_compatible_with(units):
                source = source / _quantity(factor)
    if not source.is_compatible_with(target):
        raise ValueError(f"{refusal}, which measures something else.")
    zero, one = (
        _registry().Quantity(n * source.magnitude, source.units).m_as(target.units)
        / target.magnitude
        for n in (0, 1)
    )
    return one - zero, zero


def _quantity(text: str) -> Any:
    spelled = text
    for pattern, replacement in _SPELLINGS.items():
        spelled = re.sub(pattern, replacement, spelled, flags=re.IGNORECASE)
    registry = _registry()
    if len(text) < 80 and _PLAIN.fullmatch(spelled) and spelled.count("(") < 3:
        try:
            if 0 < abs((quantity := registry.Quantity(registry(spelled))).magnitude) < 1e30:
                return quantity
        except Exception:  # pint's parser lets errors of every type through.
            pass
    raise ValueError(f"{text!r} is no known unit.")


@functools.cache
def _registry() -> Any:
    return optional_module("pint", "climate").UnitRegistry(autoconvert_offset_to_baseunit=True)
