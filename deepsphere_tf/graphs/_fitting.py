"""Least-squares edge weights: the same edges, closer to equivariant.

An equivariant operator multiplies each spherical harmonic degree l by one number, lambda_l.
We take lambda_l from the Gaussian graph, and choose symmetric weights that minimise

    sum_l E |L f_l - lambda_l f_l|^2 / lambda_l^2

over random fields f_l of unit variance. By the addition theorem this is a quadratic with one
small Gram matrix a vertex, which depends on the distances among its neighbours alone.
Weights stay non-negative, so that the Laplacian stays positive semi-definite.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import interpolate, sparse, special
from scipy.sparse import linalg

from deepsphere_tf._support import whole_number
from deepsphere_tf.graphs._laplacian import with_values
from deepsphere_tf.samplings import Healpix, Points, Sampling, compact_groups, geometric_order

_TILE_ENTRIES = 2**22  # Gram entries held at a time.
_HALO = 4  # Hops by which tiles overlap.
_RIDGE = 1e-4  # Pull towards the Gaussian weights, which makes the solution unique and local.
_ROUNDS = 3  # Of solving, and pinning at zero the weights that came out negative.
_ITERATIONS = 100

Kernel = Callable[[np.ndarray], np.ndarray]


def checked_band(
    sampling: Sampling, band: tuple[int, int] | None, normalized: bool
) -> tuple[int, int]:
    """Refuse a fit that cannot help, and resolve the band."""
    if normalized:
        raise ValueError(
            "Fitted weights are fitted for the combinatorial Laplacian: use normalized=False."
        )
    if isinstance(sampling, Points):
        raise ValueError(
            "Fitted weights do not help on arbitrary points: symmetric weights cannot make up for "
            "an uneven density, and on weather stations the error stays above 1. Use Gaussian "
            "weights with normalized=True, or interpolate onto HEALPix."
        )
    nside = sampling.effective_nside
    if band is None:
        return 1, max(1, round(2 * nside))
    if len(band) != 2:
        raise ValueError(f"Expected `band` to be (lowest, highest) degree. Received {band!r}.")
    most = math.ceil(4 * nside)
    low = whole_number("band[0]", band[0], 1, most)
    return low, whole_number("band[1]", band[1], low, most)


def fit(
    sampling: Sampling, gaussian: sparse.csr_matrix, k: int, band: tuple[int, int]
) -> np.ndarray:
    """One float32 weight for each edge, in the order of the upper triangle of `gaussian`."""
    edge_ids = _edge_ids(gaussian)
    weights = np.empty(gaussian.nnz // 2)
    weights[edge_ids.data] = gaussian.data
    # No weights make a one-sided neighbourhood isotropic: the edge of a mask is not asked to be.
    counted = np.ones(sampling.size, bool)
    if isinstance(sampling, Healpix):
        counted = ~sampling.near_edge(depth=math.ceil((math.sqrt(k + 1) - 1) / 2))
    if not counted.any() or not weights.size:
        return weights.astype(np.float32)

    gram_kernel, target_kernel = _kernels(sampling.xyz, gaussian, counted, band)
    prior = weights.copy()
    adjacent = with_values(gaussian, np.ones(gaussian.nnz, bool))
    for core in compact_groups(sampling.xyz, max(1024, _TILE_ENTRIES // (k + 1) ** 2)):
        tile = core
        for _ in range(_HALO):
            tile = np.union1d(tile, adjacent[tile].indices)
        # Each tile is solved with the edges that leave it held fixed, so none undoes another.
        free = np.unique(edge_ids[tile][:, tile].data)
        rows = tile[counted[tile]]
        if rows.size:
            rows = rows[geometric_order(sampling.xyz[rows])]
            gram, target = _normal_equations(
                sampling.xyz, rows, adjacent[rows], gram_kernel, target_kernel
            )
            _solve(gram, target, edge_ids[rows].data, free, weights, prior)
    return weights.astype(np.float32)


def symmetric_matrix(pattern: sparse.csr_matrix, weights: np.ndarray) -> sparse.csr_matrix:
    """Lay the result of `fit` on the graph's edges."""
    if weights.shape != (pattern.nnz // 2,):
        raise ValueError(
            f"Expected fitted weights for {pattern.nnz // 2} edges. Received {weights.size}: "
            "the stored weights belong to another graph."
        )
    return with_values(pattern, weights[_edge_ids(pattern).data].astype(np.float64))


def _edge_ids(pattern: sparse.csr_matrix) -> sparse.csr_matrix:
    """Number the edges along the upper triangle; both directions get the same number."""
    upper = pattern.indices > np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    ids = np.cumsum(upper, dtype=pattern.indptr.dtype) - 1
    return with_values(pattern, np.where(upper, ids, with_values(pattern, ids).T.tocsr().data))


def _kernels(
    xyz: np.ndarray, gaussian: sparse.csr_matrix, counted: np.ndarray, band: tuple[int, int]
) -> tuple[Kernel, Kernel]:
    """sum_l (1 - P_l) / lambda_l^2 and sum_l (1 - P_l) / lambda_l, by squared chord."""
    entries = gaussian.tocoo()
    chords = sum((axis[entries.row] - axis[entries.col]) ** 2 for axis in xyz.T)
    inside = counted[entries.row]
    weights, chords = entries.data[inside], np.asarray(chords)[inside]
    grid = np.linspace(0, min(4.0, 4 * chords.max()), 1024)
    degrees = np.arange(band[0], band[1] + 1)
    # Some thousand degrees trace the band as well as all of them.
    degrees = degrees[:: 1 + len(degrees) // 1024]
    drop = 1 - special.eval_legendre(degrees[:, None], 1 - grid / 2)
    # Share each edge's weight between the two grid points around its length.
    place, fraction = np.divmod(chords / grid[1], 1)
    place = np.minimum(place.astype(int), len(grid) - 1)
    mass = np.bincount(place, weights * (1 - fraction), len(grid) + 1)
    mass += np.bincount(place + 1, weights * fraction, len(grid) + 1)
    eigenvalues = drop @ mass[:-1] / counted.sum()
    return (
        interpolate.CubicSpline(grid, eigenvalues**-2 @ drop),
        interpolate.CubicSpline(grid, eigenvalues**-1 @ drop),
    )


def _normal_equations(
    xyz: np.ndarray,
    rows: np.ndarray,
    adjacent: sparse.csr_matrix,
    gram_kernel: Kernel,
    target_kernel: Kernel,
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The block-diagonal Gram matrix and the right side, over the edges that leave `rows`."""
    degree = np.diff(adjacent.indptr)
    offsets = xyz[adjacent.indices] - np.repeat(xyz[rows], degree, axis=0)
    spokes = np.sum(offsets**2, axis=1)
    width = np.repeat(degree, degree)
    indptr = np.concatenate([[0], np.cumsum(width)])
    first = np.repeat(np.arange(len(width)), width)
    second = np.arange(indptr[-1]) + (np.repeat(adjacent.indptr[:-1], degree) - indptr[:-1])[first]
    across = sum((axis[first] - axis[second]) ** 2 for axis in np.ascontiguousarray(offsets.T))
    along = gram_kernel(spokes)
    entries = along[first] + along[second] - gram_kernel(np.asarray(across))
    return sparse.csr_matrix((entries, second, indptr)), target_kernel(spokes)


def _solve(
    gram: sparse.csr_matrix,
    target: np.ndarray,
    edge_ids: np.ndarray,
    free: np.ndarray,
    weights: np.ndarray,
    prior: np.ndarray,
) -> None:
    """Improve `weights[free]` in place, by conjugate gradients."""
    edges, local = np.unique(edge_ids, return_inverse=True)
    diagonal = np.bincount(local, gram.diagonal())
    ridge = _RIDGE * diagonal
    right = np.bincount(local, target) + ridge * prior[edges]

    def normal(values: np.ndarray) -> np.ndarray:
        return np.bincount(local, gram @ values[local]) + ridge * values

    current = weights[edges]
    for _ in range(_ROUNDS):
        descent = right - normal(current)
        movable = np.isin(edges, free) & ((current > 0) | (descent > 0)) & (diagonal > 0)
        scale = np.where(movable, diagonal, np.inf) ** -0.5
        system = linalg.LinearOperator(
            (len(edges),) * 2, lambda step, s=scale: s * normal(s * step), dtype=np.float64
        )
        step, _ = linalg.cg(system, scale * descent, rtol=1e-4, maxiter=_ITERATIONS)
        current = current + scale * step
        weights[edges] = np.maximum(current, 0)
        if current.min() >= 0:
            break
        current = weights[edges]
