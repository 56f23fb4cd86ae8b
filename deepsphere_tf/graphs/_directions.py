"""Complex matrices on a graph's edges, for fields that have a direction.

Stored models hold only their recipe, so the constants here can never change.
"""

import functools
import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from deepsphere_tf.graphs._edges import squared_lengths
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

# A derivative is that of a polynomial through the neighbours, whose terms are taken to be random.
# Each degree is expected to be this much of the one before: many neighbours can settle more.
_DECAY, _DECAY_OF_MANY, _MANY = 0.3, 1.0, 32
_DEGREES = 12
# Where the neighbours lie on one side or on one line, more noise is assumed, until the fit
# amplifies it by no more than this: for a slope from eight neighbours, per their distance.
_NOISE_LEVELS = (1e-3, 1e-2, 3e-2, 1e-1)
_MAX_GAIN = 6
_SAME_PLACE = 0.01  # Of the distance to many neighbours.
_TYPICAL_NSIDE = 16
_FOR_SECOND_DERIVATIVES = 40  # With 24 neighbours, 6% of E leaks into B at degree 2 nside.


def connection(sampling: Sampling, matrix: sparse.csr_matrix, spin: int) -> sparse.csr_matrix:
    """A matrix on the pixels that first carries each value of this spin to its row's pixel."""
    own = frames(sampling.lat, sampling.lon)
    return carrying(matrix, own, own, spin)


def carrying(
    matrix: sparse.csr_matrix, sources: np.ndarray, targets: np.ndarray, spin: int
) -> sparse.csr_matrix:
    """Likewise, from the frames of its columns to those of its rows."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    factors = np.empty(matrix.nnz, complex)
    for start in range(0, matrix.nnz, _BLOCK):
        span = slice(start, start + _BLOCK)
        factors[span] = transport(sources[matrix.indices[span]], targets[rows[span]])
    return with_values(matrix, matrix.data * factors**spin)


def derivative(sampling: Sampling, k: int, order: int, unit: str) -> sparse.csr_matrix:
    """(d/d east + i d/d north)^order of a scalar, fitted to each pixel's neighbours.

    Per `"edge"`, it is scaled so that a typical pixel passes white noise on unchanged, and no
    pixel differs from that by more than a factor of two.
    """
    if order == 2 and unit == "radian":
        k = max(k, _FOR_SECOND_DERIVATIVES)
    if isinstance(sampling, Points):
        matrix = _on_distinct_places(sampling, k, order)
    else:
        edges = (
            _in_discs(sampling, k) if isinstance(sampling, LatLon) else squared_lengths(sampling, k)
        )
        matrix = _fitted(sampling, edges, k, order)
    if unit == "radian" or not (gains := _gains(matrix)).any():
        return matrix
    typical = np.median(gains[gains > 0])
    if isinstance(sampling, Healpix):
        # That of the whole sky, so that filters keep their meaning on other pixels.
        nside = min(sampling.nside, _TYPICAL_NSIDE)
        typical = _typical_gain(nside, k, order) * (sampling.nside / nside) ** order
    divisors = np.clip(typical, gains / 2, gains * 2)
    return sparse.diags(1 / np.where(gains > 0, divisors, 1), format="csr") @ matrix


def _gains(matrix: sparse.csr_matrix) -> np.ndarray:
    return np.sqrt(abs(matrix).power(2) @ np.ones(matrix.shape[1]))


@functools.cache
def _typical_gain(nside: int, k: int, order: int) -> float:
    sky = Healpix(nside, nest=False)
    return np.median(_gains(_fitted(sky, squared_lengths(sky, k), k, order)))


def _in_discs(grid: LatLon, k: int) -> sparse.csr_matrix:
    """Squared chords to about k pixels all around. Near a pole, the nearest are all of one row."""
    heights, widths = (np.radians(abs(np.diff(own))) for own in (grid.lat_bounds, grid.lon_bounds))
    heights = np.maximum(heights, np.median(heights))  # A pole's row is half as high.
    step = np.maximum(heights[:, None], np.outer(np.cos(np.radians(grid.latitudes)), widths))
    own, side = frames(grid.lat, grid.lon) * step.reshape(-1, 1), range(-k, k + 1)
    offsets = sorted((complex(a, b) for a in side for b in side), key=abs)
    offsets = [z for z in offsets[1:] if abs(z) < abs(offsets[max(k, 8)]) + 1e-9]
    columns = np.stack([grid.nearest(unit(grid.xyz + (z * own).real)) for z in offsets], 1)
    rows = np.broadcast_to(np.arange(grid.size)[:, None], columns.shape)
    kept, shape = (columns >= 0) & (columns != rows), (grid.size, grid.size)
    rows, columns = sparse.csr_matrix((kept[kept], (rows[kept], columns[kept])), shape).nonzero()
    lengths = sum((axis[rows] - axis[columns]) ** 2 for axis in grid.xyz.T)
    return sparse.csr_matrix((lengths, (rows, columns)), shape)


def _on_distinct_places(points: Points, k: int, order: int) -> sparse.csr_matrix:
    """Points that nearly share a place count as one, or they would be all its neighbours."""
    distinct, copy_of = np.unique(points.xyz.round(9), axis=0, return_inverse=True)
    tree = KDTree(distinct)
    reach = tree.query(distinct, [min(len(distinct), _MANY)])[0][:, 0]
    close = tree.query_ball_point(distinct, _SAME_PLACE * reach)
    starts = np.cumsum([0, *map(len, close)])
    links = sparse.csr_matrix((np.ones(starts[-1]), np.concatenate(close), starts))
    place = csgraph.connected_components(links.multiply(links.T))[1][copy_of.ravel()]
    _, first, copies = np.unique(place, return_index=True, return_counts=True)
    spread = sparse.csr_matrix((np.ones(points.size), (np.arange(points.size), place)))
    mean = sparse.diags(1 / copies) @ spread.T
    lat, lon = to_lat_lon(unit(mean @ points.xyz))
    alone = copies == 1
    places = Points(
        np.where(alone, points.lat[first], lat), np.where(alone, points.lon[first], lon)
    )
    ends = frames(places.lat, places.lon), frames(points.lat, points.lon)
    fitted = _fitted(places, squared_lengths(places, k), k, order)
    return (carrying(spread, *ends, order) @ fitted @ mean).tocsr()


def _fitted(sampling: Sampling, edges: sparse.csr_matrix, k: int, order: int) -> sparse.csr_matrix:
    own = frames(sampling.lat, sampling.lon)
    weights, degrees = np.zeros(edges.nnz, complex), np.diff(edges.indptr)
    decay = _DECAY if k < _MANY else _DECAY_OF_MANY
    for degree in np.unique(degrees[degrees > 0]):
        alike = np.flatnonzero(degrees == degree)
        for rows in np.array_split(alike, 1 + len(alike) * degree**2 // _BLOCK):
            entries = edges.indptr[rows, None] + np.arange(degree)
            chords = sampling.xyz[edges.indices[entries]] - sampling.xyz[rows, None]
            flat = np.einsum("pnx,px->pn", chords, own[rows])
            arcs = 2 * np.arcsin(np.sqrt(edges.data[entries]).clip(max=2) / 2)
            bearings = flat / np.where(abs(flat) > 1e-9, abs(flat), np.inf)  # Antipodes have none.
            weights[entries] = _stencils(arcs * bearings, order, decay)
    differences = with_values(edges, weights)
    return differences - sparse.diags(differences @ np.ones(sampling.size), format="csr")


def _stencils(offsets: np.ndarray, order: int, decay: float) -> np.ndarray:
    """The weight of each neighbour's difference, by kriging."""
    typical = np.sqrt(np.mean(abs(offsets) ** 2, axis=1, keepdims=True))
    reach = np.maximum(typical, abs(offsets).max(axis=1, keepdims=True) / 1.5)
    reach[reach == 0] = np.inf
    near = offsets / reach
    variances = [0, *(decay ** (2 * n - 2) / math.factorial(n) for n in range(1, _DEGREES + 1))]
    alignment = (near[:, :, None] * near[:, None, :].conj()).real
    covariance = np.polynomial.polynomial.polyval(alignment, variances)
    wanted = math.factorial(order) * variances[order] * near**order
    weights, wild = np.zeros_like(near), np.arange(len(near))
    limit = _MAX_GAIN * order * max(1, near.shape[1] / 8) ** (order / 2)
    for noise in _NOISE_LEVELS:
        noisy = covariance[wild] + noise**2 * np.eye(near.shape[1])
        weights[wild] = np.linalg.solve(noisy, wanted[wild, :, None])[..., 0]
        wild = wild[np.linalg.norm(weights[wild], axis=1) > limit]
    return weights / reach**order
