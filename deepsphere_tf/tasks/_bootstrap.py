"""A confidence interval for the difference between two methods, from a paired bootstrap."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

_RESAMPLES = 1000
_CONFIDENCE = 0.95
_MIN_EXAMPLES = 6  # With fewer, even a win on every one may well be chance.
_MIN_BLOCKS = 3


def half_width(
    model: np.ndarray,
    baseline: np.ndarray,
    figure: Callable[[np.ndarray], np.ndarray],
    units: np.ndarray,
    is_series: bool,
    known_memory: float = 1,
) -> tuple[float, int]:
    """Return half the width of the 95% interval of a difference, and the length of its blocks.

    Both methods get the same resamples. The width is Student's, from the bootstrap's standard
    error, since percentiles give too narrow an interval when there are few groups or blocks. It is
    NaN if the examples are too few to tell.

    Args:
        model: What each example adds to the sums that the figure needs, `(examples, terms)`.
        baseline: The same for the other method.
        figure: Computes the figure from sums of shape `(..., terms)`.
        units: For each example, the number of the group or the time that it is resampled with.
        is_series: Whether the units are times in order, which are resampled in blocks.
        known_memory: For how many steps the series' targets stay correlated.
    """
    count = int(units.max(initial=-1)) + 1
    if len(units) < _MIN_EXAMPLES or count < 2 * known_memory:
        return math.nan, 1
    sums = np.zeros((2, count, model.shape[1]))
    for totals, terms in zip(sums, (model, baseline), strict=True):
        np.add.at(totals, units, terms)

    def difference(totals: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):  # A resample may lack a class.
            return figure(totals[0]) - figure(totals[1])

    left_out = difference(sums.sum(axis=1, keepdims=True) - sums)
    left_out = left_out[np.isfinite(left_out)]
    memory = max(known_memory, _memory(left_out)) if is_series else 1
    length = min(round(max(count ** (1 / 3), 3 * memory - 2)), count // _MIN_BLOCKS)
    length = max(1, length) if is_series else 1
    differences = difference(_resampled_counts(count, length) @ sums)
    differences, blocks = differences[np.isfinite(differences)], count / length
    if len(differences) < _RESAMPLES / 2 or (count < _MIN_EXAMPLES and not np.ptp(differences)):
        return math.nan, length
    width = _student(differences.std() * math.sqrt(blocks), blocks)
    if is_series and len(left_out) > 1:
        # A short series has too few blocks for a long memory, and counts as few examples.
        width = max(width, _student(left_out.std() * (count - 1), max(2, count / memory)))
    return width, length


def _student(deviation: float, samples: float) -> float:
    """Return half the interval for the mean of independent samples with this deviation."""
    quantile = special.stdtrit(samples - 1, (1 + _CONFIDENCE) / 2)
    return float(quantile * deviation / math.sqrt(samples - 1))


def _memory(series: np.ndarray) -> float:
    """Return how many steps of a series are worth one independent sample, as if it were AR(1)."""
    count = max(1, len(series))
    anomalies = series - series.sum() / count
    correlation = anomalies[1:] @ anomalies[:-1] / (anomalies @ anomalies or 1)
    # The estimate of a short series is too low, by about this much.
    correlation = np.clip(correlation + (1 + 3 * correlation) / count, 0, 0.99)
    return float((1 + correlation) / (1 - correlation))


def _resampled_counts(count: int, length: int) -> np.ndarray:
    """Return how often each unit is drawn in each resample of blocks, which wrap around."""
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, math.ceil(count / length)))
    drawn = (starts[..., None] + np.arange(length)).reshape(_RESAMPLES, -1)[:, :count] % count
    return np.array([np.bincount(row, minlength=count) for row in drawn], np.float64)
