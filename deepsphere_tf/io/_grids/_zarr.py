"""Recognising Zarr stores on disk, and writing them."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from deepsphere_tf._support import naming_failure, optional_module

_MARKERS = (".zgroup", ".zarray", "zarr.json")
_BLOCK_VALUES = 2**24  # How many values are copied at once.


def is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in _MARKERS)


@contextlib.contextmanager
def through_netcdf(store: Path, dim: str | None) -> Iterator[Path]:
    """Yield a netCDF path to write to. Afterwards, copy it to `store` in blocks along `dim`."""
    xarray = optional_module("xarray", "climate")
    optional_module("zarr", "climate")
    if store.exists() and not is_zarr(store):
        raise FileExistsError(f"{store} exists and is no Zarr store. Choose another name.")
    store.parent.mkdir(parents=True, exist_ok=True)
    with naming_failure(store), tempfile.TemporaryDirectory(prefix=".", dir=store.parent) as folder:
        file, new, old = (Path(folder, name) for name in ("file.nc", "new", "old"))
        yield file
        with (
            xarray.open_dataset(file, engine="h5netcdf", decode_cf=False, cache=False) as dataset,
            warnings.catch_warnings(action="ignore"),
        ):
            steps = dataset.sizes[dim] if dim else 1
            count = max(
                1,
                _BLOCK_VALUES
                * steps
                // max(variable.size for variable in dataset.variables.values()),
            )
            for start in range(0, steps, count):
                block = dataset.isel({dim: slice(start, start + count)} if dim else {})
                block.drop_encoding().to_zarr(new, **({"append_dim": dim} if start else {}))
        if store.exists():
            shutil.move(store, old)
        new.rename(store)
