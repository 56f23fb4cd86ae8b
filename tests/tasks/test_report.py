"""The report's interval covers the true difference, and its sentence follows from it."""

import math

import numpy as np
import pytest
from scipy import signal, stats

from deepsphere_tf.tasks import Evaluation, Identity, Measure, Report


def report_of(errors, examples=None, higher_is_better=False):
    terms = {name: np.c_[values, np.ones(len(values))] for name, values in errors.items()}
    evaluation = Evaluation(measures=[Measure("error", terms, higher_is_better=higher_is_better)])
    return Report.of(evaluation, "test", examples or [Identity()] * len(errors["model"]))


def independent(rng):
    return rng.normal(size=40), None


def series(rng):
    """Its steps come in any order, as a prepared data set has them."""
    values, order = signal.lfilter([1], [1, -0.8], rng.normal(size=250))[50:], rng.permutation(200)
    return values[order], [Identity(time=3600.0 * step) for step in order]


def groups(rng):
    skies = np.arange(96) % 8
    values = rng.normal(size=8)[skies] + 0.3 * rng.normal(size=96)
    return values, [Identity(group=f"sky{n}") for n in skies]


@pytest.mark.parametrize("draw", [independent, series, groups])
def test_equal_methods_are_told_apart_once_in_twenty(draw):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(200):
        differences, examples = draw(rng)
        shared = 100 * rng.random(len(differences))  # What makes an example hard for both.
        report = report_of({"model": shared + differences, "linear": shared}, examples)
        verdicts.append(report.comparisons[0].verdict != "not distinguishable")
    assert 0.01 <= np.mean(verdicts) <= 0.1


def test_the_interval_of_a_mean_is_that_of_the_paired_t_test():
    model, linear = np.random.default_rng(1).normal([[1.0], [1.6]], size=(2, 60))
    report = report_of({"model": model, "mean": linear + 5, "linear": linear})
    expected = stats.ttest_rel(model, linear).confidence_interval()
    ends = [report["model"][f"error_difference_{end}"] for end in ("low", "high")]
    assert ends == pytest.approx(expected, abs=0.025)
    assert str(report).endswith("The model is better than its best baseline, linear.")
    flipped = report_of({"model": model, "mean": linear - 5, "linear": linear}, None, True)
    assert flipped.conclusion == "The model is worse than its best baseline, linear."


@pytest.mark.parametrize("examples", [[Identity()] * 5, [Identity(group="one sky")] * 50])
def test_too_few_independent_examples_prove_nothing(examples):
    errors = np.random.default_rng(0).random(len(examples))
    report = report_of({"model": errors / 10, "linear": errors + 1}, examples)
    assert math.isnan(report["model"]["error_difference_low"])
    assert "too few independent examples" in str(report)
    assert report.conclusion.startswith("On so few examples, the model is not distinguishable")


def test_a_series_that_spans_few_memories_of_its_targets_proves_little():
    errors = 1 + 0.1 * np.random.default_rng(0).normal(size=30)
    verdicts = {}
    for days in 1, 12, 16:
        examples = [Identity(time=86_400.0 * n, memory=86_400.0 * days) for n in range(30)]
        (comparison,) = report_of({"model": errors, "mean": 1.2 + 0 * errors}, examples).comparisons
        verdicts[days] = comparison.verdict, math.isnan(comparison.low)
    unknown = "not distinguishable"
    assert verdicts == {1: ("better", False), 12: (unknown, False), 16: (unknown, True)}


def test_a_column_of_predictions_is_not_broadcast_against_a_row():
    with pytest.raises(ValueError, match="same shape"):
        Measure.rmse("mass", np.zeros(5), {"model": np.zeros((5, 1))})


def test_no_baseline_is_passed_over_for_a_gap_or_for_its_name():
    truth = np.arange(40.0)
    methods = {"model": truth + 1, "mean": 19.5, "modelled": truth + 0.1, "failed": np.nan}
    methods["modelled"][3] = np.nan
    measure = Measure.rmse("rmse", truth, methods | {"model_on_pressure": truth})
    report = Report.of(Evaluation(measures=[measure]), "test", [Identity()] * 40)
    assert report.conclusion == "The model is worse than its best baseline, modelled."
    assert report["mean"]["rmse"] == pytest.approx(
        np.sqrt(np.mean(np.delete(truth - 19.5, 3) ** 2))
    )
    assert "The baseline failed has no rmse, and is not compared." in str(report)


def test_the_sentence_names_each_figure_where_they_disagree():
    truth = np.random.default_rng(0).normal(size=50)
    measures = [
        Measure.rmse("mass", truth, {"model": truth / 1.1, "mean": 0}),
        Measure.rmse("spin", truth, {"model": -truth, "mean": 0}),
    ]
    report = Report.of(Evaluation(measures=measures), "test", [Identity()] * 50)
    assert (
        report.conclusion == "The model is better than mean in mass, and worse than mean in spin."
    )
