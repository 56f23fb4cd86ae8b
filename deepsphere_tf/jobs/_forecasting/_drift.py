"""Fitting `Drift`: how far validation shows that the mean has left the training period's."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.optimize import nnls

from deepsphere_tf.jobs._forecasting._linear import MIN_GAIN, Sample
from deepsphere_tf.layers import series

# The weight of an anomaly halves with each such share of the training period that follows it.
_HALF_LIFE = 0.1
_BATCH = 16


def fit_drift(
    linear: series.LinearForecast, training: Sample, validation: Sample, areas: np.ndarray
) -> series.Drift:
    """Fit weights that are not negative to the linear forecast's errors on validation."""
    new_maps, channels, count, pixels = validation.later.shape
    ages = (training.seconds.max() - training.seconds) / (np.ptp(training.seconds) or 1)
    recency = (0.5 ** (ages / _HALF_LIFE)).astype(np.float32)
    is_known = ~np.isnan(training.later[0])
    recent = recency @ np.nan_to_num(training.later[0]) / (recency @ is_known + 1e-3)
    observed = areas * is_known.mean(axis=1)
    arrays = {
        "recent": recent.T,
        "areas": (observed / np.maximum(observed.sum(axis=1, keepdims=True), 1e-30)).T,
        "weights": np.zeros((4, new_maps, channels)),
    }
    drift = series.Drift(arrays, linear.history, name="drift")

    # These are the sums of the products of the terms and the error, which comes last.
    grams = np.zeros((new_maps, channels, 5, 5))
    for start in range(0, count, _BATCH):
        batch = slice(start, start + _BATCH)
        predictors = validation.predictors[batch]
        forecast = linear.in_seasons(predictors, validation.seasons[batch])[0].numpy()
        terms = drift.terms(predictors).numpy()
        for m, c in itertools.product(range(new_maps), range(channels)):
            errors = validation.later[m, c, batch] - forecast[:, :, m, c]
            columns = np.dstack([terms[:, :, c], errors]) * np.sqrt(areas)[:, None]
            rows = columns[~np.isnan(errors)]
            grams[m, c] += rows.T @ rows

    # A lasting anomaly must not grow from lead to lead, even if validation has a trend.
    lasting = np.zeros((1, pixels, validation.predictors.shape[2]), np.float32)
    lasting[0, :, : linear.history * channels] = np.tile(observed.T > 0, linear.history)
    forecast = linear.in_seasons(lasting, np.zeros_like(validation.seasons[:1]))[0].numpy()
    faded = np.clip(1 - np.einsum("pmc,pc->mc", forecast[0], arrays["areas"]), 0, 1)
    weights = np.zeros((4, new_maps, channels))
    for m, c in itertools.product(range(new_maps), range(channels)):
        weights[:, m, c] = _best_weights(grams[m, c], faded[m, c])
    drift.array("weights").assign(weights)
    return drift


def _best_weights(gram: np.ndarray, limit: float) -> np.ndarray:
    """Return the terms' weights, or zeros if they gain too little.

    Those of the terms that follow the inputs, which are all but the first, sum to at most `limit`.
    """
    if not gram[:-1, :-1].any() or not gram[-1, -1]:
        return np.zeros(len(gram) - 1)
    variances, axes = np.linalg.eigh(gram / gram[-1, -1])
    root = (axes * np.sqrt(variances.clip(1e-9))).T
    weights = nnls(root[:, :-1], root[:, -1])[0]
    if weights[1:].sum() > limit:
        # A heavy further equation holds the sum at the limit.
        heavy = 1e3 * abs(root).max() * np.r_[0, np.ones(len(weights) - 1), limit]
        weights = nnls(np.vstack([root[:, :-1], heavy[:-1]]), np.r_[root[:, -1], heavy[-1]])[0]
    weights[0] = min(weights[0], 1)
    remaining = np.sum(np.square(root[:, -1] - root[:, :-1] @ weights))
    return weights if remaining < 1 - MIN_GAIN else 0 * weights
