"""Regridding between users' grids and samplings."""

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
from deepsphere_tf.io._grids._values import (
    VERSIONS,
    decode_and_merge_versions,
    decoded,
    holds_labels,
)
from deepsphere_tf.io._grids._weights import onto_grid, onto_sampling
from deepsphere_tf.samplings import Sampling, frames

if TYPE_CHECKING:
    import xarray

_BLOCK = 2**22  # How many values are read at once.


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
    """Regrid a field onto a sampling's pixels.

    The grid may be HEALPix, rectilinear, rotated, curvilinear or unstructured, and is found by the
    CF attributes or the names of its coordinates. Fill values and values outside the valid range
    are missing, as is everything outside a regional grid. ERA5's `expver` is merged.

    Args:
        field: A `DataArray` or a plain array. Its other dimensions keep their order. Without `lat`
            and `lon`, an array is a panorama: `(..., height, width)` or `(..., height, width,
            channels)`, laid out as `Equiangular` is.
        sampling: The pixels to regrid onto.
        labels: Never blend values: take the nearest, or the one that covers most of the pixel.
            By default for whole numbers, unless they are packed or a picture's colours.
        average: Take each pixel's mean by area, or else interpolate linearly at its centre.
            By default, a grid with nine or more cells in a pixel is averaged.
        units: Convert from the field's `units` to these.
        lat: The latitudes of a plain array in degrees, as for `to_grid`.
        lon: The longitudes of a plain array in degrees.
        spin: With 1, `field` is a pair of fields, (east, north); with 2, (Q, U). Each value turns
            as it moves, also across a pole, and the result is `(2, ..., pixels)`.

    Returns:
        `(..., pixels)`, with NaN where values are missing, or -1 in an array of whole numbers.

    Examples:
        Temperatures in kelvin that rise by one for every three degrees of latitude:

        >>> lat, lon = np.arange(-90, 91, 30), np.arange(0, 360, 30)
        >>> kelvin = np.outer(270 + lat / 3, np.ones(12))
        >>> places = ds.Points(lat=[-45, 0, 15, 75], lon=[10, 100, 200, 350])
        >>> ds.io.from_grid(kelvin, places, lat=lat, lon=lon).round(1)
        array([255., 270., 275., 295.])
    """
    if whole_number("spin", spin, 0, 2):
        if labels:
            raise ValueError("Expected either `labels` or a `spin`.")
        return _pair_from_grid(field, sampling, average, units, lat, lon, spin)
    array = _checked_field(field)
    source, grid = _field_and_grid(array, lat, lon)
    has_channels_last = isinstance(array, np.ndarray) and lat is None and source.dims[-1] != "lon"
    is_picture = (
        has_channels_last and array.shape[-1] in (3, 4) and array.dtype in (np.uint8, np.uint16)
    )
    if labels is None:
        labels = holds_labels(array) and not is_picture and units is None
    factor, offset = (1, 0) if units is None else conversion(source, units)
    regridder = onto_sampling(grid, sampling, average)
    values = read_in_blocks([source], grid, lambda block: regridder(block, labels))
    if units is not None:
        return values * factor + offset
    is_integer = labels and array.dtype.kind in "iub"
    return np.nan_to_num(values, nan=-1).astype(int) if is_integer else values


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
    """Interpolate maps of shape `(..., pixels)` onto a grid, given by `lat` and `lon` or by `like`.

    Args:
        values: The maps. Missing values are marked as for `from_grid`.
        sampling: The pixels of the maps.
        lat: Latitudes in degrees. Two lists give the dimensions `(..., lat, lon)`. Two tables of
            one shape, or two `DataArray`s along one dimension, give the position of each point.
        lon: Longitudes in degrees.
        labels: Take the nearest value, and never an average. By default, for whole numbers.
        like: A field whose grid and coordinates the result takes. It also takes its other
            dimensions, such as time, if the values have their shape.
        spin: With 1 or 2, `values` is a pair as `from_grid` gives it. The result's first
            dimension, `component`, has true east and north on any grid.

    Returns:
        A `DataArray` with the leading dimensions of `values`, and then those of the grid.

    Examples:
        A map that holds each pixel's latitude gives back the latitudes of the grid:

        >>> sphere = ds.Healpix(8)
        >>> field = ds.io.to_grid(sphere.lat, sphere, lat=[-30, 20], lon=[0, 120, 240])
        >>> field.dims
        ('lat', 'lon')
        >>> field.values.round()
        array([[-30., -30., -30.],
               [ 20.,  20.,  20.]])
    """
    xarray = optional_module("xarray", "climate")
    array: Any
    if whole_number("spin", spin, 0, 2):
        array, north = (np.ma.asarray(part) for part in _pairs.components(values))
    else:
        array = values if isinstance(values, xarray.DataArray) else np.ma.asarray(values)
    if array.shape[-1:] != (sampling.size,):
        raise ValueError(
            f"Expected values of shape (..., {sampling.size}) for {sampling}. Received "
            f"{array.shape}. Put the channels before the pixels."
        )
    leading, coords = [f"dim_{n}" for n in range(array.ndim - 1)], {}
    if lat is not None and lon is not None and like is None:
        grid = grid_at(lat, lon)
    elif isinstance(like, xarray.DataArray) and lat is None and lon is None:
        grid = find_grid(like)
        other_dims = _other_dims(like, grid)
        if tuple(like.sizes[dim] for dim in other_dims) == array.shape[:-1]:
            leading = other_dims
            coords = {
                n: c.variable for n, c in like.coords.items() if set(c.dims) <= set(other_dims)
            }
    else:
        raise ValueError("Expected either `lat` and `lon`, or an xarray.DataArray as `like`.")
    if spin:
        pixel_frames = frames(sampling.lat, sampling.lon)
        regridder = onto_grid(sampling, grid).turning(pixel_frames, _pairs.true_frames(grid), spin)
        gridded = split_pair(regridder(decoded(array) + 1j * decoded(north)))
        leading, coords = ["component", *leading], coords | {"component": _pairs.COMPONENTS}
    else:
        is_integer = array.dtype.kind in "iub"
        labels = is_integer if labels is None else labels
        gridded = onto_grid(sampling, grid, labels)(decoded(array))
        if labels and is_integer:
            gridded = np.nan_to_num(gridded, nan=-1).astype(np.promote_types(array.dtype, np.int8))
    return xarray.DataArray(gridded, coords | grid.coords, [*leading, *grid.dims], attrs=grid.attrs)


def read_in_blocks(
    fields: list[Any], grid: Grid, function: Callable[..., np.ndarray]
) -> np.ndarray:
    """Decode fields of equal dimensions as `(..., points)`, and apply `function` to them.

    Large fields are read a block at a time, and the results are joined.
    """
    field, other_dims = fields[0], _other_dims(fields[0], grid)
    long_dims = [dim for dim in other_dims if field.sizes[dim] > 1]
    if long_dims and field.size > _BLOCK:
        size = field.sizes[long_dims[0]]
        count = max(1, _BLOCK * size // field.size)
        spans = ({long_dims[0]: slice(n, n + count)} for n in range(0, size, count))
        parts = [read_in_blocks([f.isel(span) for f in fields], grid, function) for span in spans]
        return np.concatenate(parts, other_dims.index(long_dims[0]))
    order = [dim for dim in field.dims if dim != VERSIONS]
    axes = [order.index(dim) for dim in (*other_dims, *grid.dims)]
    shape = *(field.sizes[dim] for dim in other_dims), math.prod(grid.shape)
    return function(*(decode_and_merge_versions(f).transpose(axes).reshape(shape) for f in fields))


def _pair_from_grid(
    pair: Any,
    sampling: Sampling,
    average: bool | None,
    units: str | None,
    lat: Any,
    lon: Any,
    spin: int,
) -> np.ndarray:
    (east, grid), (north, north_grid) = (
        _field_and_grid(_checked_field(part), lat, lon) for part in _pairs.components(pair)
    )
    if grid != north_grid:
        raise ValueError(
            "Expected both components at the same points, in the same order. Regrid staggered "
            "components onto one grid first."
        )
    _pairs.check_matched(east, north, grid)
    if units is None and east.attrs.get("units") != north.attrs.get("units"):
        raise ValueError("Expected both components in one unit: pass `units`.")
    scales = [1 if units is None else conversion(part, units)[0] for part in (east, north)]
    # Plain arrays have no attributes, and are taken to point east and north.
    has_attrs = hasattr(pair[0], "attrs")
    sources = _pairs.frames_of(east, grid) if has_attrs else _pairs.true_frames(grid)
    targets = frames(sampling.lat, sampling.lon)
    regridder = onto_sampling(grid, sampling, average).turning(sources, targets, spin)

    def regrid(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return regridder(scales[0] * x + 1j * scales[1] * y)

    return split_pair(read_in_blocks([east, north], grid, regrid))


def split_pair(pair: np.ndarray) -> np.ndarray:
    """Split complex values into `(2, ...)`. Where either part is missing, both are."""
    return np.where(np.isnan(pair), np.nan, [pair.real, pair.imag])


def _field_and_grid(array: Any, lat: Any, lon: Any) -> tuple[xarray.DataArray, Grid]:
    if isinstance(array, np.ndarray):
        return as_field(array, lat, lon)
    if lat is not None or lon is not None:
        raise ValueError(
            "Expected `lat` and `lon` only with a plain array. Attach them to the DataArray: "
            "field.assign_coords(lat=lat, lon=lon)."
        )
    return array, find_grid(array)


def _other_dims(field: xarray.DataArray, grid: Grid) -> list[Any]:
    return [dim for dim in field.dims if dim not in (*grid.dims, VERSIONS)]


def _checked_field(field: Any) -> Any:
    """Return a `DataArray` as it is and an array as a masked array. Refuse anything else."""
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
