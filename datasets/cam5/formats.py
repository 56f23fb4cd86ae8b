"""The three published file layouts, each read onto the level-5 icosahedron.

The layouts are those of the published loaders. No real file was at hand to check them.
"""

from __future__ import annotations

import contextlib
import dataclasses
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
    SAMPLING,
    check_vertex_order,
)
from deepsphere_tf.io import grids, read_npy

_MAX_NPZ_BYTES = 2**26
_SNAPSHOT_BYTES = 4 * SAMPLING.size * len(CHANNELS)
_STEPS_AT_ONCE = 16
_VALUES_AT_ONCE = 2**26


@dataclasses.dataclass
class Weather:
    """Snapshots."""

    fields: np.ndarray
    """`(times, 10242, 16)`, in the units of `CHANNELS`."""
    labels: np.ndarray | None
    """`(times, 10242)`, with -1 where a label is missing."""


@dataclasses.dataclass
class WeatherFile:
    """An open file."""

    read: Callable[[slice], Weather]
    """Some of its steps."""
    steps: grids.Steps = dataclasses.field(default_factory=grids.Steps)
    grid: grids.Grid | None = None
    """None if its values lie on the vertices."""
    bounds: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Of its coordinates."""

    def __iter__(self) -> Iterator[Weather]:
        starts = range(0, self.steps.count, _STEPS_AT_ONCE)
        return (self.read(slice(start, start + _STEPS_AT_ONCE)) for start in starts)


def read(file: Path | IO[bytes], suffix: str, label: str) -> Weather:
    """All the snapshots of an npz, h5 or netCDF file."""
    with opened(file, suffix, label) as weather:
        return weather.read(slice(None))


@contextlib.contextmanager
def opened(file: Path | IO[bytes], suffix: str, label: str) -> Iterator[WeatherFile]:
    """A file to read a few steps at a time. Any but an npz file is told by its contents."""
    if suffix.lower() == ".npz":
        weather = _read_npz(file, label)
        yield WeatherFile(lambda _: weather)
    else:
        with grids.open_file(file, label) as stored:
            with grids.naming(label):
                gridded = _gridded(stored)
            yield gridded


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
    if stored.shape != (len(CLASSES), SAMPLING.size):
        raise ValueError(f"expected one-hot `labels` of shape (3, 10242). Received {stored.shape}.")
    scores = grids.decoded(stored)
    one_winner = np.sum(scores == scores.max(axis=0), axis=0) == 1
    return np.where(one_winner & (scores.min(axis=0) >= 0), scores.argmax(axis=0), -1)


def _gridded(file: grids.GridFile) -> WeatherFile:
    is_deepcam = file.find("climate/data") is not None
    fields = _deepcam_fields(file) if is_deepcam else _named_fields(file)
    conversions = {
        name: grids.conversion(fields[name], unit, OTHER_MEASURES.get(name, ()))
        for name, (unit, *_) in CHANNELS.items()
        if grids.stated_units(fields[name])
    }
    # Models have learned from values at the vertices: a mean over each cell would be smoother.
    series = grids.Series(fields, SAMPLING, file.label, average=False, turn=LONGITUDE_OFFSET)
    file.check_claim(f"{series.steps.count} steps", series.steps.count * _SNAPSHOT_BYTES)

    def read_steps(steps: slice) -> Weather:
        count = len(range(series.steps.count)[steps])
        values = np.empty((count, SAMPLING.size, len(CHANNELS)), np.float32)
        for number, name in enumerate(CHANNELS):
            factor, offset = conversions.get(name, (1, 0))
            values[..., number] = series.read(name, steps) * factor + offset
        for snapshot in values:
            check_vertex_order(snapshot, file.label, "Check that its values fit its grid.")
        if "LABELS" not in fields:
            return Weather(values, None)
        labels = np.nan_to_num(series.read("LABELS", steps, labels=True), nan=-1)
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
    return fields


def _deepcam_fields(file: grids.GridFile) -> dict[str, Any]:
    """The authors put the channels first; MLPerf puts them last, and names the labels otherwise."""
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
        variable.attrs.pop("units", None)  # One attribute cannot speak for sixteen channels.
    return dict(optional_module("xarray", "climate").Dataset(variables, grid).data_vars)


def _channel_axis(shape: tuple[int, ...], rank: int) -> int:
    if len(shape) != rank or len(CHANNELS) not in (shape[0], shape[-1]):
        raise ValueError(
            f"expected the 16 channels {' '.join(CHANNELS)}. Received the shape {shape}, "
            "and this format does not name its channels."
        )
    return 0 if shape[0] == len(CHANNELS) else -1
