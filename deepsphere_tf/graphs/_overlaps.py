"""Resampling from one sampling to another, as a sparse matrix `(target, source)`.

Each row sums to 1, or to 0 for a pixel that the source does not reach. Stored models hold only
their recipe, so the constants here can never change.
"""

import math

import healpy
import numpy as np
from scipy import sparse

from deepsphere_tf.graphs._beams import Step, cells_around
from deepsphere_tf.samplings import LatLon, Sampling

_BLOCK = 2**18  # How many directions are handled at a time.
_PROBE_BUDGET = 2**20  # Overlaps are measured by counting about this many probe points in all.
_MIN_PROBES, _MAX_PROBES = 8, 256  # Limits on the probes in one pixel of the finer sampling.
_AREA_TOLERANCE = 0.01  # Samplings whose areas differ by a larger share are not balanced.
_SINKHORN_ROUNDS, _OVER_RELAXATION, _MAX_SCALE = 200, 1.8, 30


def resampling(source: Sampling, target: Sampling, method: str) -> list[Step]:
    """Return the resampling matrix and its target, as a list of one step.

    `method` is "interpolate", or else each target pixel is the mean by area of what it overlaps.
    """
    if source == target:
        return [(sparse.identity(source.size, format="csr"), target)]
    if method == "interpolate":
        matrix = _interpolation_weights(source, target)
    elif isinstance(source, LatLon) and isinstance(target, LatLon):
        matrix = _grid_overlaps(source, target)
    else:
        matrix = _probed_overlaps(source, target)
    totals = matrix @ np.ones(source.size)
    matrix = sparse.diags(1 / np.where(totals > 0, totals, np.inf), format="csr") @ matrix
    return [(matrix, target)]


def interpolation_matrix(sampling: Sampling, xyz: np.ndarray) -> sparse.csr_array:
    """Return the matrix `(points, pixels)` that interpolates maps at unit vectors `(points, 3)`.

    Every row has equally many entries, in the order of `Sampling.interpolation`. Some may be 0.
    """
    blocks = (xyz[start : start + _BLOCK] for start in range(0, len(xyz), _BLOCK))
    pixels, weights = map(np.concatenate, zip(*map(sampling.interpolation, blocks), strict=True))
    row_starts = np.arange(len(xyz) + 1) * pixels.shape[1]
    return sparse.csr_array(
        (weights.ravel(), pixels.ravel(), row_starts), (len(xyz), sampling.size)
    )


def _interpolation_weights(source: Sampling, target: Sampling) -> sparse.csr_matrix:
    entries = interpolation_matrix(source, target.xyz).tocoo()
    used = entries.data > 1e-12
    rows, columns = entries.row[used], entries.col[used]
    return sparse.csr_matrix((entries.data[used], (rows, columns)), entries.shape)


def _grid_overlaps(source: LatLon, target: LatLon) -> sparse.csr_matrix:
    """Return the exact area that each pair of cells of two latitude-longitude grids shares."""
    rows = _shared_lengths(*(np.sin(np.radians(grid.lat_bounds)) for grid in (target, source)))
    west = source.lon_bounds + 360 * ((target.lon_bounds[0] - source.lon_bounds[0]) // 360)
    columns = sum(_shared_lengths(target.lon_bounds, west + turn) for turn in (0, 360))
    return sparse.kron(rows, columns, "csr")


def _shared_lengths(first: np.ndarray, second: np.ndarray) -> sparse.csr_matrix:
    """Return the length that each pair of intervals shares, given two lists of edges."""
    edges = np.union1d(first, second)
    lengths, shape = np.diff(edges), (len(first) - 1, len(second) - 1)
    rows, columns = (np.digitize(edges[:-1] + lengths / 2, side) - 1 for side in (first, second))
    kept = (np.minimum(rows, columns) >= 0) & (rows < shape[0]) & (columns < shape[1])
    kept &= lengths > 1e-12
    return sparse.csr_matrix((lengths[kept], (rows[kept], columns[kept])), shape)


def _probed_overlaps(source: Sampling, target: Sampling) -> sparse.csr_matrix:
    """Estimate the area that each pair of pixels shares, by counting probes.

    The probes are the centres of much finer HEALPix pixels.
    """
    smaller = min(source, target, key=lambda sampling: sampling.areas.sum())
    nside = 2 ** max(0, math.floor(math.log(np.pi / 3 / smaller.areas.max(), 4)))
    cells = healpy.ring2nest(nside, cells_around(smaller, nside, 2).pixels)
    finer_area = min(np.median(sampling.areas) for sampling in (source, target))
    probes = np.clip(_PROBE_BUDGET * finer_area / smaller.areas.sum(), _MIN_PROBES, _MAX_PROBES)
    depth = math.ceil(math.log(probes * healpy.nside2pixarea(nside) / finer_area, 4) - 1e-9)
    nside, count = nside << depth, len(cells) << 2 * depth
    parts = []
    for start in range(0, count, _BLOCK):
        cell, within = np.divmod(np.arange(start, min(start + _BLOCK, count)), 4**depth)
        xyz = np.stack(healpy.pix2vec(nside, cells[cell] * 4**depth + within, nest=True), axis=1)
        parts.append(_count_pairs(target.nearest(xyz), source.nearest(xyz), source.size))
    # A sliver, as at a grid's poles, may hold no probe. So pixel centres also count a little.
    for sampling in source, target:
        xyz = sampling.cell_centres()
        pair = [
            np.arange(sampling.size) if other is sampling else other.nearest(xyz)
            for other in (target, source)
        ]
        codes, counts = _count_pairs(pair[0], pair[1], source.size)
        parts.append((codes, 1e-3 * counts))
    codes, counts = map(np.concatenate, zip(*parts, strict=True))
    shape = target.size + 1, source.size + 1
    shared = sparse.csr_matrix((counts, np.divmod(codes, shape[1])), shape)
    # `nearest` finds only one of several points at one place. The others copy its row or column.
    rows, columns = (
        np.append(0, 1 + sampling.nearest(sampling.cell_centres())) for sampling in (target, source)
    )
    return _balance(shared[rows][:, columns], source, target)


def _count_pairs(
    rows: np.ndarray, columns: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count each pair of a row and a column, coded as one number. Index 0 stands for no pixel."""
    return np.unique((rows + 1) * (width + 1) + columns + 1, return_counts=True)


def _balance(shared: sparse.csr_matrix, source: Sampling, target: Sampling) -> sparse.csr_matrix:
    """Scale the counts until they add up to the areas of both samplings, by Sinkhorn's method."""
    covered_areas = []
    for axis, sampling in enumerate([source, target]):
        # Row and column 0 count the probes that lie outside the other sampling.
        totals, outside = np.ravel(shared.sum(axis))[1:], (shared.T if axis else shared)[0]
        covered_areas.append(sampling.areas * (1 - outside.toarray()[0, 1:] / totals))
    (columns, rows), matrix = covered_areas, shared[1:, 1:]
    matrix = matrix @ sparse.diags(_ratio(columns, np.ravel(matrix.sum(0))), format="csr")
    # Points in a region are nearest to more than their own areas, and then no scaling fits.
    if not matrix.nnz or abs(rows.sum() / columns.sum() - 1) > _AREA_TOLERANCE:
        return matrix
    rows *= columns.sum() / rows.sum()
    left, right = _ratio(rows, matrix @ np.ones(source.size)), np.ones(source.size)
    for iteration in range(_SINKHORN_ROUNDS):
        power = (
            _OVER_RELAXATION if _SINKHORN_ROUNDS / 10 < iteration < 0.9 * _SINKHORN_ROUNDS else 1
        )
        right *= _ratio(columns, right * (left @ matrix)) ** power
        right = right.clip(1 / _MAX_SCALE, _MAX_SCALE)  # Where no scaling fits, it would diverge.
        left *= _ratio(rows, left * (matrix @ right)) ** power
    return matrix @ sparse.diags(right, format="csr")


def _ratio(wanted: np.ndarray, current: np.ndarray) -> np.ndarray:
    return np.divide(wanted, current, out=np.ones_like(wanted), where=current > 0)
