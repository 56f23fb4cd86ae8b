"""Scoring estimates of numbers, and checking their posteriors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from deepsphere_tf import layers
from deepsphere_tf._support import say
from deepsphere_tf.jobs._inference import _pictures
from deepsphere_tf.tasks import Evaluation, Measure

_DRAWS = 1000
_EXAMPLES_PER_NUMBER = 5  # With fewer, the determinant of the errors' covariance is mostly chance.


def score_numbers(
    truth: np.ndarray, outputs: Mapping[str, np.ndarray], names: list[str], split: str
) -> tuple[Evaluation, Figure]:
    """Score each method's outputs for all examples of a split.

    They are estimates `(examples, numbers)`, or those of `Estimates` or of `Posterior`.
    """
    posteriors = {method: x for method, x in outputs.items() if x.ndim == 4}
    marginals = {method: x for method, x in outputs.items() if x.ndim == 3}
    marginals |= {m: layers.PosteriorMoments(True)(x).numpy() for m, x in posteriors.items()}
    estimates = {**outputs, **{method: x[..., 0] for method, x in marginals.items()}}
    measures = [
        Measure.rmse(f"{name}_rmse", truth[:, n], {m: x[:, n] for m, x in estimates.items()})
        for n, name in enumerate(names)
    ]
    is_whole = ~np.isnan(truth).any(axis=1)
    if len(names) > 1 and is_whole.sum() >= _EXAMPLES_PER_NUMBER * len(names):
        measures.append(_figure_of_merit(truth, estimates))
    scores, known = Evaluation(measures=measures), np.sum(~np.isnan(truth), axis=0)
    for method, x in marginals.items():
        within = np.sum(abs(x[..., 0] - truth) <= x[..., 1], axis=0) / np.where(
            known, known, np.nan
        )
        scores[method] |= zip([f"{name}_within_std" for name in names], within, strict=True)
    levels = {method: credible_levels(x, truth) for method, x in posteriors.items()}
    for method, x in posteriors.items():
        for percent in 68, 95:
            scores[method][f"coverage_{percent}"] = float(np.mean(levels[method] <= percent / 100))
        scores[method]["log_density"] = layers.Posterior.log_density(x, truth).mean()
    if "model" in levels:
        _warn_of_overconfidence(scores["model"]["coverage_68"], len(np.unique(truth, axis=0)))
    value, std = np.moveaxis(marginals["model"], 2, 0)
    return scores, _pictures.estimates(truth, value, std, names, split, levels)


def credible_levels(posteriors: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the probability of the smallest region of each posterior that holds its truth."""
    at_truth, is_known = layers.Posterior.log_density(posteriors, truth), ~np.isnan(truth)
    # Adding 0 * truth passes on its NaN, so that an unknown number is integrated out.
    if posteriors.shape[1] == 1:
        peak = layers.Posterior.log_density(posteriors, posteriors[:, 0, :, 1] + 0 * truth)
        return special.gammainc(is_known.sum(axis=1) / 2, np.maximum(peak - at_truth, 0))
    levels = []
    for n, posterior in enumerate(posteriors[:, None]):
        draws = layers.Posterior.sample(posterior, _DRAWS, seed=n)[0] + 0 * truth[n]
        levels.append(np.mean(layers.Posterior.log_density(posterior, draws) > at_truth[n]))
    return np.array(levels)


def _warn_of_overconfidence(coverage: float, count: int) -> None:
    if coverage < min(0.63, 0.68 - 2 * np.sqrt(0.68 * 0.32 / count)):
        say(
            f"Warning: only {coverage:.0%} of the truths lie in the model's 68% regions, so those "
            "are too small. More training and validation examples would mend that."
        )


def _figure_of_merit(truth: np.ndarray, estimates: Mapping[str, np.ndarray]) -> Measure:
    """Measure 1 / sqrt(det C) of the actual errors, which no overconfidence can raise."""
    is_whole, count = ~np.isnan(truth).any(axis=1, keepdims=True), truth.shape[1]
    terms = {}
    for method, values in estimates.items():
        errors = np.where(is_whole, values - truth, 0)
        products = (errors[:, :, None] * errors[:, None]).reshape(len(errors), -1)
        terms[method] = np.hstack([products, is_whole])

    def figure(sums: np.ndarray) -> np.ndarray:
        covariances = (sums[..., :-1] / sums[..., -1:]).reshape(*sums.shape[:-1], count, count)
        return np.exp(-np.linalg.slogdet(covariances)[1] / 2)

    return Measure("figure_of_merit", terms, figure, higher_is_better=True)
