"""The three published file layouts, each read onto the level-5 icosahedron.

The layouts are those of the published loaders. No real file was at hand to check them.
"""

from __future__ import annotations

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from deepsphere_tf._support import one_of, optional_module
from deepsphere_tf.datasets.cam5.fields import (
    CHANNELS,
    CLASSES,
    LONGITUDE_OFFSET,
    SAMPLING,
    check_vertex_order,
)
from deepsphere_tf.io import from_grid, grids, read_npy

_MAX_NPZ_BYTES = 2**26
_MAX_GRID_POINTS = 2**26  # Of one channel at one time. CAM5 has under 2**20.


@dataclasses.dataclass
class Weather:
    """The snapshots in a file."""

    fields: np.ndarray
    """`(times, 10242, 16)`."""
    labels: np.ndarray | None
    """`(times, 10242)`, with -1 where a label is missing."""
    grid: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The file's latitude and longitude coordinates, by their names, if it has a grid."""
    time: Any = None
    """The file's time coordinate, if it has one."""


def read(file: Path | IO[bytes], suffix: str, label: str) -> Weather:
    """Read an npz, h5 or netCDF file, and check that its fields are smooth over the graph."""
    readers = {
        ".npz": _read_npz,
        ".h5": _read_h5,
        ".hdf5": _read_h5,
        ".nc": _read_netcdf,
        ".nc4": _read_netcdf,
    }
    with _naming(label):
        weather = readers[one_of("the file's ending", suffix.lower(), readers)](file)
        if weather.labels is not None and not np.isin(weather.labels, [-1, 0, 1, 2]).all():
            raise ValueError(
                f"expected the labels 0, 1 and 2. Received {np.unique(weather.labels)}."
            )
    for snapshot in weather.fields:
        check_vertex_order(snapshot, label)
    return weather


@contextlib.contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error
    except FileNotFoundError:
        raise FileNotFoundError(f"{label}: no such file.") from None
    except (OSError, EOFError, zipfile.BadZipFile) as error:
        raise OSError(f"{label} is truncated, damaged or of another format ({error}).") from error


def _read_npz(file: Path | IO[bytes]) -> Weather:
    with zipfile.ZipFile(file) as archive:
        arrays = {
            name: read_npy(archive.open(f"{name}.npy"), name, _MAX_NPZ_BYTES)
            for name in ("data", "labels")
            if f"{name}.npy" in archive.namelist()
        }
    if "data" not in arrays:
        raise ValueError("expected an array named `data`.")
    fields = _channels_first(arrays["data"], 2)
    if fields.shape[1] != SAMPLING.size:
        raise ValueError(
            f"expected the {SAMPLING.size} vertices of level 5. Received {fields.shape[1]}."
        )
    labels = arrays.get("labels")
    if labels is not None:
        if labels.shape != (len(CLASSES), SAMPLING.size):
            raise ValueError(
                f"expected one-hot `labels` of shape (3, 10242). Received {labels.shape}."
            )
        labels = np.where(labels.any(axis=0), labels.argmax(axis=0), -1)[None]
    return Weather(fields.T[None].astype(np.float32), labels)


def _read_h5(file: Path | IO[bytes]) -> Weather:
    xarray = optional_module("xarray", "climate")
    with optional_module("h5py", "climate").File(file, "r") as stored:
        if "climate/data" not in stored:
            raise ValueError("expected the array `climate/data`, as DeepCAM's files have.")
        _check_grid_size(stored["climate/data"].size // len(CHANNELS))
        data = _channels_first(stored["climate/data"][()], 3)
        # The files carry no coordinates. This is CAM5's grid, as ClimateNet's files state it.
        rows, columns = data.shape[1:]
        grid = {"lat": np.linspace(-90, 90, rows), "lon": np.arange(columns) * 360 / columns}
        variables = dict(zip(CHANNELS, data, strict=True))
        if "climate/labels" in stored:
            if stored["climate/labels"].shape != (rows, columns):
                raise ValueError(f"expected `climate/labels` of shape {rows, columns}.")
            variables["LABELS"] = stored["climate/labels"][()]
    return _regridded(xarray.Dataset({k: (list(grid), v) for k, v in variables.items()}, grid))


def _read_netcdf(file: Path | IO[bytes]) -> Weather:
    xarray = optional_module("xarray", "climate")
    with file.open("rb") if isinstance(file, Path) else file as stream:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
        stream.seek(0)
        # CAM5's calendar has no leap days; the times are only copied, so they stay undecoded.
        with xarray.open_dataset(stream, engine=engine, decode_times=False) as dataset:
            return _regridded(dataset)


def _regridded(dataset: Any) -> Weather:
    variables = {str(name).upper(): variable for name, variable in dataset.data_vars.items()}
    if missing := [name for name in CHANNELS if name not in variables]:
        raise ValueError(f"expected all 16 channels. Missing: {', '.join(missing)}.")
    first = variables["TMQ"]
    lat, lon = grids.grid_dimensions(first)
    _check_grid_size(first.sizes[lat] * first.sizes[lon])
    others = [d for d in first.dims if d not in (lat, lon) and (first.sizes[d] > 1 or d == "time")]
    if len(others) > 1:
        raise ValueError(f"expected the dimensions (time, lat, lon). Received {first.dims}.")
    steps = [{others[0]: n} for n in range(first.sizes[others[0]])] if others else [{}]

    def sampled(name: str) -> np.ndarray:
        field = variables[name].assign_coords({lon: first[lon].astype(float) - LONGITUDE_OFFSET})
        snapshots = [field.isel(step, missing_dims="ignore").squeeze() for step in steps]
        if snapshots[0].ndim != 2:
            raise ValueError(f"expected {name} on one level. It has the dimensions {field.dims}.")
        return np.array([from_grid(one, SAMPLING, labels=name == "LABELS") for one in snapshots])

    fields = np.stack([sampled(name) for name in CHANNELS], axis=-1, dtype=np.float32)
    labels = np.nan_to_num(sampled("LABELS"), nan=-1) if "LABELS" in variables else None
    time = first[others[0]].load() if others else None
    return Weather(fields, labels, {lat: first[lat].load(), lon: first[lon].load()}, time)


def _channels_first(data: np.ndarray, rank: int) -> np.ndarray:
    if data.ndim == rank and len(data) != len(CHANNELS) and data.shape[-1] == len(CHANNELS):
        return np.moveaxis(data, -1, 0)
    if data.ndim != rank or len(data) != len(CHANNELS):
        raise ValueError(
            f"expected the 16 channels {' '.join(CHANNELS)}. Received the shape {data.shape}, "
            "and this format does not name its channels."
        )
    return data


def _check_grid_size(points: int) -> None:
    if points > _MAX_GRID_POINTS:
        raise ValueError(
            f"expected a grid of at most {_MAX_GRID_POINTS} points. It claims {points}."
        )
