"""A forecast model that starts from the linear forecast: its layers, and how they are joined."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from deepsphere_tf._support import say, track
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._climatology import VALUES_IN_MEMORY, Climatology, latest_maps
from deepsphere_tf.jobs._anomalies._patterns import anomaly_scale
from deepsphere_tf.jobs._anomalies._timing import Record, as_times, dated_examples, timing_for
from deepsphere_tf.jobs._augmentation import mirror_signs
from deepsphere_tf.jobs._backbones import Backbone, features_from, with_positions
from deepsphere_tf.jobs._forecasting._detail import Detail
from deepsphere_tf.jobs._forecasting._drift import fit_drift
from deepsphere_tf.jobs._forecasting._linear import Sample, fit_linear
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._statistics import with_spin_pairs_alike
from deepsphere_tf.layers import input_sampling, series

CALIBRATED_LEADS = 8
"""For how many leads the deviations are fitted, and the skill is drawn."""


@dataclasses.dataclass(frozen=True)
class Parts:
    """The layers of one step. In a model, each has the name that it has here."""

    guessed_time: series.GuessedTime
    clock: series.Clock
    cycles: series.Cycles
    anomalies: series.Anomalies
    linear: series.LinearForecast
    drift: series.Drift
    network_inputs: series.NetworkInputs
    detail: series.Fitted
    forecast: series.Advance
    network: keras.Model | None = None

    @classmethod
    def of(cls, model: keras.Model) -> Parts | None:
        """Return a model's parts, or None if it adds its network's output to the latest map."""
        found = series.named_layers(model, [field.name for field in dataclasses.fields(cls)])
        return cls(*found) if found else None

    def with_network(self, spec: DataSpec, options: JobOptions, backbone: Backbone | None) -> Parts:
        """Return copies of the fitted layers, with a new network whose correction is zero."""
        parts = Parts(*(series.copied(layer) for layer in vars(self).values() if layer is not None))
        layout, new_maps = spec.inputs, self.forecast.array("errors").shape[0]
        inputs = self._inputs()
        told = keras.Input(self._start(inputs["maps"], inputs["clock"])[-1].shape[1:])
        x = with_positions(told, spec, options.positions)
        spins = layout.spins * (layout.history + 2)
        features = features_from(told, x, spins, spec.sampling, options, backbone)
        outputs = features.per_pixel(
            new_maps * len(layout.channels), new_maps * layout.spins, residual=True
        )
        return dataclasses.replace(parts, network=keras.Model(told, outputs, name="network"))

    def model(self, inputs: Any, name: str) -> keras.Model:
        """Return the model of maps alone, which infers their time."""
        clock = self.clock(self.guessed_time(self.detail(inputs)))
        return keras.Model(inputs, self.step(inputs, clock)[0], name=name)

    def dated(self) -> keras.Model:
        """Return the model of `maps`, their `time` and any `forcings`, which adds deviations."""
        inputs = self._inputs()
        del inputs["clock"]
        inputs["time"] = keras.Input((3,), dtype="float32", name="time")
        later, std = self.step(inputs["maps"], self.clock(inputs["time"]), inputs.get("forcings"))
        return keras.Model(inputs, {"forecast": later, "forecast_std": std}, name="dated")

    def stepper(self, corrected: bool) -> keras.Model:
        """Return the model of `maps`, their `clock` and any `forcings`, or its linear forecast."""
        inputs, parts = self._inputs(), self
        if not corrected:
            parts = dataclasses.replace(self, network=None)
        later, _ = parts.step(inputs["maps"], inputs["clock"], inputs.get("forcings"))
        return keras.Model(inputs, later)

    def trainee(self, rollout: int, is_augmented: bool) -> keras.Model:
        """Return the model that takes `rollout` steps, and gives the new maps of each.

        It takes their clocks and forcings side by side. If it is augmented, it also takes
        `mirrored`, which marks the examples whose hemispheres the network is to see swapped.
        """
        inputs, width = self._inputs(rollout), math.prod(self.forecast.array("errors").shape)
        parts = self
        if is_augmented:
            inputs["mirrored"] = keras.Input((), name="mirrored")
            network = functools.partial(self._mirrored, inputs["mirrored"])
            parts = dataclasses.replace(self, network=network)
        clocks = keras.ops.split(inputs["clock"], rollout, axis=1)
        forcings = [None] * rollout
        if "forcings" in inputs:
            forcings = keras.ops.split(inputs["forcings"], rollout, axis=2)
        state, new_maps = inputs["maps"], []
        for clock, known in zip(clocks, forcings, strict=True):
            state, _ = parts.step(state, clock, known)
            new_maps.append(state[:, :, :width])
        return keras.Model(inputs, keras.ops.concatenate(new_maps, axis=2))

    def _mirrored(self, chosen: Any, told: Any) -> Any:
        """Apply the network in a mirror, which also shows it the climate and the sun."""
        assert self.network
        sampling = input_sampling(self.network)
        signs = self.network_inputs.array("mirror_signs").numpy().astype(int).tolist()
        new_maps = self.forecast.array("errors").shape[0]
        told = series.Mirror(sampling, signs * (self.linear.history + 2))([told, chosen])
        return series.Mirror(sampling, signs * new_maps)([self.network(told), chosen])

    def _inputs(self, steps: int = 1) -> dict[str, Any]:
        (pixels, channels), history = self.cycles.array("mean").shape, self.linear.history
        moments = len(self.clock.timing.moments)
        shapes = {
            "maps": (pixels, history * channels),
            "clock": (steps * moments, len(series.TERMS)),
        }
        if count := len(self.anomalies.forcings):
            shapes["forcings"] = pixels, steps * (moments - history) * count
        return {
            name: keras.Input(shape, dtype="float32", name=name) for name, shape in shapes.items()
        }

    def _start(self, inputs: Any, clock: Any, forcings: Any = None) -> tuple[Any, ...]:
        """Return the climatology, linear forecast and drift, and the network's start and inputs."""
        climatology = self.cycles([inputs, clock])
        anomalies = self.anomalies([inputs, climatology, *([] if forcings is None else [forcings])])
        linear, start = self.linear([anomalies, clock])
        told = self.network_inputs([inputs, anomalies, start, clock])
        return climatology, linear, self.drift(anomalies), start, told

    def step(self, inputs: Any, clock: Any, forcings: Any = None) -> tuple[Any, Any]:
        """Return the maps a lead later, and the latest one's standard deviation."""
        climatology, linear, drift, start, told = self._start(inputs, clock, forcings)
        of_network = [] if self.network is None else [start, self.network(told)]
        return self.forecast([inputs, climatology, linear, drift, *of_network])


def fit_parts(data: JobData, lead: maps.Lead, forcings: list[int], constants: np.ndarray) -> Parts:
    """Fit all but the network, to the training split.

    Args:
        data: The prepared examples.
        lead: How far ahead their targets lie.
        forcings: The channels that are known in advance.
        constants: Standardised fields that never change, `(pixels, n)`.
    """
    spec, layout, record = data.spec, data.spec.inputs, Record.of(data)
    areas, history, new_maps = layout.sampling.areas, layout.history, layout.new_maps(lead)
    timing = timing_for(spec.splitting.calendar, record.step, lead, new_maps, history)
    training = latest_maps(data, "train", timing)
    climatology = Climatology.fit(training, latest_maps(data, "validation", timing), areas, record)
    scale = anomaly_scale(training.values - climatology.at(training.waves), spec)
    del training
    for n, name in enumerate(layout.names):
        say(f"{name} has {climatology.in_words(n)}.")
    cycles = climatology.as_layer()
    anomalies = series.Anomalies({"scale": scale}, forcings, name="anomalies")
    samples = [
        _sample(data, split, record, timing, cycles, anomalies) for split in ("train", "validation")
    ]
    fit = fit_linear(samples[0], samples[1], areas, history, forcings)

    predictors = samples[0].predictors[:64]
    series_of_maps = [
        fit.layer.in_seasons(predictors, samples[0].seasons[:64])[1][:, :, 0],
        predictors[:, :, : history * len(scale)],
    ]
    joined = np.concatenate(series_of_maps, axis=2)
    changes = np.sqrt(
        np.mean((joined[..., : -len(scale)] - joined[..., len(scale) :]) ** 2, (0, 1))
    )
    # The mean of a short record holds much of its own weather, which the network would memorise.
    is_trusted = fit.layer.array("is_trusted").numpy()
    sees_anomaly = np.logical_or(is_trusted, record.has_seasons)
    told = {
        "mean": spec.statistics.mean,
        "std": spec.statistics.std,
        "gains": np.r_[sees_anomaly, 1 / np.maximum(_alike(changes, layout), 0.01)],
        "constants": constants,
        "xyz": layout.sampling.xyz,
        "mirror_signs": [] if spec.statistics.gaps else mirror_signs(layout, with_climate=True),
    }
    advance = {
        "scale": scale,
        "errors": _alike(fit.errors, layout),
        "is_trusted": is_trusted,
        "is_forcing": np.isin(np.arange(len(scale)), forcings),
        "largest": np.max([_largest_mean_square(sample) for sample in samples], axis=0),
        "share": np.ones_like(fit.errors),
        "first_variance": fit.first_variance,
        "last_variance": fit.last_variance,
        "calibration": np.ones((CALIBRATED_LEADS, len(scale))),
    }
    return Parts(
        climatology.guessing_layer(scale, timing, history, record),
        series.Clock(timing, name="clock"),
        cycles,
        anomalies,
        fit.layer,
        fit_drift(fit.layer, samples[0], samples[1], areas),
        series.NetworkInputs(told, record.has_seasons, record.has_hours, name="network_inputs"),
        Detail.fit(data, timing, record).as_layer(),
        series.Advance(advance, name="forecast"),
    )


def forcing_columns(forcings: Sequence[int], channels: int, count: int) -> list[int]:
    """Return where the forcings lie among `count` maps that are side by side."""
    return [n * channels + c for n, c in itertools.product(range(count), forcings)]


def _sample(
    data: JobData,
    split: str,
    record: Record,
    timing: series.Timing,
    cycles: series.Cycles,
    anomalies: series.Anomalies,
) -> Sample:
    layout, scale = data.spec.inputs, anomalies.array("scale").numpy()
    pixels, width = layout.sampling.size, len(scale)
    new_maps = len(timing.moments) - layout.history
    known = forcing_columns(anomalies.forcings, width, new_maps)
    count = max(2, VALUES_IN_MEMORY // (pixels * width * len(timing.moments)))
    count = min(count, data.builder.info.splits[split].num_examples)
    predictors = np.empty((count, pixels, layout.history * width + len(known)), np.float32)
    later = np.empty((new_maps, width, count, pixels), np.float32)
    examples = track(dated_examples(data, split, count), f"Fitting the {split} split", count)
    dates = []
    for n, (inputs, target, date) in enumerate(examples):
        dates.append(date)
        means = cycles.call([inputs[None], timing.clock(as_times([date]))])
        predictors[n] = anomalies.call([inputs[None], means, target[None][:, :, known]])[0]
        new = target[:, : new_maps * width].reshape(pixels, new_maps, width)
        later[:, :, n] = np.moveaxis((new - means.numpy()[0, :, :new_maps]) / scale, 0, -1)
    seasons = timing.clock(as_times(dates)).numpy()[:, new_maps, series.SEASONS]
    seconds = maps.seconds(dates, data.spec.splitting.calendar or "standard")
    return Sample(predictors, later, seasons * record.has_seasons, seconds)


def _largest_mean_square(sample: Sample) -> np.ndarray:
    """Return that of any map of each channel's anomalies, or 1 if none is larger."""
    latest = sample.later[0]
    counts = np.maximum(np.sum(~np.isnan(latest), axis=2), 1)
    return np.max(np.nansum(np.square(latest), axis=2) / counts, axis=1, initial=1)


def _alike(sizes: np.ndarray, layout: maps.Layout) -> np.ndarray:
    """Give both components of each spin field one size, in any number of maps."""
    spins = layout.spins * (sizes.size // len(layout.channels))
    return with_spin_pairs_alike(0 * sizes.ravel(), sizes.ravel(), spins)[1].reshape(sizes.shape)
