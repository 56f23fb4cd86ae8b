"""The leading patterns (EOFs) of anomalies, and a ridge regression on their amplitudes."""

from __future__ import annotations

import itertools

import numpy as np

from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._statistics import with_spin_pairs_alike

_PATTERNS = 64
_MAX_STORED_VALUES = 2**24
_COUNTS = (3, 5, 10, 20, 40)
_SEASONAL_COUNTS, _PENALTY_OF_SEASONS = (0, 3, 10), 4
_CHANGE_COUNTS = (0, 5, 20)
_PENALTIES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3)
_MIN_SCALE = 1e-3  # Of a channel's whole spread. Below this, anomalies are rounding errors.


def anomaly_scale(anomalies: np.ndarray, spec: DataSpec) -> np.ndarray:
    """Return the root mean square of each channel of anomalies `(times, pixels, channels)`."""
    std = np.array(spec.statistics.std)
    squares = np.nansum(np.square(anomalies / std.astype(np.float32)), axis=(0, 1), dtype=float)
    sizes = np.sqrt(squares / np.maximum(1, np.sum(~np.isnan(anomalies), axis=(0, 1))))
    sizes = std * np.maximum(sizes, _MIN_SCALE)
    return with_spin_pairs_alike(0 * sizes, sizes, spec.inputs.spins)[1].astype(np.float32)


def leading_patterns(anomalies: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return `(pixels, channels, patterns)` for anomalies `(times, pixels, channels)` without gaps.

    They are orthonormal under the areas, and come from a randomised singular value decomposition.
    """
    roots = np.sqrt(areas).astype(np.float32)[:, None]
    rows = (anomalies * roots).reshape(len(anomalies), -1)
    count = min(_PATTERNS, max(16, _MAX_STORED_VALUES // rows.shape[1]), *rows.shape)
    basis = np.random.default_rng(0).standard_normal((len(rows), count + 16), np.float32)
    for _ in range(4):
        basis = np.linalg.qr(rows @ (rows.T @ basis))[0]
    axes = np.linalg.svd(basis.T @ rows, full_matrices=False)[2][:count]
    return axes.T.reshape(*anomalies.shape[1:], count) / roots[:, :, None]


def amplitudes_of(anomalies: np.ndarray, patterns: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return each time's amplitude of each pattern."""
    return np.tensordot(anomalies, patterns * areas.astype(np.float32)[:, None, None], 2)


def ridge_on_patterns(
    training: tuple[np.ndarray, np.ndarray],
    validation: tuple[np.ndarray, np.ndarray],
    min_gain: float = 0.0,
) -> np.ndarray:
    """Return the weights `(features, targets)` whose count and penalty do best on validation.

    Each split is a pair of amplitudes and targets. The amplitudes are `(times, forms, patterns)`:
    as they are, or in all `pattern_forms`. The weights are 0 unless they lower the sum of squared
    errors by `min_gain`. The weaker a pattern is, the more it shrinks.
    """
    forms, ranks = np.indices(training[0].shape[1:]).reshape(2, -1)
    (x, y), (held_x, held_y) = (
        (a.reshape(-1, len(ranks)).astype(float), b) for a, b in (training, validation)
    )
    gram, sums = x.T @ x, x.T @ y
    best, least = np.zeros_like(sums), np.sum(np.square(held_y, dtype=float)) - min_gain
    if not gram[0, 0]:
        return best
    penalties = np.sqrt(gram[0, 0] * np.diag(gram)[ranks]) + 1e-6 * gram[0, 0]
    penalties *= np.where(np.isin(forms, (1, 2)), _PENALTY_OF_SEASONS, 1)
    further = itertools.product(_SEASONAL_COUNTS, _CHANGE_COUNTS) if forms.any() else [(0, 0)]
    for count, (seasonal, changes), penalty in itertools.product(_COUNTS, further, _PENALTIES):
        used = ranks < np.array([count, seasonal, seasonal, changes, changes])[forms]
        weights = np.zeros_like(sums)
        system = (gram + np.diag(penalty * penalties))[np.ix_(used, used)]
        weights[used] = np.linalg.solve(system, sums[used])
        if (error := np.sum(np.square(held_y - held_x @ weights))) < least:
            best, least = weights, error
    return best
