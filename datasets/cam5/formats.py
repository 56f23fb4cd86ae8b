"""The three published file layouts, each read onto the level-5 icosahedron.

The layouts are those of the published loaders. No real file was at hand to check them.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.datasets.cam5.fields import (
    CHANNELS,
    CLASSES,
    LONGITUDE_OFFSET,
    OTHER_MEASURES,
    PRESSURE_LEVELS,
    SAMPLING,
    check_vertex_order,
)
from deepsphere_tf.io import grids, maps, read_npy

_PUBLISHED_ENDINGS = (".npz", ".h5", ".nc")
_MAX_NPZ_BYTES = 2**26
_SNAPSHOT_BYTES = 4 * SAMPLING.size * len(CHANNELS)
_STEPS_AT_ONCE = 16
_VALUES_AT_ONCE = 2**26


@dataclasses.dataclass
class Weather:
    """Snapshots of the weather at the vertices of the level-5 icosahedron."""

    fields: np.ndarray
    """`(times, 10242, 16)`, in the units of `CHANNELS`."""
    labels: np.ndarray | None
    """`(times, 10242)`, with -1 where a label is missing."""


@dataclasses.dataclass
class WeatherFile:
    """An open weather file. Iterating over it gives its snapshots a few at a time."""

    read: Callable[[slice], Weather]
    """Reads a slice of the steps."""
    steps: grids.Steps = dataclasses.field(default_factory=grids.Steps)
    grid: grids.Grid | None = None
    """The file's grid, or None if its values already lie on the vertices."""
    bounds: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The variables that hold the cell bounds of its times and its grid."""

    def __iter__(self) -> Iterator[Weather]:
        starts = range(0, self.steps.count, _STEPS_AT_ONCE)
        return (self.read(slice(start, start + _STEPS_AT_ONCE)) for start in starts)


def read(file: Path | IO[bytes], suffix: str, label: str) -> Weather:
    """Read all the snapshots of a file. The arguments are as for `opened`."""
    with opened(file, suffix, label) as weather:
        return weather.read(slice(None))


@contextlib.contextmanager
def opened(file: Path | IO[bytes], suffix: str, label: str) -> Iterator[WeatherFile]:
    """Open a weather file, to read it a few steps at a time.

    Args:
        file: A path, or a stream with one of the published layouts.
        suffix: The file's ending, without that of any compression. ".npz" is UGSCNN's layout. Any
            other file holds gridded fields, as netCDF, HDF5 or a format in `ds.io.formats`.
        label: The file's name, for errors.
    """
    if suffix.lower() == ".npz":
        weather = _read_npz(file, label)
        yield WeatherFile(lambda _: weather)
        return
    is_published = suffix.lower() in _PUBLISHED_ENDINGS
    if isinstance(file, Path) and not is_published and maps.form_of(file) == "grid":
        opening = maps.open_grid(file)
    else:
        opening = grids.open_file(file, label)
    with opening as grid_file:
        with grids.naming(grid_file.label):
            weather_file = _gridded_weather(grid_file)
        yield weather_file


def _read_npz(file: Path | IO[bytes], label: str) -> Weather:
    arrays = {}
    with grids.seekable(file) as stream, grids.parsing(label), zipfile.ZipFile(stream) as archive:
        for entry in archive.infolist():
            # The index has no checksum. Opening a member compares the two copies of its name.
            with archive.open(entry) as member:
                if entry.comment:
                    raise zipfile.BadZipFile("its index is garbled")
                if entry.filename in ("data.npy", "labels.npy"):
                    arrays[entry.filename] = read_npy(member, entry.filename, _MAX_NPZ_BYTES)
    with grids.naming(label):
        if "data.npy" not in arrays:
            raise ValueError("expected an array named `data`.")
        data = arrays["data.npy"]
        fields = np.moveaxis(grids.decoded(data), _channel_axis(data.shape, 2), -1)
        if len(fields) != SAMPLING.size:
            raise ValueError(
                f"expected the {SAMPLING.size} vertices of level 5. Received {len(fields)}."
            )
        labels = _from_one_hot(arrays["labels.npy"])[None] if "labels.npy" in arrays else None
    check_vertex_order(fields, label)
    return Weather(fields[None].astype(np.float32), labels)


def _from_one_hot(stored: np.ndarray) -> np.ndarray:
    """Return the class of each vertex from scores `(3, vertices)`, or -1 where none wins."""
    if stored.shape != (len(CLASSES), SAMPLING.size):
        raise ValueError(f"expected one-hot `labels` of shape (3, 10242). Received {stored.shape}.")
    scores = grids.decoded(stored)
    one_winner = np.sum(scores == scores.max(axis=0), axis=0) == 1
    return np.where(one_winner & (scores.min(axis=0) >= 0), scores.argmax(axis=0), -1)


def _gridded_weather(file: grids.GridFile) -> WeatherFile:
    """Return a reader that converts a file's fields and interpolates them at the vertices."""
    is_deepcam = file.find("climate/data") is not None
    fields = _deepcam_fields(file) if is_deepcam else _named_fields(file)
    conversions = {
        name: grids.conversion(fields[name], unit, OTHER_MEASURES.get(name, ()))
        for name, (unit, *_) in CHANNELS.items()
        if grids.stated_units(fields[name])
    }
    series = grids.Series(fields, file.label)
    # Models have learned from values at the vertices: a mean over each cell would be smoother.
    regridders = {
        grid: grids.onto_sampling(grid.turned(-LONGITUDE_OFFSET), SAMPLING, False)
        for grid in set(series.grids.values())
    }
    file.check_claim(f"{series.steps.count} steps", series.steps.count * _SNAPSHOT_BYTES)

    def read_field(name: str, steps: slice, labels: bool = False) -> np.ndarray:
        regrid = functools.partial(regridders[series.grids[name]], labels=labels)
        return series.read(name, steps, regrid)

    def read_steps(steps: slice) -> Weather:
        count = len(range(series.steps.count)[steps])
        values = np.empty((count, SAMPLING.size, len(CHANNELS)), np.float32)
        for number, name in enumerate(CHANNELS):
            factor, offset = conversions.get(name, (1, 0))
            values[..., number] = read_field(name, steps) * factor + offset
        for snapshot in values:
            check_vertex_order(snapshot, file.label, "Check that its values fit its grid.")
        if "LABELS" not in fields:
            return Weather(values, None)
        labels = np.nan_to_num(read_field("LABELS", steps, labels=True), nan=-1)
        if not np.isin(labels, [-1, 0, 1, 2]).all():
            raise ValueError(
                f"{file.label}: expected the labels 0, 1 and 2. Received {np.unique(labels)}."
            )
        return Weather(values, labels.astype(int))

    grid = series.grids["TMQ"]
    return WeatherFile(
        read_steps, series.steps, grid, file.bounds(series.steps.coords | grid.coords)
    )


def _named_fields(file: grids.GridFile) -> dict[str, Any]:
    """Return the channels and any labels of a file that has a variable for each."""
    if missing := [name for name in CHANNELS if not file.find(name)]:
        raise ValueError(
            "expected all 16 channels by name, or `climate/data` as in DeepCAM's files. "
            f"Missing: {', '.join(missing)}."
        )
    fields = {name: file.field(name) for name in (*CHANNELS, "LABELS") if file.find(name)}
    for name, field in fields.items():
        if str(field.attrs.get("standard_name")).startswith(("grid_", "x_wind", "y_wind")):
            raise ValueError(
                f"expected winds to the true east and north. {name} is along the grid's own axes: "
                f"its standard_name is {field.attrs['standard_name']}."
            )
    _check_levels(fields)
    return fields


def _check_levels(fields: dict[str, Any]) -> None:
    """Raise if a channel's coordinate puts it on another level than its name does."""
    expected = {name: grids.Level(value, "hPa") for name, value in PRESSURE_LEVELS.items()}
    levels = {name: grids.level_of(fields[name]) for name in expected}
    # Merging data sets attaches one variable's scalar level to all the others.
    stray = grids.level_of(fields["TMQ"])  # The water of a whole column has no level of its own.
    for name, level in levels.items():
        is_shared = level == stray
        if level is None or (is_shared and not level.is_pressure):
            continue
        stated = grids.Level(level.value, level.unit or "hPa")
        if not any(map(stated.equals, expected.values() if is_shared else [expected[name]])):
            raise ValueError(f"expected {name} at {expected[name]}. Its coordinate says {level}.")


def _deepcam_fields(file: grids.GridFile) -> dict[str, Any]:
    """Return the channels and any labels of a DeepCAM file, with CAM5's grid attached.

    Its authors put the channels first. MLPerf puts them last, and names the labels `labels_0`.
    """
    data = file.field("climate/data").variable
    axis = data.dims[_channel_axis(data.shape, 3)]
    if data.size <= _VALUES_AT_ONCE:
        data.load()  # Interleaved channels are slow to read one by one.
    variables = {name: data.isel({axis: number}) for number, name in enumerate(CHANNELS)}
    rows, columns = shape = variables["TMQ"].shape
    if path := file.find("climate/labels") or file.find("climate/labels_0"):
        variables["LABELS"] = file.field(path).variable
        if variables["LABELS"].shape != shape:
            raise ValueError(
                f"expected `{path}` of shape {shape}. Received {variables['LABELS'].shape}."
            )
    # The files carry no coordinates. This is CAM5's grid, as ClimateNet's files state it.
    grid = {"lat": np.linspace(-90, 90, rows), "lon": np.arange(columns) * 360 / columns}
    for variable in variables.values():
        variable.dims = tuple(grid)
        variable.attrs.pop("units", None)  # One unit cannot apply to all sixteen channels.
    return dict(optional_module("xarray", "climate").Dataset(variables, grid).data_vars)


def _channel_axis(shape: tuple[int, ...], rank: int) -> int:
    if len(shape) != rank or len(CHANNELS) not in (shape[0], shape[-1]):
        raise ValueError(
            f"expected the 16 channels {' '.join(CHANNELS)}. Received the shape {shape}, "
            "and this format does not name its channels."
        )
    return 0 if shape[0] == len(CHANNELS) else -1
