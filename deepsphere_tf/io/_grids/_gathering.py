"""Fields that are put together from slices of others, and read only on demand."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._grids._axes import find_grid, position_role
from deepsphere_tf.io._grids._files import GridFile
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._stored import Box, StoredVariable, naming
from deepsphere_tf.io._grids._units import conversion, stated_units
from deepsphere_tf.io._grids._values import decoded

if TYPE_CHECKING:
    import xarray

# A gathered field is decoded already, since each file may be packed in its own way.
_OF_PACKING = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)
_MAX_MEAN_OF_GLOBE = 0.2  # The length of the mean direction of a cube's points.


class Source(NamedTuple):
    """A field, and the dimensions along which slices are taken from it."""

    field: xarray.DataArray
    dims: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.field.sizes[dim] for dim in self.dims)

    @property
    def label(self) -> str:
        return str(self.field.encoding.get("source", self.field.name))


def gathered(
    sources: Sequence[Source], picks: Sequence[tuple[int, int]], dim: str, coords: Mapping[str, Any]
) -> xarray.DataArray:
    """Stack slices of fields along a new first dimension, in the unit of the first field.

    Args:
        sources: The fields. Their slices must have the same shape and coordinates.
        picks: For each slice, the number of its source and its flat index along that one's `dims`.
        dim: The name of the new dimension.
        coords: Coordinates to add or to replace.
    """
    first, *others = (s.field.isel(dict.fromkeys(s.dims, 0), drop=True) for s in sources)
    for source, other in zip(sources[1:], others, strict=True):
        if other.shape != first.shape or not _has_axes_of(first, other, coords):
            raise ValueError(
                f"{source.label}: expected {first.name} with the shape {first.shape} and the "
                f"levels of {sources[0].label}. Received other levels, or the shape {other.shape}."
            )
    scales = [_scale_to(stated_units(first), source) for source in sources]
    dtype = np.result_type(first.dtype, np.float32)

    def read(box: Box) -> np.ndarray:
        parts = []
        for number, start, count in _runs(picks[box[0]], sources):
            factor, offset = scales[number]
            parts.append(_slices(sources[number], start, count, box[1:]) * factor + offset)
        return np.concatenate(parts).astype(dtype, copy=False)

    attrs = {key: value for key, value in first.attrs.items() if key not in _OF_PACKING}
    dims, shape = (dim, *map(str, first.dims)), (len(picks), *first.shape)
    variable = StoredVariable(dims, shape, dtype, attrs, read).to_xarray(sources[0].label)
    kept = {name: c.variable for name, c in first.coords.items() if name != dim} | dict(coords)
    field = optional_module("xarray", "climate").DataArray(variable, kept, name=first.name)
    field.encoding = variable.encoding
    return field


def as_one_globe(tiles: Sequence[GridFile]) -> GridFile:
    """Join the six faces of a cubed sphere along a new dimension, `tile`."""
    by_name = [{field.name: (field, grid) for field, grid in tile.gridded()} for tile in tiles]
    fields = []
    for name in by_name[0]:
        for tile, own in zip(tiles, by_name, strict=True):
            if name not in own:
                raise ValueError(f"{tile.label}: it lacks {name}, which the other tiles have.")
        parts = [own[name] for own in by_name]
        picks = [(n, 0) for n in range(len(tiles))]
        with naming(tiles[0].label):
            field = gathered([Source(f) for f, _ in parts], picks, "tile", _positions(parts))
            fields.append((field, find_grid(field)))
    return tiles[0].with_fields(fields)


def covers_globe(tiles: Sequence[Grid]) -> bool:
    """Tell whether some grids could be the faces of one cube, and not patches or copies."""
    if len({*tiles}) < len(tiles) or any(g.rectilinear or g.shape != tiles[0].shape for g in tiles):
        return False
    centre = np.nanmean([np.nanmean(grid.directions(), axis=0) for grid in tiles], axis=0)
    return bool(np.linalg.norm(centre) < _MAX_MEAN_OF_GLOBE)


def _positions(parts: Sequence[tuple[xarray.DataArray, Grid]]) -> dict[str, Any]:
    """Return the tiles' latitudes and longitudes as two tables, under the files' own names."""
    grid, coords = parts[0][1], {}
    for name, coordinate in grid.coords.items():
        kind = position_role(name, coordinate) or ""
        if coordinate.ndim >= len(grid.dims) and kind in ("latitude", "longitude"):
            values = np.stack([getattr(own, kind[:3]) for _, own in parts])
            units = "degrees_north" if kind == "latitude" else "degrees_east"
            coords[name] = ("tile", *grid.dims), values, {"standard_name": kind, "units": units}
    return coords


def _has_axes_of(first: xarray.DataArray, other: xarray.DataArray, replaced: Any) -> bool:
    """Tell whether two slices agree on their levels and times. Positions are not compared."""
    axes = [
        (axis.values, other.coords[name].values)
        for name, axis in first.coords.items()
        if axis.ndim == 1 and name in other.coords and name not in replaced
        if not position_role(str(name), axis) and "tile" not in str(name)
    ]
    return all(
        np.allclose(a, b, rtol=1e-6 * (a.dtype == "f4" or b.dtype == "f4"), equal_nan=True)
        if a.dtype.kind == b.dtype.kind == "f"
        else np.array_equal(a, b)
        for a, b in axes
    )


def _scale_to(unit: str | None, source: Source) -> tuple[float, float]:
    if not unit or stated_units(source.field) in (unit, None, ""):
        return 1, 0
    with naming(source.label):
        return conversion(source.field, unit)


def _runs(picks: Sequence[tuple[int, int]], sources: Sequence[Source]) -> list[tuple[int, ...]]:
    """Return the source, the first index and the length of each run that can be read at once."""

    def run_of(entry: tuple[int, tuple[int, int]]) -> tuple[int, int, int]:
        place, (number, index) = entry
        return number, index - place, index // math.prod(sources[number].shape[-1:])

    runs = ([pick for _, pick in run] for _, run in itertools.groupby(enumerate(picks), run_of))
    return [(*run[0], len(run)) for run in runs]


def _slices(source: Source, start: int, count: int, box: Box) -> np.ndarray:
    """Read a box of `count` consecutive slices, with those along the first axis."""
    field, dims = source
    others = [dim for dim in field.dims if dim not in dims]
    place: dict[Any, Any] = dict(zip(others, box, strict=True))
    if not dims:
        return np.repeat(decoded(field.isel(place))[None], count, axis=0)
    place |= zip(dims, map(int, np.unravel_index(start, source.shape)), strict=True)
    part = field.isel(place | {dims[-1]: slice(place[dims[-1]], place[dims[-1]] + count)})
    return np.moveaxis(decoded(part), part.get_axis_num(dims[-1]), 0)
