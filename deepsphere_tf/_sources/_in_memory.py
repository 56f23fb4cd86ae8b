"""Data sets and arrays in place of files. They are written out, so that a run can be resumed."""

from __future__ import annotations

import hashlib
import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepsphere_tf._support import Skipped, digest, naming_failure, optional_module
from deepsphere_tf.io import grids, maps, skies

_KEPT_ENCODING = "units", "calendar", "grid_mapping", "bounds"


def is_data(value: object) -> bool:
    """Tell whether a source or an input is data, and not a path or a list of paths."""
    if isinstance(value, list | tuple):
        return bool(value) and is_data(value[0])
    return isinstance(value, np.ndarray | Mapping) or _is_xarray(value)


def stored(source: Any, root: Path) -> Path:
    """Write maps, or a pair (maps, labels), to a folder in `root`, named for its bytes."""
    if isinstance(source, tuple) and len(source) != 2:
        raise ValueError(f"Expected a pair (maps, labels) as source. Received {len(source)} parts.")
    values, labels = source if isinstance(source, tuple) else (source, None)
    root.mkdir(parents=True, exist_ok=True)
    with naming_failure(root), tempfile.TemporaryDirectory(prefix=".", dir=root) as scratch:
        (folder := Path(scratch, "source")).mkdir()
        if _has_pixels(labels, values):
            values, labels = _with_labels(values, labels), None
        files = write(values, folder, are_examples=True)
        if labels is not None:
            _table(labels, files).to_csv(folder / "labels.csv", index=False)
        listing = " ".join(f"{path.name} {digest(path)}" for path in sorted(folder.iterdir()))
        final = root / hashlib.sha256(listing.encode()).hexdigest()[:16]
        if not final.exists():
            folder.rename(final)
    return final


def write(values: Any, folder: Path, are_examples: bool) -> list[Path]:
    """Write a data set or arrays to files in a folder, and return those.

    With `are_examples`, the first axis of an array counts examples. Otherwise it does only for a
    stack of skies, `(examples, pixels, channels)`.
    """
    if _is_xarray(values):
        _write_dataset(values, folder / "maps.nc")
        return [folder / "maps.nc"]
    if isinstance(values, Mapping) or _is_skies(values, are_examples):
        named = values if isinstance(values, Mapping) else {"arr_0": values}
        arrays = {str(name): _numbers(array) for name, array in named.items()}
        if are_examples:
            arrays = {name: a[..., None] if a.ndim == 2 else a for name, a in arrays.items()}
        maps.write_named(folder / "maps.npz", arrays)
        return [folder / "maps.npz"]
    is_several = are_examples or isinstance(values, list | tuple) or np.ndim(values) > 3
    files = []
    for n, one in enumerate(values if is_several else [values]):
        files.append(folder / f"map{n:06d}.{'nc' if _is_xarray(one) else 'npy'}")
        _write_dataset(one, files[-1]) if _is_xarray(one) else np.save(files[-1], _numbers(one))
    return files


def is_batch(values: Any, channels: int) -> bool:
    """Tell whether the rows of arrays `(n, pixels)` are examples, for a model with such inputs."""
    arrays = list(values.values()) if isinstance(values, Mapping) and not _is_xarray(values) else []
    shapes = [np.shape(a) for a in arrays or ([values] if isinstance(values, np.ndarray) else [])]
    are_rows = all(len(s) == 2 and maps.is_sky_length(s[1]) for s in shapes)
    return bool(shapes) and are_rows and (bool(arrays) or channels == 1)


def result_ending(path: Path) -> str:
    """Return the ending of the form in which predictions for a file keep their names."""
    with Skipped() as skipped:
        files = [file for file in maps.files_in(path, skipped) if maps.form_of(file)] or [path]
    if (form := maps.form_of(files[0])) == "array":
        with maps.open_maps(files[:1], "ring") as file:
            form = file.kind
    return {"sky": ".npz", "points": ".csv", "panorama": ".npy"}.get(form or "", ".nc")


def as_dataset(paths: Sequence[Path], warned: Sequence[str]) -> Any:
    """Load files of predictions as one `xarray.Dataset`, with any warnings as an attribute."""
    first, *others = map(_loaded, paths)
    if others:
        dim = next((d for d in ("time", "valid_time", "sample") if d in first.dims), "input")
        settings = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "exact"}
        first = optional_module("xarray", "climate").concat([first, *others], dim, **settings)
    return first.assign_attrs({"warnings": " ".join(warned)} if warned else {})


def _loaded(path: Path) -> Any:
    xarray = optional_module("xarray", "climate")
    if path.suffix == ".csv":
        return pd.read_csv(path).rename_axis("row").to_xarray()
    if path.suffix == ".npy":
        array = np.load(path)
        return xarray.Dataset({"prediction": (("row", "column", "output")[: array.ndim], array)})
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            dims = {name: ("example", "pixel")[-arrays[name].ndim :] for name in arrays}
            return xarray.Dataset({name: (dims[name], arrays[name]) for name in arrays})
    return xarray.load_dataset(path, engine="h5netcdf").drop_encoding()


def _is_xarray(value: object) -> bool:
    return hasattr(value, "to_netcdf") and hasattr(value, "coords")


def _is_skies(values: Any, are_examples: bool) -> bool:
    """Tell whether these are HEALPix maps of one size, with the examples along the first axis."""
    if isinstance(values, list | tuple):
        if any(map(_is_xarray, values)) or len({np.shape(one) for one in values}) > 1:
            return False
        shape, are_examples = (len(values), *np.shape(values[0])), True
    else:
        shape = np.shape(values)
    if len(shape) not in ((2, 3) if are_examples else (3,)):
        return False
    is_one_picture = not are_examples and shape[1] == 2 * shape[0] and shape[2] in (3, 4)
    is_pictures = len(shape) == 3 and shape[2] == 2 * shape[1]
    return any(map(skies.is_whole_sky, shape[1:])) and not (is_one_picture or is_pictures)


def _numbers(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"Expected maps of numbers. Received an array of {array.dtype}.")
    return np.where(np.ma.getmask(values), np.nan, array) if np.ma.is_masked(values) else array


def _has_pixels(labels: Any, values: Any) -> bool:
    """Tell whether labels are maps, and not a row for each example."""
    if _is_xarray(values):
        return _is_xarray(labels) and len(labels.sizes) > 1
    is_array = isinstance(labels, np.ndarray) and labels.ndim > 1
    return is_array and maps.is_sky_length(labels.shape[1])


def _with_labels(values: Any, labels: Any) -> Any:
    if _is_xarray(values):
        labels = labels if hasattr(labels, "data_vars") else labels.rename("labels")
        return _as_dataset(values).merge(labels, join="exact", compat="no_conflicts")
    return {**(values if isinstance(values, Mapping) else {"maps": values}), "labels": labels}


def _table(labels: Any, files: list[Path]) -> pd.DataFrame:
    """Return the labels as labels.csv holds them, with a row for each example."""
    if _is_xarray(labels):
        labels = _as_dataset(labels).reset_coords(drop=True).to_dataframe()
    table = pd.DataFrame(labels).copy()
    if not any(isinstance(name, str) for name in table):
        table.columns = [f"target_{n}" for n in table] if table.shape[1] > 1 else ["label"]
    if hasattr(table.index, "strftime"):  # Dated labels go to the maps of their times.
        table["time"] = table.index.strftime("%Y-%m-%dT%H:%M:%S")
    if files[1:] and len(files) != len(table):
        raise ValueError(f"The source has {len(files)} maps, but {len(table)} labels.")
    names = [file.name for file in files]
    return table.assign(file=names if files[1:] else names[0])


def _as_dataset(data: Any) -> Any:
    return data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "value")


def _write_dataset(data: Any, path: os.PathLike) -> None:
    """Write the values as they are now, whatever packing and attributes their file had."""
    optional_module("h5netcdf", "climate")
    dataset = _as_dataset(data)
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked).copy()
    mapping = grids.healpix_attributes(dataset.attrs)
    for part in dataset, *dataset.variables.values():
        part.attrs = {key: _storable(value) for key, value in part.attrs.items()}
        part.encoding = {k: v for k, v in part.encoding.items() if k in _KEPT_ENCODING}
    dataset.attrs |= mapping
    with warnings.catch_warnings(action="ignore"):
        dataset.to_netcdf(path, engine="h5netcdf")


def _storable(value: Any) -> Any:
    is_numbers = not isinstance(value, Mapping) and np.asarray(value, object).ndim < 2
    return value if is_numbers and np.asarray(value).dtype.kind in "fiu" else str(value)
