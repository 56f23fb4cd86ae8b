"""`regress`: the job that trains a model of `Numbers`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf import _runs, losses
from deepsphere_tf._support import say
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._estimates import LinearStart, numbers_a_lead_earlier
from deepsphere_tf.jobs._anomalies._job import DatedJob
from deepsphere_tf.jobs._anomalies._timing import as_times
from deepsphere_tf.jobs._backbones import Backbone, Features
from deepsphere_tf.jobs._fine_tuning import changed_outputs
from deepsphere_tf.jobs._inference._band_powers import (
    band_power_posterior,
    has_band_power_posterior,
    ignores_mirrors,
)
from deepsphere_tf.jobs._inference._checks import score_numbers
from deepsphere_tf.jobs._inference._model import (
    LastLayer,
    calibrate_posterior,
    joint_model,
    posterior_head,
    posterior_layer,
)
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._target import Method
from deepsphere_tf.jobs._targets import _whole_maps
from deepsphere_tf.jobs._targets._numbers import Numbers
from deepsphere_tf.jobs._targets._posterior_rows import PosteriorPredictor
from deepsphere_tf.layers import series
from deepsphere_tf.tasks import Builder, Scores

_MIN_DATES = 12
_MIXTURE_COMPONENTS = 4
_MIN_SHARE_WITH_PAST = 0.5


class Regress(DatedJob):
    """The job that gives `(numbers, 2)`, each estimate and its standard deviation, for a map.

    Both are in the units of labels.csv, and `joint` gives their whole posterior. For skies, the
    network corrects the posterior of the band powers. For a dated series on Earth, it corrects a
    linear estimate from the anomalies.

    Examples:
        >>> ds.jobs.Regress.name, ds.jobs.Regress.with_defaults().loss().__class__.__name__
        ('regress', 'EstimateError')
    """

    @dataclasses.dataclass(frozen=True)
    class Options(DatedJob.Options):
        posterior: Literal["independent", "gaussian", "mixture"] = "independent"
        """The form of the joint posterior. Runs that do not state it have only deviations."""

    target = Numbers
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {**DatedJob.presets["default"], "posterior": "gaussian"}
    }
    automatic = (*DatedJob.automatic, "scales", "norm")
    predict_options = (*DatedJob.predict_options, "samples", "summaries")
    pixels_per_batch = _whole_maps.PIXELS_PER_BATCH
    predictor = PosteriorPredictor

    def is_series(self, data: JobData) -> bool:
        items = (data.items or {}).values()
        dates = {item.date for item in items if item.split == "train"}
        is_dated = all(item.date for item in items) and len(dates) >= _MIN_DATES
        return data.spec.inputs.kind in ("grid", "points") and is_dated

    def _last_layer(self, data: JobData) -> LastLayer:
        corrects = self._is_joint and self.options.start == "linear"
        if self.options.from_:
            metadata = _runs.metadata(folder) if (folder := self.started_from()) else {}
            kind = LastLayer(metadata.get("last_layer", LastLayer.ESTIMATES))
            if kind == LastLayer.CORRECTED_BAND_POWERS and has_band_power_posterior(data):
                return kind
            if not changed_outputs(metadata, {"job": self.name, **_target(data).describe(data)}):
                return kind
        elif corrects and has_band_power_posterior(data):
            return LastLayer.CORRECTED_BAND_POWERS
        is_mixture = self.options.posterior == "mixture" and not self.starts_linear(data)
        return LastLayer.POSTERIOR if is_mixture else LastLayer.ESTIMATES

    @property
    def _is_joint(self) -> bool:
        return self.options.posterior != "independent"

    @property
    def _components(self) -> int:
        return _MIXTURE_COMPONENTS if self.options.posterior == "mixture" else 1

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        chosen, job_data = super().choices(data, given, devices), self.data(data)
        if (kind := self._last_layer(job_data)) != LastLayer.ESTIMATES:
            del chosen["scales"]
        if kind == LastLayer.CORRECTED_BAND_POWERS and not self.options.from_:
            if not self.options.backbone:
                # The band powers know each map's amplitude, so the network may look at its shape.
                chosen |= {"norm": "group", "directions": "none"}
            if "symmetries" in chosen and ignores_mirrors(job_data, self._components):
                chosen["symmetries"] = "all"
        return chosen

    def unused_settings(self, data: Builder) -> Mapping[str, str]:
        unused, job_data = dict(super().unused_settings(data)), self.data(data)
        if self._last_layer(job_data) != LastLayer.ESTIMATES:
            unused["scales"] = "the loss is the posterior's density"
        elif self.options.posterior == "mixture":
            unused["posterior"] = "a dated series gets a Gaussian, and `from` keeps its own form"
        return unused

    def head(self, features: Features, data: JobData) -> Any:
        target, kind = _target(data), self._last_layer(data)
        if kind == LastLayer.ESTIMATES:
            return target.last_layer(self._is_joint)(features.pooled())
        has_start = kind == LastLayer.CORRECTED_BAND_POWERS
        start = band_power_posterior(data, self._components) if has_start else None
        statistics = target.statistics
        return posterior_head(features, statistics.mean, statistics.std, self._components, start)

    def new_network(
        self, data: JobData, options: JobOptions, backbone: Backbone | None
    ) -> keras.Model:
        if not self.starts_linear(data):
            return super().new_network(data, options, backbone)
        head = _target(data).last_layer(self._is_joint)
        return _fitted(data).model(data.spec, options, backbone, head, self.recipe.model)

    @staticmethod
    def dated(model: keras.Model) -> keras.Model | None:
        """Return the form of a model that takes `maps` and `time`, if it has a linear start."""
        return (start := LinearStart.of(model)) and start.dated(model)

    @staticmethod
    def joint(model: keras.Model) -> keras.Model | None:
        """Return the form of a model that gives `mean`, `covariance`, `components` and `summaries`.

        It takes the inputs of `dated`, if the model has that form. Models of 0.1.0 have none.
        """
        return joint_model(model, Regress.dated(model))

    def further_signatures(self, model: keras.Model) -> Mapping[str, keras.Model]:
        joint = self.joint(model)
        return {**super().further_signatures(model), **({"posterior": joint} if joint else {})}

    def describe(self, data: Builder) -> dict[str, Any]:
        description, kind = super().describe(data), self._last_layer(self.data(data))
        if kind == LastLayer.CORRECTED_BAND_POWERS:
            description["fits_band_powers"] = has_band_power_posterior(self.data(data))
        return description | ({} if kind == LastLayer.ESTIMATES else {"last_layer": kind.value})

    def trainee(self, model: keras.Model) -> keras.Model:
        if posterior := posterior_layer(model):
            return keras.Model(model.input, posterior.output)
        return self.dated(model) or model

    def compile_options(self, data: Builder) -> dict[str, Any]:
        if self._last_layer(self.data(data)) == LastLayer.ESTIMATES:
            return super().compile_options(data)
        return {"loss": losses.NegativeLogPosterior(), "metrics": []}

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        if not self.starts_linear(self.data(data)):
            return super().batches(data, split, epoch)
        batches = self.dated_batches(data, split, epoch)
        return batches.map(lambda time, inputs, target: ({"maps": inputs, "time": time}, target))

    def calibrate(self, model: keras.Model, data: Builder) -> None:
        """Keep the share of the correction that validation bears out, and fit the deviations."""
        if posterior_layer(model):
            return calibrate_posterior(model, self.data(data))
        if (start := LinearStart.of(model)) is None:
            return super().calibrate(model, data)
        last = model.get_layer("parameters")
        truth, outputs, _ = _outputs(model, self.dated(model), start, self.data(data), "validation")
        std = np.array(_target(self.data(data)).statistics.std)
        correction = outputs["model"][:, :, 0] - outputs["linear"]
        known = np.where(np.isnan(truth), 0, correction / std)
        products = np.nansum(known * (truth - outputs["linear"]) / std, axis=0)
        share = np.clip(products / (np.sum(known**2, axis=0) + 1e-30), 0, 1)
        for name, kept in zip(_target(self.data(data)).targets, share, strict=True):
            say(f"Validation keeps {kept:.0%} of the network's correction of {name}.")
        for weights in last.kernel, last.bias:
            weights.assign(weights.numpy() * np.column_stack([share, np.ones_like(share)]))
        outputs["model"][:, :, 0] = outputs["linear"] + share * correction
        return last.calibrate(truth, outputs["model"])

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure | None]:
        job_data, start = self.data(data), LinearStart.of(model)
        target, baselines = _target(job_data), self._baselines(model, job_data)
        joint = self.joint(model)
        scored = keras.Model(joint.input, joint.output["components"]) if joint else None
        scored = scored or self.dated(model) or model
        if start is None and self.is_series(job_data) and "validation" in data.info.splits:
            start = _fitted(job_data)
        if start is None:
            return target.score({"model": scored.predict_on_batch, **baselines}, job_data, split)
        truth, outputs, items = _outputs(model, scored, start, job_data, split, baselines)
        if target.lead and self.is_series(job_data):
            outputs |= _persistence(model, start, job_data, items)
        return score_numbers(truth, outputs, list(target.targets), split)

    def _baselines(self, model: keras.Model, data: JobData) -> dict[str, Method]:
        """Fit the baselines. Data without a training split gets the model's own band powers."""
        if has_band_power_posterior(data):
            spectra = band_power_posterior(data, self._components)
            others = {"mean": _target(data).usual}
        elif not data.training_size and (own := series.named_layers(model, ["band_powers"])):
            spectra, others = own[0], {}
        else:
            return _target(data).baselines(data)
        return {"spectra": lambda inputs: spectra.predict_on_batch(inputs)[1], **others}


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
    model: keras.Model,
    scored: keras.Model,
    start: LinearStart,
    data: JobData,
    split: str,
    others: dict | None = None,
) -> tuple[np.ndarray, dict[str, np.ndarray], list[Item]]:
    """Return a split's targets, the outputs of `scored` and of the baselines, and its items."""
    takes_time, rows, items = LinearStart.of(model) is not None, [], []
    for examples, inputs, truth in data.task.stream(data.builder, split):
        batch = [(data.items or {})[name.decode()] for name in examples["id"]]
        has_dates = all(item.date for item in batch)
        time = as_times(str(i.date) for i in batch) if has_dates else start.guessed_time(inputs)
        given = {"maps": inputs, "time": np.asarray(time)}
        outputs = {
            "model": scored.predict_on_batch(given if takes_time else inputs),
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
