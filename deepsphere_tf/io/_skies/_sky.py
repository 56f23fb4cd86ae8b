"""The sampling of a map that was read, which keeps the file's frame, names and units."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepsphere_tf.samplings import Healpix

_FRAME_SPELLINGS = {
    "G": ("G", "GAL", "GALACTIC"),
    "C": ("C", "Q", "CEL", "CELESTIAL", "EQ", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"),
    "E": ("E", "ECL", "ECLIPTIC"),
}
FRAMES = {
    spelling: frame for frame, spellings in _FRAME_SPELLINGS.items() for spelling in spellings
}
"""healpy's letter for each spelling of a coordinate frame."""

_SAMPLES = 2048


def frame_letter(frame: str) -> str:
    """Return healpy's letter for a frame: G, C or E. An unknown frame is only upper-cased."""
    return FRAMES.get(frame.upper(), frame.upper())


@dataclasses.dataclass(frozen=True)
class Channel:
    """A channel's name and unit, with a sample of its values by which to recognise it later."""

    name: str
    unit: str
    places: np.ndarray
    """The indices of the pixels whose values are in `samples`."""
    samples: np.ndarray

    @classmethod
    def of(cls, name: str, unit: str, values: np.ndarray) -> Channel:
        """Describe a channel by sampling its `values`, of shape `(pixels,)`."""
        # Sample non-zero values too: zeros and NaN look the same in every unit.
        nonzero = np.flatnonzero((values > 0) | (values < 0))
        evenly_spaced = np.arange(0, len(values), len(values) // _SAMPLES + 1)
        places = np.append(evenly_spaced, nonzero[:: len(nonzero) // _SAMPLES + 1])
        return cls(name, unit, places, values[places])

    def describes(self, values: np.ndarray) -> bool:
        """Return whether `values` match the samples, apart from NaN and float32 rounding."""
        in_both = ~np.isnan(values[self.places]) & ~np.isnan(self.samples)
        actual, expected = values[self.places[in_both]], self.samples[in_both]
        if not expected.any() and np.nan_to_num(self.samples).any():
            return False
        return bool(in_both.any()) and np.allclose(actual, expected, rtol=2e-7, atol=0)


class Sky(Healpix):
    """A `Healpix` with a file's metadata. It compares and serialises as a plain `Healpix`."""

    frame: str | None
    """The file's COORDSYS."""
    channels: tuple[Channel, ...]
    convention: str
    """The file's POLCCONV. The values that were read are in COSMO, whatever it is."""
    observed: str | None
    """The ISO time of the observation, if the header states one."""

    def __init__(
        self,
        sampling: Healpix,
        frame: str | None,
        channels: Sequence[Channel] = (),
        convention: str = "",
        observed: str | None = None,
    ) -> None:
        vars(self).update(vars(sampling), frame=frame, channels=tuple(channels))
        vars(self).update(convention=convention, observed=observed)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each channel that was read, or "" where the file gives none."""
        return tuple(channel.name for channel in self.channels)

    @property
    def units(self) -> tuple[str, ...]:
        """The unit of each channel that was read, or "" where the file gives none."""
        return tuple(channel.unit for channel in self.channels)

    def channel_with(self, values: np.ndarray, position: int) -> Channel | None:
        """Return the channel that `values` were read from, or None. `position` breaks a tie."""
        matches = [n for n, channel in enumerate(self.channels) if channel.describes(values)]
        if len(matches) == 1:
            return self.channels[matches[0]]
        return self.channels[position] if position in matches else None

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "sampling": Healpix.__name__}

    def _coarsen(self) -> tuple[Sky, np.ndarray]:
        coarse, parents = super()._coarsen()
        return Sky(coarse, self.frame), parents
