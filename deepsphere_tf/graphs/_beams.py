"""Gaussian smoothing as one or two sparse matrices, in time linear in the pixels.

Stored models hold only their recipe, so the constants here can never change.
"""

import itertools
import math

import healpy
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from deepsphere_tf.samplings import Healpix, Sampling

_REACH = 3.5  # Standard deviations.
_MOST_ENTRIES = 64  # That a pixel spreads to. A wider beam goes by way of coarser cells.
_CELL = 0.9  # The side of such a cell, over the standard deviation of each of the two steps.

Step = tuple[sparse.csr_matrix, Sampling]
"""A matrix, and where its rows lie."""


def beam(source: Sampling, target: Sampling, fwhm: float) -> list[Step]:
    """The mean, by area and by the beam, of the source's pixels around each of the target's."""
    sigma = math.radians(fwhm) / math.sqrt(8 * math.log(2))
    stops = [source, target]
    if math.pi * (_REACH * sigma) ** 2 > _MOST_ENTRIES * np.median(target.areas):
        sigma /= math.sqrt(2)  # Variances add.
        nside = max(2, math.ceil(math.sqrt(math.pi / 3) / (_CELL * sigma)))
        stops.insert(1, cells_around(source, nside, math.ceil(_REACH / _CELL)))
    matrices = [_kernel(start, end, sigma) for start, end in itertools.pairwise(stops)]
    totals = np.ones(source.size)
    for matrix in matrices:
        totals = matrix @ totals
    matrices[-1] = sparse.diags(1 / totals, format="csr") @ matrices[-1]
    return list(zip(matrices, stops[1:], strict=True))


def _kernel(source: Sampling, target: Sampling, sigma: float) -> sparse.csr_matrix:
    tree, reach = KDTree(source.xyz), 2 * math.sin(min(math.pi, _REACH * sigma) / 2) + 1e-12
    near = KDTree(target.xyz).sparse_distance_matrix(tree, reach, output_type="ndarray")
    rows, columns = near["i"], near["j"]
    angles = 2 * np.arcsin(np.minimum(near["v"] / 2, 1))
    # With the root, it is the sphere's own Gaussian, exp(-l (l + 1) sigma^2 / 2), also when wide.
    weights = (
        np.exp(-((angles / max(sigma, 1e-9)) ** 2) / 2) / np.sinc(angles / np.pi).clip(0.1) ** 0.5
    )
    weights *= source.areas[columns] / source.areas.mean()
    lonely = np.flatnonzero(np.bincount(rows, minlength=target.size) == 0)
    weights = np.append(weights, np.full(len(lonely), 1e-9))
    places = np.append(rows, lonely), np.append(columns, tree.query(target.xyz[lonely])[1])
    matrix = sparse.csr_matrix((weights, places), (target.size, source.size))
    return matrix / matrix.sum(axis=1).max()


def cells_around(sampling: Sampling, nside: int, steps: int) -> Healpix:
    """Those within so many steps of a pixel, also beyond a mask's edge."""
    cells = np.unique(healpy.vec2pix(nside, *sampling.xyz.T))
    for _ in range(steps):
        cells = np.union1d(cells, healpy.get_all_neighbours(nside, cells))
        cells = cells[cells >= 0]
    return Healpix(nside, nest=False, pixels=cells)
