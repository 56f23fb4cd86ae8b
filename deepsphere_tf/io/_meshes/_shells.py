"""Projecting a point cloud onto concentric shells. Stored models depend on these constants."""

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
_FEATURE_NAMES = ("surface", "slant", "bend", "edge")
_NEIGHBOURHOOD_WIDTH = 0.07  # The Gaussian's standard deviation, in cloud radii.
_GAIN = 4.0


def shell_channels(shells: int = SHELLS) -> list[str]:
    """Return the names of the `4 * shells + 1` channels of `project_cloud`."""
    return [*(f"{name}_{n}" for n in range(1, shells + 1) for name in _FEATURE_NAMES), "reach"]


def project_cloud(
    points: ArrayLike,
    sampling: Sampling,
    rotation: ArrayLike | None = None,
    shells: int = SHELLS,
    seed: int = 0,
) -> np.ndarray:
    """Project a point cloud onto concentric shells, as maps of the surface that it samples.

    The cloud is centred and scaled to radius 1. A cloud of more than 1,024 points is subsampled to
    that many, evenly by area.

    Args:
        points: Coordinates of shape `(n, 3)` in any unit, as `read_cloud` returns them.
        sampling: The pixels of each shell.
        rotation: A 3 by 3 matrix to apply to the cloud.
        shells: The number of shells, which are evenly spaced out to radius 1.
        seed: The seed for subsampling.

    Returns:
        Float32 maps of shape `(pixels, 4 * shells + 1)`. Each shell, from the innermost, has four
        channels on a logarithmic scale: the amount of surface, and that amount weighted by its
        slant away from facing the centre, by its bending, and by its nearness to an edge. The last
        channel is the cloud's extent in the pixel's direction, in cloud radii.

    Examples:
        Points on a sphere lie wholly in the outer of two shells, and reach radius 1 everywhere:

        >>> maps = ds.io.project_cloud(ds.Healpix(8).xyz, ds.Healpix(2), shells=2)
        >>> maps.shape
        (48, 9)
        >>> inner, outer, extent = maps[:, [0, 4, 8]].mean(axis=0).tolist()
        >>> round(inner, 1), round(outer, 1), round(extent, 1)
        (0.0, 1.6, 1.0)
    """
    whole_number("shells", shells, 2)
    matrix = checked_rotation(rotation)
    cloud = _normalised(checked_cloud(points), seed) @ matrix.T
    radii = np.maximum(np.linalg.norm(cloud, axis=1), 1e-9)
    outwards = np.where(radii[:, None] > 1e-9, cloud / radii[:, None], [0, 0, 1])
    radii, cloud = radii / radii.max(), (cloud / radii.max()).astype(np.float32)
    # Scale by the radius, because an inner shell's pixels are closer together.
    features = _point_features(cloud, outwards) * radii[:, None] * (_GAIN * sampling.size)
    # Each point is divided linearly between the two nearest shells.
    shell_position = np.maximum(1, radii * shells)[:, None] - 1
    shell_weights = np.maximum(0, 1 - abs(shell_position - np.arange(shells)))
    pixels, weights = sampling.interpolation(outwards)
    weights = weights * sampling.areas.mean() / sampling.areas[pixels]
    entries = weights.ravel(), pixels.ravel(), np.arange(0, pixels.size + 1, pixels.shape[1])
    to_pixels = sparse.csc_array(entries, shape=(sampling.size, len(cloud)))
    maps = to_pixels @ (shell_weights[:, :, None] * features[:, None]).reshape(len(cloud), -1)
    reach = (sampling.xyz.astype(np.float32) @ cloud.T).max(axis=1)
    return np.column_stack([np.log1p(np.maximum(maps, 0)), reach]).astype(np.float32)


def _normalised(points: np.ndarray, seed: int) -> np.ndarray:
    """Subsample the cloud to at most `POINTS` points, scale it, and centre it on its mean."""
    if len(points) > POINTS:
        points = checked_cloud(_subsample_by_area(points, np.random.default_rng(seed)))
    points = _in_unit_cube(points)
    return points - points.mean(axis=0)


def _in_unit_cube(points: np.ndarray) -> np.ndarray:
    return (points - points.min(axis=0)) / np.ptp(points, axis=0).max()


def _subsample_by_area(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw `POINTS` points, weighted by the area around each.

    Without the weights, the denser side of a scan would pull the centre towards it.
    """
    candidates = rng.choice(_in_unit_cube(points), min(len(points), 8 * POINTS), replace=False)
    areas = KDTree(candidates).query(candidates, [9])[0][:, 0] ** 2 + 1e-12
    areas = np.minimum(areas, np.quantile(areas, 0.98))  # Limit the weight of outliers.
    return rng.choice(candidates, POINTS, replace=False, p=areas / areas.sum())


def _point_features(cloud: np.ndarray, outwards: np.ndarray) -> np.ndarray:
    """Return `(points, 4)`: each point's share of the surface, times 1, slant, bend and edge.

    The last three come from the mean and covariance of the point's Gaussian neighbourhood.
    """
    scaled = cloud / np.float32(_NEIGHBOURHOOD_WIDTH)
    half_squares, ones = np.sum(scaled**2, axis=1, keepdims=True) / 2, np.ones_like(scaled[:, :1])
    products = (scaled[:, :, None] * scaled[:, None]).reshape(-1, 9)
    # [p, -|p|^2 / 2, 1] @ [q, 1, -|q|^2 / 2] is -|p - q|^2 / 2, the Gaussian's exponent.
    others = np.hstack([scaled, ones, -half_squares]).T
    moments = np.hstack([ones, scaled, products])

    def weighted_moments(block: np.ndarray) -> np.ndarray:
        exponents = block @ others
        return np.exp(np.maximum(exponents, -30, out=exponents), out=exponents) @ moments

    # Small blocks fit in the processor's cache.
    blocks = np.array_split(np.hstack([scaled, -half_squares, ones]), 16)
    sums = np.vstack([weighted_moments(block) for block in blocks], dtype=np.float64)
    density, centres = sums[:, :1], sums[:, 1:4] / sums[:, :1]
    covariance = (sums[:, 4:] / density).reshape(-1, 3, 3) - centres[:, :, None] * centres[:, None]
    # The 0.1 avoids dividing by zero for an isolated point.
    covariance /= np.trace(covariance, axis1=1, axis2=2)[:, None, None] + 0.1
    slant = 2 * np.einsum("px,pxy,py->p", outwards, covariance, outwards)
    bend = 27 * np.einsum(
        "px,px->p", covariance[:, 0], np.cross(covariance[:, 1], covariance[:, 2])
    )
    edge = np.linalg.norm(centres - scaled, axis=1)
    return np.column_stack([ones, slant, bend, edge]) / density / np.sum(1 / density)
