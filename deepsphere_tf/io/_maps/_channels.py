"""The description of a model's input channels, and the conversion of their units."""

from __future__ import annotations

import dataclasses
import functools
import json
import re
import types
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from deepsphere_tf._support import as_json
from deepsphere_tf.io._grids import Level, conversion, is_stated
from deepsphere_tf.io._maps._times import Lead
from deepsphere_tf.samplings import Sampling

_THERMODYNAMIC = r"(?i)[_ ]?\{?cmb\}?|, *thermodynamic$"
_RAYLEIGH_JEANS = r"(?i)(?<=k)[_ ]?\{?rj\}?"


@dataclasses.dataclass(frozen=True)
class Channel:
    """A variable, a column or a colour. In an array without names, its name is its number.

    Examples:
        >>> channel = ds.jobs.Channel("t850", unit="K", level=850, level_unit="hPa")
        >>> str(channel.vertical)
        '850 hPa'
    """

    name: str
    unit: str = ""
    standard_name: str = ""
    spin: int = 0
    classes: dict[int, str] = dataclasses.field(default_factory=dict)
    """The meaning of each value, if they are labels."""
    level: float | None = None
    """Its height, depth or pressure, as the file states it."""
    level_unit: str = ""
    """The unit of `level`, such as hPa or m. Empty if unknown, as in runs of the first release."""
    auxiliary: bool = False
    """Whether it describes the grid, as cell areas do. It is then an input only if named."""
    level_positive: str = ""
    """The direction of a `level` that is a length: up for heights, down for depths, or empty."""
    possible_levels: tuple[Level, ...] = ()
    """In place of `level`, several that the file states without saying which is this one's."""

    @property
    def vertical(self) -> Level | None:
        """Its level with the unit, which prints as 500 hPa."""
        if self.level is None:
            return None
        return Level(self.level, self.level_unit, self.level_positive)

    def in_words(self) -> str:
        """Return its name, level, unit and spin."""
        level = f" at {self.vertical}" if self.vertical else ""
        return (
            f"{self.name}{level}: {f'in {self.unit}' if self.unit else 'no unit'}, spin {self.spin}"
        )

    @property
    def levels(self) -> tuple[Level, ...]:
        """Its one level, or else those that it may be on."""
        return (self.vertical,) if self.vertical else self.possible_levels


@dataclasses.dataclass(frozen=True)
class Layout:
    """The input of a model: its channels, their units and its pixels.

    Examples:
        >>> layout = ds.jobs.Layout("sky", ds.Healpix(2).get_config(), (ds.jobs.Channel("T"),))
        >>> layout.sampling.size, layout.names
        (48, ['T'])
    """

    kind: str
    """The kind of the training files: sky, grid, panorama, points or mesh."""
    pixels: dict[str, Any]
    """The config of the model's sampling."""
    channels: tuple[Channel, ...]
    ordering: str = ""
    """The ordering, ring or nested, of HEALPix files that do not state theirs."""
    frame: str = ""
    history: int = 1
    """How many steps of a series the model takes, side by side as channels, the latest first."""
    spacing: str = ""
    """The time between the steps of the history, such as 6h."""
    averaged_from: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The config of finer pixels, if the model's are blocks of those."""
    select: str = ""
    """What is chosen along the files' dimensions, as `data.select` takes it."""
    is_stack: bool = False
    """Whether the rows of an array `(n, pixels)` are examples. Otherwise they are channels."""

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Layout:
        return msgspec.convert(config, cls, strict=False)

    def get_config(self) -> dict[str, Any]:
        config = as_json(dataclasses.asdict(self))
        # Prepared data is named for its config, so an unused field must not appear in it.
        optional = "averaged_from", "select", "is_stack"
        return {key: value for key, value in config.items() if value or key not in optional}

    @property
    def backdrop(self) -> str:
        """How to draw these maps, as `ds.plot.values` takes it."""
        if self.kind == "sky" or self.frame == "C":
            return "sky"
        return "earth" if self.kind in ("grid", "points") and not self.frame else "plain"

    @functools.cached_property
    def sampling(self) -> Sampling:
        return _sampling(json.dumps(self.pixels))

    @functools.cached_property
    def finer_sampling(self) -> Sampling | None:
        return _sampling(json.dumps(self.averaged_from)) if self.averaged_from else None

    def new_maps(self, lead: Lead) -> int:
        """Return how many steps of the history have to be predicted to advance by `lead`."""
        steps = lead.length / Lead.parse(self.spacing).length
        if self.history > 1 and (abs(steps - round(steps)) > 0.1 or steps < 0.5):
            raise ValueError(f"Expected a lead of whole steps of {self.spacing}. Received {lead}.")
        return max(1, min(self.history, round(steps)))

    def stacked(self, maps: Sequence[np.ndarray]) -> np.ndarray:
        """Join maps, the latest first, as `(pixels, history * channels)`. Absent ones are NaN."""
        absent = [np.full_like(maps[0], np.nan)] * (self.history - len(maps))
        return np.concatenate([*maps, *absent], axis=1)

    @property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def spins(self) -> tuple[int, ...]:
        return tuple(channel.spin for channel in self.channels)


@functools.lru_cache(maxsize=4)
def _sampling(config: str) -> Sampling:
    """Build a sampling once for all copies of a layout, so that they share its caches."""
    return Sampling.from_config(json.loads(config))


def names(listed: str | Sequence[str]) -> list[str]:
    """Return the distinct names in a list, or in text such as "msl,vo"."""
    words = listed if isinstance(listed, list | tuple) else str(listed).strip("[]").split(",")
    return list(dict.fromkeys(word.strip() for word in words if word.strip()))


@functools.lru_cache(maxsize=1024)
def to_unit(name: str, unit: str, wanted: str) -> tuple[float, float]:
    """Return the factor and the offset from `unit` to `wanted`: (1, 0) if either is unstated.

    Temperatures are taken as absolute. `name` is only for errors.
    """
    if not (is_stated(unit) and is_stated(wanted)) or unit == wanted:
        return 1, 0
    # The CMB's kelvins convert among themselves as any others do, and so do Rayleigh-Jeans ones.
    both_rj = all(re.search(_RAYLEIGH_JEANS, text) for text in (unit, wanted))
    suffix = _RAYLEIGH_JEANS if both_rj else _THERMODYNAMIC
    unit, wanted = (re.sub(suffix, "", text) for text in (unit, wanted))
    attrs = {"units": unit, "units_metadata": "temperature: on_scale"}
    return conversion(types.SimpleNamespace(name=name, attrs=attrs), wanted)
