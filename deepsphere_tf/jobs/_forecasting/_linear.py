"""Fitting the linear forecast of anomalies. Validation chooses each penalty, and drops any term."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from deepsphere_tf.jobs._anomalies._patterns import (
    amplitudes_of,
    leading_patterns,
    ridge_on_patterns,
)
from deepsphere_tf.layers import series

_LAG_PENALTIES = (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)
_LOCAL_PENALTIES = (0.003, 0.03, 0.1, 0.3, 1, 3)
_HALF_LIVES = (1 / 4, 1 / 10)  # As shares of the training period.
_MIN_GAIN = 0.005  # The share of the squared error on validation that a further term must remove.


@dataclasses.dataclass(frozen=True)
class Sample:
    """Examples as standardised anomalies."""

    predictors: np.ndarray
    """The output of the layer `Anomalies`, `(examples, pixels, predictors)`."""
    later: np.ndarray
    """The new maps, `(new maps, channels, examples, pixels)`, with NaN where they are unknown."""
    seasons: np.ndarray
    """The terms `SEASONS` at each latest map, or zeros for a record that is too short for them."""
    seconds: np.ndarray
    """When each latest map holds."""


@dataclasses.dataclass(frozen=True)
class LinearFit:
    """The fitted layer, and the standardised errors of the network's start in training."""

    layer: series.LinearForecast
    errors: np.ndarray
    """The root mean square for each new map and channel."""
    first_variance: np.ndarray
    """The mean squared error of the latest new map, `(pixels, channels)`."""
    last_variance: np.ndarray
    """The same for a forecast of no anomaly."""
    drift: np.ndarray
    """What to add after the training period, `(pixels, new maps, channels)`."""


def fit_linear(
    training: Sample, validation: Sample, areas: np.ndarray, history: int, forcings: Sequence[int]
) -> LinearFit:
    """Fit the terms of `LinearForecast` one after another, each to what the earlier ones leave."""
    samples, areas = (training, validation), (areas / areas.mean()).astype(np.float32)
    new_maps, channels, _, pixels = training.later.shape
    latest = [sample.predictors[:, :, :channels] for sample in samples]
    patterns = leading_patterns(latest[0], areas)
    amplitudes = [
        amplitudes_of(maps, patterns, areas)[:, None]
        * np.insert(sample.seasons[:, :2, None], 0, 1, 1)
        for maps, sample in zip(latest, samples, strict=True)
    ]
    count, has_seasons = patterns.shape[2], training.seasons.any()
    waves = [[*sample.seasons.T[:, :, None]] if has_seasons else [] for sample in samples]
    lags = np.zeros((training.predictors.shape[2], new_maps, channels), np.float32)
    transition = np.zeros((3 * count, new_maps, channels, count), np.float32)
    drift = np.zeros((pixels, new_maps, channels), np.float32)
    local = np.zeros((len(series.local_terms(0, 0, 0, waves[0])), *drift.shape), np.float32)
    errors, damping = np.zeros((new_maps, channels)), np.ones((pixels, channels))
    is_trusted = np.ones((new_maps, channels), bool)
    first, last = np.ones((2, pixels, channels))
    for c in range(channels):
        if c in forcings:
            given = history * channels + np.arange(new_maps) * len(forcings) + forcings.index(c)
            lags[given, np.arange(new_maps), c] = 1
            continue
        own = [sample.predictors[:, :, c : history * channels : channels] for sample in samples]
        now, means = [x[:, :, 0].copy() for x in own], [x.mean(axis=2) for x in own]
        for m in range(new_maps):
            truths = [sample.later[m, c] for sample in samples]
            lags[:, m, c] = _pooled([sample.predictors for sample in samples], truths, areas)
            fits = [sample.predictors @ lags[:, m, c] for sample in samples]
            after_lags = _less(truths, fits)
            transition[:, m, c] = _transition(amplitudes, after_lags, patterns[:, c], areas)
            fits = [
                fit + x.reshape(len(x), -1) @ transition[:, m, c] @ patterns[:, c].T
                for fit, x in zip(fits, amplitudes, strict=True)
            ]
            terms = list(map(np.stack, map(series.local_terms, now, means, fits, waves)))
            local[:, :, m, c] = weights = _by_pixel(terms, _less(truths, fits), areas)
            fits = [fit + _weighted(x, weights) for fit, x in zip(fits, terms, strict=True)]
            left, held_out = _less(truths, fits)
            drift[:, m, c] = _drift(training.seconds, truths[0], held_out, areas)
            if _has_memorised(after_lags, [left, held_out], areas):
                is_trusted[m, c], left = False, after_lags[0]
            errors[m, c] = np.sqrt(np.average(_variances(left), weights=areas))
            if m == 0:
                first[:, c], last[:, c] = _variances(left), _variances(truths[0])
                damping[:, c] = _damping(now, truths, areas)
    if not transition.any():
        patterns, transition = patterns[:, :, :1], transition[:3, :, :, :1]
    arrays = {"lags": lags, "patterns": patterns, "transition": transition, "local": local}
    arrays |= {"areas": areas, "damping": damping, "is_trusted": is_trusted}
    layer = series.LinearForecast(arrays, history, name="linear")
    return LinearFit(layer, errors, first, np.maximum(first, last), drift)


def _less(truths: list[np.ndarray], fits: list[np.ndarray]) -> list[np.ndarray]:
    return [truth - fit for truth, fit in zip(truths, fits, strict=True)]


def _squared_error(errors: np.ndarray, areas: np.ndarray) -> float:
    return float(np.nansum(np.square(errors) * areas, dtype=np.float64))


def _has_memorised(before: list[np.ndarray], after: list[np.ndarray], areas: np.ndarray) -> bool:
    """Tell whether some terms gain far more in training than on validation.

    What they leave of the training examples is then no fair sample for the network to learn from.
    """
    in_training, held_out = (
        1 - _squared_error(new, areas) / (_squared_error(old, areas) or 1)
        for old, new in zip(before, after, strict=True)
    )
    return in_training > 0.1 + 2 * held_out


def _variances(errors: np.ndarray) -> np.ndarray:
    """Return each pixel's mean square. That of all pixels counts as one more example."""
    sums, counts = np.nansum(np.square(errors), axis=0), np.sum(~np.isnan(errors), axis=0)
    return (sums + sums.sum() / max(1, counts.sum())) / (counts + 1) + 1e-12


def _pooled(
    predictors: list[np.ndarray], truths: list[np.ndarray], areas: np.ndarray
) -> np.ndarray:
    """Return one set of weights for all pixels. Each list has training and then validation."""
    width = predictors[0].shape[2]
    gram, sums = np.zeros((width, width)), np.zeros(width)
    for x, y in zip(predictors[0], truths[0], strict=True):
        weighted = x.T * np.where(np.isnan(y), 0, areas)
        gram, sums = gram + weighted @ x, sums + weighted @ np.nan_to_num(y)
    unit = (np.trace(gram) / width or 1) * np.eye(width)
    fits = [np.linalg.solve(gram + p * unit, sums).astype(np.float32) for p in _LAG_PENALTIES]
    return min(fits, key=lambda fit: _squared_error(truths[1] - predictors[1] @ fit, areas))


def _transition(
    amplitudes: list[np.ndarray], errors: list[np.ndarray], patterns: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Return the matrix from the amplitudes now to those of one channel's errors later."""
    # One channel's part of the patterns is not orthonormal by itself.
    variances, axes = np.linalg.eigh((patterns.T * areas).astype(float) @ patterns)
    is_kept = variances > 1e-3
    whitening = axes[:, is_kept] / np.sqrt(variances[is_kept])
    projection = ((patterns.T * areas).T @ whitening).astype(np.float32)
    pairs = []
    for x, y in zip(amplitudes, errors, strict=True):
        is_known = ~np.isnan(y).all(axis=1)
        pairs.append((x[is_known], np.nan_to_num(y[is_known]) @ projection))
    min_gain = _MIN_GAIN * _squared_error(errors[1], areas)
    return ridge_on_patterns(pairs[0], pairs[1], min_gain) @ whitening.T


def _by_pixel(terms: list[np.ndarray], errors: list[np.ndarray], areas: np.ndarray) -> np.ndarray:
    """Return each pixel's own weights `(terms, pixels)`, for terms `(terms, examples, pixels)`."""
    known = terms[0] * ~np.isnan(errors[0])
    by_pixel = np.ascontiguousarray(known.transpose(2, 0, 1))
    gram = (by_pixel @ by_pixel.transpose(0, 2, 1)).astype(float)
    sums = np.einsum("knp,np->pk", known, np.nan_to_num(errors[0]))
    # A pixel that hardly varied in training, as under sea ice, keeps the weights of all.
    unit = (gram[:, :1, :1] + 0.01 * gram[:, 0, 0].mean() + 1e-12) * np.eye(len(known))
    best = np.zeros(known.shape[::2], np.float32)
    least = (1 - _MIN_GAIN) * _squared_error(errors[1], areas)
    for penalty in _LOCAL_PENALTIES:
        fit = np.linalg.solve(gram + penalty * unit, sums[:, :, None])[:, :, 0].T.astype(np.float32)
        error = _squared_error(errors[1] - _weighted(terms[1], fit), areas)
        if error < least:
            best, least = fit, error
    return best


def _weighted(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("knp,kp->np", terms, weights)


def _drift(
    seconds: np.ndarray, anomalies: np.ndarray, errors: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Return as much of the training period's last anomalies as validation's `errors` bear out."""
    ages = (seconds.max() - seconds) / (np.ptp(seconds) or 1)
    best, least = np.zeros(len(areas)), (1 - _MIN_GAIN) * _squared_error(errors, areas)
    for half_life in _HALF_LIVES:
        weights = (0.5 ** (ages / half_life)).astype(np.float32)
        recent = weights @ np.nan_to_num(anomalies) / (weights @ ~np.isnan(anomalies) + 1e-3)
        size = _squared_error(recent + 0 * errors, areas)
        share = np.clip(np.nansum(errors * recent * areas, dtype=float) / (size or 1), 0, 1)
        if (error := _squared_error(errors - np.float32(share) * recent, areas)) < least:
            best, least = share * recent, error
    return best


def _damping(now: list[np.ndarray], truths: list[np.ndarray], areas: np.ndarray) -> np.ndarray:
    """Return each pixel's factor for the baseline of damped persistence."""
    (shared,) = _pooled([x[:, :, None] for x in now], truths, areas)
    errors = _less(truths, [shared * x for x in now])
    return np.clip(shared + _by_pixel([x[None] for x in now], errors, areas)[0], -1, 1)
