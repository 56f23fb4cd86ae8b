"""Anemoi's training data: one Zarr array of the shape (time, variable, ensemble, cell)."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._grids._files import GridFile, size_of
from deepsphere_tf.io._grids._stored import MAX_POINTS, Box, StoredVariable, parsing
from deepsphere_tf.io._grids._zarr import is_zarr

_MAX_KEPT_VALUES = 2**25


def is_anemoi(path: Path) -> bool:
    has_dates = (path / "dates").is_dir() or (path / "base_dates").is_dir()
    return has_dates and (path / "data").is_dir() and is_zarr(path)


def open_anemoi(path: Path) -> GridFile:
    """Open a store with a variable for each of the names that its attributes list."""
    with parsing(str(path)):
        store = optional_module("zarr", "climate").open_group(path, mode="r")
        data, attrs = store["data"], dict(store.attrs)
    names = attrs.get("variables") or attrs.get("name_to_index") or {}
    names = sorted(names, key=names.__getitem__) if isinstance(names, dict) else names
    is_archive = "base_dates" in store
    dims = ("time", "ensemble", *(["step"] if is_archive else []), "cell")
    if data.ndim != len(dims) + 1 or data.shape[1] != len(names):
        raise ValueError(
            f"{path}: expected Anemoi's array data(time, variable, ensemble, cell), and a name for "
            f"each variable in the attribute `variables`. Received the shape {data.shape} and "
            f"{len(names)} names."
        )
    if max(data.shape) > MAX_POINTS:
        raise ValueError(f"{path}: it claims the shape {data.shape}, over {MAX_POINTS} points.")
    shape = data.shape[0], *data.shape[2:]

    @functools.lru_cache(maxsize=1)  # A chunk holds all the variables of a time.
    def all_variables(*box: range) -> np.ndarray:
        first, *rest = (slice(side.start, side.stop, side.step) for side in box)
        return data[first, :, *rest]

    def read(number: int, box: Box) -> np.ndarray:
        sides = [range(side.start, side.stop, side.step) for side in box]
        if len(names) * np.prod([len(side) for side in sides]) > _MAX_KEPT_VALUES:
            return data[box[0], number, *box[1:]]
        return all_variables(*sides)[:, number]

    with parsing(str(path)):
        variables = _coordinates(store, is_archive)
        expected = dict(zip(dims, shape, strict=True))
        if any(not stored.sizes.items() <= expected.items() for stored in variables.values()):
            raise ValueError(f"its dates or positions do not fit its data of the shape {shape}")
    for number, name in enumerate(names):
        stated = attrs.get("variables_metadata", {}).get(name, {})
        own = {"units": stated["units"]} if stated.get("units") else {}
        reader = functools.partial(read, number)
        variables[name] = StoredVariable(dims, shape, data.dtype, own, reader)
    return GridFile(variables, {}, size_of(path), str(path))


def _coordinates(store: Any, is_archive: bool) -> dict[str, StoredVariable]:
    dates = store["base_dates" if is_archive else "dates"][:].astype("M8[s]").astype(np.int64)
    variables = {
        "time": StoredVariable.of(("time",), dates, {"units": "seconds since 1970-01-01"}),
        "lat": StoredVariable.of(("cell",), store["latitudes"][:], {"units": "degrees_north"}),
        "lon": StoredVariable.of(("cell",), store["longitudes"][:], {"units": "degrees_east"}),
    }
    if is_archive:
        leads = store["steps"][:].astype("m8[s]").astype(np.int64)
        attrs = {"units": "seconds", "standard_name": "forecast_period"}
        variables["step"] = StoredVariable.of(("step",), leads, attrs)
    return variables
