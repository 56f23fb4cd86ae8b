"""Regridding as sparse matrices, which are built once and serve any number of steps."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import sparse

from deepsphere_tf.graphs import carrying
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._rectilinear import Rectilinear
from deepsphere_tf.io._grids._scattered import Scattered
from deepsphere_tf.samplings import Points, Sampling

_MUCH_FINER = 9  # Cells of the grid in a pixel.
_WANTED_PIECES, _FEWEST_PIECES = 100, 16  # Parts of cells in a pixel, to make a mean of.


class Regridder:
    """Takes floats `(..., sources)` to `(..., *shape)`. NaN is missing, and is never blended in.

    `weights` give the values. `votes` say which sources a target stands for: the nearest, or all
    that it covers. They elect its label, and it is missing if most of them are.
    """

    def __init__(
        self,
        weights: sparse.csr_array,
        votes: sparse.csr_array,
        shape: tuple[int, ...],
        factors: sparse.csr_array | None = None,
    ) -> None:
        self.weights, self.votes, self.shape = weights, votes, shape
        self._factors = weights if factors is None else factors

    def turning(self, sources: np.ndarray, targets: np.ndarray, spin: int) -> Regridder:
        """The same for complex values with a spin, from one list of frames to the other."""
        factors = sparse.csr_array(carrying(self.weights, sources, targets, spin))
        return Regridder(self.weights, self.votes, self.shape, factors)

    def __call__(self, values: np.ndarray, labels: bool = False) -> np.ndarray:
        result = np.empty((*values.shape[:-1], self.weights.shape[0]), values.dtype)
        for index in np.ndindex(values.shape[:-1]):
            there = ~np.isnan(values[index])
            whole = there.all()
            found, totals = self._whole if whole else self._coverage(there)
            if labels:
                estimate = self._elected(values[index])
            else:
                known = values[index] if whole else np.where(there, values[index], 0)
                estimate = self._factors @ known / np.where(found, totals, 1)
            result[index] = np.where(found, estimate, np.nan)
        return result.reshape(*values.shape[:-1], *self.shape)

    @functools.cached_property
    def _whole(self) -> tuple[np.ndarray, np.ndarray]:
        return self._coverage(np.ones(self.weights.shape[1], bool))

    def _coverage(self, there: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = self.weights @ there
        return (self.votes @ there >= 0.5) & (totals > 0), totals

    def _elected(self, values: np.ndarray) -> np.ndarray:
        cast = values[self.votes.indices]
        labels, codes = np.unique(cast, return_inverse=True)
        if not len(labels):
            return np.array(np.nan)
        entries = np.where(np.isnan(cast), 0, self.votes.data), codes, self.votes.indptr.copy()
        tally = sparse.csr_array(entries, (self.votes.shape[0], len(labels)))
        tally.sum_duplicates()
        # SciPy's argmax loops over the rows in Python.
        rows = np.arange(tally.shape[0]).repeat(np.diff(tally.indptr))
        ranked = np.lexsort((tally.data, rows))
        return labels[tally.indices[ranked[tally.indptr[1:] - 1]]]


def geometry_of(grid: Grid) -> Rectilinear | Scattered:
    return Rectilinear(grid) if grid.rectilinear else Scattered(grid)


@functools.lru_cache(maxsize=2)
def onto_sampling(grid: Grid, sampling: Sampling, average: bool | None = None) -> Regridder:
    """From a grid's points, flattened. By default, a much finer grid is averaged by area."""
    geometry = geometry_of(grid)
    weights, nearest = geometry.interpolation(sampling)
    votes = one_each(nearest, weights.shape[1])
    cells = np.pi / 3 / sampling.effective_nside**2 / max(1e-20, geometry.cell_area)
    if average and isinstance(sampling, Points):
        raise ValueError(f"Expected pixels to average over. Received {sampling}, which has none.")
    if average or (average is None and cells >= _MUCH_FINER and not isinstance(sampling, Points)):
        cuts = min(4, math.ceil((_WANTED_PIECES / cells) ** 0.5))
        areas, counts = _overlaps(geometry, sampling, cuts, weights.shape)
        averaged = (counts >= _FEWEST_PIECES) & (nearest >= 0)
        means = sparse.diags_array(averaged / np.maximum(areas.sum(axis=1), 1e-300)) @ areas
        others = sparse.diags_array(1.0 - averaged)
        weights, votes = (sparse.csr_array(means + others @ own) for own in (weights, votes))
    return Regridder(weights, votes, (sampling.size,))


def onto_grid(sampling: Sampling, grid: Grid, labels: bool = False) -> Regridder:
    """From a sampling's pixels. With `labels`, a point takes the pixel that it falls in."""
    directions = grid.directions()
    placed = ~np.isnan(directions).any(axis=1)
    directions[~placed] = 0, 0, 1
    if labels:
        votes = one_each(np.where(placed, sampling.nearest(directions), -1), sampling.size)
        return Regridder(votes, votes, grid.shape)
    parts = [
        sampling.interpolation(d) for d in np.array_split(directions, 1 + len(placed) // 2**16)
    ]
    pixels, shares = map(np.concatenate, zip(*parts, strict=True))
    starts = np.arange(len(pixels) + 1) * pixels.shape[1]
    entries = shares.ravel(), pixels.ravel(), starts
    weights = sparse.csr_array(entries, (len(pixels), sampling.size))
    nearest = pixels[np.arange(len(pixels)), shares.argmax(axis=1)]
    return Regridder(weights, one_each(np.where(placed, nearest, -1), sampling.size), grid.shape)


def one_each(sources: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix by which each target takes one of `count` sources, or none for -1."""
    targets = np.flatnonzero(sources >= 0)
    entries = np.ones(len(targets)), (targets, sources[targets])
    return sparse.csr_array(entries, (len(sources), count))


def _overlaps(
    geometry: Rectilinear | Scattered, sampling: Sampling, cuts: int, shape: tuple[int, int]
) -> tuple[sparse.csr_array, np.ndarray]:
    """How much of each cell lies in each pixel, and from how many pieces a pixel knows that."""
    parts, counts = [], np.zeros(sampling.size, int)
    for directions, areas, points in geometry.pieces(cuts):
        pixels = sampling.nearest(directions)
        kept = pixels >= 0
        counts += np.bincount(pixels[kept], minlength=sampling.size)
        part = sparse.csr_array((areas[kept], (pixels[kept], points[kept])), shape).tocoo()
        parts.append((part.data, part.row, part.col))
    areas, pixels, points = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((areas, (pixels, points)), shape), counts
