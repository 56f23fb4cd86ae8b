"""Units as netCDF files spell them, converted by pint."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

from deepsphere_tf._support import optional_module

# A bridge converts between two ways to state one quantity, such as rain as a depth or as a mass.
# Each has a factor, and the units that it may multiply.
BRIDGES = {
    "water": ("1000 kg/m**3", ("m", "m/s")),
    "geopotential": ("9.80665 m/s**2", ("m",)),
}
_ZERO_POINTS = {"degree_Celsius": 273.15, "degree_Fahrenheit": 459.67 * 5 / 9}  # In kelvins.
_UNSTATED = ("", "unknown", "none", "n/a", "-")
# To pint, mb is a millibarn, C a coulomb, and "degrees K" an angle times a temperature.
_SPELLINGS = {
    r"^(deg(rees?)?|°)?[ _]*(c|celsius|centigrade)$": "degC",
    r"^(deg(rees?)?|°)?[ _]*(f|fahrenheit)$": "degF",
    r"^(deg(rees?)?|°)?[ _]*(k|kelvins?)$": "K",
    r"((?<![a-z_])deg(rees?)?|°)[ _]*(c|celsius|centigrade)(?![a-z])": " degC",
    r"((?<![a-z_])deg(rees?)?|°)[ _]*(f|fahrenheit)(?![a-z])": " degF",
    r"\bcelsius(?![a-z])": "degC",
    r"\bfahrenheit(?![a-z])": "degF",
    r"((?<![a-z_])deg(rees?)?|°)[ _]*(k|kelvins?)(?![a-z])": " K",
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
# Allows only one-digit powers: pint would evaluate 9**9**9**9, and never finish.
_PLAIN = re.compile(r"(?:[\w %°./()+-]|\*(?!\*)|(?:\*\*|\^)(?=-?\d(?![\w.]| *[*^]{2}| *\^)))*")
# Words for a difference, in a variable's name or description. "Bias-corrected" is none.
_DIFFERENCE = (
    r"(anom(aly|alies|s)?|\b(diff|differences?|bias|err|errors?|rmse|spread|std|stdd?ev"
    r"|uncertainty|increment|standard deviation|temperature range|change over time))\b"
    r"(?! (correct|adjust))"
)


def is_stated(units: str) -> bool:
    """Tell whether a text names a unit, unlike "unknown" or "N/A"."""
    return units.strip(" \0").lower() not in _UNSTATED


def stated_units(field: Any) -> str | None:
    """Return a field's `units`, or None if it states none."""
    units = str(field.attrs.get("units", ""))
    return units.strip(" \0") if is_stated(units) else None


def is_difference(name: str, attrs: Mapping[str, Any]) -> bool:
    """Tell whether a variable holds differences, such as anomalies, for which 1 degC is 1 K."""
    if stated := re.search(r"on_scale|difference", str(attrs.get("units_metadata", ""))):
        return stated[0] == "difference"
    texts = [name, *(attrs.get(key, "") for key in ("standard_name", "long_name", "cell_methods"))]
    words = re.sub(r"[\d_-]+", " ", ", ".join(map(str, texts)).lower())
    return bool(re.search(_DIFFERENCE, words))


def conversion(
    field: Any, wanted: str, bridges: Collection[str] = tuple(BRIDGES)
) -> tuple[float, float]:
    """Return the factor and the offset that convert a field from its `units` to `wanted`."""
    stated, name = stated_units(field), field.name or "the field"
    if stated == wanted:
        return 1, 0
    if stated is None:
        raise ValueError(
            f"Expected {name} to state its units, to convert them to {wanted}. "
            "Set the attribute `units` of its DataArray."
        )
    message = f"Expected {name} in units that convert to {wanted}. Received {stated!r}"
    try:
        source, target = _parse_unit(stated), _parse_unit(wanted)
    except ValueError as error:
        raise ValueError(f"{message}: {error}") from error
    source = _bridged(source, target, bridges)
    if not source.is_compatible_with(target) or _differ_in_angles(source, target):
        raise ValueError(f"{message}, which measures something else.")
    if {_ratio_kind(stated), _ratio_kind(wanted)} == {"mass", "volume"}:
        raise ValueError(
            f"{message}. A ratio of masses is not one of moles or volumes, as ppm usually is. "
            "Convert the values, and state their new units."
        )
    one, two, three = (
        _registry().Quantity(n * source.magnitude, source.units).m_as(target.units)
        / target.magnitude
        for n in (1, 2, 3)
    )
    factor = two - one
    if not math.isclose(three - two, factor, rel_tol=1e-6):
        raise ValueError(f"{message}. Only one of the two is logarithmic.")
    if "delta_" in stated + wanted or is_difference(str(name), field.attrs):
        return factor, 0
    shift = _zero_point(source) - _zero_point(target)
    return factor, one - factor + (shift / target.m_as("K") if shift else 0)


def _bridged(source: Any, target: Any, bridges: Collection[str]) -> Any:
    """Return the source in the target's dimension if a bridge leads there, or else unchanged."""
    for factor, multiplied in (BRIDGES[bridge] for bridge in bridges):
        for units in map(_parse_unit, multiplied):
            product = units * _parse_unit(factor)
            if source.is_compatible_with(units) and target.is_compatible_with(product):
                return source * _parse_unit(factor)
            if source.is_compatible_with(product) and target.is_compatible_with(units):
                return source / _parse_unit(factor)
    return source


def _differ_in_angles(source: Any, target: Any) -> bool:
    """Tell whether an angle would be lost, as from Jy/sr to Jy. Only "rad" may be left out."""
    powers = [dict(q.to_root_units().to_tuple()[1]).get("radian", 0) for q in (source, target)]
    radians = [dict(q.to_tuple()[1]).get("radian", 0) == 1 for q in (source, target)]
    return powers[0] != powers[1] and powers != radians


def _ratio_kind(text: str) -> str:
    """Return "mass" for kg/kg, "volume" for m3/m3, mol/mol or ppm, and "" for other units.

    pint cancels all of these to plain numbers. In a gas, ratios of moles and volumes are equal.
    """
    words = re.findall(r"(?<![\d.])[^\W\d²³]+", _respelled(text))
    known = [_registry().Unit(word) for word in words if word in _registry()]
    remaining = _parse_unit(text).dimensionality
    for kind, unit in ("mass", "kg"), ("volume", "mol"), ("volume", "m"), ("volume", "m**3"):
        dimensions = _registry().get_dimensionality(unit)
        is_cancelled = not any(dimension in remaining for dimension in dimensions)
        if is_cancelled and sum(part.dimensionality == dimensions for part in known) > 1:
            return kind
    return "volume" if "ppm" in words else ""


def _respelled(text: str) -> str:
    """Return a unit as pint spells it."""
    for pattern, replacement in _SPELLINGS.items():
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    return text.strip()


def _parse_unit(text: str) -> Any:
    """Return a unit as a quantity. degC and degF become steps, without their zero points."""
    spelled, registry = re.sub(r"\b(?=deg[CF](?![a-z]))", "delta_", _respelled(text)), _registry()
    if len(text) < 80 and _PLAIN.fullmatch(spelled) and spelled.count("(") < 3:
        try:
            if 0 < abs((quantity := registry.Quantity(registry(spelled))).magnitude) < 1e30:
                return quantity
        except Exception:  # pint's parser lets errors of every type through.
            pass
    raise ValueError(f"{text!r} is no known unit.")


def _zero_point(unit: Any) -> float:
    """Return the kelvins at 0 of a unit such as "0.1 degC". In a product or power, that is 0."""
    return _ZERO_POINTS.get(str(unit.units).removeprefix("delta_"), 0)


@functools.cache
def _registry() -> Any:
    registry = optional_module("pint", "climate").UnitRegistry()
    registry.define("jansky = 1e-26 W / m**2 / Hz = Jy")
    return registry
