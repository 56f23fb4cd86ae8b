"""Zarr stores on disk, through xarray."""

from __future__ import annotations

import contextlib
import functools
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import naming_failure, optional_module
from deepsphere_tf.io._grids._stored import Stored

_MARKERS = (".zgroup", ".zarray", "zarr.json")
_BLOCK = 2**24  # Values that are copied at once.


def is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in _MARKERS)


def zarr_variables(store: Path) -> Iterator[tuple[str, Stored]]:
    """Those of the store's top group."""
    optional_module("zarr", "climate")
    with warnings.catch_warnings(action="ignore"):
        dataset = optional_module("xarray", "climate").open_dataset(
            store, engine="zarr", consolidated=False, decode_cf=False, cache=False
        )
    for name, own in dataset.variables.items():
        read = functools.partial(_read, own)
        yield str(name), Stored(own.dims, own.shape, own.dtype, dict(own.attrs), read)


def _read(variable: Any, box: tuple[range, ...]) -> np.ndarray:
    return variable[tuple(slice(side.start, side.stop, side.step) for side in box)].values


@contextlib.contextmanager
def through_netcdf(store: Path, dim: str | None) -> Iterator[Path]:
    """Yield the name of a netCDF file to write. It becomes the store, in blocks along `dim`."""
    xarray = optional_module("xarray", "climate")
    optional_module("zarr", "climate")
    if store.exists() and not is_zarr(store):
        raise FileExistsError(f"{store} exists and is no Zarr store. Choose another name.")
    store.parent.mkdir(parents=True, exist_ok=True)
    with naming_failure(store), tempfile.TemporaryDirectory(prefix=".", dir=store.parent) as folder:
        file, fresh, old = (Path(folder, name) for name in ("file.nc", "fresh", "old"))
        yield file
        with (
            xarray.open_dataset(file, engine="h5netcdf", decode_cf=False, cache=False) as dataset,
            warnings.catch_warnings(action="ignore"),
        ):
            steps = dataset.sizes[dim] if dim else 1
            count = max(1, _BLOCK * steps // max(own.size for own in dataset.variables.values()))
            for start in range(0, steps, count):
                block = dataset.isel({dim: slice(start, start + count)} if dim else {})
                block.drop_encoding().to_zarr(fresh, **({"append_dim": dim} if start else {}))
        if store.exists():
            shutil.move(store, old)
        fresh.rename(store)
