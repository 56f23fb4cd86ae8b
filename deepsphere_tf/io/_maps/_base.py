"""The interface that every kind of file with maps shares."""

from __future__ import annotations

import abc
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree

from deepsphere_tf.io._grids import Output, Regridder, is_difference, naming, split_pair
from deepsphere_tf.io._maps._blocks import block_means
from deepsphere_tf.io._maps._channels import Channel, Layout, to_unit
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._maps._matching import check_distinct, found_in
from deepsphere_tf.samplings import Points, Sampling, frames

_MIN_SHARE_OF_FINE_POINTS = 0.6
# These tell how values are stored, or name other variables.
_OF_STORAGE = (
    r"_.*|GRIB_.*|scale_factor|add_offset|missing_value|.*valid_(min|max|range)|actual_range"
    r"|flag_.*|.*precision|least_significant_digit|coordinates|grid_mapping|cell_measures"
    r"|ancillary_variables|standard_name"
)


@dataclasses.dataclass(frozen=True)
class Answers:
    """Predictions to write, as maps at a file's own points."""

    outputs: Mapping[str, Output]
    steps: Sequence[int]
    """For each prediction, the step of the file that it was made from."""
    values: Iterator[Mapping[str, np.ndarray]]
    """For each prediction, every output as floats `(points,)`, with NaN where missing."""
    times: Sequence[str] | None = None
    """The ISO time that each prediction is for, if that is not the time of its step."""
    classes: Mapping[int, str] | None = None
    """The name of each class, if the first output holds labels."""

    def columns(self) -> dict[str, np.ndarray]:
        """Return all maps by name, for a format without steps. Several steps are numbered."""
        return {
            f"{name}_{n}" if len(self.steps) > 1 else name: values
            for n, prediction in enumerate(self.values, 1)
            for name, values in prediction.items()
        }


class Maps(abc.ABC):
    """An open file: one or more steps of named channels, at the file's own points.

    An opener makes one with `sky_maps` or `mesh_maps`. `channels` describes each channel, by name.

    Examples:
        >>> sky = ds.io.formats.sky_maps({"T": np.zeros(12)}, ds.Healpix(1), units={"T": "mK"})
        >>> sky.kind, sky.steps, sky.channels["T"].unit
        ('sky', 1, 'mK')
    """

    kind: ClassVar[str]
    endings: Sequence[str]
    """The endings that a file of its predictions may have. The first is the default."""
    label: str = ""
    """The file's name, for messages."""
    channels: dict[str, Channel]
    has_names: bool = True
    """False for an array, whose channels are only numbered."""
    steps: int = 1
    times: list[str] | None = None
    """The ISO time of each step, such as 2026-02-01T06:00:00."""
    observed: str | None = None
    """The ISO time that the header of a file without `times` states for its data."""
    members: list[str] | None = None
    """The series of each step, if it has several: an ensemble's member, a forecast, or a sky."""
    lone_member: str = ""
    """The member of an ensemble that the whole file is of, if it says so."""
    lacking_steps: int = 0
    """How many steps are left out because only some of the variables have them."""
    splits: list[str] | None = None
    """The split of each step, if the file states it."""
    unused: tuple[str, ...] = ()
    """The variables that are left out because they lie on another grid."""
    calendar: str = "standard"
    """The CF calendar: standard, proleptic_gregorian, julian, noleap, all_leap or 360_day."""
    frame: str = ""
    """The coordinate frame of a sky, such as G for galactic, or "surface" for a cortex."""
    rotation: np.ndarray | None = None
    """The matrix `(3, 3)` by which a mesh is rotated when it is next read."""

    _assumed: Mapping[str, tuple[Sampling, np.ndarray]] = {}

    def assume(self, channel: Channel, sampling: Sampling, values: np.ndarray) -> None:
        """Add a constant channel that the file lacks, given as a map `(pixels,)`."""
        self.channels = self.channels | {channel.name: channel}
        self._assumed = {**self._assumed, channel.name: (sampling, values)}

    @abc.abstractmethod
    def footprint(self) -> Footprint:
        """Return the HEALPix pixels where the file has data, at about its own resolution."""

    @abc.abstractmethod
    def write(self, path: Path, answers: Answers) -> None:
        """Write predictions to `path`, at this file's points and in a format like its own."""

    def moments(self) -> list[tuple[str, str]]:
        """Return the member and the time of each step, or nothing if the file has no times."""
        members = self.members or [self.lone_member] * self.steps
        return list(zip(members, self.times or (), strict=False))

    def in_words(self) -> str:
        """Say where the file's values lie."""
        stations = self.stations()
        return f"a {self.kind} file" if stations is None else f"{len(stations):,} points"

    def spins(self) -> tuple[int, ...]:
        """Return the spins that channel pairs may have: 1 for vectors, 2 for polarisation."""
        return (1,)

    def stations(self) -> np.ndarray | None:
        """Return latitudes and longitudes `(stations, 2)` in degrees, if it holds station data."""
        return None

    def own_sampling(self) -> Sampling | None:
        """Return the file's own points as a sampling, if they are a grid or stations."""
        stations = self.stations()
        return None if stations is None else Points(*stations.T)

    def matched(self, layout: Layout, names: Sequence[str] | None = None) -> list[Channel]:
        """Return a layout's channels, renamed to `names` or else to their matches in this file."""
        if layout.frame and self.frame not in ("", layout.frame):
            raise ValueError(
                f"{self.label}: expected the frame {layout.frame}. Received {self.frame}. Rotate "
                "the map first, as with healpy.Rotator."
            )
        names = names or found_in(self.channels, layout, self.label, self.has_names)
        check_distinct(names, layout, self.label)
        pairs = zip(layout.channels, names, strict=True)
        return [dataclasses.replace(channel, name=name) for channel, name in pairs]

    def read(self, sampling: Sampling, channels: Sequence[Channel], step: int) -> np.ndarray:
        """Read a step onto a sampling as `(pixels, channels)`, in the units of `channels`.

        A channel without a name is all NaN.
        """
        with naming(self.label):
            values = self.values(channels, step)
            regridded = self._regrid(values, channels, sampling, step, to_file=False)
        for n, channel in enumerate(channels):
            if channel.name in self._assumed and self._assumed[channel.name][0] == sampling:
                regridded[:, n] = self._assumed[channel.name][1]
        return regridded

    def read_as(self, layout: Layout, channels: Sequence[Channel], step: int) -> np.ndarray:
        """Read a step onto a layout's pixels. If they are blocks, a fine file is averaged."""
        coarse, fine = layout.sampling, layout.finer_sampling
        if fine is not None:
            xyz = self.point_directions(step)
            pixels = coarse.nearest(xyz[~np.isnan(xyz[:, 0])])
            counts = np.unique(pixels[pixels >= 0], return_counts=True)[1]
            if len(counts) and counts.mean() > _MIN_SHARE_OF_FINE_POINTS * fine.size / coarse.size:
                return block_means(self.read(fine, channels, step), fine, coarse)
        return self.read(coarse, channels, step)

    def read_labels(self, sampling: Sampling, channel: Channel, step: int) -> np.ndarray:
        """Read a step of labels onto a sampling as `(pixels,)`, without blending them."""
        with naming(self.label):
            return self._regridder_to(sampling, step)(self._values(channel, step), labels=True)

    def labels(self, channel: Channel, step: int) -> np.ndarray:
        """Return a channel of class numbers at the file's own points, as `(points,)`."""
        with naming(self.label):
            return self._values(channel, step)

    def point_directions(self, step: int) -> np.ndarray:
        """Return the unit vector of each of the file's own points, as `(points, 3)`."""
        raise ValueError(f"{self.label}: its values lie at no points of the sphere.")

    def point_areas(self) -> np.ndarray | None:
        """Return the solid angle of each of the file's own points, if the file tells."""
        return None

    def values(self, channels: Sequence[Channel], step: int) -> np.ndarray:
        """Read a step at the file's own points as `(points, channels)`, in the channels' units."""
        columns = {}
        for n, channel in enumerate(channels):
            if channel.name in self._assumed:
                sampling, values = self._assumed[channel.name]
                columns[n] = self._regridder_from(sampling, step)(values).ravel()
            elif channel.name:
                factor, offset = self.conversion(channel)
                columns[n] = self._values(channel, step) * factor + offset
        absent = np.full_like(next(iter(columns.values())), np.nan)
        return np.stack([columns.get(n, absent) for n in range(len(channels))], axis=1)

    def conversion(self, channel: Channel) -> tuple[float, float]:
        """Return the factor and the offset that convert from the file's unit to the channel's."""
        with naming(self.label):
            stored = self.channels[channel.name]
            factor, offset = to_unit(channel.name, stored.unit, channel.unit)
        if not offset:
            return factor, 0
        standard_names = f"{stored.standard_name}, {channel.standard_name}"
        attrs = {**self._attributes(channel.name), "standard_name": standard_names}
        return factor, 0 if is_difference(channel.name, attrs) else offset

    def placed(
        self,
        values: np.ndarray,
        sampling: Sampling,
        step: int,
        channels: Sequence[Channel] = (),
        spreads: bool = True,
    ) -> np.ndarray:
        """Regrid `(pixels, n)` back to the file's points. `channels` tell which have a spin.

        A point at the rim of the data may lie in a pixel that is mostly outside, and so missing.
        It takes the value of a neighbouring pixel, unless `spreads` is False.
        """
        missing = np.isnan(values).all(axis=1)
        if spreads and missing.any() and not missing.all():
            reach = 2 * sampling.pixel_side
            tree = KDTree(sampling.xyz[~missing])
            nearest = tree.query(sampling.xyz[missing], distance_upper_bound=reach)[1]
            values = values.copy()
            # Where no pixel is in reach, `nearest` is one past the end, which is a row of NaN.
            values[missing] = np.vstack([values[~missing], values[missing][:1]])[nearest]
        channels = channels or [Channel("")] * values.shape[1]
        return self._regrid(values, channels, sampling, step, to_file=True)

    def description(self, name: str) -> dict[str, Any]:
        """Return the attributes of a channel that also hold for a prediction of it."""
        channel = self.channels[name]
        stated = {"units": channel.unit, "standard_name": channel.standard_name}
        own = {k: v for k, v in self._attributes(name).items() if not re.fullmatch(_OF_STORAGE, k)}
        return own | {key: text for key, text in stated.items() if text}

    def _attributes(self, name: str) -> Mapping[str, Any]:
        """Return a channel's CF attributes, if the format has any."""
        return {}

    def _regrid(
        self,
        values: np.ndarray,
        channels: Sequence[Channel],
        sampling: Sampling,
        step: int,
        to_file: bool,
    ) -> np.ndarray:
        """Regrid from the file's points to a sampling or back, rotating the pairs with a spin."""
        regridder = (
            self._regridder_from(sampling, step) if to_file else self._regridder_to(sampling, step)
        )
        regridded = regridder(values.T).reshape(len(channels), -1).T
        for n in np.flatnonzero([channel.spin for channel in channels])[::2]:
            sources, targets = self._frames(channels[n], step), frames(sampling.lat, sampling.lon)
            if to_file:
                sources, targets = targets, sources
            turning = regridder.turning(sources, targets, channels[n].spin)
            pair = turning(values[:, n] + 1j * values[:, n + 1]).ravel()
            regridded[:, n : n + 2] = split_pair(pair).T
        return regridded

    @abc.abstractmethod
    def _values(self, channel: Channel, step: int) -> np.ndarray:
        """Read a step of a channel as floats `(points,)`, in the file's unit, NaN where missing."""

    @abc.abstractmethod
    def _regridder_to(self, sampling: Sampling, step: int) -> Regridder: ...

    @abc.abstractmethod
    def _regridder_from(self, sampling: Sampling, step: int) -> Regridder: ...

    @abc.abstractmethod
    def _frames(self, first: Channel, step: int) -> np.ndarray:
        """Return the frame at each point in which the pair that begins with `first` is given."""
