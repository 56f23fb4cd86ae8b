"""Gaussian smoothing as one or two sparse matrices, in time linear in the pixels.

A stored model rebuilds these matrices when it loads, so the constants here must never change.
"""

import itertools
import math

import healpy
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from deepsphere_tf.graphs._kriging import gaussian_sums
from deepsphere_tf.samplings import Healpix, Sampling

_CUTOFF_SIGMAS = 3.5  # The beam is truncated at this many standard deviations.
# A beam that covers more pixels than this is applied in two steps, through coarser HEALPix cells.
_MAX_DIRECT_ENTRIES = 64
_CELL_SIGMAS = 0.9  # The side of those cells, in standard deviations of one step.
_MIN_FITTED_SIGMA, _MAX_FITTED_SIGMA = 0.5, 2  # In pixels.

Step = tuple[sparse.csr_matrix, Sampling]
"""A matrix to apply to a map, and the sampling of its result."""


def beam(source: Sampling, target: Sampling, fwhm: float) -> list[Step]:
    """Return the steps that smooth a map on `source` with a Gaussian beam, onto `target`.

    `fwhm` is the beam's full width at half maximum, in degrees. Each target pixel gets the mean of
    the source pixels around it, weighted by the beam and by their areas.
    """
    sigma = math.radians(fwhm) / math.sqrt(8 * math.log(2))
    samplings = [source, target]
    if math.pi * (_CUTOFF_SIGMAS * sigma) ** 2 > _MAX_DIRECT_ENTRIES * np.median(target.areas):
        sigma /= math.sqrt(2)  # Variances add.
        nside = max(2, math.ceil(math.sqrt(math.pi / 3) / (_CELL_SIGMAS * sigma)))
        samplings.insert(1, cells_around(source, nside, math.ceil(_CUTOFF_SIGMAS / _CELL_SIGMAS)))
    matrices = [_kernel(start, end, sigma) for start, end in itertools.pairwise(samplings)]
    row_sums = np.ones(source.size)
    for matrix in matrices:
        row_sums = matrix @ row_sums
    matrices[-1] = sparse.diags(1 / row_sums, format="csr") @ matrices[-1]
    return list(zip(matrices, samplings[1:], strict=True))


def fitted_beam(source: Sampling, target: Sampling, fwhm: float) -> list[Step]:
    """Return what `beam` does, with weights that make up for an irregular grid.

    Only a beam of a few pixels gets those: a wider one averages the irregularity out, and a
    narrower one cannot be resolved.
    """
    sigma = math.radians(fwhm) / math.sqrt(8 * math.log(2))
    if not _MIN_FITTED_SIGMA <= sigma / source.pixel_side <= _MAX_FITTED_SIGMA:
        return beam(source, target, fwhm)
    return [(gaussian_sums(source, target, sigma), target)]


def _kernel(source: Sampling, target: Sampling, sigma: float) -> sparse.csr_matrix:
    """Return unnormalised Gaussian weights `(target.size, source.size)`. `sigma` is in radians."""
    tree = KDTree(source.xyz)
    max_chord = 2 * math.sin(min(math.pi, _CUTOFF_SIGMAS * sigma) / 2) + 1e-12
    pairs = KDTree(target.xyz).sparse_distance_matrix(tree, max_chord, output_type="ndarray")
    rows, columns = pairs["i"], pairs["j"]
    angles = 2 * np.arcsin(np.minimum(pairs["v"] / 2, 1))
    # The sinc factor gives even a wide beam the window function exp(-l (l + 1) sigma^2 / 2).
    weights = (
        np.exp(-((angles / max(sigma, 1e-9)) ** 2) / 2) / np.sinc(angles / np.pi).clip(0.1) ** 0.5
    )
    weights *= source.areas[columns] / source.areas.mean()
    # A target pixel with no source pixel in range takes the nearest one.
    isolated = np.flatnonzero(np.bincount(rows, minlength=target.size) == 0)
    weights = np.append(weights, np.full(len(isolated), 1e-9))
    indices = np.append(rows, isolated), np.append(columns, tree.query(target.xyz[isolated])[1])
    matrix = sparse.csr_matrix((weights, indices), (target.size, source.size))
    return matrix / matrix.sum(axis=1).max()


def cells_around(sampling: Sampling, nside: int, steps: int) -> Healpix:
    """Return the HEALPix cells that contain a pixel of `sampling`, and `steps` layers around.

    The added layers also extend beyond the edge of a mask.
    """
    cells = np.unique(healpy.vec2pix(nside, *sampling.xyz.T))
    for _ in range(steps):
        cells = np.union1d(cells, healpy.get_all_neighbours(nside, cells))
        cells = cells[cells >= 0]
    return Healpix(nside, nest=False, pixels=cells)
