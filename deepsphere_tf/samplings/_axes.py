"""The coordinates of a latitude-longitude grid, and the edges of its cells."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from deepsphere_tf.samplings._lattice import halved

MAX_SIDE = 2**15
ROUNDING = 1e-4  # Degrees. Coordinates are often float32.
_WIDEST_SEAM = 1.5  # In steps. A grid with a wider one is regional.
_WIDEST_STEP = 3.5  # In the steps beside it. A wider one is a hole.


def checked(name: str, given: ArrayLike, most: float) -> np.ndarray:
    values = np.array(given, np.float64)
    if values.ndim != 1 or not 1 <= values.size <= MAX_SIDE + 1:
        raise ValueError(
            f"Expected `{name}` to list 1 to {MAX_SIDE} coordinates, one for each row or column. "
            f"Received the shape {values.shape}. For one position a pixel, use ds.Points."
        )
    if (wrong := values[~(abs(values) <= most + ROUNDING)]).size:
        raise ValueError(f"Expected `{name}` from -{most} to {most} degrees. Received {wrong[0]}.")
    return np.where(abs(values) > most - ROUNDING, np.sign(values) * most, values)


def eastwards(lon: np.ndarray) -> np.ndarray:
    """With 360 added after each seam."""
    return lon - 360 * np.append(0, np.cumsum(np.diff(lon) // 360))


def around(name: str, lines: np.ndarray, given: ArrayLike, most: float) -> np.ndarray:
    """A user's bounds."""
    bounds = np.array(given, np.float64)
    if bounds.shape == (len(lines) + 1,):
        bounds = checked(f"{name}_bounds", bounds, most)
        bounds = eastwards(bounds) if name == "lon" and len(lines) > 1 else bounds
        inside = (lines - bounds[:-1]) * (bounds[1:] - lines) >= 0
        if inside.all() and np.diff(bounds).all() and np.ptp(bounds) < 360 + ROUNDING:
            return bounds
    raise ValueError(f"Expected `{name}_bounds` to list {len(lines) + 1} edges around `{name}`.")


def lat_bounds(lines: np.ndarray) -> np.ndarray:
    beyond, pole = _extended("lat", lines), 90 * np.sign(lines[-1] - lines[0])
    nodes, weights = roots_legendre(len(lines))
    if np.allclose(lines / pole, np.arcsin(nodes) / (np.pi / 2), 0, 1e-2 / len(lines)):
        return pole * np.arcsin(np.append(np.cumsum([-1, *weights[:-1]]), 1)) / (np.pi / 2)
    bounds, poles = midpoints(beyond), [-pole, pole]
    bounds[[0, -1]] = np.where(beyond[[0, -1]] / poles > 1 - ROUNDING, poles, bounds[[0, -1]])
    return bounds


def lon_bounds(lines: np.ndarray) -> np.ndarray:
    beyond = _extended("lon", lines)
    if 360 - np.ptp(lines) <= _WIDEST_SEAM * np.diff(lines).max():
        beyond[[0, -1]] = lines[-1] - 360, lines[0] + 360
    return midpoints(beyond)


def merged(lines: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the next coarser grid."""
    sizes = np.bincount(parents := halved(len(lines)))
    return np.bincount(parents, lines) / sizes, bounds[np.append(0, np.cumsum(sizes))]


def midpoints(lines: np.ndarray) -> np.ndarray:
    return (lines[:-1] + lines[1:]) / 2


def _extended(name: str, lines: np.ndarray) -> np.ndarray:
    """With one more step at each end."""
    if len(lines) == 1:
        raise ValueError(f"Expected `{name}_bounds`, since a single `{name}` has no step.")
    steps = np.pad(abs(np.diff(lines)), 1, "reflect")
    if (
        holes := np.flatnonzero(steps[1:-1] > _WIDEST_STEP * np.maximum(steps[:-2], steps[2:]))
    ).size:
        raise ValueError(
            f"Expected `{name}` without a hole. Received one from {lines[holes[0]]:g} to "
            f"{lines[holes[0] + 1]:g}. For a region across a file's seam, roll the columns so that "
            "they begin at its western edge. For several regions, use ds.Points."
        )
    return np.pad(lines, 1, "reflect", reflect_type="odd")
