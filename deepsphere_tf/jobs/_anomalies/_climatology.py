"""Fitting the seasonal and the daily cycle at each point, with as many harmonics as help."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from deepsphere_tf.jobs._anomalies._timing import Record, as_times, dated_examples
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.layers import series

VALUES_IN_MEMORY = 250_000_000
"""How many values of the training examples a fit may hold. Of more, it takes a random part."""
_PENALTY = 0.02  # On the amplitudes. It matters only where too few times fix them.
_MIN_GAIN = 1e-4  # The share of the error that further harmonics must remove.
_POINTS_FOR_CHOICE, _PIXELS_FOR_GUESS = 2048, 512
_MAX_GUESSES = 2000
_YEARLY, _DAILY = (np.array(series.TERMS).T + 1) // 2  # The harmonics in each term.


@dataclasses.dataclass(frozen=True)
class DatedValues:
    """Values `(times, points, channels)` with NaN in gaps, and each time's terms of the clock."""

    values: np.ndarray
    waves: np.ndarray


@dataclasses.dataclass(frozen=True)
class Climatology:
    """The mean and the cycles of each channel at each point."""

    mean: np.ndarray
    """`(points, channels)`. A point without any value has the channel's mean."""
    amplitudes: np.ndarray
    """`(points, channels, terms)`."""
    terms: list[int]
    """The index of each term in a clock."""
    is_known: np.ndarray
    """Whether a point had any value, `(points, channels)`."""

    @classmethod
    def fit(
        cls, training: DatedValues, validation: DatedValues, areas: np.ndarray, record: Record
    ) -> Climatology:
        """Fit by least squares. Each channel gets the harmonics that do best on `validation`."""
        _, points, channels = training.values.shape
        mean, is_known = np.zeros((points, channels)), np.zeros((points, channels), bool)
        amplitudes = np.zeros((points, channels, len(series.TERMS)), np.float32)
        for n in range(channels):
            values = training.values[:, :, n]
            is_known[:, n] = ~np.isnan(values).all(axis=0)
            if not len(known := np.flatnonzero(is_known[:, n])):
                continue
            few = known[:: 1 + len(known) // _POINTS_FOR_CHOICE]
            held_out = DatedValues(validation.values[:, few, n], validation.waves)
            terms = _best_terms(
                DatedValues(values[:, few], training.waves), held_out, areas[few], record
            )
            mean[:, n], amplitudes[:, n, terms] = _least_squares(values, training.waves[:, terms])
            mean[~is_known[:, n], n] = mean[known, n].mean()
        used = np.flatnonzero(amplitudes.any(axis=(0, 1))).tolist() or [0]
        return cls(mean.astype(np.float32), amplitudes[:, :, used], used, is_known)

    def at(self, waves: np.ndarray) -> np.ndarray:
        """Return `(..., points, channels)` for a clock's terms `(..., TERMS)`."""
        return self.mean + np.tensordot(waves[..., self.terms], self.amplitudes, (-1, -1))

    def as_layer(self) -> series.Cycles:
        arrays = {"mean": self.mean, "amplitudes": self.amplitudes, "is_known": self.is_known}
        return series.Cycles(arrays, self.terms, name="cycles")

    def in_words(self, channel: int) -> str:
        """Say which cycles a channel has."""
        terms = np.array(self.terms)[self.amplitudes[:, channel].any(axis=0)]
        counts = {"seasonal": _YEARLY[terms].max(initial=0), "daily": _DAILY[terms].max(initial=0)}
        parts = [f"a {name} cycle of {n} harmonic{'s' * int(n > 1)}" for name, n in counts.items()]
        return " and ".join(itertools.compress(parts, counts.values())) or "no cycle"

    def guessing_layer(
        self, scale: np.ndarray, timing: series.Timing, history: int, record: Record
    ) -> series.GuessedTime:
        """Return the layer that finds a time for maps. `scale` is that of their anomalies."""
        times = record.times.copy()
        if not record.has_seasons:
            times[:, :2] = times[-1, :2]
        if len(np.unique(times, axis=0)) > _MAX_GUESSES:
            times[:, 1] = np.minimum(28, 3 + (times[:, 1] - 1) // 5 * 5)
            times[:, 2] = times[:, 2].round()
        times = np.unique(times, axis=0)
        known = np.flatnonzero(self.is_known.any(axis=1))
        pixels = known[:: 1 + len(known) // _PIXELS_FOR_GUESS]
        arrays = {
            "pixels": pixels,
            "mean": self.mean[pixels],
            "amplitudes": self.amplitudes[pixels] / scale[:, None],
            "scale": scale,
            "times": times,
            "waves": timing.clock(times).numpy()[:, -history:, self.terms],
        }
        return series.GuessedTime(arrays, self.terms, name="guessed_time")


def latest_maps(data: JobData, split: str, timing: series.Timing) -> DatedValues:
    """Return the latest input map of as many of a split's examples as a fit may hold."""
    layout = data.spec.inputs
    count = max(2, VALUES_IN_MEMORY // (layout.sampling.size * len(layout.channels)))
    pairs = [
        (inputs[:, : len(layout.channels)].copy(), date)
        for inputs, _, date in dated_examples(data, split, count)
    ]
    values, dates = zip(*pairs, strict=True)
    return DatedValues(np.array(values), timing.clock(as_times(dates)).numpy()[:, -layout.history])


def _best_terms(
    training: DatedValues, validation: DatedValues, areas: np.ndarray, record: Record
) -> np.ndarray:
    """Add harmonics of one cycle, then of the other, and keep what validation bears out."""

    def error(terms: np.ndarray) -> float:
        mean, amplitudes = _least_squares(training.values, training.waves[:, terms])
        errors = validation.values - mean - validation.waves[:, terms] @ amplitudes.T
        return float(np.nansum(errors**2 * areas))

    best = np.zeros(len(series.TERMS), bool)
    least = error(best)
    for additions in _candidate_terms(record):
        kept = best
        for addition in additions:
            if (candidate := error(kept | addition)) < (1 - _MIN_GAIN) * least:
                best, least = kept | addition, candidate
    return np.flatnonzero(best)


def _candidate_terms(record: Record) -> Iterator[list[np.ndarray]]:
    """Yield the choices of harmonics for the seasonal, the daily and the joint cycle in turn.

    Each choice is a mask over `series.TERMS` that selects up to 1, 2, ... harmonics. The time
    step limits how many can be told apart.
    """
    per_day = 86_400 / record.step.length
    kinds = [
        (record.has_seasons, _YEARLY, _DAILY == 0, 365.25 * per_day),
        (record.has_hours, _DAILY, _YEARLY == 0, per_day),
    ]
    for is_supported, harmonics, is_of_kind, steps in kinds:
        if is_supported:
            most = min(series.HARMONICS, max(1, round(steps) // 2))
            yield [is_of_kind & (harmonics <= n) for n in range(1, most + 1)]
    if record.has_seasons and record.has_hours:
        highest, is_joint = np.maximum(_YEARLY, _DAILY), _YEARLY * _DAILY > 0
        yield [is_joint & (highest <= n + 1) for n in range(series.JOINT_HARMONICS)]


def _least_squares(values: np.ndarray, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the amplitudes for values `(times, points)`, leaving out their gaps."""
    is_present = ~np.isnan(values)
    centre = np.nansum(values, axis=0, dtype=np.float64) / np.maximum(is_present.sum(axis=0), 1)
    design = np.column_stack([np.ones(len(waves)), waves])
    sums = np.where(is_present, values - centre.astype(np.float32), 0).T @ design
    # Points with the same gaps, as all of the sea has, share one system of equations.
    packed = np.ascontiguousarray(np.packbits(is_present, axis=0).T)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, examples, groups = np.unique(keys, return_index=True, return_inverse=True)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    grams = (is_present[:, examples].T @ products).reshape(len(examples), design.shape[1], -1)
    inverses = np.linalg.inv(grams + np.diag([1e-9] + [_PENALTY] * waves.shape[1]))
    solution = np.empty_like(sums)
    for group, points in enumerate(np.split(groups.argsort(), np.bincount(groups).cumsum()[:-1])):
        solution[points] = sums[points] @ inverses[group]
    return centre.astype(np.float32) + solution[:, 0], solution[:, 1:]
