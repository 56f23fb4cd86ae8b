"""The coordinates of a latitude-longitude grid, and the edges of its cells."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

MAX_SIDE = 2**15
ROUNDING = 1e-4  # Degrees. Coordinates are often float32.
_MAX_SEAM_STEPS = 1.5  # A wider gap between the last and the first column makes a grid regional.
_MAX_STEP_RATIO = 3.5  # A step that is this many times wider than those beside it is a hole.


def checked(name: str, coordinates: ArrayLike, limit: float) -> np.ndarray:
    """Return an axis as floats, after checking that it lies within `limit` degrees of zero."""
    values = np.array(coordinates, np.float64)
    if values.ndim != 1 or not 1 <= values.size <= MAX_SIDE + 1:
        raise ValueError(
            f"Expected `{name}` to list 1 to {MAX_SIDE} coordinates, one for each row or column. "
            f"Received the shape {values.shape}. For one position a pixel, use ds.Points."
        )
    if (wrong := values[~(abs(values) <= limit + ROUNDING)]).size:
        raise ValueError(
            f"Expected `{name}` from -{limit} to {limit} degrees. Received {wrong[0]}."
        )
    return np.where(abs(values) > limit - ROUNDING, np.sign(values) * limit, values)


def eastwards(lon: np.ndarray) -> np.ndarray:
    """Unwrap longitudes so that they increase, by adding 360 after each seam."""
    return lon - 360 * np.append(0, np.cumsum(np.diff(lon) // 360))


def around(name: str, lines: np.ndarray, edges: ArrayLike, limit: float) -> np.ndarray:
    """Return a user's cell edges, after checking that they enclose the rows or columns `lines`."""
    bounds = np.array(edges, np.float64)
    if bounds.shape == (len(lines) + 1,):
        bounds = checked(f"{name}_bounds", bounds, limit)
        bounds = eastwards(bounds) if name == "lon" and len(lines) > 1 else bounds
        inside = (lines - bounds[:-1]) * (bounds[1:] - lines) >= 0
        if inside.all() and np.diff(bounds).all() and np.ptp(bounds) < 360 + ROUNDING:
            return bounds
    raise ValueError(f"Expected `{name}_bounds` to list {len(lines) + 1} edges around `{name}`.")


def lat_bounds(lines: np.ndarray) -> np.ndarray:
    """Return the `n + 1` edges of `n` rows, in degrees. A Gaussian grid gets its exact areas."""
    extended, pole = _extended("lat", lines), 90 * np.sign(lines[-1] - lines[0])
    nodes, weights = roots_legendre(len(lines))
    if np.allclose(lines / pole, np.arcsin(nodes) / (np.pi / 2), 0, 1e-2 / len(lines)):
        return pole * np.arcsin(np.append(np.cumsum([-1, *weights[:-1]]), 1)) / (np.pi / 2)
    # The outermost cells reach the pole if one more row would.
    bounds, poles = midpoints(extended), [-pole, pole]
    bounds[[0, -1]] = np.where(extended[[0, -1]] / poles > 1 - ROUNDING, poles, bounds[[0, -1]])
    return bounds


def lon_bounds(lines: np.ndarray) -> np.ndarray:
    """Return the `n + 1` edges of `n` columns, in degrees. Those of a global grid span 360."""
    extended = _extended("lon", lines)
    if 360 - np.ptp(lines) <= _MAX_SEAM_STEPS * np.diff(lines).max():
        extended[[0, -1]] = lines[-1] - 360, lines[0] + 360
    return midpoints(extended)


def merged_lines(
    lines: np.ndarray, bounds: np.ndarray, parents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines and the edges of a coarser grid along one axis."""
    sizes = np.bincount(parents)
    return np.bincount(parents, lines) / sizes, bounds[np.append(0, np.cumsum(sizes))]


def midpoints(lines: np.ndarray) -> np.ndarray:
    return (lines[:-1] + lines[1:]) / 2


def find_holes(padded_steps: np.ndarray, usual_step: float = 0) -> np.ndarray:
    """Tell which steps between grid lines are holes: much wider than the steps on both sides.

    `padded_steps` has one more step at each end. A hole must also be much wider than `usual_step`.
    """
    beside = np.maximum(padded_steps[:-2], padded_steps[2:])
    return padded_steps[1:-1] > _MAX_STEP_RATIO * np.maximum(usual_step, beside)


def _extended(name: str, lines: np.ndarray) -> np.ndarray:
    """Return the lines with one more at each end. Raise if there is a hole between them."""
    if len(lines) == 1:
        raise ValueError(f"Expected `{name}_bounds`, since a single `{name}` has no step.")
    holes = np.flatnonzero(find_holes(np.pad(abs(np.diff(lines)), 1, "reflect")))
    if holes.size:
        raise ValueError(
            f"`{name}` has a hole from {lines[holes[0]]:g} to {lines[holes[0] + 1]:g}. For a "
            "region across a file's seam, roll the columns so that they begin at its western "
            "edge. For several regions, use ds.Points."
        )
    return np.pad(lines, 1, "reflect", reflect_type="odd")
