"""From one sampling to another, as a sparse matrix whose rows sum to 1, or to 0 beyond its reach.

Stored models hold only their recipe, so the constants here can never change.
"""

import math

import healpy
import numpy as np
from scipy import sparse

from deepsphere_tf.graphs._beams import Step, cells_around
from deepsphere_tf.samplings import Sampling

_BLOCK = 2**18  # Directions that are handled at a time.
_FEWEST_PROBES, _MOST_PROBES, _CHEAP = 8, 256, 2**20  # In one of the finer pixels; and in all.
_SAME_AREA = 0.01
_ROUNDS, _OVERSHOOT = 200, 1.8


def resampling(source: Sampling, target: Sampling, method: str) -> list[Step]:
    if source == target:
        return [(sparse.identity(source.size, format="csr"), target)]
    matrix = _conserving(source, target) if method == "conserve" else _interpolating(source, target)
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
    return _balanced(shared, source, target)


def _tally(rows: np.ndarray, columns: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair that occurs as one number, and how often. Row and column 0 stand for no pixel."""
    return np.unique((rows + 1) * (width + 1) + columns + 1, return_counts=True)


def _balanced(shared: sparse.csr_matrix, source: Sampling, target: Sampling) -> sparse.csr_matrix:
    """Scale the counts until they add up to the areas of both samplings, by Sinkhorn's method."""
    matrix = shared[1:, 1:]
    rows, columns = (
        own.areas * np.ravel(matrix.sum(axis)) / np.ravel(shared.sum(axis))[1:]
        for own, axis in ((target, 1), (source, 0))
    )
    # Regional points claim more than their areas, so that no scaling could do it.
    if not matrix.nnz or abs(rows.sum() / columns.sum() - 1) > _SAME_AREA:
        return matrix
    rows *= columns.sum() / rows.sum()
    left, right = np.full(target.size, rows.sum() / matrix.sum()), np.ones(source.size)
    for turn in range(_ROUNDS):
        power = _OVERSHOOT if _ROUNDS / 10 < turn < 0.9 * _ROUNDS else 1
        left *= _ratio(rows, left * (matrix @ right)) ** power
        right *= _ratio(columns, right * (left @ matrix)) ** power
    return matrix @ sparse.diags(right, format="csr")


def _ratio(wanted: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.divide(wanted, found, out=np.ones_like(wanted), where=found > 0)
