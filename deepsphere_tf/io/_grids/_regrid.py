"""Between users' grids and samplings."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._grids._axes import find_grid
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._plain import as_field, grid_at
from deepsphere_tf.io._grids._units import conversion
from deepsphere_tf.io._grids._values import VERSIONS, decoded, holds_labels, merged
from deepsphere_tf.io._grids._weights import Regridder, onto_grid, onto_sampling
from deepsphere_tf.samplings import Sampling

if TYPE_CHECKING:
    import xarray

_BLOCK = 2**22  # Values that are read at once.


def from_grid(
    field: xarray.DataArray | ArrayLike,
    sampling: Sampling,
    labels: bool | None = None,
    *,
    average: bool | None = None,
    units: str | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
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

    Returns:
        `(..., pixels)`, with NaN where values are missing, or -1 in an array of whole numbers.
    """
    given = _one_field(field)
    if isinstance(given, np.ndarray):
        source, grid = as_field(given, lat, lon)
        colours = lat is None and source.dims[-1] != "lon" and given.shape[-1] in (3, 4)
        is_picture = colours and given.dtype in (np.uint8, np.uint16)
    elif lat is None and lon is None:
        source, grid, is_picture = given, find_grid(given), False
    else:
        raise ValueError(
            "Expected `lat` and `lon` only with a plain array. Attach them to the DataArray: "
            "field.assign_coords(lat=lat, lon=lon)."
        )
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
    """
    xarray = optional_module("xarray", "climate")
    given: Any = values if isinstance(values, xarray.DataArray) else np.ma.asarray(values)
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
    whole = given.dtype.kind in "iub"
    labels = whole if labels is None else labels
    gridded = onto_grid(sampling, grid, labels)(decoded(given))
    if labels and whole:
        gridded = np.nan_to_num(gridded, nan=-1).astype(np.promote_types(given.dtype, np.int8))
    return xarray.DataArray(gridded, coords | grid.coords, [*leading, *grid.dims], attrs=grid.attrs)


def sampled(field: xarray.DataArray, grid: Grid, regridder: Regridder, labels: bool) -> np.ndarray:
    """`(..., pixels)`. A field that is still in its file is read a block at a time."""
    others = _other_dims(field, grid)
    long = [dim for dim in others if field.sizes[dim] > 1]
    if long and field.size > _BLOCK:
        size = field.sizes[long[0]]
        count = max(1, _BLOCK * size // field.size)
        blocks = (field.isel({long[0]: slice(n, n + count)}) for n in range(0, size, count))
        parts = [sampled(block, grid, regridder, labels) for block in blocks]
        return np.concatenate(parts, others.index(long[0]))
    order = [dim for dim in field.dims if dim != VERSIONS]
    values = merged(field).transpose([order.index(dim) for dim in (*others, *grid.dims)])
    return regridder(values.reshape(*values.shape[: len(others)], math.prod(grid.shape)), labels)


def _other_dims(field: xarray.DataArray, grid: Grid) -> list[Any]:
    return [dim for dim in field.dims if dim not in (*grid.dims, VERSIONS)]


def _one_field(field: Any) -> Any:
    if hasattr(field, "data_vars"):
        raise ValueError(
            "Expected one field: an xarray.DataArray, such as dataset['NAME'], or an array. "
            f"Received a whole dataset, with the variables {list(field.data_vars)}."
        )
    is_named = isinstance(field, optional_module("xarray", "climate").DataArray)
    return field if is_named else np.ma.asarray(field)
