"""Compressing many features to the few linear combinations that tell most about some targets.

The features' mean is fitted as a polynomial of the targets, and the summaries are its directions,
weighed by the inverse covariance, as in MOPED (Heavens et al. 2000). A few hundred simulations can
fix these, where a regression on hundreds of features would learn their noise.
"""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from deepsphere_tf.jobs._baselines import ridge

_MAX_FEATURES = 600
_MIN_SPREAD = 1e-4  # Features have sizes of about 1. Smaller changes are rounding errors.
_EXAMPLES_PER_TERM = 10
_SHRINKAGES = (0.001, 0.01, 0.1, 0.3, 0.6, 0.9)
_THRESHOLDS = (0, 2)
_SPARE_SUMMARIES = (0, 1, 3)


@dataclasses.dataclass(frozen=True)
class Labelled:
    """Features `(rows, features)` and their targets `(rows, columns)`, with NaN where unknown."""

    features: np.ndarray
    targets: np.ndarray
    skies: int
    """How many of the rows are independent. The others repeat them with other noise."""


def compression(training: Labelled, validation: Labelled) -> np.ndarray:
    """Return the matrix that maps centred features to summaries, which it leaves white.

    Validation chooses how many there are. Columns of zeros fill the matrix to a fixed width.
    """
    x = training.features - training.features.mean(axis=0)
    targets = training.targets - np.nanmean(training.targets, axis=0)
    targets = np.nan_to_num(targets / (np.nanstd(targets, axis=0) + 1e-300))
    basis = _orthonormal(_polynomials(targets, 2, training.skies))
    slopes = basis.T @ x / len(x)
    spreads = np.hypot((x - basis @ slopes).std(axis=0), 0.01 * x.std(axis=0) + _MIN_SPREAD)
    used = np.argsort(-np.sum(np.square(slopes / spreads), axis=0))[:_MAX_FEATURES]
    residuals, slopes = ((each / spreads)[:, used] for each in (x - basis @ slopes, slopes))
    variances, axes = np.linalg.eigh(residuals.T @ residuals / len(x))

    best, least = np.zeros((x.shape[1], 1)), math.inf
    for threshold, shrinkage in itertools.product(_THRESHOLDS, _SHRINKAGES):
        # The covariance is shrunk towards its diagonal, and slopes that chance explains towards 0.
        whitening = axes / np.sqrt((1 - shrinkage) * variances + shrinkage)
        directions = np.linalg.svd(slopes @ whitening, full_matrices=False)[0].T @ slopes
        directions *= np.maximum(0, 1 - threshold / (training.skies * directions**2 + 1e-30))
        weights = np.zeros((x.shape[1], len(directions)))
        weights[used] = whitening @ (directions @ whitening).T / spreads[used, None]
        for count in sorted({min(targets.shape[1] + n, len(directions)) for n in _SPARE_SUMMARIES}):
            matrix = _whitened(weights[:, :count], x)
            error = _log_error(matrix, training, validation) + count / validation.skies
            if error < least:
                best, least = matrix, error
    return np.pad(best, [(0, 0), (0, targets.shape[1] + _SPARE_SUMMARIES[-1] - best.shape[1])])


def _log_error(matrix: np.ndarray, training: Labelled, validation: Labelled) -> float:
    """Return the log determinant of the errors that a polynomial of the summaries leaves."""
    centre, scale = training.features.mean(axis=0), np.nanstd(training.targets, axis=0) + 1e-300
    known, held_out = (
        _polynomials(((each.features - centre) @ matrix).clip(-4, 4), 3, training.skies)
        for each in (training, validation)
    )
    errors = np.nan_to_num((ridge(known, training.targets)(held_out) - validation.targets) / scale)
    return np.linalg.slogdet(errors.T @ errors / len(errors) + 1e-6 * np.eye(len(scale)))[1]


def _polynomials(values: np.ndarray, degree: int, examples: int) -> np.ndarray:
    """Return the products of the columns, up to the highest degree that the examples support."""
    count = values.shape[1]
    while degree > 1 and math.comb(count + degree, degree) * _EXAMPLES_PER_TERM > examples:
        degree -= 1
    terms = (itertools.combinations_with_replacement(range(count), n + 1) for n in range(degree))
    return np.column_stack([values[:, term].prod(axis=1) for term in itertools.chain(*terms)])


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    return centred @ _whitened(np.eye(columns.shape[1]), centred)


def _whitened(matrix: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """Recombine a matrix's columns so that its outputs are white. Redundant ones are dropped."""
    outputs = centred @ matrix
    matrix, outputs = (each / (outputs.std(axis=0) + 1e-30) for each in (matrix, outputs))
    variances, axes = np.linalg.eigh(outputs.T @ outputs / len(outputs))
    is_kept = variances >= min(1e-8, variances[-1])
    return matrix @ (axes[:, is_kept] / np.sqrt(np.maximum(variances[is_kept], 1e-8)))
