"""Fields that never change, such as orography. They may lie in other files, on any grid."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from deepsphere_tf.io import from_grid, grids, maps
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.samplings import Sampling


def constant_files(items: Sequence[Item]) -> list[Path]:
    """Return the files that are read with every part of a series, and so may hold constants."""
    groups = {item.paths for item in items}
    return [path for path in items[0].paths[1:] if all(path in paths for paths in groups)]


def constant_names(path: Path) -> list[str]:
    """Return the names of the fields in a file that have no steps."""
    if maps.form_of(path) == "grid":
        with maps.open_grid(path) as file:
            return [str(field.name) for field in _static_fields(file)]
    with maps.open_maps([path]) as other:
        return [n for n, c in other.channels.items() if other.steps == 1 and not c.auxiliary]


def read_constants(path: Path, names: Collection[str], sampling: Sampling) -> dict[str, np.ndarray]:
    """Return some of a file's constant fields on the pixels, standardised, with 0 in gaps."""
    if maps.form_of(path) == "grid":
        with maps.open_grid(path) as file, grids.naming(file.label):
            fields = {
                str(field.name): from_grid(field, sampling, labels=False).ravel()
                for field in _static_fields(file)
                if field.name in names
            }
    else:
        with maps.open_maps([path]) as other:
            fields = {n: other.read(sampling, [other.channels[n]], 0).ravel() for n in names}
    for name, values in fields.items():
        if np.isnan(values).all():
            raise ValueError(f"{path}: {name} has no value on the pixels of the series.")
        centred = values - np.nanmean(values, dtype=np.float64)
        # A field that differs only by rounding is not blown up.
        fields[name] = np.nan_to_num(centred / (centred[~np.isnan(centred)].std() + _floor(values)))
    return fields


def _floor(values: np.ndarray) -> float:
    return 1e-4 * float(np.nanmax(abs(values))) or 1


def _static_fields(file: grids.GridFile) -> Iterator:
    for field, grid in file.gridded():
        if field.size == np.prod(grid.shape) and not grids.describes_grid(field, ()):
            yield field
