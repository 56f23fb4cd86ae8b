"""From one sampling to another, as a sparse matrix whose rows sum to 1, or to 0 beyond its reach.

Stored models hold only their recipe, so the constants here can never change.
"""

import math

import healpy
import numpy as np
from scipy import sparse

from deepsphere_tf.graphs._beams import Step, cells_around
from deepsphere_tf.samplings import LatLon, Sampling

_BLOCK = 2**18  # Directions that are handled at a time.
_FEWEST_PROBES, _MOST_PROBES, _CHEAP = 8, 256, 2**20  # In one of the finer pixels; and in all.
_SAME_AREA = 0.01
_ROUNDS, _OVERSHOOT, _MOST_CHANGE = 200, 1.8, 30


def resampling(source: Sampling, target: Sampling, method: str) -> list[Step]:
    if source == target:
        return [(sparse.identity(source.size, format="csr"), target)]
    if method == "interpolate":
        matrix = _interpolating(source, target)
    elif isinstance(source, LatLon) and isinstance(target, LatLon):
        matrix = _between_grids(source, target)
    else:
        matrix = _conserving(source, target)
    totals = matrix @ np.ones(source.size)
    matrix = sparse.diags(1 / np.where(totals > 0, totals, np.inf), format="csr") @ matrix
    return [(matrix, target)]


def _interpolating(source: Sampling, target: Sampling) -> sparse.csr_matrix:
    parts = []
    for start in range(0, target.size, _BLOCK):
        pixels, weights = source.interpolation(target.xyz[start : start + _BLOCK])
        rows, used = np.indices(pixels.shape)[0], weights > 1e-12
        shape = len(pixels), source.size
        parts.append(sparse.csr_matrix((weights[used], (rows[used], pixels[used])), shape))
    return sparse.vstack(parts, "csr")


def _between_grids(source: LatLon, target: LatLon) -> sparse.csr_matrix:
    """The exact area that each pair of cells shares."""
    rows = _shared_lengths(*(np.sin(np.radians(own.lat_bounds)) for own in (target, source)))
    west = source.lon_bounds + 360 * ((target.lon_bounds[0] - source.lon_bounds[0]) // 360)
    columns = sum(_shared_lengths(target.lon_bounds, west + turn) for turn in (0, 360))
    return sparse.kron(rows, columns, "csr")


def _shared_lengths(first: np.ndarray, second: np.ndarray) -> sparse.csr_matrix:
    """Of the intervals between two lists of edges."""
    edges = np.union1d(first, second)
    lengths, shape = np.diff(edges), (len(first) - 1, len(second) - 1)
    rows, columns = (np.digitize(edges[:-1] + lengths / 2, own) - 1 for own in (first, second))
    kept = (np.minimum(rows, columns) >= 0) & (rows < shape[0]) & (columns < shape[1])
    kept &= lengths > 1e-12
    return sparse.csr_matrix((lengths[kept], (rows[kept], columns[kept])), shape)


def _conserving(source: Sampling, target: Sampling) -> sparse.csr_matrix:
    """The area that each pair of pixels shares, by counting the centres of much finer ones."""
    smaller = min(source, target, key=lambda own: own.areas.sum())
    nside = 2 ** max(0, math.floor(math.log(np.pi / 3 / smaller.areas.max(), 4)))
    cells = healpy.ring2nest(nside, cells_around(smaller, nside, 2).pixels)
    finer = min(np.median(own.areas) for own in (source, target))
    wanted = np.clip(_CHEAP * finer / smaller.areas.sum(), _FEWEST_PROBES, _MOST_PROBES)
    depth = math.ceil(math.log(wanted * healpy.nside2pixarea(nside) / finer, 4) - 1e-9)
    nside, count = nside << depth, len(cells) << 2 * depth
    parts = []
    for start in range(0, count, _BLOCK):
        cell, within = np.divmod(np.arange(start, min(start + _BLOCK, count)), 4**depth)
        xyz = np.stack(healpy.pix2vec(nside, cells[cell] * 4**depth + within, nest=True), axis=1)
        parts.append(_tally(target.nearest(xyz), source.nearest(xyz), source.size))
    # Slivers, as at a grid's poles, may hold no such centre. Each holds its own.
    for own in source, target:
        xyz = own.cell_centres()
        pair = [np.arange(own.size) if s is own else s.nearest(xyz) for s in (target, source)]
        codes, counts = _tally(pair[0], pair[1], source.size)
        parts.append((codes, 1e-3 * counts))
    codes, counts = map(np.concatenate, zip(*parts, strict=True))
    shape = target.size + 1, source.size + 1
    shared = sparse.csr_matrix((counts, np.divmod(codes, shape[1])), shape)
    # Of several points at one place, `nearest` knows one.
    rows, columns = (np.append(0, 1 + own.nearest(own.cell_centres())) for own in (target, source))
    return _balanced(shared[rows][:, columns], source, target)


def _tally(rows: np.ndarray, columns: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair that occurs as one number, and how often. Row and column 0 stand for no pixel."""
    return np.unique((rows + 1) * (width + 1) + columns + 1, return_counts=True)


def _balanced(shared: sparse.csr_matrix, source: Sampling, target: Sampling) -> sparse.csr_matrix:
    """Scale the counts until they add up to the areas of both samplings, by Sinkhorn's method."""
    shares = []
    for axis, own in enumerate([source, target]):
        totals, outside = np.ravel(shared.sum(axis))[1:], (shared.T if axis else shared)[0]
        shares.append(own.areas * (1 - outside.toarray()[0, 1:] / totals))
    (columns, rows), matrix = shares, shared[1:, 1:]
    matrix = matrix @ sparse.diags(_ratio(columns, np.ravel(matrix.sum(0))), format="csr")
    # Regional points claim more than their areas, so that no scaling could do it.
    if not matrix.nnz or abs(rows.sum() / columns.sum() - 1) > _SAME_AREA:
        return matrix
    rows *= columns.sum() / rows.sum()
    left, right = _ratio(rows, matrix @ np.ones(source.size)), np.ones(source.size)
    for turn in range(_ROUNDS):
        power = _OVERSHOOT if _ROUNDS / 10 < turn < 0.9 * _ROUNDS else 1
        right *= _ratio(columns, right * (left @ matrix)) ** power
        right = right.clip(
            1 / _MOST_CHANGE, _MOST_CHANGE
        )  # Where no scaling fits, it would diverge.
        left *= _ratio(rows, left * (matrix @ right)) ** power
    return matrix @ sparse.diags(right, format="csr")


def _ratio(wanted: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.divide(wanted, found, out=np.ones_like(wanted), where=found > 0)
