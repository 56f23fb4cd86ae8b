"""What all kinds of files with maps have in common."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from deepsphere_tf.io._grids import Output, Regridder, naming, one_each, split_pair
from deepsphere_tf.io._maps._channels import Channel, Layout, found_in, to_unit
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.samplings import Sampling, frames


@dataclasses.dataclass(frozen=True)
class Answers:
    """Maps to write, at a file's own points."""

    outputs: Mapping[str, Output]
    steps: Sequence[int]
    """For each answer, the step of the file that it came from."""
    values: Iterator[Mapping[str, np.ndarray]]
    """For each answer, every output as floats, with NaN where missing."""
    times: Sequence[str] | None = None
    """When each answer holds, if not at the time of its step."""
    classes: Mapping[int, str] | None = None
    """If the first output holds labels: what each means."""

    def columns(self) -> dict[str, np.ndarray]:
        """For a form that has no steps. Those of several are numbered."""
        return {
            f"{name}_{n}" if len(self.steps) > 1 else name: values
            for n, answer in enumerate(self.values, 1)
            for name, values in answer.items()
        }


class Maps(abc.ABC):
    """An open file. It has its own points, and one or more steps of each channel at them."""

    kind: ClassVar[str]
    endings: Sequence[str]
    """Those that a file with answers may have. The first is the usual one."""
    label: str
    channels: dict[str, Channel]
    steps: int = 1
    times: list[str] | None = None
    """Of each step, as in 2026-02-01T06:00:00."""
    splits: list[str] | None = None
    """Of each step, if the file says."""
    unused: tuple[str, ...] = ()
    """Variables that are no channels, for they lie at other points."""
    calendar: str = "standard"
    frame: str = ""
    rotation: np.ndarray | None = None
    """Of a mesh: how it is turned when it is next read."""

    @abc.abstractmethod
    def footprint(self) -> Footprint:
        """Where it has data, at about its own resolution."""

    @abc.abstractmethod
    def write(self, path: Path, answers: Answers) -> None:
        """In the form of this file."""

    def spins(self) -> tuple[int, ...]:
        """Those that pairs of its channels may have."""
        return (1,)

    def stations(self) -> np.ndarray | None:
        """The latitude and longitude of each place, if its points are scattered."""
        return None

    def matched(self, layout: Layout, names: Sequence[str] | None = None) -> list[Channel]:
        """A layout's channels under this file's names for them, which are found if not given."""
        if layout.frame and self.frame not in ("", layout.frame):
            raise ValueError(
                f"{self.label}: expected the frame {layout.frame}. Received {self.frame}. Rotate "
                "the map first, as with healpy.Rotator."
            )
        names = names or found_in(self.channels, layout.channels, self.label)
        pairs = zip(layout.channels, names, strict=True)
        return [dataclasses.replace(channel, name=name) for channel, name in pairs]

    def read(self, sampling: Sampling, channels: Sequence[Channel], step: int) -> np.ndarray:
        """`(pixels, channels)` in the units asked for. A channel without a name is all missing."""
        with naming(self.label):
            return self._moved(self.values(channels, step), channels, sampling, step, False)

    def read_labels(self, sampling: Sampling, channel: Channel, step: int) -> np.ndarray:
        """`(pixels,)`, never blended."""
        with naming(self.label):
            return self._onto(sampling, step)(self._values(channel, step), labels=True)

    def values(self, channels: Sequence[Channel], step: int) -> np.ndarray:
        """`(points, channels)`, at the file's own points."""
        found = {}
        for n, channel in enumerate(channels):
            if channel.name:
                factor, offset = self.conversion(channel)
                found[n] = self._values(channel, step) * factor + offset
        absent = np.full_like(next(iter(found.values())), np.nan)
        return np.stack([found.get(n, absent) for n in range(len(channels))], axis=1)

    def conversion(self, channel: Channel) -> tuple[float, float]:
        """The factor and the offset from the file's unit to the channel's."""
        with naming(self.label):
            return to_unit(channel.name, self.channels[channel.name].unit, channel.unit)

    def placed(
        self, values: np.ndarray, sampling: Sampling, step: int, channels: Sequence[Channel] = ()
    ) -> np.ndarray:
        """`(pixels, n)` at the file's own points. `channels` say which of them have a spin.

        A point at the rim of the data may lie in a pixel that is mostly outside, and so missing.
        It takes the value of a pixel beside that.
        """
        missing = np.isnan(values).all(axis=1)
        if missing.any() and not missing.all():
            reach = 2 * np.sqrt(np.median(sampling.areas))
            tree = KDTree(sampling.xyz[~missing])
            nearest = tree.query(sampling.xyz[missing], distance_upper_bound=reach)[1]
            values = values.copy()
            values[missing] = np.vstack([values[~missing], values[missing][:1]])[nearest]
        return self._moved(
            values, channels or [Channel("")] * values.shape[1], sampling, step, True
        )

    def _moved(
        self,
        values: np.ndarray,
        channels: Sequence[Channel],
        sampling: Sampling,
        step: int,
        back: bool,
    ) -> np.ndarray:
        regridder = (self._back if back else self._onto)(sampling, step)
        moved = regridder(values.T).reshape(len(channels), -1).T
        for n in np.flatnonzero([channel.spin for channel in channels])[::2]:
            ends = [self._frames(channels[n], step), frames(sampling.lat, sampling.lon)]
            turning = regridder.turning(ends[back], ends[not back], channels[n].spin)
            pair = turning(values[:, n] + 1j * values[:, n + 1]).ravel()
            moved[:, n : n + 2] = split_pair(pair).T
        return moved

    @abc.abstractmethod
    def _values(self, channel: Channel, step: int) -> np.ndarray:
        """Floats at each point, in the file's unit, with NaN where missing."""

    @abc.abstractmethod
    def _onto(self, sampling: Sampling, step: int) -> Regridder: ...

    @abc.abstractmethod
    def _back(self, sampling: Sampling, step: int) -> Regridder: ...

    @abc.abstractmethod
    def _frames(self, first: Channel, step: int) -> np.ndarray:
        """The directions in which a pair's components are given, at each point."""


def pooling(bins: np.ndarray, pixels: int) -> Regridder:
    """Each pixel's mean of the points in it. `bins` is the pixel of each point, or -1."""
    points = np.flatnonzero(bins >= 0)
    shares = 1 / np.bincount(bins[points])[bins[points]]
    means = sparse.csr_array((shares, (bins[points], points)), (pixels, len(bins)))
    return Regridder(means, means, (pixels,))


def spreading(bins: np.ndarray, pixels: int) -> Regridder:
    """Each point takes the value of its pixel."""
    copies = one_each(bins, pixels)
    return Regridder(copies, copies, bins.shape)
