"""`regress`: the job that trains a model of `Numbers`."""

from __future__ import annotations

import functools

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf._support import say
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._estimates import LinearStart, numbers_a_lead_earlier
from deepsphere_tf.jobs._anomalies._job import DatedJob
from deepsphere_tf.jobs._anomalies._timing import as_times
from deepsphere_tf.jobs._backbones import Backbone
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._prediction import InputFile, Predictor
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._targets import _whole_maps
from deepsphere_tf.jobs._targets._numbers import Numbers
from deepsphere_tf.tasks import Builder, Rows, Scores

_MIN_DATES = 12
_MIN_SHARE_WITH_PAST = 0.5


class _DatedPredictor(Predictor):
    """Tells the model each map's date, if it takes one and the file has one."""

    def predict(self, file: InputFile) -> Rows:
        assert isinstance(self.target, Numbers)
        dates = file.maps.times or [file.maps.observed or ""] * file.maps.steps
        if (model := self._dated) is None:
            return self.target.predict(file)
        if not all(dates):
            say(f"{file.path} has no date inside, so its season and hour are inferred from it.")
            return self.target.predict(file)

        def apply(inputs: np.ndarray, step: int) -> np.ndarray:
            return model.predict_on_batch({"maps": inputs[None], "time": as_times([dates[step]])})[
                0
            ]

        return self.target.rows(file, apply)

    @functools.cached_property
    def _dated(self) -> keras.Model | None:
        return Regress.dated(self.request.model)


class Regress(DatedJob):
    """The job that gives `(numbers, 2)`, each estimate and its standard deviation, for a map.

    Both are in the units of labels.csv. For a dated series on Earth, the model takes out the
    cycles, makes a linear estimate from the anomalies, and adds a network's correction.

    Examples:
        >>> ds.jobs.Regress.name, ds.jobs.Regress.with_defaults().loss().__class__.__name__
        ('regress', 'EstimateError')
    """

    target = Numbers
    automatic = (*DatedJob.automatic, "scales")
    pixels_per_batch = _whole_maps.PIXELS_PER_BATCH
    predictor = _DatedPredictor

    def is_series(self, data: JobData) -> bool:
        items = (data.items or {}).values()
        dates = {item.date for item in items if item.split == "train"}
        is_dated = all(item.date for item in items) and len(dates) >= _MIN_DATES
        return data.spec.inputs.kind in ("grid", "points") and is_dated

    def new_network(
        self, data: JobData, options: JobOptions, backbone: Backbone | None
    ) -> keras.Model:
        if not self.starts_linear(data):
            return super().new_network(data, options, backbone)
        head = _target(data).last_layer()
        return _fitted(data).model(data.spec, options, backbone, head, self.recipe.model)

    @staticmethod
    def dated(model: keras.Model) -> keras.Model | None:
        """Return the form of a model that takes `maps` and `time`, if it has a linear start."""
        return (start := LinearStart.of(model)) and start.dated(model)

    def trainee(self, model: keras.Model) -> keras.Model:
        return self.dated(model) or model

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        if not self.starts_linear(self.data(data)):
            return super().batches(data, split, epoch)
        batches = self.dated_batches(data, split, epoch)
        return batches.map(lambda time, inputs, target: ({"maps": inputs, "time": time}, target))

    def calibrate(self, model: keras.Model, data: Builder) -> None:
        """Keep the share of the correction that validation bears out, and fit the deviations."""
        if (start := LinearStart.of(model)) is None:
            return super().calibrate(model, data)
        truth, outputs, _ = _outputs(model, start, self.data(data), "validation")
        std, last = np.array(_target(self.data(data)).statistics.std), model.get_layer("parameters")
        correction = outputs["model"][:, :, 0] - outputs["linear"]
        known = np.where(np.isnan(truth), 0, correction / std)
        products = np.nansum(known * (truth - outputs["linear"]) / std, axis=0)
        share = np.clip(products / (np.sum(known**2, axis=0) + 1e-30), 0, 1)
        for name, kept in zip(_target(self.data(data)).targets, share, strict=True):
            say(f"Validation keeps {kept:.0%} of the network's correction of {name}.")
        factors = np.column_stack([share, np.ones_like(share)])
        last.set_weights([weights * factors for weights in last.get_weights()])
        outputs["model"][:, :, 0] = outputs["linear"] + share * correction
        return last.calibrate(truth, outputs["model"])

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure | None]:
        job_data, start = self.data(data), LinearStart.of(model)
        if start is None and self.is_series(job_data) and "validation" in data.info.splits:
            start = _fitted(job_data)
        if start is None or job_data.items is None:
            return super().assess(model, data, split)
        target, baselines = _target(job_data), _target(job_data).baselines(job_data)
        truth, outputs, items = _outputs(model, start, job_data, split, baselines)
        if target.lead and self.is_series(job_data):
            outputs |= _persistence(model, start, job_data, items)
        return target.score_outputs(truth, outputs, split)


def _target(data: JobData) -> Numbers:
    assert isinstance(data.spec.target, Numbers)
    return data.spec.target


@functools.lru_cache(maxsize=1)  # A run builds its network several times.
def _fitted(data: JobData) -> LinearStart:
    statistics = _target(data).statistics
    return LinearStart.fit(data, statistics.mean, statistics.std)


def _in_units(standardised: np.ndarray, model: keras.Model, data: JobData) -> np.ndarray:
    """Undo the scaling of the model's own linear start, or else of one fitted to the data."""
    scales = model.get_layer("parameters") if LinearStart.of(model) else _target(data).statistics
    return np.array(scales.mean) + np.array(scales.std) * np.asarray(standardised, np.float64)


def _outputs(
    model: keras.Model, start: LinearStart, data: JobData, split: str, others: dict | None = None
) -> tuple[np.ndarray, dict[str, np.ndarray], list[Item]]:
    """Return a split's targets, the outputs of the model and the baselines, and its items."""
    dated, rows, items = Regress.dated(model), [], []
    for examples, inputs, truth in data.task.stream(data.builder, split):
        batch = [(data.items or {})[name.decode()] for name in examples["id"]]
        has_dates = all(item.date for item in batch)
        time = as_times(str(i.date) for i in batch) if has_dates else start.guessed_time(inputs)
        given = {"maps": inputs, "time": np.asarray(time)}
        outputs = {
            "model": dated.predict_on_batch(given) if dated else model.predict_on_batch(inputs),
            "climatology": _in_units(start.linear.climatology(start.clock(time)), model, data),
            "linear": _in_units(start.applied(inputs, time)[0], model, data),
        }
        rows.append((truth, outputs | {k: method(inputs) for k, method in (others or {}).items()}))
        items += batch
    truths, batches = zip(*rows, strict=True)
    joined = {method: np.concatenate([each[method] for each in batches]) for method in batches[0]}
    return np.concatenate(truths), joined, items


def _persistence(
    model: keras.Model, start: LinearStart, data: JobData, scored: list[Item]
) -> dict[str, np.ndarray]:
    """Return the baselines that carry on the numbers of a lead earlier.

    Where those are unknown, as just after the gap between two splits, both give the climatology.
    """
    earlier = numbers_a_lead_earlier(data, maps.Lead.parse(_target(data).lead))
    if np.mean([item.id in earlier for item in scored]) < _MIN_SHARE_WITH_PAST:
        return {}

    def usual_and_past(items: list[Item]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        before = [earlier.get(item.id, item) for item in items]
        past = np.array([item.numbers for item in before])
        past[[item.id not in earlier for item in items]] = np.nan
        usual, usual_before = (_in_units(start.usual(x), model, data) for x in (items, before))
        return usual, past, past - usual_before

    training = [item for item in (data.items or {}).values() if item.split == "train"]
    usual, _, anomalies = usual_and_past(training)
    later = np.array([item.numbers for item in training]) - usual
    squares = np.nansum(anomalies**2 + 0 * later, axis=0)
    damping = np.nansum(anomalies * later, axis=0) / np.where(squares, squares, 1)
    usual, past, anomalies = usual_and_past(scored)
    return {
        "persistence": np.where(np.isnan(past), usual, past),
        "damped_persistence": usual + damping * np.nan_to_num(anomalies),
    }
