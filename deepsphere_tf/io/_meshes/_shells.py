"""A point cloud as maps of concentric shells. Stored models depend on these constants."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from deepsphere_tf._support import whole_number
from deepsphere_tf.io._meshes._clouds import checked_cloud
from deepsphere_tf.io._meshes._projection import checked_rotation
from deepsphere_tf.samplings import Sampling

POINTS, SHELLS = 1024, 8
_PROPERTIES = ("surface", "slant", "bend", "edge")
_NEARBY = 0.07  # The standard deviation of a neighbourhood, over the cloud's radius.
_GAIN = 4.0


def shell_channels(shells: int = SHELLS) -> list[str]:
    return [*(f"{name}_{n}" for n in range(1, shells + 1) for name in _PROPERTIES), "reach"]


def project_cloud(
    points: ArrayLike,
    sampling: Sampling,
    rotation: ArrayLike | None = None,
    shells: int = SHELLS,
    seed: int = 0,
) -> np.ndarray:
    """Spread the surface that points lie on over concentric shells.

    The cloud is centred and scaled to radius 1. Of more than 1,024 points, so many are drawn,
    evenly by area.

    Args:
        points: `(n, 3)`, as `read_cloud` returns them.
        sampling: The pixels of each shell.
        rotation: A 3 by 3 matrix.
        shells: How many there are, at even steps out to the radius.
        seed: Of the draw.

    Returns:
        `(pixels, 4 * shells + 1)`. For each shell from the inside, on a logarithmic scale: how much
        surface there is; and the same weighted by how far it slants from facing the centre, by how
        much it bends, and by how near its edge is. Last, how far the cloud reaches that way.
    """
    whole_number("shells", shells, 2)
    matrix = checked_rotation(rotation)
    cloud = _normalised(checked_cloud(points), seed) @ matrix.T
    radii = np.maximum(np.linalg.norm(cloud, axis=1), 1e-9)
    outwards = np.where(radii[:, None] > 1e-9, cloud / radii[:, None], [0, 0, 1])
    radii, cloud = radii / radii.max(), (cloud / radii.max()).astype(np.float32)
    # Towards the centre, pixels crowd together.
    values = _properties(cloud, outwards) * radii[:, None] * (_GAIN * sampling.size)
    shares = np.maximum(0, 1 - abs(np.maximum(1, radii * shells)[:, None] - 1 - np.arange(shells)))
    pixels, weights = sampling.interpolation(outwards)
    weights = weights * sampling.areas.mean() / sampling.areas[pixels]
    entries = weights.ravel(), pixels.ravel(), np.arange(0, pixels.size + 1, pixels.shape[1])
    spread = sparse.csc_array(entries, shape=(sampling.size, len(cloud)))
    maps = spread @ (shares[:, :, None] * values[:, None]).reshape(len(cloud), -1)
    reach = (sampling.xyz.astype(np.float32) @ cloud.T).max(axis=1)
    return np.column_stack([np.log1p(np.maximum(maps, 0)), reach]).astype(np.float32)


def _normalised(points: np.ndarray, seed: int) -> np.ndarray:
    if len(points) > POINTS:
        points = checked_cloud(_drawn_evenly(points, np.random.default_rng(seed)))
    points = _in_unit_cube(points)
    return points - points.mean(axis=0)


def _in_unit_cube(points: np.ndarray) -> np.ndarray:
    return (points - points.min(axis=0)) / np.ptp(points, axis=0).max()


def _drawn_evenly(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By the area around each, or else a scan's dense side would pull the centre over."""
    some = rng.choice(_in_unit_cube(points), min(len(points), 8 * POINTS), replace=False)
    areas = KDTree(some).query(some, [9])[0][:, 0] ** 2 + 1e-12
    areas = np.minimum(areas, np.quantile(areas, 0.98))  # Stray points stand for no surface.
    return rng.choice(some, POINTS, replace=False, p=areas / areas.sum())


def _properties(cloud: np.ndarray, outwards: np.ndarray) -> np.ndarray:
    """Each point's share of the surface, alone and times three measures of its neighbourhood."""
    scaled = cloud / np.float32(_NEARBY)
    halves, ones = np.sum(scaled**2, axis=1, keepdims=True) / 2, np.ones_like(scaled[:, :1])
    products = (scaled[:, :, None] * scaled[:, None]).reshape(-1, 9)
    others, moments = np.hstack([scaled, ones, -halves]).T, np.hstack([ones, scaled, products])

    def weighted(some: np.ndarray) -> np.ndarray:
        exponents = some @ others
        return np.exp(np.maximum(exponents, -30, out=exponents), out=exponents) @ moments

    # A few points at a time stay in the cache.
    blocks = np.array_split(np.hstack([scaled, -halves, ones]), 16)
    sums = np.vstack([*map(weighted, blocks)], dtype=np.float64)
    density, centres = sums[:, :1], sums[:, 1:4] / sums[:, :1]
    spread = (sums[:, 4:] / density).reshape(-1, 3, 3) - centres[:, :, None] * centres[:, None]
    spread /= np.trace(spread, axis1=1, axis2=2)[:, None, None] + 0.1  # A lone point has none.
    slant = 2 * np.einsum("px,pxy,py->p", outwards, spread, outwards)
    bend = 27 * np.einsum("px,px->p", spread[:, 0], np.cross(spread[:, 1], spread[:, 2]))
    edge = np.linalg.norm(centres - scaled, axis=1)
    return np.column_stack([ones, slant, bend, edge]) / density / np.sum(1 / density)
