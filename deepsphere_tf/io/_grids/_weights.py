"""Regridding as sparse matrices, which are built once and serve any number of steps."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import sparse

from deepsphere_tf.graphs import carrying, interpolation_matrix
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._rectilinear import Rectilinear
from deepsphere_tf.io._grids._scattered import Scattered
from deepsphere_tf.samplings import Healpix, Points, Sampling

_MIN_CELLS_TO_AVERAGE = 9  # With this many grid cells in a pixel, averaging is the default.
# Cells are cut into pieces for averaging: about the first number a pixel, and at least the second.
_WANTED_PIECES, _MIN_PIECES = 100, 16


class Regridder:
    """A map from floats `(..., sources)` to `(..., *shape)`. NaN is missing, and never blended in.

    Args:
        weights: `(targets, sources)`. A target's value is the weighted mean of its sources.
        votes: `(targets, sources)`. The sources that a target stands for: the nearest, or all that
            it covers. Their majority gives its label, and it is missing if most of them are.
        shape: The shape of the targets.
        factors: Complex weights that also rotate the values, for a field with a spin.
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
        """Return a regridder for complex values with a spin, from one set of frames to another."""
        factors = sparse.csr_array(carrying(self.weights, sources, targets, spin))
        return Regridder(self.weights, self.votes, self.shape, factors)

    def __call__(self, values: np.ndarray, labels: bool = False) -> np.ndarray:
        result = np.empty((*values.shape[:-1], self.weights.shape[0]), values.dtype)
        for index in np.ndindex(values.shape[:-1]):
            present = ~np.isnan(values[index])
            is_complete = present.all()
            covered, totals = self._full_coverage if is_complete else self._coverage(present)
            if labels:
                estimate = self._majority_labels(values[index])
            else:
                known = values[index] if is_complete else np.where(present, values[index], 0)
                estimate = self._factors @ known / np.where(covered, totals, 1)
            result[index] = np.where(covered, estimate, np.nan)
        return result.reshape(*values.shape[:-1], *self.shape)

    @functools.cached_property
    def _full_coverage(self) -> tuple[np.ndarray, np.ndarray]:
        return self._coverage(np.ones(self.weights.shape[1], bool))

    def _coverage(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which targets get a value from the present sources, and their total weights."""
        totals = self.weights @ present
        return (self.votes @ present >= 0.5) & (totals > 0), totals

    def _majority_labels(self, values: np.ndarray) -> np.ndarray:
        """Return the label with the most votes at each target."""
        ballots = values[self.votes.indices]
        labels, codes = np.unique(ballots, return_inverse=True)
        if not len(labels):
            return np.array(np.nan)
        entries = np.where(np.isnan(ballots), 0, self.votes.data), codes, self.votes.indptr.copy()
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
    """Build the regridder from a grid's flattened points to a sampling's pixels.

    With `average=None`, a much finer grid is averaged by area, and any other is interpolated.
    """
    if average and isinstance(sampling, Points):
        raise ValueError(f"Cannot average onto {sampling}: points have no area. Omit `average`.")
    if grid.healpix:
        return _from_healpix(grid.healpix, sampling, average)
    geometry = geometry_of(grid)
    weights, nearest = geometry.interpolation(sampling)
    votes = one_each(nearest, weights.shape[1])
    cells = np.pi / 3 / sampling.effective_nside**2 / max(1e-20, geometry.cell_area)
    if average or (
        average is None and cells >= _MIN_CELLS_TO_AVERAGE and not isinstance(sampling, Points)
    ):
        cuts = min(4, math.ceil((_WANTED_PIECES / cells) ** 0.5))
        areas, counts = _overlap_areas(geometry, sampling, cuts, weights.shape)
        averaged = (counts >= _MIN_PIECES) & (nearest >= 0)
        means = sparse.diags_array(averaged / np.maximum(areas.sum(axis=1), 1e-300)) @ areas
        interpolated = sparse.diags_array(1.0 - averaged)
        weights, votes = (
            sparse.csr_array(means + interpolated @ matrix) for matrix in (weights, votes)
        )
    return Regridder(weights, votes, (sampling.size,))


def _from_healpix(sky: Healpix, sampling: Sampling, average: bool | None) -> Regridder:
    """Copy or average cells that nest in the sampling's pixels, and interpolate any others."""
    cells = (sky.nside / sampling.effective_nside) ** 2
    is_nested = isinstance(sampling, Healpix) and sky.nside % sampling.nside == 0
    is_fine = cells >= _MIN_CELLS_TO_AVERAGE and not isinstance(sampling, Points)
    if (is_nested and cells == 1) or ((is_nested or is_fine) and average is not False):
        return pooling(sampling.nearest(sky.xyz), sampling.size)
    votes = one_each(sky.nearest(sampling.xyz), sky.size)
    return Regridder(interpolation_matrix(sky, sampling.xyz), votes, (sampling.size,))


def onto_grid(sampling: Sampling, grid: Grid, labels: bool = False) -> Regridder:
    """Build the regridder from a sampling's pixels to a grid.

    It interpolates. With `labels`, each point takes the pixel that it falls in.
    """
    directions = grid.directions()
    has_position = ~np.isnan(directions).any(axis=1)
    directions[~has_position] = 0, 0, 1
    sky = grid.healpix
    has_same_cells = (
        sky is not None and isinstance(sampling, Healpix) and sampling.nside == sky.nside
    )
    if labels or has_same_cells:
        weights, nearest = None, sampling.nearest(directions)
    else:
        weights = interpolation_matrix(sampling, directions)
        largest = weights.data.reshape(len(directions), -1).argmax(axis=1)
        nearest = weights.indices[weights.indptr[:-1] + largest]
    votes = one_each(np.where(has_position, nearest, -1), sampling.size)
    return Regridder(votes if weights is None else weights, votes, grid.shape)


def pooling(bins: np.ndarray, pixels: int) -> Regridder:
    """Build a regridder that averages the points in each pixel. `bins` is each point's, or -1."""
    points = np.flatnonzero(bins >= 0)
    shares = 1 / np.bincount(bins[points])[bins[points]]
    means = sparse.csr_array((shares, (bins[points], points)), (pixels, len(bins)))
    return Regridder(means, means, (pixels,))


def spreading(bins: np.ndarray, pixels: int) -> Regridder:
    """Build a regridder that gives each point the value of its pixel in `bins`."""
    copies = one_each(bins, pixels)
    return Regridder(copies, copies, bins.shape)


def one_each(sources: np.ndarray, count: int) -> sparse.csr_array:
    """Return the matrix that copies one of `count` sources to each target, or none for -1."""
    targets = np.flatnonzero(sources >= 0)
    entries = np.ones(len(targets)), (targets, sources[targets])
    return sparse.csr_array(entries, (len(sources), count))


def _overlap_areas(
    geometry: Rectilinear | Scattered, sampling: Sampling, cuts: int, shape: tuple[int, int]
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the area `(pixels, points)` of each cell in each pixel, and the pieces per pixel."""
    parts, counts = [], np.zeros(sampling.size, int)
    for directions, areas, points in geometry.pieces(cuts):
        pixels = sampling.nearest(directions)
        kept = pixels >= 0
        counts += np.bincount(pixels[kept], minlength=sampling.size)
        part = sparse.csr_array((areas[kept], (pixels[kept], points[kept])), shape).tocoo()
        parts.append((part.data, part.row, part.col))
    areas, pixels, points = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((areas, (pixels, points)), shape), counts
