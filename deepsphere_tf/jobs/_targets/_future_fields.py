"""`forecast`: the same maps, a lead later."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import keras
import msgspec
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure
from msgspec.structs import replace

from deepsphere_tf import losses
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._augmentation import mirror_signs, swap_hemispheres, with_mixup
from deepsphere_tf.jobs._backbones import Features
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Item, Source
from deepsphere_tf.jobs._job import Job
from deepsphere_tf.jobs._prediction import InputFile
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._statistics import Moments, root_mean_squares, with_spin_pairs_alike
from deepsphere_tf.jobs._target import Method, StoredExamples, Target
from deepsphere_tf.jobs._targets import _series
from deepsphere_tf.jobs._targets._forecast_scores import score_forecasts
from deepsphere_tf.jobs._targets._rollout import Rollout
from deepsphere_tf.samplings import pack, unpack
from deepsphere_tf.tasks import Builder, Evaluation, Rows

_DEFAULT_HISTORY, _MAX_HISTORY = 3, 32
# Channels and earlier maps that only feed the next step have their errors divided by these.
_SIDE_CHANNEL, _SIDE_MAP = 3, 2
_SHARE_WITH_SHORT_HISTORY = 0.1  # Of the training examples.
_SHARE_OF_AUGMENTED_EPOCHS = 0.9  # In the last epochs, batch norm meets the true examples.


class ChangeStatistics(msgspec.Struct, frozen=True):
    """What was measured of a series over the training examples, in its channels' units."""

    change: tuple[float, ...] = ()
    """The root mean square of each target map's difference from the latest input."""
    climatology: str = ""
    """Each pixel's mean of each channel, packed as text."""


class FutureFields(Target, frozen=True):
    """The inputs' own channels, a lead later, so that an output can be the next input."""

    per_pixel = True
    special_options = ("lead", "history")

    targets: tuple[str, ...] = ()
    """The channels that are scored and written. By default, all that change."""
    lead: str = ""
    statistics: ChangeStatistics = ChangeStatistics()

    def with_source(self, source: Source) -> tuple[Self, list[Item]]:
        step, earlier = _series.usual_step(source.items, source.calendar), source.earlier_model
        lead = maps.Lead.parse(str(source.options.lead or (earlier and earlier.lead) or step))
        targets = tuple(maps.names(source.options.target))
        return replace(self, targets=targets, lead=str(lead)), source.items

    def required_channels(self) -> list[str]:
        return list(self.targets)

    def input_layout(self, layout: maps.Layout, source: Source) -> maps.Layout:
        wanted = source.options.history
        if layout.history > 1:
            if wanted not in (0, layout.history):
                raise ValueError(f"Expected the model's own data.history, {layout.history}.")
            return layout
        # Where only labels.csv knows the dates, `predict` could not find the earlier maps.
        limit = 1 if source.listing.items[0].time or source.earlier_model else _MAX_HISTORY
        history = whole_number("data.history", wanted or min(limit, _DEFAULT_HISTORY), 1, limit)
        spacing = str(_series.usual_step(source.items, source.calendar))
        return dataclasses.replace(layout, history=history, spacing=spacing)

    def lead_time(self) -> maps.Lead:
        return maps.Lead.parse(self.lead)

    def summary(self, item: Item, files: ExampleFiles) -> list[np.ndarray]:
        return []

    def linked(self, items: list[Item], layout: maps.Layout, calendar: str) -> list[Item]:
        return _series.paired(items, calendar, self.lead_time(), layout)

    def read(self, item: Item, inputs: np.ndarray, files: ExampleFiles) -> np.ndarray | None:
        """Return the later maps, with NaN wherever the inputs have no value to learn from."""
        layout, width = files.layout, len(files.layout.channels)
        later = layout.stacked([files.inputs(step) for step in item.later])
        later = np.where(np.tile(np.isnan(inputs[:, :width]), layout.history), np.nan, later)
        return None if np.isnan(later[:, :width]).all() else later

    def measured(self, examples: StoredExamples, layout: maps.Layout, source: Source) -> Self:
        changes, by_pixel, overall = Moments(), Moments(), Moments()
        for inputs, target in next(iter(examples.values()))():
            latest = inputs[:, : len(layout.channels)]
            changes.add(target - np.tile(latest, layout.history))
            by_pixel.add(latest[None])
            overall.add(latest)
        fallback = with_spin_pairs_alike(overall.mean, overall.std, layout.spins)[0]
        climatology = pack(np.where(by_pixel.count, by_pixel.mean, fallback).ravel(), "<f4")
        statistics = ChangeStatistics(root_mean_squares(changes, layout), climatology)
        return replace(self, statistics=statistics)

    def head(self, features: Features, spec: DataSpec) -> Any:
        """Add the network's output, a change, to the latest map, and pass known maps on."""
        inputs, width = features.inputs, len(spec.inputs.channels)
        new_maps = spec.inputs.new_maps(self.lead_time())
        change = features.per_pixel(new_maps * width, new_maps * spec.inputs.spins, residual=True)
        scales = list(self.statistics.change[: new_maps * width])
        scaled = keras.layers.Rescaling(scales, dtype="float32")(change)
        parts = [keras.ops.tile(inputs[:, :, :width], (1, 1, new_maps)) + scaled]
        if new_maps < spec.inputs.history:
            parts.append(inputs[:, :, : -new_maps * width])
        return keras.layers.Concatenate(dtype="float32", name="forecast")(parts)

    def constant_inputs(self, spec: DataSpec) -> np.ndarray:
        mean, std = np.array(spec.statistics.mean), np.array(spec.statistics.std)
        return ((self._climatology(spec) - mean) / std)[:, np.equal(spec.inputs.spins, 0)]

    def encoded(self, stored: tf.Tensor, spec: DataSpec) -> tf.Tensor:
        return tf.reshape(
            stored, (spec.sampling.size, spec.inputs.history * len(spec.inputs.names))
        )

    @classmethod
    def loss(cls, options: Any) -> keras.Loss:
        return losses.MaskedMeanSquaredError(scales=options.scales or 1)

    def choices(self, data: JobData, settings: Mapping[str, Any]) -> dict[str, Any]:
        layout, targets = data.spec.inputs, self._targets(data.spec)
        columns = zip(layout.names, self.statistics.change, data.spec.statistics.std, strict=False)
        scales = [
            float(f"{(change or std) * (1 if name in targets else _SIDE_CHANNEL):.3g}")
            for name, change, std in columns
        ]
        is_short_record = settings.get("positions") == "latitude"
        return {
            "data.target": targets,
            "data.lead": self.lead,
            "data.history": layout.history,
            "scales": scales + [_SIDE_MAP * scale for scale in scales] * (layout.history - 1),
            "augmented": _SHARE_OF_AUGMENTED_EPOCHS if is_short_record else 0.0,
        }

    def remark_on(self, channel: maps.Channel, data: JobData) -> str:
        if channel.name not in self._targets(data.spec):
            return ""
        listed = maps.names(data.data_options.inputs)
        if listed and channel.name not in listed:
            return "not in data.inputs, but read because it is a target"
        return "also a target"

    def baselines(self, data: JobData) -> dict[str, Method]:
        methods: dict[str, Method] = {"persistence": lambda inputs: inputs}
        if data.training_size:
            means = self._climatology(data.spec)
            methods["climatology"] = lambda inputs: np.broadcast_to(
                means, (len(inputs), *means.shape)
            )
        return methods

    def score(
        self, methods: Mapping[str, Method], data: JobData, split: str
    ) -> tuple[Evaluation, Figure]:
        return score_forecasts(methods, data, split, self._targets(data.spec), self.lead)

    def describe(self, data: JobData) -> dict[str, Any]:
        layout, targets = data.spec.inputs, self._targets(data.spec)
        description = {
            "output": f"the same, {self.lead} later",
            "lead": self.lead,
            "targets": targets,
        }
        if layout.history > 1:
            description["input"] = (
                f"{layout.history} maps {layout.spacing} apart, the latest first; NaN where missing"
            )
        return description

    @classmethod
    def from_description(cls, metadata: Mapping[str, Any]) -> Self:
        return cls(targets=tuple(metadata["targets"]), lead=metadata["lead"])

    def named_values(self, target: np.ndarray, inputs: Sequence[str]) -> Mapping[str, np.ndarray]:
        return {name: target[:, inputs.index(name)] for name in self.targets}

    def predict(self, file: InputFile) -> Rows:
        return Rollout(file, self.targets, self.lead_time()).write()

    def _targets(self, spec: DataSpec) -> list[str]:
        names, changes = spec.inputs.names, self.statistics.change
        changing = [name for name, change in zip(names, changes, strict=False) if change]
        return [one_of("data.target", name, names) for name in self.targets] or changing or names

    def _climatology(self, spec: DataSpec) -> np.ndarray:
        return unpack(self.statistics.climatology, "<f4").reshape(-1, len(spec.inputs.channels))


class Forecast(Job):
    """The job that gives the latest maps, `(pixels, history * channels)`, a lead later.

    Inputs and outputs are in the channels' own units, with the latest map first.

    Examples:
        >>> ds.jobs.Forecast.name, ds.jobs.Forecast.target.special_options
        ('forecast', ('lead', 'history'))
    """

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        scales: tuple[float, ...] = ()
        """What each output channel's error is divided by in the loss."""
        augmented: float = 0.0
        """The share of the epochs that use mixup, and swap the hemispheres where that is sound."""

    target = FutureFields
    automatic = (*Job.automatic, "scales", "augmented")
    predict_options = (*Job.predict_options, "steps", "start")
    pixels_per_batch = 50_000

    def augmented(
        self, inputs: tf.Tensor, target: tf.Tensor, seed: tf.Tensor, spec: DataSpec, epoch: int
    ) -> tuple[tf.Tensor, tf.Tensor]:
        layout = spec.inputs
        signs = [] if spec.statistics.gaps else mirror_signs(layout) * layout.history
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
        batches = super().batches(data, split, epoch)
        return (
            with_mixup(batches, self.recipe.mixup_seed(epoch)) if self._augments(epoch) else batches
        )

    def _augments(self, epoch: int | None) -> bool:
        return self.recipe.in_first(self.options.augmented, epoch)
