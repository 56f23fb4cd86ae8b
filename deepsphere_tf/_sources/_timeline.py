"""The order of a series' examples, and how long its labels stay correlated."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from deepsphere_tf._sources._items import Item
from deepsphere_tf._support import whole_number
from deepsphere_tf.io import maps

MIN_TIMES = 5  # Fewer different times do not make a series.
_UNCORRELATED = 0.2
_CYCLES = 365.25 * 86_400, 86_400  # Seconds.
_MIN_SHARE_BEYOND_CYCLES = 1e-3
_JITTER = 0.1  # Of a step. Months differ in length, and observations are not always on time.


@dataclasses.dataclass(frozen=True)
class Timeline:
    """When each example holds."""

    positions: np.ndarray
    """In units of the usual step. NaN for an example that is no part of the series."""
    step: maps.Lead | None = None
    """None where the steps have an order but no dates."""

    @classmethod
    def of(cls, items: Sequence[Item], calendar: str, min_times: int = MIN_TIMES) -> Timeline:
        """Order the items by their dates, or else by their steps if they lie in a few files."""
        dates = sorted({item.date for item in items if item.date})
        if len(dates) >= min_times:
            step = maps.Lead.between(dates, calendar)
            steps = maps.seconds(dates, calendar, dates[0]) / step.length
            position = dict(zip(dates, steps, strict=True))
            return cls(np.array([position.get(item.date or "", np.nan) for item in items]), step)
        if len({item.origin for item in items}) < MIN_TIMES <= max(item.step for item in items):
            return cls(np.array([item.step for item in items], float))
        return cls(np.full(len(items), np.nan))

    @property
    def ordered(self) -> np.ndarray:
        """Which examples have a place in the series."""
        return ~np.isnan(self.positions)

    def steps_in(self, gap: str | int) -> float:
        """Convert `data.gap`, a duration or a number of steps, to steps."""
        if isinstance(gap, int) or gap.strip().isdecimal():
            return whole_number("data.gap", int(gap), 0)
        if self.step is None:
            raise ValueError(
                f"data.gap is {gap!r}, but the examples have no dates. Give a number of steps."
            )
        try:
            return maps.Lead.parse(gap).length / self.step.length
        except ValueError:
            raise ValueError(
                f"data.gap is {gap!r}. Give a duration such as 24h, 5d or 6months, or a number of "
                "steps."
            ) from None

    def as_setting(self, steps: int) -> str:
        """Write a number of steps as `data.gap` takes it."""
        if self.step is None or not steps:
            return str(steps)
        return str(maps.Lead(steps * self.step.months, steps * self.step.seconds))

    def near(self, anchors: np.ndarray, steps: float) -> np.ndarray:
        """Mark the examples that lie no more than `steps` from any of the marked `anchors`."""
        times = np.unique(self.positions[anchors & self.ordered])
        if not len(times):
            return np.zeros(len(anchors), bool)
        nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, self.positions)]
        return abs(self.positions - nearest) <= (steps + _JITTER if steps else 0)

    def decorrelation_steps(self, labels: np.ndarray) -> int:
        """Return the first lag at which the labels' autocorrelation is small, in steps.

        `labels` is `(examples, columns)`. The columns count together, by their variances.
        """
        labels, positions = labels[self.ordered], self.positions[self.ordered]
        times, which = np.unique(positions, return_inverse=True)
        series, known = np.zeros((len(times), labels.shape[1])), np.isfinite(labels)
        mean = np.where(known, labels, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        np.add.at(series, which, np.where(known, labels - mean, 0))
        series /= np.bincount(which)[:, None] * (abs(series).max() or 1)
        lag = max(map(_first_uncorrelated_lag, [series, self._without_cycles(series, times)]))
        # The times may come in bursts, so a lag counts examples and not steps.
        return max(1, round(float(np.median(times[lag:] - times[: len(times) - lag]))))

    def _without_cycles(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Remove the seasonal and the daily cycle, whose swings would hide a longer memory."""
        periods = [period / self.step.length for period in _CYCLES] if self.step else []
        resolved = [period for period in periods if 3 < period < np.ptp(times) / 2]
        angles = [2 * np.pi * n * times / period for period in resolved for n in (1, 2)]
        cycles = np.column_stack([np.ones(len(times)), *map(np.sin, angles), *map(np.cos, angles)])
        rest = series - cycles @ np.linalg.lstsq(cycles, series)[0]
        return rest if rest.var() > _MIN_SHARE_BEYOND_CYCLES * series.var() else series


def _first_uncorrelated_lag(series: np.ndarray) -> int:
    from scipy import signal  # It is slow to import, and `inspect` does without.

    covariance = signal.fftconvolve(series, series[::-1], axes=0)[len(series) - 1 :].sum(axis=1)
    return int(np.argmax(covariance <= _UNCORRELATED * covariance[0]))
