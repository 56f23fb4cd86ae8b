"""Between users' grids and samplings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import optional_module, whole_number
from deepsphere_tf.io._grids import _pairs
from deepsphere_tf.io._grids._axes import find_grid
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._plain import as_field, grid_at
from deepsphere_tf.io._grids._units import conversion
from deepsphere_tf.io._grids._values import VERSIONS, decoded, holds_labels, merged
from deepsphere_tf.io._grids._weights import Regridder, onto_grid, onto_sampling
from deepsphere_tf.samplings import Sampling, frames

if TYPE_CHECKING:
    import xarray

_BLOCK = 2**22  # Values that are read at once.


def from_grid(
    field: Any,
    sampling: Sampling,
    labels: bool | None = None,
    *,
    average: bool | None = None,
    units: str | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    spin: int = 0,
) -> np.ndarray:
    """A field's values at a sampling's pixels.

    The grid may be rectilinear, rotated, curvilinear or unstructured, and is found by the CF
    attributes or the names of its coordinates. Fill values and values outside the valid range
    are missing, as is everything outside a regional grid. ERA5's `expver` is merged.

    Args:
        field: A `DataArray` or a plain array. Its other dimensions keep their order. Without `lat`
            and `lon`, an array is a panorama: `(..., height, width)` or `(..., height, width,
            channels)`, laid out as `Equiangular` is.
        sampling: Where the values are wanted.
        labels: Never blend values: take the nearest, or the one that covers most of the pixel.
            By default for whole numbers, unless they are packed or a picture's colours.
        average: Take each pixel's mean by area, or else interpolate linearly at its centre.
            By default, a grid with nine or more cells in a pixel is averaged.
        units: Convert from the field's `units` to these.
        lat: The latitudes of a plain array, as for `to_grid`.
        lon: Its longitudes.
        spin: With 1, `field` is a pair of fields, (east, north); with 2, (Q, U). Each value turns
            as it moves, also across a pole, and the result is `(2, ..., pixels)`.

    Returns:
        `(..., pixels)`, with NaN where values are missing, or -1 in an array of whole numbers.
    """
    if whole_number("spin", spin, 0, 2):
        if labels:
            raise ValueError("Expected either `labels` or a `spin`.")
        return _pair_from_grid(field, sampling, average, units, lat, lon, spin)
    given = _one_field(field)
    source, grid = _placed(given, lat, lon)
    colours = isinstance(given, np.ndarray) and lat is None and source.dims[-1] != "lon"
    is_picture = colours and given.shape[-1] in (3, 4) and given.dtype in (np.uint8, np.uint16)
    if labels is None:
        labels = holds_labels(given) and not is_picture and units is None
    factor, offset = (1, 0) if units is None else conversion(source, units)
    values = sampled(source, grid, onto_sampling(grid, sampling, average), labels)
    if units is not None:
        return values * factor + offset
    whole = labels and given.dtype.kind in "iub"
    return np.nan_to_num(values, nan=-1).astype(int) if whole else values


def to_grid(
    values: ArrayLike,
    sampling: Sampling,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    labels: bool | None = None,
    *,
    like: xarray.DataArray | None = None,
    spin: int = 0,
) -> xarray.DataArray:
    """Interpolate `(..., pixels)` onto a grid, given by `lat` and `lon` or by `like`.

    Args:
        values: Missing values are as for `from_grid`.
        sampling: Where the values lie.
        lat: Latitudes. Two lists give the dimensions `(..., lat, lon)`. Two tables of one shape,
            or two `DataArray`s along the same dimension, give the position of each point.
        lon: Longitudes.
        labels: Take the nearest value, and never an average. By default, for whole numbers.
        like: A field whose grid and coordinates the result takes. It also takes its other
            dimensions, such as time, if the values have their shape.
        spin: With 1 or 2, `values` is a pair as `from_grid` gives it. The result's first
            dimension, `component`, has true east and north on any grid.
    """
    xarray = optional_module("xarray", "climate")
    given: Any
    if whole_number("spin", spin, 0, 2):
        given, north = (np.ma.asarray(part) for part in _pairs.components(values))
    else:
        given = values if isinstance(values, xarray.DataArray) else np.ma.asarray(values)
    if given.shape[-1:] != (sampling.size,):
        raise ValueError(
            f"Expected values of shape (..., {sampling.size}) for {sampling}. Received "
            f"{given.shape}. Put the channels before the pixels."
        )
    leading, coords = [f"dim_{n}" for n in range(given.ndim - 1)], {}
    if lat is not None and lon is not None and like is None:
        grid = grid_at(lat, lon)
    elif isinstance(like, xarray.DataArray) and lat is None and lon is None:
        grid = find_grid(like)
        others = _other_dims(like, grid)
        if tuple(like.sizes[dim] for dim in others) == given.shape[:-1]:
            leading = others
            coords = {n: c.variable for n, c in like.coords.items() if set(c.dims) <= set(others)}
    else:
        raise ValueError("Expected either `lat` and `lon`, or an xarray.DataArray as `like`.")
    if spin:
        own = frames(sampling.lat, sampling.lon)
        regridder = onto_grid(sampling, grid).turning(own, _pairs.true_frames(grid), spin)
        gridded = split_pair(regridder(decoded(given) + 1j * decoded(north)))
        leading, coords = ["component", *leading], coords | {"component": _pairs.COMPONENTS}
    else:
        whole = given.dtype.kind in "iub"
        labels = whole if labels is None else labels
        gridded = onto_grid(sampling, grid, labels)(decoded(given))
        if labels and whole:
            gridded = np.nan_to_num(gridded, nan=-1).astype(np.promote_types(given.dtype, np.int8))
    return xarray.DataArray(gridded, coords | grid.coords, [*leading, *grid.dims], attrs=grid.attrs)


def sampled(field: xarray.DataArray, grid: Grid, regridder: Regridder, labels: bool) -> np.ndarray:
    """`(..., pixels)`. A field that is still in its file is read a block at a time."""
    return _in_blocks([field], grid, lambda values: regridder(values, labels))


def flattened(field: xarray.DataArray, grid: Grid) -> np.ndarray:
    """`(..., points)`, decoded."""
    return _in_blocks([field], grid, lambda values: values)


def _in_blocks(fields: list[Any], grid: Grid, function: Callable[..., np.ndarray]) -> np.ndarray:
    """Apply a function of `(..., points)` arrays to fields that have the same dimensions."""
    field, others = fields[0], _other_dims(fields[0], grid)
    long = [dim for dim in others if field.sizes[dim] > 1]
    if long and field.size > _BLOCK:
        size = field.sizes[long[0]]
        count = max(1, _BLOCK * size // field.size)
        spans = ({long[0]: slice(n, n + count)} for n in range(0, size, count))
        parts = [_in_blocks([own.isel(span) for own in fields], grid, function) for span in spans]
        return np.concatenate(parts, others.index(long[0]))
    order = [dim for dim in field.dims if dim != VERSIONS]
    axes = [order.index(dim) for dim in (*others, *grid.dims)]
    shape = *(field.sizes[dim] for dim in others), math.prod(grid.shape)
    return function(*(merged(own).transpose(axes).reshape(shape) for own in fields))


def _pair_from_grid(
    pair: Any,
    sampling: Sampling,
    average: bool | None,
    units: str | None,
    lat: Any,
    lon: Any,
    spin: int,
) -> np.ndarray:
    (east, grid), (north, other) = (
        _placed(_one_field(part), lat, lon) for part in _pairs.components(pair)
    )
    if grid != other:
        raise ValueError(
            "Expected both components at the same points, in the same order. Regrid staggered "
            "components onto one grid first."
        )
    _pairs.check_matched(east, north, grid)
    if units is None and east.attrs.get("units") != north.attrs.get("units"):
        raise ValueError("Expected both components in one unit: pass `units`.")
    a, b = (1 if units is None else conversion(part, units)[0] for part in (east, north))
    # A plain array has no attributes with which to say anything else.
    named = hasattr(pair[0], "attrs")
    sources = _pairs.frames_of(east, grid) if named else _pairs.true_frames(grid)
    targets = frames(sampling.lat, sampling.lon)
    regridder = onto_sampling(grid, sampling, average).turning(sources, targets, spin)
    return split_pair(_in_blocks([east, north], grid, lambda x, y: regridder(a * x + 1j * b * y)))


def split_pair(pair: np.ndarray) -> np.ndarray:
    """Complex values as `(2, ...)`. Where either part is missing, both are."""
    return np.where(np.isnan(pair), np.nan, [pair.real, pair.imag])


def _placed(given: Any, lat: Any, lon: Any) -> tuple[xarray.DataArray, Grid]:
    if isinstance(given, np.ndarray):
        return as_field(given, lat, lon)
    if lat is not None or lon is not None:
        raise ValueError(
            "Expected `lat` and `lon` only with a plain array. Attach them to the DataArray: "
            "field.assign_coords(lat=lat, lon=lon)."
        )
    return given, find_grid(given)


def _other_dims(field: xarray.DataArray, grid: Grid) -> list[Any]:
    return [dim for dim in field.dims if dim not in (*grid.dims, VERSIONS)]


def _one_field(field: Any) -> Any:
    if hasattr(field, "data_vars"):
        raise ValueError(
            "Expected one field: an xarray.DataArray, such as dataset['NAME'], or an array. "
            f"Received a whole dataset, with the variables {list(field.data_vars)}."
        )
    if isinstance(field, optional_module("xarray", "climate").DataArray):
        return field
    # As a plain array, a variable of netCDF4 or h5py would lose its fill value and its packing.
    if hasattr(field, "ncattrs") or getattr(field, "attrs", None):
        raise ValueError(
            f"Expected an xarray.DataArray or a plain array. Received a {type(field).__name__} "
            "with attributes. Open its file with xarray: xarray.open_dataset(path)['NAME']."
        )
    return np.ma.asarray(field)
