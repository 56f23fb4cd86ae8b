"""A linear classifier of each pixel, from its own values and those of its surroundings."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from deepsphere_tf.graphs import Graph
from deepsphere_tf.jobs._baselines._linear import linear_discriminant
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks import observed_mean

_SMOOTHING_STEPS = (1, 3, 12)


def pixel_discriminant(
    maps: np.ndarray, labels: np.ndarray, sampling: Sampling, priors: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a linear discriminant to `surroundings`, and return a function that gives probabilities.

    Args:
        maps: Standardised inputs, `(maps, pixels, channels)`.
        labels: The class of each pixel, `(maps, pixels)`, or -1 where it is unknown.
        sampling: The pixels.
        priors: The weight of each class.
    """

    def features(batch: np.ndarray) -> np.ndarray:
        return np.array([surroundings(one, sampling) for one in batch])

    rule = linear_discriminant(features(maps)[labels >= 0], labels[labels >= 0], len(priors))
    log_priors = np.log(np.maximum(priors, 1e-30))
    return lambda new: special.softmax(rule(features(new)) + log_priors, axis=2)


def surroundings(values: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return a map `(pixels, channels)` and three ever smoother copies of it, side by side."""
    neighbourhoods, parts, smooth = _neighbourhoods(sampling), [values], values
    for step in range(1, _SMOOTHING_STEPS[-1] + 1):
        counts = neighbourhoods @ ~np.isnan(smooth)
        smooth = neighbourhoods @ np.nan_to_num(smooth) / np.where(counts, counts, np.nan)
        if step in _SMOOTHING_STEPS:
            parts.append(smooth)
    features = np.concatenate(parts, axis=1)
    return np.where(np.isnan(features), np.nan_to_num(observed_mean(features)), features)


@functools.lru_cache(maxsize=1)
def _neighbourhoods(sampling: Sampling) -> sparse.csr_array:
    return sparse.csr_array(Graph(sampling).laplacian != 0).astype(np.float64)
