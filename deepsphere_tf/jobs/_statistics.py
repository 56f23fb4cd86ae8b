"""Means and standard deviations, from one pass over examples that need not fit in memory."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._spec import Statistics

_ROUNDING = 1e-7


class Moments:
    """Accumulates the mean and the standard deviation of each column, leaving out NaN.

    Examples:
        >>> moments = ds.jobs.Moments()
        >>> moments.add(np.array([[1.0], [np.nan]]))
        >>> moments.add(np.array([[3.0]]))
        >>> moments.mean, moments.std
        (array([2.]), array([1.]))
    """

    def __init__(self) -> None:
        self._origin: np.ndarray | None = None
        self._sums = np.zeros((3, 1))

    def add(self, rows: np.ndarray) -> None:
        """Take in rows of shape `(rows, columns)`."""
        known = ~np.isnan(rows)
        mean = np.nansum(rows, 0, np.float64) / np.maximum(known.sum(axis=0), 1)
        # Sums are taken about the first mean, so that a large offset costs no digits.
        self._origin = mean if self._origin is None else np.where(self.count, self._origin, mean)
        offsets = np.where(known, rows - self._origin, 0)
        sums = np.array([known.sum(axis=0), offsets.sum(axis=0), (offsets**2).sum(axis=0)])
        self._sums = sums + (self._sums if self._sums.any() else 0)

    @property
    def count(self) -> np.ndarray:
        """How many values each column has had."""
        return self._sums[0]

    @property
    def mean(self) -> np.ndarray:
        """Each column's mean."""
        return self._origin + self._sums[1] / np.maximum(self.count, 1)

    @property
    def std(self) -> np.ndarray:
        """Each column's standard deviation."""
        mean_square = self._sums[2] / np.maximum(self.count, 1)
        return np.sqrt(np.maximum(0, mean_square - (self.mean - self._origin) ** 2))


def input_statistics(inputs: Iterable[np.ndarray], layout: maps.Layout) -> Statistics:
    """Measure the inputs of the examples, each `(pixels, history * channels)`."""
    moments, trends, pixels, width = Moments(), Moments(), 0, len(layout.channels)
    for example in inputs:
        moments.add(example[:, :width])
        trends.add(example[:, :-width] - example[:, width:])
        pixels += len(example)
    if empty := [
        name for name, count in zip(layout.names, moments.count, strict=True) if not count
    ]:
        raise ValueError(f"No example to train on has a value of {', '.join(empty)}.")
    mean, std = with_spin_pairs_alike(moments.mean, moments.std, layout.spins)
    # A channel that varies only by rounding is constant.
    std = np.where(std > _ROUNDING * abs(mean), std, np.where(mean, abs(mean), 1))
    has_gaps, trend = bool(moments.count.min() < pixels), root_mean_squares(trends, layout)
    return Statistics(tuple(mean.tolist()), tuple(std.tolist()), has_gaps, trend)


def root_mean_squares(moments: Moments, layout: maps.Layout) -> tuple[float, ...]:
    """Return the size of each column of changes, for any number of the layout's maps."""
    sizes = np.hypot(moments.mean, moments.std)
    spins = layout.spins * (len(sizes) // len(layout.channels))
    return tuple(with_spin_pairs_alike(0 * sizes, sizes, spins)[1].tolist())


def with_spin_pairs_alike(
    mean: np.ndarray, std: np.ndarray, spins: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Give the two components of each spin field no mean and one scale, as rotations require."""
    mean, std = mean.copy(), std.copy()
    for n in np.flatnonzero(spins)[::2]:
        std[n : n + 2] = np.sqrt(np.mean(mean[n : n + 2] ** 2 + std[n : n + 2] ** 2))
        mean[n : n + 2] = 0
    return mean, std
