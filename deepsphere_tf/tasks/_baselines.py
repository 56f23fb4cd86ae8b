"""The simple classifier that stands beside the networks, and the scores of both."""

from collections.abc import Callable

import numpy as np


def centre_and_spread(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column. A constant one has the spread 1."""
    return features.mean(axis=0), np.where(np.ptp(features, axis=0), features.std(axis=0), 1)


def linear_discriminant(
    features: np.ndarray, labels: np.ndarray, count: int = 0
) -> Callable[[np.ndarray], np.ndarray]:
    """Fit Fisher's discriminant with equal priors. The result maps features to class scores."""
    centre, spread = centre_and_spread(features)
    scaled = (features - centre) / spread
    classes = np.arange(max(count, labels.max() + 1))
    members = labels[:, None] == classes
    means = members.T @ scaled / np.maximum(members.sum(axis=0), 1)[:, None]
    within = scaled - means[labels]
    directions = np.linalg.solve(
        within.T @ within / len(within) + 1e-4 * np.eye(len(centre)), means.T
    )
    offsets = np.where(members.any(axis=0), -np.sum(means.T * directions, axis=0) / 2, -np.inf)
    return lambda new: (new - centre) / spread @ directions + offsets


def classification_scores(labels: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """Accuracy, and F1 averaged over the classes that occur."""
    guesses = scores.argmax(axis=1)
    f1 = [
        2 * np.sum((labels == n) & (guesses == n)) / (np.sum(labels == n) + np.sum(guesses == n))
        for n in np.unique(labels)
    ]
    return {"accuracy": float(np.mean(guesses == labels)), "f1": float(np.mean(f1))}
