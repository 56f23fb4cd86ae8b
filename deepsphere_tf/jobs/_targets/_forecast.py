"""`forecast`: the job that trains a model of `FutureFields`."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf import losses
from deepsphere_tf._support import StrPath, say, whole_number
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._job import DatedJob
from deepsphere_tf.jobs._anomalies._timing import timing_for
from deepsphere_tf.jobs._augmentation import mirror_signs, swap_hemispheres, with_mixup
from deepsphere_tf.jobs._backbones import Backbone, model_input
from deepsphere_tf.jobs._forecasting._calibration import calibrate
from deepsphere_tf.jobs._forecasting._forecaster import Forecaster
from deepsphere_tf.jobs._forecasting._model import Parts, fit_parts, forcing_columns
from deepsphere_tf.jobs._forecasting._scores import score_forecasts
from deepsphere_tf.jobs._forecasting._verification import verified
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._targets._future_fields import FutureFields
from deepsphere_tf.tasks import Builder, Scores

_SIDE_CHANNEL = 3  # The errors of a channel that only feeds the next step are divided by this.
_SHARE_WITH_SHORT_HISTORY = 0.1  # Of the training examples.
_SHARE_OF_AUGMENTED_EPOCHS = 0.9  # In the last epochs, batch norm meets the true examples.


class Forecast(DatedJob):
    """The job that gives the latest maps, `(pixels, history * channels)`, a lead later.

    Inputs and outputs are in the channels' own units, with the latest map first. The model takes
    out the seasonal and the daily cycle, makes a linear forecast, and adds a network's correction.

    Examples:
        >>> ds.jobs.Forecast.name, ds.jobs.Forecast.target.special_options
        ('forecast', ('lead', 'history'))
    """

    @dataclasses.dataclass(frozen=True)
    class Options(DatedJob.Options):
        augmented: float = 0.0
        """The share of the epochs that use mixup, and swap the hemispheres where that is sound."""
        rollout: int = 1
        """Through how many leads to train, each from the model's own forecast of the one before."""

    target = FutureFields
    automatic = (*DatedJob.automatic, "scales", "augmented")
    predict_options = (*DatedJob.predict_options, "steps", "start")
    earlier_data_options = {**DatedJob.earlier_data_options, "release": "0.1.0"}  # noqa: RUF012
    pixels_per_batch = 50_000

    # The model

    def builder_arguments(self, source: StrPath | None, run: Path | None) -> dict[str, Any]:
        rollout = whole_number("rollout", self.options.rollout, 1)
        further = {} if "rollout" in self.recipe.data else {"rollout": rollout}
        return super().builder_arguments(source, run) | further

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        chosen, job_data = super().choices(data, given, devices), self.data(data)
        spec, target = job_data.spec, _target(job_data)
        if target.rollout != self.options.rollout:
            raise ValueError(
                f"The data has targets for {target.rollout} leads, but rollout is "
                f"{self.options.rollout}. Set `rollout` alone."
            )
        if not self.starts_linear(job_data):
            if target.forcings or target.constants or target.rollout > 1:
                raise ValueError(
                    "Forcings, constants from other files and `rollout` need the linear start. A "
                    "model has none with start=plain, or where `from` names one with other outputs."
                )
            if self.options.start == "linear":
                say("The network corrects the latest map, and is not told the season or the hour.")
        is_short_record = (chosen | dict(given)).get("positions") == "latitude"
        return chosen | {
            "scales": self._scales(job_data, target.scored(spec)),
            "augmented": _SHARE_OF_AUGMENTED_EPOCHS if is_short_record else 0.0,
        }

    def _scales(self, data: JobData, targets: list[str]) -> list[float]:
        """Return each output's typical error, times a factor for those that matter less."""
        layout, target = data.spec.inputs, _target(data)
        sizes = np.array(target.statistics.change[: len(layout.names)])
        if self.starts_linear(data) and not self.options.from_:
            advance = _fitted(data).forecast
            errors = advance.array("errors").numpy()[0]
            sizes = np.where(errors > 1e-4, errors * advance.array("scale").numpy(), 0)
        scales = [
            float(f"{(size or std) * (1 if name in targets else _SIDE_CHANNEL):.3g}")
            for name, size, std in zip(layout.names, sizes, data.spec.statistics.std, strict=True)
        ]
        # Together, the earlier new maps count half as much as the one at the lead.
        factor = max(2, math.sqrt(2 * (layout.new_maps(target.lead_time()) - 1)))
        return scales + [float(f"{factor * scale:.3g}") for scale in scales] * (layout.history - 1)

    def new_network(
        self, data: JobData, options: JobOptions, backbone: Backbone | None
    ) -> keras.Model:
        if not self.starts_linear(data):
            return super().new_network(data, options, backbone)
        parts = _fitted(data).with_network(data.spec, options, backbone)
        return parts.model(model_input(data.spec), self.recipe.model)

    def network(self, data: Builder, backbone: Backbone | None = None) -> keras.Model:
        model = super().network(data, backbone)
        if parts := Parts.of(model):
            # A model to fine-tune may have kept none of its correction, and could then not learn.
            share = parts.forecast.array("share")
            share.assign(np.ones(share.shape))
        return model

    @staticmethod
    def dated(model: keras.Model) -> keras.Model | None:
        """Return the form of a model that takes `maps`, `time` and any `forcings`.

        It gives `forecast` and `forecast_std`. A model with a plain start has none.
        """
        return (parts := Parts.of(model)) and parts.dated()

    # Training

    def trainee(self, model: keras.Model) -> keras.Model:
        parts = Parts.of(model)
        return parts.trainee(self.options.rollout, self.options.augmented > 0) if parts else model

    def compile_options(self, data: Builder) -> dict[str, Any]:
        options, job_data = super().compile_options(data), self.data(data)
        if self.starts_linear(job_data) and self.options.scales:
            # The trainee gives the new maps of each lead, and errors grow from lead to lead.
            layout = job_data.spec.inputs
            width = layout.new_maps(_target(job_data).lead_time()) * len(layout.channels)
            growth = np.sqrt(np.arange(self.options.rollout) + 1)
            scales = np.outer(growth, np.resize(self.options.scales, width))
            options["loss"] = losses.MaskedMeanSquaredError(scales=scales.ravel().tolist())
        return options

    def augmented(
        self, inputs: tf.Tensor, target: tf.Tensor, seed: tf.Tensor, spec: DataSpec, epoch: int
    ) -> tuple[tf.Tensor, tf.Tensor]:
        layout = spec.inputs
        # With a linear start, it is the trainee that swaps the hemispheres.
        is_plain = self.options.start == "plain" and not spec.statistics.gaps
        signs = mirror_signs(layout) * layout.history if is_plain else []
        if signs and self._augments(epoch) and tf.random.stateless_uniform([2], seed)[1] < 0.5:
            inputs = swap_hemispheres(inputs, spec.sampling, signs)
            target = swap_hemispheres(target, spec.sampling, signs)
        if layout.history > 1:
            # A series has to begin somewhere, so the model must also do with fewer maps.
            chance = tf.random.stateless_uniform([], seed)
            kept = 1 + chance * (layout.history - 1) / _SHARE_WITH_SHORT_HISTORY
            ages = np.arange(1, layout.history + 1, dtype=np.float32).repeat(len(layout.channels))
            inputs = tf.where(ages <= kept, inputs, np.nan)
        return inputs, target

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        seed = self.recipe.mixup_seed(epoch)
        if not self.starts_linear(self.data(data)):
            batches = super().batches(data, split, epoch)
            return with_mixup(batches, seed) if self._augments(epoch) else batches
        batches = self._batches_with_clocks(data, split, epoch, self.options.rollout)
        if not self.options.augmented:
            return batches
        chance = 0.5 if self._augments(epoch) else 0.0

        def with_mirrors(number: tf.Tensor, batch: tuple) -> tuple:
            inputs, *rest = batch
            draws = tf.random.stateless_uniform(
                tf.shape(rest[0])[:1], tf.stack([-1 - number, seed])
            )
            return inputs | {"mirrored": tf.cast(draws < chance, tf.float32)}, *rest

        batches = with_mixup(batches, seed) if self._augments(epoch) else batches
        return batches.enumerate().map(with_mirrors)

    def _batches_with_clocks(
        self, data: Builder, split: str, epoch: int | None, leads: int
    ) -> tf.data.Dataset:
        job_data = self.data(data)
        layout, target = job_data.spec.inputs, _target(job_data)
        lead, step = target.lead_time(), maps.Lead.parse(layout.spacing)
        new_maps, calendar = layout.new_maps(lead), job_data.spec.splitting.calendar
        timing = timing_for(calendar, step, lead, new_maps, layout.history)
        known = forcing_columns(_forcings(job_data), len(layout.names), leads * new_maps)

        def with_clocks(time: tf.Tensor, inputs: tf.Tensor, later: tf.Tensor, areas: Any) -> tuple:
            clock = tf.concat([timing.clock(time, n) for n in range(leads)], axis=1)
            forcings = {"forcings": tf.gather(later, known, axis=2)} if known else {}
            later = later[:, :, : leads * new_maps * len(layout.names)]
            return {"maps": inputs, "clock": clock, **forcings}, later, areas

        return self.dated_batches(data, split, epoch).map(with_clocks)

    def _augments(self, epoch: int | None) -> bool:
        return self.recipe.in_first(self.options.augmented, epoch)

    def calibrate(self, model: keras.Model, data: Builder) -> None:
        job_data = self.data(data)
        if self.starts_linear(job_data):
            batches = self._batches_with_clocks(data, "validation", None, leads=1)
            targets = _target(job_data).scored(job_data.spec)
            calibrate(Forecaster(model, job_data.spec.inputs), job_data, batches, targets)

    # Scoring and predicting

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure | None]:
        job_data = self.data(data)
        if not job_data.scores_at_points:
            return super().assess(model, data, split)
        layout, target = job_data.spec.inputs, _target(job_data)
        must_fit = Parts.of(model) is None and {"train", "validation"} <= data.info.splits.keys()
        forecaster = Forecaster(model, layout, _fitted(job_data) if must_fit else None)
        forecasts = verified(forecaster, job_data, split, forecaster.methods)
        targets = target.scored(job_data.spec)
        return score_forecasts(
            forecasts, layout, targets, target.lead_time(), job_data.place, split
        )

    def files_for(self, inputs: list[Path], metadata: dict[str, Any]) -> list[Path]:
        """Leave out a folder's files of constants, which the model holds itself."""
        constants = metadata.get("constants", {})
        files = super().files_for(inputs, metadata)
        return [file for file in files if file.name not in constants] or files


def _target(data: JobData) -> FutureFields:
    assert isinstance(data.spec.target, FutureFields)
    return data.spec.target


def _forcings(data: JobData) -> list[int]:
    return [n for n, name in enumerate(data.spec.inputs.names) if name in _target(data).forcings]


@functools.lru_cache(maxsize=1)  # A run builds its network several times.
def _fitted(data: JobData) -> Parts:
    target = _target(data)
    return fit_parts(data, target.lead_time(), _forcings(data), target.constant_fields(data.spec))
