"""Parallel transport and derivatives on a graph's edges, as complex sparse matrices.

A stored model rebuilds these matrices when it loads, so the constants here must never change.
"""

import functools
import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from deepsphere_tf.graphs._edges import squared_lengths
from deepsphere_tf.graphs._kriging import gaussian_sums
from deepsphere_tf.graphs._laplacian import with_values
from deepsphere_tf.samplings import (
    Healpix,
    LatLon,
    Points,
    Sampling,
    frames,
    to_lat_lon,
    transport,
    unit,
)

_BLOCK = 2**20  # Array elements handled at a time, which bounds the temporaries.

# A derivative comes from a polynomial fitted to the neighbours, with a Gaussian prior on its terms.
# The prior makes each degree `_DECAY` times as large as the one before. Many neighbours can
# determine higher degrees, so they get a flatter prior.
_DECAY = 0.3
_DECAY_WITH_MANY_NEIGHBOURS = 1.0
_MANY_NEIGHBOURS = 32
_MAX_DEGREE = 12
# Neighbours on one side or on one line make the fit amplify noise. The assumed noise level is then
# raised until the gain is within a limit. `_MAX_GAIN` is that limit for a first derivative from
# eight neighbours, with their distance as the unit of length.
_NOISE_LEVELS = (1e-3, 1e-2, 3e-2, 1e-1)
_MAX_GAIN = 6
_MERGE_SHARE = 0.01  # Points merge within this share of the distance to their 32nd nearest point.
_MAX_REFERENCE_NSIDE = 16  # The typical gain of a finer sky is extrapolated from this nside.
_MIN_SECOND_ORDER_NEIGHBOURS = 40  # With 24 neighbours, 6% of E leaks into B at degree 2 nside.
_SIGMA_PIXELS = 0.9  # Of a smooth derivative, which has about 30 neighbours.


def connection(sampling: Sampling, matrix: sparse.csr_matrix, spin: int) -> sparse.csr_matrix:
    """Add parallel transport to a `(pixels, pixels)` matrix, for fields of the given spin.

    Each entry then rotates its column's value into the frame of its row's pixel. A Laplacian
    becomes the connection Laplacian.
    """
    pixel_frames = frames(sampling.lat, sampling.lon)
    return carrying(matrix, pixel_frames, pixel_frames, spin)


def carrying(
    matrix: sparse.csr_matrix, sources: np.ndarray, targets: np.ndarray, spin: int
) -> sparse.csr_matrix:
    """Add parallel transport to a matrix between two sets of pixels, for fields of a spin.

    `sources` are the frames of its columns, `(columns, 3)`, and `targets` those of its rows.
    """
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    factors = np.empty(matrix.nnz, complex)
    for start in range(0, matrix.nnz, _BLOCK):
        span = slice(start, start + _BLOCK)
        factors[span] = transport(sources[matrix.indices[span]], targets[rows[span]])
    return with_values(matrix, matrix.data * factors**spin)


def derivative(sampling: Sampling, k: int, order: int, unit: str) -> sparse.csr_matrix:
    """Return the `(pixels, pixels)` matrix of (d/d east + i d/d north)^order of a scalar field.

    It is fitted to about `k` neighbours of each pixel. `unit` is `"radian"` or `"edge"`. With
    `"edge"`, the matrix is scaled so that a typical pixel keeps the amplitude of white noise, and
    no pixel's gain differs from that by more than a factor of two. `"smooth"` has that scale too,
    but is the derivative of a Gaussian, and ignores `k`. On uneven pixels it is `"edge"`.
    """
    if unit == "smooth" and sampling.has_even_pixels:
        sigma = _SIGMA_PIXELS * sampling.pixel_side
        return gaussian_sums(sampling, sampling, sigma, order)
    if order == 2 and unit == "radian":
        k = max(k, _MIN_SECOND_ORDER_NEIGHBOURS)
    if isinstance(sampling, Points):
        matrix = _derivative_on_points(sampling, k, order)
    elif isinstance(sampling, LatLon):
        matrix = _fit_derivative(sampling, _disc_edges(sampling, k), k, order)
    else:
        matrix = _fit_derivative(sampling, squared_lengths(sampling, k), k, order)
    if unit == "radian":
        return matrix
    gains = _noise_gains(matrix)
    if not gains.any():
        return matrix
    typical = np.median(gains[gains > 0])
    if isinstance(sampling, Healpix):
        # Use the whole sky's gain, so that filters keep their meaning on other pixels.
        nside = min(sampling.nside, _MAX_REFERENCE_NSIDE)
        typical = _typical_gain(nside, k, order) * (sampling.nside / nside) ** order
    divisors = np.clip(typical, gains / 2, gains * 2)
    return sparse.diags(1 / np.where(gains > 0, divisors, 1), format="csr") @ matrix


def _noise_gains(matrix: sparse.csr_matrix) -> np.ndarray:
    """Return the factor by which each row amplifies white noise: its Euclidean norm."""
    return np.sqrt(abs(matrix).power(2) @ np.ones(matrix.shape[1]))


@functools.cache
def _typical_gain(nside: int, k: int, order: int) -> float:
    sky = Healpix(nside, nest=False)
    return np.median(_noise_gains(_fit_derivative(sky, squared_lengths(sky, k), k, order)))


def _disc_edges(grid: LatLon, k: int) -> sparse.csr_matrix:
    """Return the squared chords from each pixel to about `k` pixels in a disc around it.

    The nearest neighbours would not do: near a pole, they all lie in one row.
    """
    heights = np.radians(abs(np.diff(grid.lat_bounds)))
    widths = np.radians(abs(np.diff(grid.lon_bounds)))
    heights = np.maximum(heights, np.median(heights))  # A pole's row is half as high.
    step = np.maximum(heights[:, None], np.outer(np.cos(np.radians(grid.latitudes)), widths))
    step_frames = frames(grid.lat, grid.lon) * step.reshape(-1, 1)
    # Probe the points of a square lattice that are no further out than the k-th nearest.
    side = range(-k, k + 1)
    offsets = sorted((complex(a, b) for a in side for b in side), key=abs)
    radius = abs(offsets[max(k, 8)]) + 1e-9
    offsets = [z for z in offsets[1:] if abs(z) < radius]
    columns = np.stack([grid.nearest(unit(grid.xyz + (z * step_frames).real)) for z in offsets], 1)
    rows = np.broadcast_to(np.arange(grid.size)[:, None], columns.shape)
    kept, shape = (columns >= 0) & (columns != rows), (grid.size, grid.size)
    # Several probes may hit one pixel. The matrix merges those duplicates.
    pattern = sparse.csr_matrix((np.ones(kept.sum(), bool), (rows[kept], columns[kept])), shape)
    rows, columns = pattern.nonzero()
    lengths = sum((axis[rows] - axis[columns]) ** 2 for axis in grid.xyz.T)
    return sparse.csr_matrix((lengths, (rows, columns)), shape)


def _derivative_on_points(points: Points, k: int, order: int) -> sparse.csr_matrix:
    """Fit the derivative on scattered points, after merging those that nearly coincide.

    Otherwise, a cluster of points would have only each other as neighbours.
    """
    distinct, distinct_index = np.unique(points.xyz.round(9), axis=0, return_inverse=True)
    tree = KDTree(distinct)
    radii = tree.query(distinct, [min(len(distinct), _MANY_NEIGHBOURS)])[0][:, 0]
    close = tree.query_ball_point(distinct, _MERGE_SHARE * radii)
    starts = np.cumsum([0, *map(len, close)])
    links = sparse.csr_matrix((np.ones(starts[-1]), np.concatenate(close), starts))
    _, components = csgraph.connected_components(links.multiply(links.T))
    cluster = components[distinct_index.ravel()]
    _, first, cluster_sizes = np.unique(cluster, return_index=True, return_counts=True)
    to_members = sparse.csr_matrix((np.ones(points.size), (np.arange(points.size), cluster)))
    cluster_mean = sparse.diags(1 / cluster_sizes) @ to_members.T
    lat, lon = to_lat_lon(unit(cluster_mean @ points.xyz))
    alone = cluster_sizes == 1
    centres = Points(
        np.where(alone, points.lat[first], lat), np.where(alone, points.lon[first], lon)
    )
    centre_frames, point_frames = frames(centres.lat, centres.lon), frames(points.lat, points.lon)
    fitted = _fit_derivative(centres, squared_lengths(centres, k), k, order)
    to_members = carrying(to_members, centre_frames, point_frames, order)
    return (to_members @ fitted @ cluster_mean).tocsr()


def _fit_derivative(
    sampling: Sampling, edges: sparse.csr_matrix, k: int, order: int
) -> sparse.csr_matrix:
    """Return the derivative per radian, fitted on `edges`, a matrix of squared chords."""
    pixel_frames = frames(sampling.lat, sampling.lon)
    weights, neighbour_counts = np.zeros(edges.nnz, complex), np.diff(edges.indptr)
    decay = _DECAY if k < _MANY_NEIGHBOURS else _DECAY_WITH_MANY_NEIGHBOURS
    # Pixels with the same number of neighbours are solved together.
    for count in np.unique(neighbour_counts[neighbour_counts > 0]):
        pixels = np.flatnonzero(neighbour_counts == count)
        for rows in np.array_split(pixels, 1 + len(pixels) * count**2 // _BLOCK):
            entries = edges.indptr[rows, None] + np.arange(count)
            chords = sampling.xyz[edges.indices[entries]] - sampling.xyz[rows, None]
            projected = np.einsum("pnx,px->pn", chords, pixel_frames[rows])
            arcs = 2 * np.arcsin(np.sqrt(edges.data[entries]).clip(max=2) / 2)
            # An antipode has no bearing, and gets 0.
            bearings = projected / np.where(abs(projected) > 1e-9, abs(projected), np.inf)
            weights[entries] = _stencils(arcs * bearings, order, decay)
    differences = with_values(edges, weights)
    return differences - sparse.diags(differences @ np.ones(sampling.size), format="csr")


def _stencils(offsets: np.ndarray, order: int, decay: float) -> np.ndarray:
    """Return the kriging weight of each neighbour's difference from the central pixel.

    `offsets` are east + i north in radians, `(pixels, neighbours)`. The result has that shape too.
    """
    rms_distance = np.sqrt(np.mean(abs(offsets) ** 2, axis=1, keepdims=True))
    length_scale = np.maximum(rms_distance, abs(offsets).max(axis=1, keepdims=True) / 1.5)
    length_scale[length_scale == 0] = np.inf
    scaled = offsets / length_scale
    variances = [0, *(decay ** (2 * n - 2) / math.factorial(n) for n in range(1, _MAX_DEGREE + 1))]
    dot_products = (scaled[:, :, None] * scaled[:, None, :].conj()).real
    covariance = np.polynomial.polynomial.polyval(dot_products, variances)
    cross_covariance = math.factorial(order) * variances[order] * scaled**order
    weights, unstable = np.zeros_like(scaled), np.arange(len(scaled))
    limit = _MAX_GAIN * order * max(1, scaled.shape[1] / 8) ** (order / 2)
    for noise in _NOISE_LEVELS:
        noisy = covariance[unstable] + noise**2 * np.eye(scaled.shape[1])
        weights[unstable] = np.linalg.solve(noisy, cross_covariance[unstable, :, None])[..., 0]
        unstable = unstable[np.linalg.norm(weights[unstable], axis=1) > limit]
    return weights / length_scale**order
