"""Finding the pairs among channels: the components of a wind, of polarisation or of shear."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator, Sequence

from deepsphere_tf.io._maps._channels import Channel, to_unit
from deepsphere_tf.io._maps._variables import has_same_qualifiers, is_near_surface, variable_of
from deepsphere_tf.io._skies import northward_name, second_spin_2_name

_COMPONENT = re.compile(r"gamma|shear|ellip|stokes_?[qu]|(?<![a-z])([eg]_?[12x]|[qu](?![a-z]))")


def with_spins(channels: Sequence[Channel], spins: Sequence[int]) -> list[Channel]:
    """Return the channels with their pairs marked and put side by side.

    `spins` lists the spins that a pair may have: 1 for vectors, 2 for polarisation and shear.
    """
    pairs: dict[str, list[Channel]] = {}
    paired: set[str] = set()
    for first, second, spin in _candidates(channels):
        if spin in spins and not paired & {first.name, second.name} and _can_pair(first, second):
            pairs[first.name] = [dataclasses.replace(part, spin=spin) for part in (first, second)]
            paired |= {first.name, second.name}
    alone = {channel.name: [channel] for channel in channels if channel.name not in paired}
    groups = alone | pairs
    return [member for channel in channels for member in groups.get(channel.name, [])]


def with_one_unit_a_pair(channels: Sequence[Channel]) -> list[Channel]:
    """Give both components of each spin field one unit, even if only one of them states it."""
    result = list(channels)
    for n in [n for n, channel in enumerate(channels) if channel.spin][::2]:
        unit = channels[n].unit or channels[n + 1].unit
        result[n : n + 2] = [dataclasses.replace(c, unit=unit) for c in channels[n : n + 2]]
    return result


def unpaired_components(channels: Sequence[Channel]) -> list[str]:
    """Return the scalars of a sky that may be shear or polarisation, if there are two or more."""
    scalars = [channel.name for channel in channels if not channel.spin]
    names = [name for name in scalars if _COMPONENT.search(name.lower())]
    if not names and len(scalars) % 2 == 0 and all(re.fullmatch(r"[\d_]+", x) for x in scalars):
        names = scalars
    return names if names[1:] else []


def _candidates(channels: Sequence[Channel]) -> Iterator[tuple[Channel, Channel, int]]:
    """Yield possible pairs and their spin, the surest first."""
    names = [channel.name for channel in channels]
    for spin in 1, 2:
        for first in channels:
            variable = variable_of(first)
            partner = northward_name(variable) if spin == 1 else second_spin_2_name(variable, names)
            seconds = [second for second in channels if variable_of(second).lower() == partner]
            # In a file with u, v, U and V, the letter case tells which belong together.
            seconds.sort(key=lambda second: second.name.islower() != first.name.islower())
            yield from ((first, second, spin) for second in seconds)
    for first in channels:
        northward = first.standard_name.replace("eastward", "northward")
        seconds = [
            second
            for second in channels
            if first.standard_name != northward == second.standard_name
            and _describe_one_place(first, second)
        ]
        if len(seconds) == 1:
            yield first, seconds[0], 1


def _describe_one_place(first: Channel, second: Channel) -> bool:
    """Tell whether two names agree on all but the direction, as ua and va do, but not vas."""
    a, b = variable_of(first), variable_of(second)
    return (
        re.findall(r"\d+", a) == re.findall(r"\d+", b)
        and is_near_surface(a) == is_near_surface(b)
        and has_same_qualifiers(a, b)
        and _can_pair(first, second)
    )


def _can_pair(first: Channel, second: Channel) -> bool:
    """Tell whether two channels are on one level, and have units that convert."""
    a, b = first.vertical, second.vertical
    if first.classes or second.classes or (a and b and not a.equals(b)):
        return False
    try:
        to_unit(second.name, second.unit, first.unit)
    except ValueError:
        return False
    return True
