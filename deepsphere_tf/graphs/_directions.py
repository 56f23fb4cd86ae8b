"""Complex matrices on a graph's edges, for fields that have a direction.

Stored models hold only their recipe, so the constants here can never change.
"""

import math

import numpy as np
from scipy import sparse

from deepsphere_tf.graphs._edges import squared_lengths
from deepsphere_tf.graphs._laplacian import with_values
from deepsphere_tf.samplings import Equiangular, Points, Sampling, frames, transport

_BLOCK = 2**20  # Array elements handled at a time, which bounds the temporaries.

# A derivative is that of a polynomial through the neighbours, whose terms are taken to be random.
# Each degree is expected to be this much of the one before: many neighbours can settle more.
_DECAY, _DECAY_OF_MANY, _MANY = 0.3, 1.0, 32
_DEGREES = 12
# Where the neighbours lie on one side or on one line, more noise is assumed, until the fit
# amplifies it by no more than this: for a slope from eight neighbours, per their distance.
_NOISE_LEVELS = (1e-3, 1e-2, 3e-2, 1e-1)
_MAX_GAIN = 6
_NOISE_OF_GRIDS = 1e-5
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
    # Towards a grid's poles, east and west are close by design, and a true derivative needs them.
    exact = unit == "radian" and isinstance(sampling, Equiangular)
    matrix = _on_distinct_places(sampling, k, order, (_NOISE_OF_GRIDS,) if exact else _NOISE_LEVELS)
    gains = np.sqrt(abs(matrix).power(2) @ np.ones(sampling.size))
    if unit == "radian" or not gains.any():
        return matrix
    divisors = np.clip(np.median(gains[gains > 0]), gains / 2, gains * 2)
    return sparse.diags(1 / np.where(gains > 0, divisors, 1), format="csr") @ matrix


def _on_distinct_places(sampling: Sampling, k: int, order: int, noise: tuple) -> sparse.csr_matrix:
    """Points that share a place count as one, with their mean, or they would be all neighbours."""
    if not isinstance(sampling, Points):
        return _fitted(sampling, k, order, noise)
    _, first, place, copies = np.unique(
        sampling.xyz.round(9), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    places = Points(sampling.lat[first], sampling.lon[first])
    spread = sparse.csr_matrix((np.ones(sampling.size), (np.arange(sampling.size), place.ravel())))
    ends = frames(places.lat, places.lon), frames(sampling.lat, sampling.lon)
    mean = sparse.diags(1 / copies) @ spread.T
    return (carrying(spread, *ends, order) @ _fitted(places, k, order, noise) @ mean).tocsr()


def _fitted(sampling: Sampling, k: int, order: int, noise: tuple) -> sparse.csr_matrix:
    edges, own = squared_lengths(sampling, k), frames(sampling.lat, sampling.lon)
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
            weights[entries] = _stencils(arcs * bearings, order, decay, noise)
    differences = with_values(edges, weights)
    return differences - sparse.diags(differences @ np.ones(sampling.size), format="csr")


def _stencils(offsets: np.ndarray, order: int, decay: float, levels: tuple) -> np.ndarray:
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
    for noise in levels:
        noisy = covariance[wild] + noise**2 * np.eye(near.shape[1])
        weights[wild] = np.linalg.solve(noisy, wanted[wild, :, None])[..., 0]
        wild = wild[np.linalg.norm(weights[wild], axis=1) > limit]
    return weights / reach**order
