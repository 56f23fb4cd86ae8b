"""Which pixels are joined, and how far apart they are."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from deepsphere_tf.graphs import _threads
from deepsphere_tf.graphs._rings import nearest_by_symmetry
from deepsphere_tf.samplings import Healpix, Sampling

_TIE_TOLERANCE = 1e-7  # Distances whose relative difference is below this count as equal.
SAME_POSITION = 1e-12  # Points with a shorter chord between them coincide.
_BLOCK = 2**22  # Array elements handled at a time, which bounds the temporaries.


def squared_lengths(sampling: Sampling, k: int, loops: bool = False) -> sparse.csr_matrix:
    """Return the squared chord length of each edge, as a symmetric `(pixels, pixels)` matrix.

    An edge exists when either end counts the other among its `k` nearest. An edge of length zero
    is stored as an explicit zero. With `loops`, each pixel also has an edge to itself.
    """
    directed = _directed_edges(sampling, k)
    if loops:
        directed += sparse.identity(sampling.size, bool, format="csr")
    edges = directed + directed.T
    del directed
    edges.sort_indices()
    lengths, xyz = np.empty(edges.nnz), sampling.xyz

    def measure(rows: slice) -> None:
        bounds = edges.indptr[rows.start : rows.stop + 1]
        span = slice(bounds[0], bounds[-1])
        chords = xyz.take(edges.indices[span], axis=0)
        chords -= np.repeat(xyz[rows], np.diff(bounds), axis=0)
        x, y, z = np.square(chords, out=chords).T
        lengths[span] = x + y + z

    _threads.thread_map(measure, _threads.row_blocks(sampling.size))
    return sparse.csr_matrix((lengths, edges.indices, edges.indptr), shape=edges.shape)


def _directed_edges(sampling: Sampling, k: int) -> sparse.csr_matrix:
    """Return a boolean matrix whose row i marks the neighbours that pixel i chooses."""
    shape = (sampling.size, sampling.size)
    grid_edges = sampling.grid_edges()
    if grid_edges is None:
        return _nearest_matrix(sampling, k)
    # Near a pole the nearest pixels all lie on one ring: the grid keeps the rings joined.
    grid = sparse.csr_matrix((np.ones(len(grid_edges[0]), bool), grid_edges), shape=shape)
    return grid if k <= 4 else grid + _nearest_matrix(sampling, k)


def _nearest_matrix(sampling: Sampling, k: int) -> sparse.csr_matrix:
    """Return a boolean matrix whose row i marks the `k` pixels nearest to pixel i."""
    size = sampling.size
    k = min(k, size - 1)
    if isinstance(sampling, Healpix) and sampling.is_whole_sky:
        neighbours = nearest_by_symmetry(sampling, k, _search)
    else:
        neighbours = _search(sampling.cell_centres(), np.arange(size), k)
    neighbours.sort(axis=1)  # SciPy adds sorted matrices faster.
    return sparse.csr_matrix(
        (np.ones(neighbours.size, bool), neighbours.ravel(), np.arange(size + 1) * k),
        shape=(size, size),
    )


def _search(xyz: np.ndarray, rows: np.ndarray, k: int) -> np.ndarray:
    """Return the indices of the `k` nearest other points of each of `rows`, `(len(rows), k)`."""
    neighbours = np.empty((len(rows), k), np.int32)
    if k:
        tree = KDTree(xyz, balanced_tree=False, compact_nodes=False)
        for block in np.array_split(np.arange(len(rows)), 1 + neighbours.size // _BLOCK):
            neighbours[block] = _nearest_with_ties(tree, rows[block], k, min(k + 2, len(xyz)))
    return neighbours


def _nearest_with_ties(tree: KDTree, rows: np.ndarray, k: int, candidates: int) -> np.ndarray:
    """Return the `k` nearest other points. Ties go to the northern, then to the eastern point.

    The tree is asked for `candidates` points, and for more wherever a tie may extend beyond them.
    """
    distance, index = tree.query(tree.data[rows], candidates, workers=-1)
    kth_distance = distance[:, [k]]
    tied = abs(distance - kth_distance) <= _TIE_TOLERANCE * kth_distance + SAME_POSITION
    neighbours = index[:, 1 : k + 1].copy()

    unseen_ties = tied[:, -1] & (candidates < tree.n)
    if unseen_ties.any():
        neighbours[unseen_ties] = _nearest_with_ties(
            tree, rows[unseen_ties], k, min(2 * candidates, tree.n)
        )

    # The tree's order is arbitrary at a tie for last place, and among points that coincide.
    ambiguous = (tied[:, k + 1 :].any(axis=1) | (index[:, 0] != rows)) & ~unseen_ties
    rows, distance, index, kth_distance, tied = (
        a[ambiguous] for a in (rows, distance, index, kth_distance, tied)
    )
    here, there = tree.data[rows, None], tree.data[index]
    scale = kth_distance + 1e-3 * (kth_distance <= SAME_POSITION)
    north = np.round((there - here)[..., 2] / scale, 6)
    east = np.round(np.cross(here, there)[..., 2] / scale, 6)
    # The last key sorts first: it puts the point itself behind all the others.
    ranking = np.lexsort(
        (
            index,
            there[..., 0],
            -east,
            -north,
            np.where(tied, kth_distance, distance),
            index == rows[:, None],
        )
    )
    neighbours[ambiguous] = np.take_along_axis(index, ranking[:, :k], axis=1)
    return neighbours
