"""The two components of a field with a spin, such as the wind."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.samplings import frames, to_lat_lon

COMPONENTS = ["east", "north"]


def components(pair: Any) -> tuple[Any, Any]:
    if hasattr(pair, "data_vars"):
        raise ValueError("Expected two fields, as (dataset.u10, dataset.v10). Received a dataset.")
    is_pair = isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) > 1
    if not is_pair or len(pair) != 2 or np.shape(pair[0]) != np.shape(pair[1]):
        raise ValueError(
            "Expected, with a spin, two fields of one shape: (east, north) or (Q, U). "
            f"Received {getattr(pair, 'shape', None) or [np.shape(part) for part in pair]}."
        )
    return pair[0], pair[1]


def check_matched(east: Any, north: Any, grid: Grid) -> None:
    """That two fields on a grid are of the same times and levels, and come east first."""
    if east.dims != north.dims:
        raise ValueError(
            f"Expected both components with the same dimensions. Received {east.dims} and "
            f"{north.dims}."
        )
    for dim in east.dims:
        compared = dim not in grid.dims and dim in east.coords and dim in north.coords
        if compared and not east[dim].variable.equals(north[dim].variable):
            raise ValueError(
                f"Expected both components at the same values of {dim}. Keep those that they "
                "share: xarray.align(east, north)."
            )
    first, second = (part.attrs.get("standard_name", "") for part in (east, north))
    if re.search(r"northward|(^|_)y_", first) and re.search(r"eastward|(^|_)x_", second):
        raise ValueError(f"Expected the pair as (east, north). Received {(first, second)}.")


def true_frames(grid: Grid) -> np.ndarray:
    """East and north at each point. Each point of a row on a pole has those of its meridian."""
    if grid.pole is None:
        return _own_frames(grid)
    return frames(*to_lat_lon(grid.directions()))


def frames_of(first: Any, grid: Grid) -> np.ndarray:
    """The directions in which the components of a field are given, going by its first."""
    name = first.attrs.get("standard_name", "")
    if "component" in first.coords and first.component == COMPONENTS[0]:
        return true_frames(grid)
    along_grid = name.startswith("grid_") or "x_wind" in name or "_x_" in name
    if grid.pole is not None and along_grid:
        return _own_frames(grid)
    askew = grid.pole is not None or grid.lat.ndim > 1
    if (along_grid and not grid.rectilinear) or (askew and "eastward" not in name):
        choice = ', or "grid_eastward_wind" if along the grid' if grid.pole else ""
        raise ValueError(
            f"Expected to know whether {first.name} points east or along the rows of its grid. "
            f'Set attrs["standard_name"] to "eastward_wind" if it points east{choice}. Turn other '
            "components to east and north first."
        )
    return true_frames(grid)


def _own_frames(grid: Grid) -> np.ndarray:
    lat = grid.lat[:, None] if grid.rectilinear else grid.lat
    return frames(lat, grid.lon).reshape(-1, 3) @ grid.rotation.T
