"""The two components of a field with a spin, such as the wind."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.samplings import frames, to_lat_lon

COMPONENTS = ["east", "north"]


def components(pair: Any) -> tuple[Any, Any]:
    """Return the two fields of a pair, after checking that they have one shape."""
    if hasattr(pair, "data_vars"):
        raise ValueError("Expected two fields, as (dataset.u10, dataset.v10). Received a dataset.")
    is_pair = isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) > 1
    if not is_pair or len(pair) != 2 or np.shape(pair[0]) != np.shape(pair[1]):
        raise ValueError(
            "A `spin` needs two fields of one shape: (east, north) or (Q, U). "
            f"Received {getattr(pair, 'shape', None) or [np.shape(part) for part in pair]}."
        )
    return pair[0], pair[1]


def check_matched(east: Any, north: Any, grid: Grid) -> None:
    """Raise unless two components have the same times and levels, and the eastward is first."""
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
    """Return true east and north at each point, as `samplings.frames` gives them.

    A point of a row on a pole gets those of its meridian.
    """
    if grid.pole is None:
        return _grid_frames(grid)
    return frames(*to_lat_lon(grid.directions()))


def frames_of(first: Any, grid: Grid) -> np.ndarray:
    """Return the frames in which a pair is given, judging by its first component's attributes."""
    name = first.attrs.get("standard_name", "")
    if "component" in first.coords and first.component == COMPONENTS[0]:
        return true_frames(grid)
    along_grid = name.startswith("grid_") or "x_wind" in name or "_x_" in name
    if grid.pole is not None and along_grid:
        return _grid_frames(grid)
    is_curved = grid.pole is not None or grid.lat.ndim > 1
    if (along_grid and not grid.rectilinear) or (is_curved and "eastward" not in name):
        choice = ', or "grid_eastward_wind" if along the grid' if grid.pole else ""
        raise ValueError(
            f"It is unclear whether {first.name} points east or along the rows of its grid. "
            f'Set attrs["standard_name"] to "eastward_wind" if it points east{choice}. Turn other '
            "components to east and north first."
        )
    return true_frames(grid)


def _grid_frames(grid: Grid) -> np.ndarray:
    """Return the frames along the grid's rows and columns, which on a rotated grid are not true."""
    lat = grid.lat[:, None] if grid.rectilinear else grid.lat
    return frames(lat, grid.lon).reshape(-1, 3) @ grid.rotation.T
