"""Coordinates for arrays that come without any."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._grids._axes import degrees, role
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._values import decoded

if TYPE_CHECKING:
    import xarray

_ADVICE = "Give `lat` and `lon`, or pass an xarray.DataArray with coordinates."


def grid_at(lat: ArrayLike, lon: ArrayLike) -> Grid:
    """Build a grid from latitudes and longitudes in degrees.

    Two lists are its rows and columns. Two tables, or two `DataArray`s along one dimension, give
    the position of each point.
    """
    xarray = optional_module("xarray", "climate")
    axes: dict[str, Any] = {}
    for name, values in ("lat", lat), ("lon", lon):
        if isinstance(values, xarray.DataArray):
            if (role(str(values.name), values) or "").startswith("grid_"):
                raise ValueError(
                    f"Expected true positions. Received {values.name}, an axis of a rotated grid. "
                    "Pass a field on that grid: as the field of from_grid, or to to_grid as `like`."
                )
            axes[name] = values.rename(name)
        elif np.ndim(values) in (1, 2):
            dims = [name] if np.ndim(values) == 1 else ["y", "x"]
            axes[name] = xarray.DataArray(values, dims=dims, name=name)
        else:
            raise ValueError(f"Expected `{name}` to be a list or a table. Received {values!r}.")
    north, east = axes.values()
    # xarray's default name, dim_0, does not show that the two share a dimension.
    if north.dims == east.dims != ("dim_0",) and north.shape == east.shape:
        coords = {name: axis.variable for name, axis in axes.items()}
    elif north.ndim == east.ndim == 1:
        coords = {name: xarray.Variable(name, a.values, a.attrs) for name, a in axes.items()}
    else:
        raise ValueError(
            f"Expected `lat` and `lon` as two lists, or two tables of one shape. Received "
            f"{north.shape} and {east.shape}."
        )
    spanned = dict.fromkeys(dim for axis in coords.values() for dim in axis.dims)
    return Grid(tuple(spanned), degrees(north, 90), degrees(east, 720), coords)


def as_field(array: np.ndarray, lat: Any, lon: Any) -> tuple[xarray.DataArray, Grid]:
    """Return an array as a field with its grid: that of `lat` and `lon`, or else a panorama's."""
    if array.dtype.kind not in "fiub" or not array.size:
        raise ValueError(
            "Expected an xarray.DataArray or an array of numbers. Received the type "
            f"{array.dtype} and the shape {array.shape}."
        )
    grid = _panorama_grid(array.shape) if lat is None and lon is None else grid_at(lat, lon)
    rank = len(grid.shape)
    starts = [n for n in range(array.ndim) if array.shape[n : n + rank] == grid.shape]
    if len(starts) != 1:
        raise ValueError(
            f"Expected the grid's shape {grid.shape} once in the array's. Received {array.shape}. "
            "Transpose it, or pass an xarray.DataArray with coordinates."
        )
    dims = [f"dim_{n}" for n in range(array.ndim)]
    dims[starts[0] : starts[0] + rank] = grid.dims
    return optional_module("xarray", "climate").DataArray(decoded(array), dims=dims), grid


def _panorama_grid(shape: tuple[int, ...]) -> Grid:
    """Return a panorama's grid, on the last two axes or the two before the channels."""
    pairs = [pair for pair in (shape[-2:], shape[-3:-1]) if len(pair) == 2]
    fitting = [(h, w) for h, w in pairs if w == 2 * h > 2] or [
        (h, w) for h, w in pairs if 1 < h <= w <= 3 * h
    ]
    if len(fitting) != 1:
        raise ValueError(
            "Expected a panorama of the shape (..., height, width) or (..., height, width, "
            f"channels), about twice as wide as high. Received {shape}, which fits "
            f"{'both' if fitting else 'neither'}. {_ADVICE}"
        )
    height, width = fitting[0]
    if height % 2 and width in (2 * height - 2, 2 * height - 1):
        raise ValueError(
            f"An array of {height} by {width} is likely a grid with rows on the poles, and not a "
            f"panorama. {_ADVICE}"
        )
    lat, lon = 90 - 180 * (np.arange(height) + 0.5) / height, 360 * (np.arange(width) + 0.5) / width
    return grid_at(lat, lon)
