"""Statistics of one map, by which it can be compared with a model's training data."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from scipy import sparse

from deepsphere_tf.samplings import Healpix, Sampling

_MAX_FOOTPRINT_CELLS = 768
_MIN_PIXELS_TO_POOL = 12
_ROUNDING = 1e-6  # A spread below this share of the mean is that of a constant.


@dataclasses.dataclass(frozen=True)
class MapStatistics:
    """Each array has the channels on its last axis. NaN stands for what the map cannot tell."""

    level: np.ndarray
    """The mean of the observed pixels."""
    log_spread: np.ndarray
    """The logarithm of their standard deviation, which is -inf for a constant."""
    skewness: np.ndarray
    observed: np.ndarray
    """The share of the pixels that have a value."""
    log_power: np.ndarray
    """The logarithm of the share of the variance at each level of pooling, the finest first."""


def map_statistics(maps: np.ndarray, sampling: Sampling) -> MapStatistics:
    """Measure one map of shape `(pixels, channels)`, with NaN where it is not observed."""
    values = np.where(np.isfinite(maps), maps, np.nan).astype(np.float64)
    level = observed_mean(values)
    spread = np.sqrt(observed_mean((values - level) ** 2))
    varies = spread > _ROUNDING * abs(level)
    standardised = (values - level) / np.where(varies, spread, np.nan)
    return MapStatistics(
        level=level,
        log_spread=np.where(varies | np.isnan(spread), np.log(spread + 1e-300), -np.inf),
        skewness=observed_mean(standardised * standardised * standardised),
        observed=np.mean(~np.isnan(values), axis=0),
        log_power=np.log(power_by_scale(standardised, sampling) + _ROUNDING),
    )


def power_by_scale(values: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return the variance that each level of pooling removes, and then the variance that is left.

    `values` is `(pixels, columns)` and may hold NaN. The result is `(levels + 1, columns)`.
    """
    mean, powers = observed_mean(values), []
    for parents, children in _poolings(sampling):
        counts = children @ ~np.isnan(values)
        coarse = children @ np.nan_to_num(values) / np.where(counts, counts, np.nan)
        powers.append(observed_mean((values - coarse[parents]) ** 2))
        values = coarse
    return np.array([*powers, observed_mean((values - mean) ** 2)])


def scales_in_degrees(sampling: Sampling) -> list[float]:
    """Return the typical distance between pixels at each level of `power_by_scale`."""
    sizes = [sampling.size, *(children.shape[0] for _, children in _poolings(sampling))]
    return [float(np.degrees(np.sqrt(sampling.areas.sum() / size))) for size in sizes]


def footprint(maps: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return the share of each of some coarse cells in which any channel is observed."""
    seen = np.isfinite(maps).any(axis=1).astype(np.float64)
    for _, children in _poolings(sampling):
        if len(seen) <= _MAX_FOOTPRINT_CELLS:
            break
        seen = children @ seen / children.sum(axis=1)
    return seen


@functools.lru_cache(maxsize=2)
def _poolings(sampling: Sampling) -> list[tuple[np.ndarray, sparse.csr_array]]:
    """Return, for each level, the parent of each pixel and the matrix that sums the children."""
    levels = []
    while sampling.size >= _MIN_PIXELS_TO_POOL:
        if isinstance(sampling, Healpix) and (sampling.nside == 1 or sampling.nside % 2):
            break
        try:
            parents, coarse = sampling.parents, sampling.coarsen()
        except (ValueError, NotImplementedError):  # This sampling has no coarser level.
            break
        ones = np.ones(sampling.size)
        levels.append((parents, sparse.csr_array((ones, (parents, np.arange(sampling.size))))))
        sampling = coarse
    return levels


def observed_mean(values: np.ndarray) -> np.ndarray:
    """Return the mean over the first axis without NaN, which is NaN only where all values are."""
    counts = np.sum(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(counts, counts, np.nan)
