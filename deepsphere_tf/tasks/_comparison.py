"""Comparing a model with the best of its baselines, on the same examples."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from deepsphere_tf.tasks._bootstrap import half_width
from deepsphere_tf.tasks._identity import Identity

MODEL = "model"

Scores = dict[str, dict[str, float]]
"""Figures by their names, for each method: the `model` and its baselines."""


def is_baseline(method: str) -> bool:
    """Tell a baseline from the model and its variants, such as `model_on_pressure`."""
    return method.partition("_")[0] != MODEL


def mean_of_sums(sums: np.ndarray) -> np.ndarray:
    """Return a weighted mean from its two sums, the values and the weights, on the last axis."""
    return sums[..., 0] / sums[..., 1]


def root_mean_of_sums(sums: np.ndarray) -> np.ndarray:
    """Return the root of `mean_of_sums`, which is the RMSE if the values are squared errors."""
    return np.sqrt(mean_of_sums(sums))


@dataclasses.dataclass(frozen=True)
class Measure:
    """A figure by which a model is judged against its baselines, with each example's share in it.

    Args:
        name: The figure's name in the scores.
        terms: For each method, what each example adds to the sums that the figure needs. The shape
            is `(examples, terms)`, with the examples in the order of `Task.batches`. Methods whose
            names begin with `model_` are variants of the model, and no baselines.
        figure: Computes the figure from sums of shape `(..., terms)`. By default there are two
            terms, a weighted value and its weight, and the figure is their ratio.
        higher_is_better: True for an accuracy, and False for an error.
        unit: The figure's unit, for the report.

    Examples:
        >>> truth = np.array([1.0, 2.0, 4.0])
        >>> measure = ds.tasks.Measure.rmse("mass_rmse", truth, {"model": truth + 0.5, "mean": 2})
        >>> {method: round(value, 2) for method, value in measure.values().items()}
        {'model': 0.5, 'mean': 1.29}
    """

    name: str
    terms: Mapping[str, np.ndarray]
    figure: Callable[[np.ndarray], np.ndarray] = mean_of_sums
    higher_is_better: bool = False
    unit: str = ""

    @classmethod
    def rmse(
        cls, name: str, truth: np.ndarray, predictions: Mapping[str, np.ndarray], unit: str = ""
    ) -> Measure:
        """Measure the root mean squared error, where `truth`, `(examples, ...)`, is not NaN.

        Where a baseline has a gap, no method is scored, so that all are scored on the same values.
        """
        truth = np.asarray(truth, np.float64)
        for method, values in predictions.items():
            if np.broadcast_shapes(np.shape(values), truth.shape) != truth.shape:
                raise ValueError(
                    f"The predictions of {method} for {name} have the shape {np.shape(values)}, "
                    f"but the truth has {truth.shape}. Give both the same shape."
                )
        errors = {method: np.square(values - truth) for method, values in predictions.items()}
        is_scored = ~np.isnan(truth)
        for method in filter(is_baseline, errors):
            if not (is_gap := np.isnan(errors[method])).all():
                is_scored &= ~is_gap
        terms = {method: summed(squares, is_scored) for method, squares in errors.items()}
        return cls(name, terms, root_mean_of_sums, unit=unit)

    @classmethod
    def accuracy(cls, labels: np.ndarray, scores: Mapping[str, np.ndarray]) -> Measure:
        """Measure the share of right classes, given each method's scores `(examples, classes)`."""
        hits = {method: values.argmax(axis=1) == labels for method, values in scores.items()}
        terms = {method: summed(right, labels >= 0) for method, right in hits.items()}
        return cls("accuracy", terms, higher_is_better=True)

    def values(self) -> dict[str, float]:
        """Return each method's figure over all examples."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                method: float(self.figure(terms.sum(axis=0, dtype=np.float64)))
                for method, terms in self.terms.items()
            }


def summed(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each example's weighted sum of values and its sum of weights, as `(examples, 2)`."""
    weighted = np.where(weights > 0, values, 0) * weights
    pairs = np.stack(np.broadcast_arrays(weighted, weights), axis=-1)
    return pairs.reshape(len(weighted), -1, 2).sum(axis=1, dtype=np.float64)


class Evaluation(dict[str, dict[str, float]]):
    """Scores by method, with what the report needs to say whether the model beats its baselines.

    `Task.evaluate` may return one in place of a plain dictionary.

    Args:
        scores: Further figures by method, if there are any beside the measures.
        measures: The figures that decide. Their values are added to the scores, unless given there.
        place: Where maps were compared, such as "on the files' own grid".

    Examples:
        >>> labels = np.array([0, 1, 1, 1])
        >>> guesses = {"model": np.eye(2)[labels], "commonest": np.eye(2)[[1, 1, 1, 1]]}
        >>> ds.tasks.Evaluation(measures=[ds.tasks.Measure.accuracy(labels, guesses)])
        {'model': {'accuracy': 1.0}, 'commonest': {'accuracy': 0.75}}
    """

    def __init__(
        self, scores: Scores | None = None, measures: Sequence[Measure] = (), place: str = ""
    ) -> None:
        super().__init__({method: dict(figures) for method, figures in (scores or {}).items()})
        self.measures, self.place = list(measures), place
        for measure in measures:
            for method, value in measure.values().items():
                self.setdefault(method, {}).setdefault(measure.name, value)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The model's figure minus that of its best baseline, with a 95% confidence interval."""

    figure: str
    unit: str
    baseline: str
    difference: float
    low: float
    """The interval's lower end. It is NaN if the examples are too few for an interval."""
    high: float
    higher_is_better: bool
    resampling: str
    """What the bootstrap drew, such as "in blocks of 5 steps"."""

    @property
    def verdict(self) -> str:
        """One of better, worse and not distinguishable."""
        if not (self.low > 0 or self.high < 0):
            return "not distinguishable"
        return "better" if (self.difference > 0) == self.higher_is_better else "worse"


def compare(evaluation: Evaluation, examples: Sequence[Identity]) -> list[Comparison]:
    """Compare the model with its best baseline by each measure that has one."""
    units, resampling = _resampling_units(examples)
    memory = 1 if resampling else _memory_in_steps(examples)
    results = []
    for measure in evaluation.measures:
        values = {method: evaluation[method][measure.name] for method in measure.terms}
        baselines = [m for m in values if is_baseline(m) and math.isfinite(values[m])]
        if not baselines or not math.isfinite(values[MODEL]):
            continue
        if len(measure.terms[MODEL]) != len(examples):
            raise ValueError(
                f"The measure {measure.name} has {len(measure.terms[MODEL])} rows of terms, but "
                f"the split has {len(examples)} examples. Give one row for each example."
            )
        best = (max if measure.higher_is_better else min)(baselines, key=values.__getitem__)
        pair = measure.terms[MODEL], measure.terms[best]
        width, length = half_width(*pair, measure.figure, units, not resampling, memory)
        difference = values[MODEL] - values[best]
        results.append(
            Comparison(
                measure.name,
                measure.unit,
                best,
                difference,
                difference - width,
                difference + width,
                measure.higher_is_better,
                resampling or f"in blocks of {length} step{'s' * (length > 1)}",
            )
        )
    return results


def _memory_in_steps(examples: Sequence[Identity]) -> float:
    step = np.median(np.diff(np.unique([example.time for example in examples])))
    return max(1, float(max(example.memory for example in examples) / step))


def _resampling_units(examples: Sequence[Identity]) -> tuple[np.ndarray, str]:
    """Number the examples by what they are drawn with, and name that. A series has no name."""
    clusters = [example.cluster or example.group for example in examples]
    times = np.array([example.time for example in examples])
    is_clustered = len({*filter(None, clusters)}) < len([*filter(None, clusters)])
    if is_clustered and len({*clusters}) > 1:
        keys = [cluster or f"\0{n}" for n, cluster in enumerate(clusters)]
        return np.unique(keys, return_inverse=True)[1], "by group"
    if np.isfinite(times).all() and len(np.unique(times)) > 1:
        return np.unique(times, return_inverse=True)[1], ""
    if is_clustered:  # One group alone does not show how much groups differ.
        return np.zeros(len(examples), int), "by group"
    return np.arange(len(examples)), "by example"
