"""What a model's channels are, and how to find them in a file."""

from __future__ import annotations

import dataclasses
import functools
import json
import re
import types
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from deepsphere_tf._support import as_json
from deepsphere_tf.io._grids import conversion
from deepsphere_tf.io._maps._times import Lead
from deepsphere_tf.io._tables import text
from deepsphere_tf.samplings import Sampling

# How the name of a pair's first channel becomes that of its second, and their spin.
_PAIRS = [
    (r"^u(?=(a|as|o|wnd|wind|grd|bot)?[\d_m]*$)", "v", 1),
    (r"(?<=wind_)u$|(?<=\d)u$|(?<![a-z])u(?=_component|grd)", "v", 1),
    (r"(?<![a-z])q(?=_?(stokes|pol|$))", "u", 2),
    (r"(?:(?<=gamma)|(?<=gamma_)|(?<=shear)|(?<=shear_))1$", "2", 2),
]


@dataclasses.dataclass(frozen=True)
class Channel:
    """A variable, a column or a colour. In an array without names, its name is its number."""

    name: str
    unit: str = ""
    standard_name: str = ""
    spin: int = 0
    classes: dict[int, str] = dataclasses.field(default_factory=dict)
    """The meaning of each value, if they are labels."""
    level: float | None = None
    """Its height, depth or pressure, as the file states it."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """The input of a model: which channels, in which units, at which pixels."""

    kind: str
    """That of the files: sky, grid, panorama, points or mesh."""
    pixels: dict[str, Any]
    channels: tuple[Channel, ...]
    ordering: str = ""
    """Of the HEALPix files that do not state theirs."""
    frame: str = ""
    history: int = 1
    """How many maps of a series it takes, side by side as channels. The latest comes first."""
    spacing: str = ""
    """The time between them."""

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Layout:
        return msgspec.convert(config, cls, strict=False)

    def get_config(self) -> dict[str, Any]:
        return as_json(dataclasses.asdict(self))

    @functools.cached_property
    def sampling(self) -> Sampling:
        return _sampling(json.dumps(self.pixels))

    def new_maps(self, lead: Lead) -> int:
        """How many maps of its history are not known yet, a lead later."""
        steps = lead.length / Lead.parse(self.spacing).length
        if self.history > 1 and (abs(steps - round(steps)) > 0.1 or steps < 0.5):
            raise ValueError(f"Expected a lead of whole steps of {self.spacing}. Received {lead}.")
        return max(1, min(self.history, round(steps)))

    def stacked(self, maps: Sequence[np.ndarray]) -> np.ndarray:
        """`(pixels, history * channels)`, from the latest maps. Those that lack are missing."""
        absent = [np.full_like(maps[0], np.nan)] * (self.history - len(maps))
        return np.concatenate([*maps, *absent], axis=1)

    @property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def spins(self) -> tuple[int, ...]:
        return tuple(channel.spin for channel in self.channels)


@functools.lru_cache(maxsize=2)
def _sampling(config: str) -> Sampling:
    """One for all copies of a layout, since it keeps its areas, its tree and its parents."""
    return Sampling.from_config(json.loads(config))


def names(given: str | Sequence[str]) -> list[str]:
    """The names in a list, or in text such as msl,vo."""
    words = given if isinstance(given, list | tuple) else str(given).strip("[]").split(",")
    return list(dict.fromkeys(word.strip() for word in words if word.strip()))


def with_spins(channels: Sequence[Channel], spins: Sequence[int]) -> list[Channel]:
    """The channels, with winds and polarisation marked, and each pair put side by side."""
    pairs = {
        first.name: ([first, second], spin)
        for first in channels
        for second in channels
        if (spin := _spin_of(first, second)) in spins
    }
    ordered: dict[str, Channel] = {}
    seconds = {pair[1].name for pair, _ in pairs.values()}
    for channel in channels:
        pair, spin = pairs.get(channel.name, ([], 0))
        if spin and not any(own.name in ordered for own in pair):
            ordered |= {own.name: dataclasses.replace(own, spin=spin) for own in pair}
        elif channel.name not in seconds:
            ordered[channel.name] = channel
    return list(ordered.values())


def _spin_of(first: Channel, second: Channel) -> int:
    if first.name == second.name:
        return 0
    for pattern, replacement, spin in _PAIRS:
        if re.sub(pattern, replacement, first.name.lower()) == second.name.lower():
            return spin
    northward = first.standard_name.replace("eastward", "northward")
    same_level = re.findall(r"\d+", first.name) == re.findall(r"\d+", second.name)
    return int(first.standard_name != northward == second.standard_name and same_level)


def found_in(own: Mapping[str, Channel], wanted: Sequence[Channel], label: str) -> list[str]:
    """A file's name for each wanted channel."""
    # Where only one side has names, the order decides.
    numbered = all(map(str.isdecimal, own)), all(channel.name.isdecimal() for channel in wanted)
    if len(own) == len(wanted) and sum(numbered) == 1:
        return list(own)
    return [_one_of(own, channel, label) for channel in wanted]


def _one_of(own: Mapping[str, Channel], wanted: Channel, label: str) -> str:
    for name, channel in own.items():
        if name == wanted.name and not _at_one_level(channel, wanted):
            raise ValueError(
                f"{label}: expected {name} at level {wanted.level:g}. Received {channel.level:g}."
            )
    everything, own = ", ".join(own), {n: c for n, c in own.items() if _at_one_level(c, wanted)}
    if wanted.name in own:
        return wanted.name
    spelled = [name for name, channel in own.items() if _alike(channel, wanted)]
    if len(spelled) == 1:
        return spelled[0]
    alike = [
        n for n, c in own.items() if c.standard_name == wanted.standard_name != "" and not c.classes
    ]
    if len(alike) != 1:
        raise ValueError(f"{label}: expected {wanted.name}. Received {everything}.")
    warnings.warn(
        f"{alike[0]} is taken for {wanted.name}: both are {wanted.standard_name}.", stacklevel=2
    )
    return alike[0]


def _alike(a: Channel, b: Channel) -> bool:
    """Whether they have one name, in any spelling. A level may be added to it, in any unit."""
    names = [a.name, b.name]
    if a.level is not None and b.level is not None:
        names = [own.name.removesuffix(f"_{own.level:g}") for own in (a, b)]
    return len(set(map(text.column_name, names))) == 1


def _at_one_level(a: Channel, b: Channel) -> bool:
    """As far as is known. Pressures come in Pa and in hPa."""
    if a.level is None or b.level is None:
        return True
    return bool(np.isclose(a.level * np.array([0.01, 1, 100]), b.level).any())


@functools.lru_cache(maxsize=1024)
def to_unit(name: str, unit: str, wanted: str) -> tuple[float, float]:
    """The factor and the offset. Where either unit is not stated, they are taken to be one."""
    if not (unit and wanted) or unit == wanted:
        return 1, 0
    # The CMB's kelvins convert among themselves as any others do.
    unit, wanted = (re.sub(r"(?i)_?cmb$|, *thermodynamic$", "", own) for own in (unit, wanted))
    return conversion(types.SimpleNamespace(name=name, attrs={"units": unit}), wanted)
