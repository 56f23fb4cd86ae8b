"""Linear regression and classification of features, `(examples, features)`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

Predictor = Callable[[np.ndarray], np.ndarray]

_PENALTY = 0.1


def ridge(
    features: np.ndarray,
    targets: np.ndarray,
    penalties: Sequence[float] = (_PENALTY,),
    validation: tuple[np.ndarray, np.ndarray] | None = None,
    standardise: bool = True,
) -> Predictor:
    """Fit a ridge regression with an intercept, and return the function that predicts with it.

    Args:
        features: `(examples, features)`.
        targets: `(examples, columns)`, with NaN where unknown.
        penalties: The weights of the squared coefficients to try.
        validation: Features and targets, on which the best of several penalties is chosen.
        standardise: Whether to scale each feature to a variance of 1 first.
    """
    scale = _centre_and_spread(features)[1] if standardise else 1
    x, known = features.astype(np.float64) / scale, ~np.isnan(targets)
    weights = np.zeros((len(penalties), x.shape[1], targets.shape[1]))
    intercepts = np.zeros((len(penalties), targets.shape[1]))
    # Columns without gaps are fitted together.
    for columns in [slice(None)] if known.all() else [[n] for n in range(targets.shape[1])]:
        rows = known[:, columns].all(axis=1)
        x_mean, y_mean = x[rows].mean(axis=0), targets[rows][:, columns].mean(axis=0, dtype=float)
        solve = _ridge_solver(x[rows] - x_mean, targets[rows][:, columns] - y_mean)
        for n, penalty in enumerate(penalties):
            weights[n][:, columns] = solve(penalty)
            intercepts[n][columns] = y_mean - x_mean @ weights[n][:, columns]
    best = 0
    if validation is not None:
        errors = validation[0] / scale @ weights + intercepts[:, None] - validation[1]
        best = int(np.nanmean(errors**2, axis=(1, 2)).argmin())
    return lambda new: new / scale @ weights[best] + intercepts[best]


def leave_one_out_errors(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the leave-one-out squared error of `ridge`, over each column's variance."""
    centre, spread = _centre_and_spread(features)
    x, centred = (features - centre) / spread, np.nan_to_num(targets - np.nanmean(targets, axis=0))
    solver = np.linalg.solve(x.T @ x + _PENALTY * np.eye(x.shape[1]), x.T)
    leverage = np.sum(x * solver.T, axis=1) + 1 / len(x)
    errors = (centred - x @ (solver @ centred)) / (1 - leverage)[:, None]
    return np.mean(errors**2, axis=0) / (centred.var(axis=0) + 1e-300)


def linear_discriminant(features: np.ndarray, labels: np.ndarray, classes: int = 0) -> Predictor:
    """Fit Fisher's discriminant with equal priors. The result maps features to class scores."""
    centre, spread = _centre_and_spread(features)
    scaled = (features - centre) / spread
    members = labels[:, None] == np.arange(max(classes, labels.max() + 1))
    means = members.T @ scaled / np.maximum(members.sum(axis=0), 1)[:, None]
    within = scaled - means[labels]
    covariance = within.T @ within / len(within) + 1e-4 * np.eye(len(centre))
    directions = np.linalg.solve(covariance, means.T)
    offsets = np.where(members.any(axis=0), -np.sum(means.T * directions, axis=0) / 2, -np.inf)
    return lambda new: (new - centre) / spread @ directions + offsets


def _ridge_solver(x: np.ndarray, y: np.ndarray) -> Callable[[float], np.ndarray]:
    """Return the coefficients as a function of the penalty, through the smaller Gram matrix."""
    is_wide = x.shape[1] > x.shape[0]
    variances, axes = np.linalg.eigh(x @ x.T if is_wide else x.T @ x)
    along_axes = axes.T @ (y if is_wide else x.T @ y)
    axes = x.T @ axes if is_wide else axes
    floor = 1e-12 * variances.max(initial=0) + 1e-300
    return lambda penalty: axes @ (along_axes / np.maximum(variances + penalty, floor)[:, None])


def _centre_and_spread(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and standard deviation, which is 1 for a constant column."""
    return features.mean(axis=0), np.where(np.ptp(features, axis=0), features.std(axis=0), 1)
