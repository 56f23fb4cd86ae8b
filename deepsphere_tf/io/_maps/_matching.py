"""Finding a model's channels in a file, never at another level or as another variable."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence

from deepsphere_tf.io._grids import MAX_HECTOPASCALS, Level
from deepsphere_tf.io._maps._channels import Channel, Layout
from deepsphere_tf.io._maps._variables import (
    are_synonyms,
    implies_level,
    measure_different_things,
    variable_of,
)
from deepsphere_tf.io._tables import text

ADVICE = "If the file has it under another name, give that to predict with --variables."
_COLOURS = ["red", "green", "blue"]


def found_in(
    available: Mapping[str, Channel], layout: Layout, label: str, has_names: bool
) -> list[str]:
    """Return the file's name for each of a layout's channels.

    Args:
        available: The file's channels.
        layout: The model's input.
        label: Names the file in errors and warnings.
        has_names: False for an array, whose channels are only numbered.
    """
    if in_order := _by_order(available, layout, label, has_names):
        return in_order
    names = []
    for wanted in layout.channels:
        match = available.get(wanted.name)
        if match is None or match.levels != wanted.levels:
            match = _search(list(available.values()), wanted, layout, label)
        if measure_different_things(match, wanted):
            _warn(
                f"{label}: {match.name} is {match.standard_name}, but the model's {wanted.name} "
                f"was {wanted.standard_name}."
            )
        names.append(match.name)
    return names


def check_distinct(names: Sequence[str], layout: Layout, label: str) -> None:
    """Raise if two of a model's channels would be read from one variable."""
    readers: dict[str, str] = {}
    for name, wanted in zip(names, layout.names, strict=True):
        if name and readers.setdefault(name, wanted) != wanted:
            raise ValueError(
                f"{label}: the model reads {readers[name]} and {wanted}, but only {name} fits "
                "them. It needs a variable for each."
            )


def _by_order(
    available: Mapping[str, Channel], layout: Layout, label: str, has_names: bool
) -> list[str]:
    """Return the file's names in order if exactly one side has no names, or else an empty list."""
    count, are_numbers = len(layout.channels), all(map(str.isdecimal, layout.names))
    if not has_names:
        return list(available) if len(available) == count and not are_numbers else []
    # A table's or a FITS file's headings may be numbers too, such as years or frequencies.
    if not are_numbers or layout.kind == "points" or any(map(str.isdecimal, available)):
        return []
    names = [name for name in available if len(available) == count or not available[name].auxiliary]
    if len(names) != count:
        return []
    if count > 1 and names != _COLOURS:
        _warn(f"{label}: the model's channels have no names. It reads {', '.join(names)} in order.")
    return names


def _search(available: list[Channel], wanted: Channel, layout: Layout, label: str) -> Channel:
    """Find a channel by its name in any spelling, or else by a synonym, on the wanted level."""
    exact = [channel for channel in available if channel.name == wanted.name]
    if wanted.level is None and not exact:
        exact = [channel for channel in available if _has_same_name(channel, wanted)]
    if wanted.level is None and len(exact) == 1 and variable_of(exact[0]) != exact[0].name:
        # The model's name holds its level, as z500 does, but not the level's unit.
        wanted = dataclasses.replace(wanted, name=exact[0].name, level=exact[0].level)
    named = exact + [c for c in available if c not in exact and _has_same_name(c, wanted)]
    candidates = named or _synonyms(available, wanted, layout)
    matches = _on_level(candidates, wanted, layout, label)
    matches = [channel for channel in matches if channel.name == wanted.name] or matches
    if candidates and not matches:
        levels = ", ".join(map(_levels_in_words, candidates))
        raise ValueError(
            f"{label}: expected {wanted.name} at level {_levels_in_words(wanted)}. "
            f"Received {levels}."
        )
    if len(matches) != 1:
        all_names = ", ".join(channel.name for channel in available)
        raise ValueError(f"{label}: expected {wanted.name}. Received {all_names}. {ADVICE}")
    (match,) = matches
    if not named:
        _warn(f"{label}: {match.name} is taken for {wanted.name}: both are {wanted.standard_name}.")
    if wanted.vertical and not match.levels and not implies_level(match, wanted.vertical):
        _warn(f"{label}: {match.name} states no level. It is taken to be at {wanted.vertical}.")
    return match


def _levels_in_words(channel: Channel) -> str:
    return " and ".join(map(str, channel.levels))


def _synonyms(available: list[Channel], wanted: Channel, layout: Layout) -> list[Channel]:
    # A variable that the model also reads under its own name cannot stand in for another.
    taken = {variable_of(channel) for channel in layout.channels}
    free = [c for c in available if not (c.auxiliary or c.classes or variable_of(c) in taken)]
    return [channel for channel in free if are_synonyms(channel, wanted)]


def _has_same_name(a: Channel, b: Channel) -> bool:
    """Compare names in any spelling, and without their levels if both have one."""
    names = map(variable_of, (a, b)) if a.vertical and b.vertical else (a.name, b.name)
    return len(set(map(text.spelling_key, names))) == 1


def _on_level(
    available: list[Channel], wanted: Channel, layout: Layout, label: str
) -> list[Channel]:
    """Return the channels that are on the wanted level, or else those that may be."""
    usual_unit = _usual_pressure_unit(wanted, layout)
    available = [c for c in available if _may_share_level(wanted, c, usual_unit)]
    if (level := wanted.vertical) is None:
        return available
    same = [c for c in available if c.vertical and _is_same_level(level, c.vertical, usual_unit)]
    # Where one side has no unit, the same number in the less usual unit may also be meant.
    doubtful = [
        channel
        for channel in available
        if channel not in same
        and channel.level == level.value
        and not (channel.level_unit and level.unit)
    ]
    if doubtful:
        _warn(
            f"{label}: {(same or doubtful)[0].name}, at {(same or doubtful)[0].vertical}, is read "
            f"for the model's {wanted.name}, at {level}. One of the two levels has no unit. To "
            "read another, name it with --variables."
        )
    return same or doubtful or [channel for channel in available if channel.level is None]


def _may_share_level(wanted: Channel, stated: Channel, usual_unit: str) -> bool:
    """Where one side has several possible levels, tell whether it has all those of the other."""
    if not (wanted.possible_levels or stated.possible_levels):
        return True
    same = [[_is_same_level(a, b, usual_unit) for b in stated.levels] for a in wanted.levels]
    return all(map(any, same)) or all(map(any, zip(*same, strict=True)))


def _usual_pressure_unit(wanted: Channel, layout: Layout) -> str:
    """Infer Pa or hPa for a level without a unit, from all the model's levels of its variable."""
    pattern = rf"{re.escape(variable_of(wanted))}_(\d+)"
    levels = [int(match[1]) for name in layout.names if (match := re.fullmatch(pattern, name))]
    return "Pa" if max([wanted.level or 0, *levels]) > MAX_HECTOPASCALS else "hPa"


def _is_same_level(wanted: Level, stated: Level, usual_unit: str) -> bool:
    """Compare a model's level with a file's, where either may lack its unit.

    A model's level without a unit is in `usual_unit` if the file's is a pressure. A file's level
    without a unit may be in hPa, but not in Pa: reading has marked an axis with such large values.
    Levels that are not known to be pressures also match if their bare numbers do.
    """
    if wanted.unit and stated.unit:
        return wanted.equals(stated)
    if stated.is_pressure:
        return Level(wanted.value, usual_unit).equals(stated)
    if wanted.is_pressure or (usual_unit == "Pa" and not wanted.unit and not stated.unit):
        pressure = Level(wanted.value, wanted.unit or usual_unit)
        if pressure.equals(Level(stated.value, "hPa")):
            return True
    return not wanted.is_pressure and Level(wanted.value).equals(Level(stated.value))


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
