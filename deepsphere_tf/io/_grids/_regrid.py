"""Between latitude-longitude grids in xarray and samplings."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import optional_module
from deepsphere_tf.samplings import Sampling, to_xyz

if TYPE_CHECKING:
    import xarray

_NAMES = {"lat": ("lat", "latitude"), "lon": ("lon", "longitude")}
_UNDECLARED_FILL = 1e30  # netCDF's default fill value is 9.97e36.


def from_grid(
    field: xarray.DataArray, sampling: Sampling, labels: bool | None = None
) -> np.ndarray:
    """Interpolate a field bilinearly at a sampling's pixels.

    The field needs coordinates `lat` or `latitude` and `lon` or `longitude`, in degrees, in any
    order and direction. Fill values are missing, as is everything outside a regional grid.

    Args:
        field: The field. Its other dimensions keep their order.
        sampling: Where to interpolate.
        labels: Take the nearest value, and never an average. By default, for whole numbers.

    Returns:
        `(..., pixels)`, with NaN where values are missing, or -1 in an array of whole numbers.
    """
    lat_name, lon_name = grid_dimensions(field)
    field = field.transpose(..., lat_name, lon_name)
    if labels is None:
        packed = "scale_factor" in field.encoding or "scale_factor" in field.attrs
        labels = np.dtype(field.encoding.get("dtype", field.dtype)).kind in "iub" and not packed
    lat, rows = np.unique(field[lat_name].values.astype(np.float64), return_index=True)
    lon, columns = np.unique(field[lon_name].values.astype(np.float64) % 360, return_index=True)
    if abs(lat).max() > 90.001 or min(len(lat), len(lon)) < 2:
        raise ValueError(
            f"Expected a grid with latitudes from -90 to 90 degrees. Received {len(lat)} from "
            f"{lat[0]} to {lat[-1]}, and {len(lon)} longitudes."
        )
    values = _decoded(field)[..., rows[:, None], columns]

    # The widest gap in longitude is the outside of a regional grid, or else one more cell.
    gaps = np.diff(lon, append=lon[0] + 360)
    first = (gaps.argmax() + 1) % len(lon)
    lon, values = np.roll(lon, -first), np.roll(values, -first, axis=-1)
    lon = lon[0] + (lon - lon[0]) % 360
    if gaps.max() < 1.5 * np.sort(gaps)[-2]:
        lon, values = np.append(lon, lon[0] + 360), np.concatenate([values, values[..., :1]], -1)
        lat, values = _with_poles(lat, values, labels)

    row, row_share = _bracket(lat, sampling.lat)
    column, column_share = _bracket(lon, lon[0] + (sampling.lon - lon[0] + 1e-9) % 360 - 1e-9)
    corners = values[..., row + np.c_[[0, 0, 1, 1]], column + np.c_[[0, 1, 0, 1]]]
    weights = (
        np.stack([1 - row_share, row_share])[:, None] * [1 - column_share, column_share]
    ).reshape(4, -1)
    nearest = corners[..., np.nan_to_num(weights).argmax(axis=0), np.arange(sampling.size)]
    missing = np.isnan(nearest) | np.isnan(weights[0])
    if labels:
        whole = field.dtype.kind in "iub"
        return np.where(missing, -1 if whole else np.nan, nearest).astype(
            int if whole else values.dtype
        )
    return np.where(missing, np.nan, _weighted_mean(corners, weights, axis=-2)).astype(values.dtype)


def to_grid(
    values: ArrayLike,
    sampling: Sampling,
    lat: ArrayLike,
    lon: ArrayLike,
    labels: bool | None = None,
) -> xarray.DataArray:
    """Interpolate `(..., pixels)` onto a grid, as a field with the dimensions `(..., lat, lon)`.

    `labels` and missing values are as for `from_grid`.
    """
    xarray = optional_module("xarray", "climate")
    values, lat, lon = np.asarray(values), np.asarray(lat), np.asarray(lon)
    if values.shape[-1:] != (sampling.size,):
        raise ValueError(
            f"Expected values of shape (..., {sampling.size}) for {sampling}. Received "
            f"{values.shape}. Put the channels before the pixels."
        )
    if not (abs(lat) <= 90.001).all():
        raise ValueError(f"Expected latitudes from -90 to 90. Received {lat.min()} to {lat.max()}.")
    directions = to_xyz(lat[:, None].astype(float), lon.astype(float)).reshape(-1, 3)
    whole = values.dtype.kind in "iub"
    if whole if labels is None else labels:
        index = sampling.nearest(directions)
        gridded = np.where(index >= 0, values[..., index], np.int8(-1) if whole else np.nan)
    else:
        index, weights = sampling.interpolation(directions)
        gridded = _weighted_mean(values[..., index], weights, axis=-1)
        gridded[np.isnan(values[..., index[np.arange(len(index)), weights.argmax(axis=1)]])] = (
            np.nan
        )
        gridded = gridded.astype(np.result_type(values, np.float32))
    leading = [f"dim_{n}" for n in range(values.ndim - 1)]
    return xarray.DataArray(
        gridded.reshape(*values.shape[:-1], len(lat), len(lon)),
        {"lat": lat, "lon": lon},
        [*leading, "lat", "lon"],
    )


def grid_dimensions(field: xarray.DataArray) -> tuple[str, str]:
    """The names of the latitude and longitude dimensions."""
    found = []
    for names in _NAMES.values():
        matches = [str(d) for d in field.dims if str(d).lower() in names and d in field.coords]
        if not matches:
            raise ValueError(
                f"Expected {field.name or 'the field'} to have a dimension named "
                f"{' or '.join(names)}, with coordinates. Received {field.dims}. Rename it."
            )
        found.append(matches[0])
    return found[0], found[1]


def _decoded(field: xarray.DataArray) -> np.ndarray:
    """Floats with NaN for fill values, also if the file was opened without decoding."""
    raw = field.values
    values = raw.astype(np.result_type(raw.dtype, np.float32))
    for key in ("_FillValue", "missing_value"):
        if key in field.attrs:
            values[np.isin(raw, np.asarray(field.attrs[key]).astype(raw.dtype))] = np.nan
    values[abs(values) > _UNDECLARED_FILL] = np.nan
    if "scale_factor" in field.attrs or "add_offset" in field.attrs:
        values = values * field.attrs.get("scale_factor", 1) + field.attrs.get("add_offset", 0)
    return values


def _with_poles(lat: np.ndarray, values: np.ndarray, labels: bool) -> tuple[np.ndarray, np.ndarray]:
    """Close a grid that stops a cell short of a pole: the pole takes the last ring's mean."""
    for end, neighbour, pole in (0, 1, -90), (-1, -2, 90):
        if 1e-3 < abs(pole - lat[end]) <= 1.01 * abs(lat[end] - lat[neighbour]):
            ring = values[..., end, :]
            if not labels:
                mean = _weighted_mean(ring[..., :-1], np.ones(1), axis=-1)
                ring = np.broadcast_to(mean[..., None], ring.shape)
            place = len(lat) if end else 0
            lat, values = np.insert(lat, place, pole), np.insert(values, place, ring, axis=-2)
    return lat, values


def _bracket(axis: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid line below each position, and the share of the way to the next; NaN if outside."""
    below = np.clip(np.searchsorted(axis, at) - 1, 0, len(axis) - 2)
    share = (at - axis[below]) / (axis[below + 1] - axis[below])
    return below, np.where(abs(share - 0.5) <= 0.501, np.clip(share, 0, 1), np.nan)


def _weighted_mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Over the values that are there; NaN if there is none."""
    weights = np.where(np.isnan(values), 0, weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sum(np.nan_to_num(values) * weights, axis) / weights.sum(axis)
