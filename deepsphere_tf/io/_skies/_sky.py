"""The sampling of a map that was read, which remembers what the file said about it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepsphere_tf.samplings import Healpix

_SPELLINGS = {
    "G": ("G", "GAL", "GALACTIC"),
    "C": ("C", "Q", "CEL", "CELESTIAL", "EQ", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"),
    "E": ("E", "ECL", "ECLIPTIC"),
}
FRAMES = {spelling: frame for frame, spellings in _SPELLINGS.items() for spelling in spellings}
"""healpy's letter for each way to write a frame."""

_SAMPLES = 2048


def frame_letter(frame: str) -> str:
    """A frame that we do not know stays as it is."""
    return FRAMES.get(frame.upper(), frame.upper())


@dataclasses.dataclass(frozen=True)
class Channel:
    """A name and a unit, with enough of their values to tell them from other data."""

    name: str
    unit: str
    places: np.ndarray
    samples: np.ndarray

    @classmethod
    def of(cls, name: str, unit: str, values: np.ndarray) -> Channel:
        # Most of a map may be zeros or gaps, which look the same in every unit.
        telling = np.flatnonzero((values > 0) | (values < 0))
        spread = np.arange(0, len(values), len(values) // _SAMPLES + 1)
        places = np.append(spread, telling[:: len(telling) // _SAMPLES + 1])
        return cls(name, unit, places, values[places])

    def describes(self, values: np.ndarray) -> bool:
        """Whether these are its values, but for gaps and for rounding to single precision."""
        both = ~np.isnan(values[self.places]) & ~np.isnan(self.samples)
        theirs, ours = values[self.places[both]], self.samples[both]
        if not ours.any() and np.nan_to_num(self.samples).any():
            return False
        return bool(both.any()) and np.allclose(theirs, ours, rtol=2e-7, atol=0)


class Sky(Healpix):
    """A `Healpix` that equals, and is stored as, the plain one with the same pixels."""

    frame: str | None
    """The file's COORDSYS."""
    channels: tuple[Channel, ...]

    def __init__(
        self, sampling: Healpix, frame: str | None, channels: Sequence[Channel] = ()
    ) -> None:
        vars(self).update(vars(sampling), frame=frame, channels=tuple(channels))

    @property
    def names(self) -> tuple[str, ...]:
        """Of the channels that were read; empty where the file has none."""
        return tuple(channel.name for channel in self.channels)

    @property
    def units(self) -> tuple[str, ...]:
        """Of the channels that were read; empty where the file has none."""
        return tuple(channel.unit for channel in self.channels)

    def channel_with(self, values: np.ndarray, position: int) -> Channel | None:
        """The channel that these values were read from. Among equals, their position decides."""
        found = [n for n, channel in enumerate(self.channels) if channel.describes(values)]
        if len(found) == 1:
            return self.channels[found[0]]
        return self.channels[position] if position in found else None

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "sampling": Healpix.__name__}

    def _coarsen(self) -> tuple[Sky, np.ndarray]:
        coarse, parents = super()._coarsen()
        return Sky(coarse, self.frame), parents
