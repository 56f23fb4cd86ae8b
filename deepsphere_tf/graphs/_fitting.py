"""Least-squares edge weights: the same edges, closer to equivariant.

An equivariant operator multiplies each spherical harmonic degree l by one number, lambda_l.
We take lambda_l from the Gaussian graph, and choose symmetric weights that minimise

    sum_l E |L f_l - lambda_l f_l|^2 / lambda_l^2

over random fields f_l of unit variance. By the addition theorem this is a quadratic with one
small Gram matrix per vertex, which depends only on the distances among its neighbours.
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
_HALO_HOPS = 4  # Tiles overlap by this many edges.
_RIDGE = 1e-4  # Pull towards the Gaussian weights, which makes the solution unique and local.
_MAX_ROUNDS = 3  # Each round solves, then fixes at zero the weights that came out negative.
_MAX_CG_ITERATIONS = 100

Kernel = Callable[[np.ndarray], np.ndarray]


def checked_band(
    sampling: Sampling, band: tuple[int, int] | None, normalized: bool
) -> tuple[int, int]:
    """Validate the options of fitted weights, and return the (lowest, highest) degree to fit."""
    if normalized:
        raise ValueError(
            "Fitted weights work only with the combinatorial Laplacian. Use normalized=False."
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
        raise ValueError(f"`band` must be a pair of degrees, (lowest, highest), not {band!r}.")
    max_degree = math.ceil(4 * nside)
    low = whole_number("band[0]", band[0], 1, max_degree)
    return low, whole_number("band[1]", band[1], low, max_degree)


def fit(
    sampling: Sampling, gaussian: sparse.csr_matrix, k: int, band: tuple[int, int]
) -> np.ndarray:
    """Fit one float32 weight for each edge, in the order of the upper triangle of `gaussian`.

    `gaussian` is the matrix of Gaussian weights, from which the fit starts.
    """
    edge_ids = _edge_ids(gaussian)
    weights = np.empty(gaussian.nnz // 2)
    weights[edge_ids.data] = gaussian.data
    # Leave out the pixels at a mask's edge: no weights make a one-sided neighbourhood isotropic.
    interior = np.ones(sampling.size, bool)
    if isinstance(sampling, Healpix):
        interior = ~sampling.near_edge(depth=math.ceil((math.sqrt(k + 1) - 1) / 2))
    if not interior.any() or not weights.size:
        return weights.astype(np.float32)

    gram_kernel, target_kernel = _kernels(sampling.xyz, gaussian, interior, band)
    prior = weights.copy()
    adjacent = with_values(gaussian, np.ones(gaussian.nnz, bool))
    for core in compact_groups(sampling.xyz, max(1024, _TILE_ENTRIES // (k + 1) ** 2)):
        tile = core
        for _ in range(_HALO_HOPS):
            tile = np.union1d(tile, adjacent[tile].indices)
        # Each tile is solved with the edges that leave it held fixed, so none undoes another.
        free = np.unique(edge_ids[tile][:, tile].data)
        rows = tile[interior[tile]]
        if rows.size:
            rows = rows[geometric_order(sampling.xyz[rows])]
            gram, target = _normal_equations(
                sampling.xyz, rows, adjacent[rows], gram_kernel, target_kernel
            )
            _solve(gram, target, edge_ids[rows].data, free, weights, prior)
    return weights.astype(np.float32)


def symmetric_matrix(pattern: sparse.csr_matrix, weights: np.ndarray) -> sparse.csr_matrix:
    """Place the weights from `fit` on the edges of `pattern`, in both directions."""
    if weights.shape != (pattern.nnz // 2,):
        raise ValueError(
            f"The graph has {pattern.nnz // 2} edges, but there are {weights.size} fitted weights: "
            "the stored weights belong to another graph."
        )
    return with_values(pattern, weights[_edge_ids(pattern).data].astype(np.float64))


def _edge_ids(pattern: sparse.csr_matrix) -> sparse.csr_matrix:
    """Number the edges along the upper triangle; both directions get the same number."""
    upper = pattern.indices > np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    ids = np.cumsum(upper, dtype=pattern.indptr.dtype) - 1
    mirrored_ids = with_values(pattern, ids).T.tocsr().data
    return with_values(pattern, np.where(upper, ids, mirrored_ids))


def _kernels(
    xyz: np.ndarray, gaussian: sparse.csr_matrix, interior: np.ndarray, band: tuple[int, int]
) -> tuple[Kernel, Kernel]:
    """Return sum_l (1 - P_l) / lambda_l^2 and sum_l (1 - P_l) / lambda_l over the band.

    Both are functions of the squared chord. P_l is the Legendre polynomial of degree l.
    """
    entries = gaussian.tocoo()
    squared_chords = sum((axis[entries.row] - axis[entries.col]) ** 2 for axis in xyz.T)
    inside = interior[entries.row]
    weights, squared_chords = entries.data[inside], np.asarray(squared_chords)[inside]
    grid = np.linspace(0, min(4.0, 4 * squared_chords.max()), 1024)
    degrees = np.arange(band[0], band[1] + 1)
    # About a thousand evenly spaced degrees represent a wider band well enough.
    degrees = degrees[:: 1 + len(degrees) // 1024]
    one_minus_legendre = 1 - special.eval_legendre(degrees[:, None], 1 - grid / 2)
    # Share each edge's weight between the two grid points around its length.
    grid_index, fraction = np.divmod(squared_chords / grid[1], 1)
    grid_index = np.minimum(grid_index.astype(int), len(grid) - 1)
    mass = np.bincount(grid_index, weights * (1 - fraction), len(grid) + 1)
    mass += np.bincount(grid_index + 1, weights * fraction, len(grid) + 1)
    eigenvalues = one_minus_legendre @ mass[:-1] / interior.sum()
    return (
        interpolate.CubicSpline(grid, eigenvalues**-2 @ one_minus_legendre),
        interpolate.CubicSpline(grid, eigenvalues**-1 @ one_minus_legendre),
    )


def _normal_equations(
    xyz: np.ndarray,
    rows: np.ndarray,
    adjacent: sparse.csr_matrix,
    gram_kernel: Kernel,
    target_kernel: Kernel,
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Return the block-diagonal Gram matrix and the right-hand side for the edges from `rows`."""
    degree = np.diff(adjacent.indptr)
    offsets = xyz[adjacent.indices] - np.repeat(xyz[rows], degree, axis=0)
    squared_chords = np.sum(offsets**2, axis=1)
    block_widths = np.repeat(degree, degree)
    indptr = np.concatenate([[0], np.cumsum(block_widths)])
    # `first` and `second` list every pair of edges that start at the same vertex.
    first = np.repeat(np.arange(len(block_widths)), block_widths)
    second = np.arange(indptr[-1]) + (np.repeat(adjacent.indptr[:-1], degree) - indptr[:-1])[first]
    between_neighbours = sum(
        (axis[first] - axis[second]) ** 2 for axis in np.ascontiguousarray(offsets.T)
    )
    edge_terms = gram_kernel(squared_chords)
    entries = edge_terms[first] + edge_terms[second] - gram_kernel(np.asarray(between_neighbours))
    return sparse.csr_matrix((entries, second, indptr)), target_kernel(squared_chords)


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
    right_side = np.bincount(local, target) + ridge * prior[edges]

    def apply_normal_matrix(values: np.ndarray) -> np.ndarray:
        return np.bincount(local, gram @ values[local]) + ridge * values

    current = weights[edges]
    for _ in range(_MAX_ROUNDS):
        descent = right_side - apply_normal_matrix(current)
        movable = np.isin(edges, free) & ((current > 0) | (descent > 0)) & (diagonal > 0)
        scale = np.where(movable, diagonal, np.inf) ** -0.5
        system = linalg.LinearOperator(
            (len(edges),) * 2,
            lambda step, s=scale: s * apply_normal_matrix(s * step),
            dtype=np.float64,
        )
        step, _ = linalg.cg(system, scale * descent, rtol=1e-4, maxiter=_MAX_CG_ITERATIONS)
        current = current + scale * step
        weights[edges] = np.maximum(current, 0)
        if current.min() >= 0:
            break
        current = weights[edges]
