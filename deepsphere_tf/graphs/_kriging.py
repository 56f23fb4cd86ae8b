"""Sums over pixels whose weights are fitted, so that they stand for integrals over the sphere.

Weighting each pixel by its area is exact only on a regular lattice. Around HEALPix's poles it is
off by up to a sixth, which is enough for a network to learn where the poles are. So a map is taken
for a random field with a Gaussian covariance, one pixel wide, and each sum gets the weights that
predict its integral best. That is kriging.

A stored model rebuilds these weights when it loads, so the constants here must never change.
"""

import math

import numpy as np
from scipy import sparse, special
from scipy.sparse import linalg
from scipy.spatial import KDTree

from deepsphere_tf.graphs._harmonics import harmonic_degrees, harmonics
from deepsphere_tf.samplings import Sampling, frames

_REACH = 2.3  # A sum has the pixels within this many widths of its own kernel and the covariance.
# Assuming noise keeps the weights small. If a sum amplifies noise `_MAX_GAIN` times as much as on a
# lattice, it is solved again with the next of these variances, which are relative to the field's.
_NOISE_VARIANCES = (1e-3, 0.03, 1.0)
_MAX_GAIN = 1.5
_BLOCK_ENTRIES = 2**22
_QUADRATURE_REACH, _QUADRATURE_NOISE = 5.3, 1e-2


def gaussian_sums(
    source: Sampling, target: Sampling, sigma: float, order: int = 0
) -> sparse.csr_matrix:
    """Return the `(target.size, source.size)` matrix of a Gaussian beam, or of its derivative.

    `sigma` is in radians. With order 0, each row sums to one. Otherwise the matrix is complex, is
    proportional to (d/d east + i d/d north)^order, and keeps the amplitude of white noise.
    """
    pixel, tree = source.pixel_side, KDTree(source.xyz)
    width = math.hypot(sigma / pixel, 1)
    reach = _REACH * width * pixel
    counts = np.maximum(tree.query_ball_point(target.xyz, reach, return_length=True), 1)
    target_frames, blocks = frames(target.lat, target.lon), []
    size = max(1, _BLOCK_ENTRIES // counts.max() ** 2)
    for start in range(0, target.size, size):
        rows = slice(start, start + size)
        chords, columns = tree.query(target.xyz[rows], [*range(1, counts[rows].max() + 1)])
        is_near = np.arange(columns.shape[1]) < counts[rows, None]
        points = (source.xyz[columns] - target.xyz[rows, None]) / pixel
        offsets = np.einsum("pnx,px->pn", points, target_frames[rows])
        wanted = np.exp(-((chords / pixel / width) ** 2) / 2) * (offsets**order if order else 1)
        weights = _weights(points, is_near, wanted, sigma / pixel, order)
        starts = np.r_[0, np.cumsum(counts[rows])]
        blocks.append(
            sparse.csr_matrix(
                (weights[is_near], columns[is_near], starts), (len(points), source.size)
            )
        )
    return sparse.vstack(blocks, format="csr").sorted_indices()


def _weights(
    points: np.ndarray, is_near: np.ndarray, wanted: np.ndarray, sigma: float, order: int
) -> np.ndarray:
    """Solve for each row's weights `(rows, neighbours)`. Lengths are in pixels.

    `wanted` is the covariance of each neighbour with the integral, but for a factor.
    """
    wanted = is_near * wanted / (1 + sigma**2) ** (order + 1)
    lattice_gain = 1 / (2 * math.sqrt(math.pi) * sigma)
    if order:
        unit = 2 * math.sqrt(math.pi) * sigma ** (order + 1) / math.sqrt(math.factorial(order))
        wanted, lattice_gain = wanted * unit, 1
    squares = np.sum(points**2, axis=2)
    covariance = np.exp(points @ points.mT - (squares[:, None] + squares[..., None]) / 2)
    covariance *= is_near[:, None] & is_near[..., None]
    sides = np.stack([wanted.real, wanted.imag, is_near], axis=2)
    weights, rows = np.zeros(wanted.shape, complex), np.arange(len(points))
    for noise in _NOISE_VARIANCES:
        noisy = covariance[rows] + noise * np.eye(points.shape[1])
        real, imaginary, for_mean = np.moveaxis(np.linalg.solve(noisy, sides[rows]), 2, 0)
        # A constant must keep its value, or have no derivative.
        lack = (order == 0) - np.sum(real + 1j * imaginary, axis=1, keepdims=True)
        weights[rows] = real + 1j * imaginary + lack * for_mean / for_mean.sum(1, keepdims=True)
        rows = rows[np.linalg.norm(weights[rows], axis=1) > _MAX_GAIN * lattice_gain]
    return weights if order else weights.real


def quadrature(sampling: Sampling) -> np.ndarray:
    """Return each pixel's weight in the mean over a whole sphere of about equal pixels."""
    weights, _ = linalg.cg(_covariance(sampling), np.ones(sampling.size), rtol=1e-11, maxiter=2000)
    return weights / weights.sum()


def analysis(sampling: Sampling, max_degree: int, is_whole: bool = False) -> np.ndarray:
    """Return the `(harmonics, pixels)` matrix that gives a coarse map's coefficients.

    The map counts as 0 far from its pixels. If they cover the sphere, or if `is_whole` says so of
    scattered points, the result is exact for a map that has no higher degree.
    """
    values, sharpness = harmonics(sampling, max_degree), sampling.pixel_side**-2
    # The covariance is exp(sharpness (cos - 1)), whose spectrum is a spherical Bessel function.
    spectrum = special.ive(harmonic_degrees(max_degree) + 0.5, sharpness)
    spectrum *= math.sqrt(math.pi / 2 / sharpness)
    matrix = np.linalg.solve(_covariance(sampling).toarray(), values * spectrum).T
    return (
        np.linalg.solve(matrix @ values, matrix) if is_whole or sampling.covers_sphere else matrix
    )


def _covariance(sampling: Sampling) -> sparse.csr_matrix:
    """Return the covariance between the pixels, with some noise on its diagonal."""
    pixel, tree = sampling.pixel_side, KDTree(sampling.xyz)
    pairs = tree.sparse_distance_matrix(tree, _QUADRATURE_REACH * pixel, output_type="ndarray")
    noise = _QUADRATURE_NOISE * (pairs["i"] == pairs["j"])
    entries = np.exp(-((pairs["v"] / pixel) ** 2) / 2) + noise
    return sparse.csr_matrix((entries, (pairs["i"], pairs["j"])))
