"""Scores of classes, for whole maps and for pixels, in the jobs and in the zoo."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from deepsphere_tf.tasks import Measure

_MAX_LOG_ODDS = 30.0
_BINS = 2**16  # As in `ds.metrics.AveragePrecision`.
_BOOTSTRAP_BINS = 2**9  # Each example keeps its own counts in so many.


def classification_scores(labels: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """Return the accuracy and the mean F1 of the classes that occur, from `(examples, classes)`."""
    f1 = np.mean(list(f1_by_class(labels, scores).values()))
    return {"accuracy": float(np.mean(scores.argmax(axis=1) == labels)), "f1": float(f1)}


def f1_by_class(labels: np.ndarray, scores: np.ndarray) -> dict[int, float]:
    """Return the F1 score of each class that occurs, given scores of `(examples, classes)`."""
    guesses, f1 = scores.argmax(axis=1), {}
    for n in np.unique(labels).tolist():
        f1[n] = float(2 * np.sum(guesses[labels == n] == n) / np.sum([labels == n, guesses == n]))
    return f1


class PixelScores:
    """Accumulates one method's confusion and precision over the pixels of many maps.

    Args:
        classes: The number of classes.
        counted: The classes that the mean scores are taken over.
    """

    def __init__(self, classes: int, counted: Sequence[int]) -> None:
        self._counted = list(counted)
        self._confusion = np.zeros((classes, classes))
        self._ranked = np.zeros((classes, _BINS, 2))
        self._by_example: list[np.ndarray] = []

    def add(self, labels: np.ndarray, probabilities: np.ndarray, weights: np.ndarray) -> None:
        """Take in one map: labels `(points,)` with -1 if unknown, and `(points, classes)`."""
        known, count = labels >= 0, len(self._confusion)
        labels, probabilities, weights = labels[known], probabilities[known], weights[known]
        np.add.at(self._confusion, (labels, probabilities.argmax(axis=1)), weights)
        # The bins are even in log-odds, with the highest scores first.
        place = (1 - special.logit(probabilities.clip(0, 1)) / _MAX_LOG_ODDS) * _BINS / 2
        bins = place.clip(0, _BINS - 1).astype(int)
        is_member = (labels[:, None] == np.arange(count)).astype(int)
        np.add.at(self._ranked, (np.arange(count), bins, is_member), weights[:, None])
        coarse = np.zeros((len(self._counted), _BOOTSTRAP_BINS, 2), np.float32)
        coarse_bins = bins[:, self._counted] // (_BINS // _BOOTSTRAP_BINS)
        cells = np.arange(len(coarse)), coarse_bins, is_member[:, self._counted]
        np.add.at(coarse, cells, weights[:, None])
        self._by_example.append(coarse.ravel())

    @property
    def accuracy(self) -> float:
        """The share of the area that is labelled rightly."""
        return float(self._confusion.trace() / self._confusion.sum())

    @property
    def recall(self) -> np.ndarray:
        """The share of each class's area that is found. It is NaN for a class that is absent."""
        return _ratio(self._confusion.diagonal(), self._confusion.sum(axis=1))

    @property
    def iou(self) -> np.ndarray:
        """Each class's intersection over union. It is NaN if neither map has the class."""
        table = self._confusion
        return _ratio(table.diagonal(), table.sum(axis=0) + table.sum(axis=1) - table.diagonal())

    @property
    def average_precision(self) -> np.ndarray:
        """Each class's average precision. It is NaN for a class that is absent."""
        return _average_precision(self._ranked)

    def mean(self, by_class: np.ndarray) -> float:
        """Average a score over the counted classes that have one. If none has, it is NaN."""
        return float(_mean_of_known(by_class[self._counted]))

    @staticmethod
    def measure(name: str, methods: Mapping[str, PixelScores]) -> Measure:
        """Return the mean average precision of several methods, for their comparison."""

        def figure(sums: np.ndarray) -> np.ndarray:
            ranked = sums.reshape(*sums.shape[:-1], -1, _BOOTSTRAP_BINS, 2)
            return _mean_of_known(_average_precision(ranked))

        terms = {method: np.array(scores.terms()) for method, scores in methods.items()}
        return Measure(name, terms, figure, higher_is_better=True)

    def terms(self) -> list[np.ndarray]:
        """Return each example's area in each bin of each counted class, outside and inside it."""
        return self._by_example


def _average_precision(ranked: np.ndarray) -> np.ndarray:
    """Compute it from `(..., bins, 2)`: the weight outside and inside a class, in falling score."""
    hits, retrieved = ranked[..., 1], ranked.sum(axis=-1).cumsum(axis=-1)
    precision = np.nan_to_num(_ratio(hits.cumsum(axis=-1), retrieved))
    return _ratio(np.sum(hits * precision, axis=-1), hits.sum(axis=-1))


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    return _ratio(np.nansum(values, axis=-1), np.isfinite(values).sum(axis=-1))


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)
