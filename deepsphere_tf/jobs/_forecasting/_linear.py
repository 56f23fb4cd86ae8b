"""Fitting the linear forecast of anomalies. Validation chooses each penalty, and drops any term."""

from __future__ import annotations

import dataclasses

import numpy as np

from deepsphere_tf.jobs._anomalies._patterns import (
    amplitudes_of,
    leading_patterns,
    ridge_on_patterns,
)
from deepsphere_tf.layers import series

_LAG_PENALTIES = (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)
_LOCAL_PENALTIES = (0.003, 0.03, 0.1, 0.3, 1, 3)
MIN_GAIN = 0.005  # The share of the squared error on validation that a further term must remove.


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


def fit_linear(
    training: Sample, validation: Sample, areas: np.ndarray, history: int, forcings: list[int]
) -> LinearFit:
    """Fit the terms of `LinearForecast` one after another, each to what the earlier ones leave."""
    samples, areas = (training, validation), (areas / areas.mean()).astype(np.float32)
    new_maps, channels, _, pixels = training.later.shape
    patterns = leading_patterns(training.predictors[:, :, :channels], areas)
    amplitudes = [_forms(sample, patterns, areas, history) for sample in samples]
    count, has_seasons = patterns.shape[2], training.seasons.any()
    waves = [[*sample.seasons.T[:, :, None]] if has_seasons else [] for sample in samples]
    lags = np.zeros((training.predictors.shape[2], new_maps, channels), np.float32)
    forms = amplitudes[0].shape[1]
    transition = np.zeros((forms * count, new_maps, channels, count), np.float32)
    local_count = len(series.local_terms(0, 0, 0, waves[0]))
    local = np.zeros((local_count, pixels, new_maps, channels), np.float32)
    # The mean squared errors in training: of the linear forecast, and of the latest anomaly.
    variances = np.zeros((2, pixels, new_maps, channels))
    damping, last = np.ones((2, pixels, channels))
    has_memorised = False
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
            left = _less(truths, fits)
            has_memorised |= _has_memorised(after_lags, left, areas)
            variances[:, :, m, c] = _variances(left[0]), _variances(truths[0] - now[0])
            if m == 0:
                last[:, c], damping[:, c] = _variances(truths[0]), _damping(now, truths, areas)
    # The network sees all channels, so one that is memorised spoils the others.
    is_trusted = np.isin(np.arange(channels), forcings) | (not has_memorised)
    of_start = variances[int(has_memorised)]
    errors, first = np.sqrt(np.average(of_start, 0, areas)), of_start[:, 0]
    first[:, forcings] = 1
    if not transition.any():
        patterns, transition = patterns[:, :, :1], transition[:forms, :, :, :1]
    arrays = {"lags": lags, "patterns": patterns, "transition": transition, "local": local}
    arrays |= {"areas": areas, "damping": damping, "is_trusted": is_trusted}
    layer = series.LinearForecast(arrays, history, name="linear")
    return LinearFit(layer, errors, first, np.maximum(first, last))


def _forms(sample: Sample, patterns: np.ndarray, areas: np.ndarray, history: int) -> np.ndarray:
    """Return the `pattern_forms` of a sample, `(examples, forms, patterns)`."""
    past = np.split(sample.predictors[:, :, : history * patterns.shape[1]], history, axis=2)
    amplitudes = np.stack([amplitudes_of(maps, patterns, areas) for maps in past])
    return np.stack(series.pattern_forms(amplitudes, sample.seasons), axis=1)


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
    min_gain = MIN_GAIN * _squared_error(errors[1], areas)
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
    least = (1 - MIN_GAIN) * _squared_error(errors[1], areas)
    for penalty in _LOCAL_PENALTIES:
        fit = np.linalg.solve(gram + penalty * unit, sums[:, :, None])[:, :, 0].T.astype(np.float32)
        error = _squared_error(errors[1] - _weighted(terms[1], fit), areas)
        if error < least:
            best, least = fit, error
    return best


def _weighted(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("knp,kp->np", terms, weights)


def _damping(now: list[np.ndarray], truths: list[np.ndarray], areas: np.ndarray) -> np.ndarray:
    """Return each pixel's factor for the baseline of damped persistence."""
    (shared,) = _pooled([x[:, :, None] for x in now], truths, areas)
    errors = _less(truths, [shared * x for x in now])
    return np.clip(shared + _by_pixel([x[None] for x in now], errors, areas)[0], -1, 1)
