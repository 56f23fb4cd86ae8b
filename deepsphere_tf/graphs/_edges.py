"""Which pixels are joined, and how far apart they are."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from deepsphere_tf.graphs import _threads
from deepsphere_tf.graphs._rings import nearest_by_symmetry
from deepsphere_tf.samplings import Healpix, Sampling

_TIE = 1e-7  # Distances that differ by less than this share are equal but for rounding.
SAME_POSITION = 1e-12
_BLOCK = 2**22  # Array elements handled at a time, which bounds the temporaries.


def squared_lengths(sampling: Sampling, k: int) -> sparse.csr_matrix:
    """The squared chord of each edge, as a symmetric matrix that stores zero lengths too.

    An edge exists when either end counts the other among its `k` nearest.
    """
    chosen = _choices(sampling, k)
    edges = chosen + chosen.T
    del chosen
    edges.sort_indices()
    lengths, xyz = np.empty(edges.nnz), sampling.xyz

    def measure(rows: slice) -> None:
        bounds = edges.indptr[rows.start : rows.stop + 1]
        span = slice(bounds[0], bounds[-1])
        chords = xyz.take(edges.indices[span], axis=0)
        chords -= np.repeat(xyz[rows], np.diff(bounds), axis=0)
        x, y, z = np.square(chords, out=chords).T
        lengths[span] = x + y + z

    _threads.each(measure, _threads.runs(sampling.size))
    return sparse.csr_matrix((lengths, edges.indices, edges.indptr), shape=edges.shape)


def _choices(sampling: Sampling, k: int) -> sparse.csr_matrix:
    """A boolean matrix whose row i marks the pixels that pixel i chooses."""
    shape = (sampling.size, sampling.size)
    if (fixed := sampling.grid_edges()) is None:
        return _nearest_matrix(sampling, k)
    # Near a pole the nearest pixels all lie on one ring: the grid keeps the rings joined.
    grid = sparse.csr_matrix((np.ones(len(fixed[0]), bool), fixed), shape=shape)
    return grid if k <= 4 else grid + _nearest_matrix(sampling, k)


def _nearest_matrix(sampling: Sampling, k: int) -> sparse.csr_matrix:
    size = sampling.size
    k = min(k, size - 1)
    if isinstance(sampling, Healpix) and sampling.is_whole_sky:
        chosen = nearest_by_symmetry(sampling, k, _search)
    else:
        chosen = _search(sampling.cell_centres(), np.arange(size), k)
    chosen.sort(axis=1)  # SciPy adds sorted matrices faster.
    return sparse.csr_matrix(
        (np.ones(chosen.size, bool), chosen.ravel(), np.arange(size + 1) * k), shape=(size, size)
    )


def _search(xyz: np.ndarray, rows: np.ndarray, k: int) -> np.ndarray:
    chosen = np.empty((len(rows), k), np.int32)
    if k:
        tree = KDTree(xyz, balanced_tree=False, compact_nodes=False)
        for some in np.array_split(np.arange(len(rows)), 1 + chosen.size // _BLOCK):
            chosen[some] = _nearest(tree, rows[some], k, min(k + 2, len(xyz)))
    return chosen


def _nearest(tree: KDTree, rows: np.ndarray, k: int, candidates: int) -> np.ndarray:
    """The `k` nearest other points. Of those tied for last place, the northern, then eastern."""
    distance, index = tree.query(tree.data[rows], candidates, workers=-1)
    last = distance[:, [k]]
    tied = abs(distance - last) <= _TIE * last + SAME_POSITION
    chosen = index[:, 1 : k + 1].copy()

    unseen_ties = tied[:, -1] & (candidates < tree.n)
    if unseen_ties.any():
        chosen[unseen_ties] = _nearest(tree, rows[unseen_ties], k, min(2 * candidates, tree.n))

    unsure = (tied[:, k + 1 :].any(axis=1) | (index[:, 0] != rows)) & ~unseen_ties
    rows, distance, index, last, tied = (a[unsure] for a in (rows, distance, index, last, tied))
    here, there = tree.data[rows, None], tree.data[index]
    scale = last + 1e-3 * (last <= SAME_POSITION)
    north = np.round((there - here)[..., 2] / scale, 6)
    east = np.round(np.cross(here, there)[..., 2] / scale, 6)
    ranking = np.lexsort(
        (
            index,
            there[..., 0],
            -east,
            -north,
            np.where(tied, last, distance),
            index == rows[:, None],
        )
    )
    chosen[unsure] = np.take_along_axis(index, ranking[:, :k], axis=1)
    return chosen
