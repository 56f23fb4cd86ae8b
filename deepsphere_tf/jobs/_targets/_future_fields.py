"""The target of `forecast`: the same maps, a lead later."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import keras
import msgspec
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure
from msgspec.structs import replace

from deepsphere_tf import losses
from deepsphere_tf._support import Skipped, one_of, whole_number
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._backbones import Features
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._forecasting import _constants, _series
from deepsphere_tf.jobs._forecasting._rollout import Rollout, starts_elsewhere
from deepsphere_tf.jobs._forecasting._scores import score_forecasts
from deepsphere_tf.jobs._forecasting._verification import Verified
from deepsphere_tf.jobs._items import Item, Listing, Source
from deepsphere_tf.jobs._options import DataOptions
from deepsphere_tf.jobs._prediction import InputFile
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._statistics import Moments, root_mean_squares, with_spin_pairs_alike
from deepsphere_tf.jobs._target import Method, StoredExamples, Target
from deepsphere_tf.samplings import pack, unpack
from deepsphere_tf.tasks import Evaluation, Rows

_MIN_HISTORY, _MAX_USUAL_HISTORY, _MAX_HISTORY = 3, 49, 200


@dataclasses.dataclass
class ForecastOptions(DataOptions):
    """The further settings `data.*` of a forecast."""

    forcings: str | list[str] = ""
    rollout: int = 1
    """How many leads of targets an example has. The job's own `rollout` sets it."""
    release: Literal["", "0.1.0"] = ""
    """The release whose examples to make again, so that one of its runs can go on."""


class ChangeStatistics(msgspec.Struct, frozen=True):
    """What was measured of a series over the training examples, in its channels' units."""

    change: tuple[float, ...] = ()
    """The root mean square of each target map's difference from the latest input."""
    climatology: str = ""
    """Each pixel's mean of each channel, packed as text."""


class FutureFields(Target, frozen=True):
    """The inputs' own channels, a lead later, so that an output can be the next input."""

    per_pixel = True
    options_type = ForecastOptions
    special_options = ("lead", "history")

    targets: tuple[str, ...] = ()
    """The channels that are scored and written. By default, all that change and are no forcing."""
    lead: str = ""
    rollout: int = 1
    forcings: tuple[str, ...] = ()
    """The channels that are known in advance."""
    constant_files: dict[str, list[str]] = msgspec.field(default_factory=dict)
    """The names of the constant fields that are no channels, by the path of their file."""
    constants: str = ""
    """Their standardised values, `(pixels, fields)`, packed as text."""
    validation_looks_back: bool = False
    """Whether the history of a validation example may reach into the training period."""
    statistics: ChangeStatistics = ChangeStatistics()

    @classmethod
    def named_files(cls, options: Any) -> list[str]:
        return maps.names(options.forcings)

    @classmethod
    def from_listing(
        cls, listing: Listing, options: Any, skipped: Skipped
    ) -> tuple[Self, list[Item]]:
        paths, forcings = [], []
        for name in maps.names(options.forcings):
            if path := Source.find(listing.source, name):
                paths.append(path)
            elif listing.checks_options or Path(name).name == name:
                forcings.append(name)
        files = {str(path): _constants.constant_names(path) for path in paths}
        if empty := [path for path, names in files.items() if not names]:
            raise ValueError(
                f"{empty[0]}: it has no constant field. A forcing that changes must be a variable "
                "of the series, or lie in a file beside it with the same grid and times."
            )
        return cls(forcings=tuple(forcings), constant_files=files), listing.items

    def with_source(self, source: Source) -> tuple[Self, list[Item]]:
        options: Any = source.options
        step, earlier = _series.usual_step(source.items, source.calendar), source.earlier_model
        lead = maps.Lead.parse(str(options.lead or (earlier and earlier.lead) or step))
        targets, files = tuple(maps.names(options.target)), dict(self.constant_files)
        # Constants on the series' own grid are channels.
        for path in _constants.constant_files(source.items):
            if names := [n for n in _constants.constant_names(path) if n not in source.channels]:
                files[str(path)] = names
        forcings = [name for name in self.forcings if name not in itertools.chain(*files.values())]
        # The series' own file may have a constant on another grid.
        if elsewhere := [name for name in forcings if name not in source.channels]:
            path = source.items[0].paths[0]
            if names := [name for name in _constants.constant_names(path) if name in elsewhere]:
                files[str(path)], forcings = names, [n for n in forcings if n not in names]
        if both := [name for name in targets if name in self.forcings]:
            raise ValueError(
                f"{both[0]} is in data.target and in data.forcings. What is known in advance needs "
                "no forecast: remove it from one of them."
            )
        target = replace(
            self,
            targets=targets,
            lead=str(lead),
            rollout=whole_number("rollout", options.rollout, 1),
            forcings=tuple(forcings),
            constant_files=files,
            validation_looks_back=not options.release,
        )
        return target, source.items

    def required_channels(self) -> list[str]:
        return [*self.targets, *self.forcings]

    def other_inputs(self) -> list[str]:
        return [name for names in self.constant_files.values() for name in names]

    def input_layout(self, layout: maps.Layout, source: Source) -> maps.Layout:
        options: Any = source.options
        if {*layout.names} <= {*self.forcings}:
            raise ValueError(f"{source.label}: data.forcings leaves no variable to forecast.")
        if layout.history > 1:
            if options.history not in (0, layout.history):
                raise ValueError(f"Expected the model's own data.history, {layout.history}.")
            return layout
        step = _series.usual_step(source.items, source.calendar)
        usual = _MIN_HISTORY if options.release else _usual_history(step, source.items)
        # Where only labels.csv knows the dates, `predict` could not find the earlier maps.
        limit = 1 if source.listing.items[0].time or source.earlier_model else _MAX_HISTORY
        history = whole_number("data.history", options.history or min(limit, usual), 1, limit)
        return dataclasses.replace(layout, history=history, spacing=str(step))

    def lead_time(self) -> maps.Lead:
        return maps.Lead.parse(self.lead)

    def summary(self, item: Item, files: ExampleFiles) -> list[np.ndarray]:
        return []

    def linked(self, items: list[Item], layout: maps.Layout, calendar: str) -> list[Item]:
        pairs = _series.paired(
            items, calendar, self.lead_time(), layout, self.validation_looks_back
        )
        return _series.with_further_leads(pairs, self.rollout)

    def read(self, item: Item, inputs: np.ndarray, files: ExampleFiles) -> np.ndarray | None:
        """Return the new maps of each lead, with NaN wherever the inputs have no value."""
        layout, width = files.layout, len(files.layout.channels)
        new_maps = layout.new_maps(self.lead_time())
        later = np.full((len(inputs), self._stored_maps(layout), width), np.nan, np.float32)
        for lead, steps in enumerate([item.later, *item.further]):
            for n, step in enumerate(steps):
                later[:, lead * new_maps + n] = files.inputs(step)
        later = np.where(np.isnan(inputs[:, None, :width]), np.nan, later)
        is_forecast = [name not in self.forcings for name in layout.names]
        return None if np.isnan(later[:, 0, is_forecast]).all() else later.reshape(len(inputs), -1)

    def measured(self, examples: StoredExamples, layout: maps.Layout, source: Source) -> Self:
        changes, by_pixel, overall = Moments(), Moments(), Moments()
        for inputs, target in next(iter(examples.values()))():
            latest = inputs[:, : len(layout.channels)]
            changes.add(target[:, : inputs.shape[1]] - np.tile(latest, layout.history))
            by_pixel.add(latest[None])
            overall.add(latest)
        fallback = with_spin_pairs_alike(overall.mean, overall.std, layout.spins)[0]
        climatology = pack(np.where(by_pixel.count, by_pixel.mean, fallback).ravel(), "<f4")
        statistics = ChangeStatistics(root_mean_squares(changes, layout), climatology)
        constants = [
            values
            for path, names in self.constant_files.items()
            for values in _constants.read_constants(Path(path), names, layout.sampling).values()
        ]
        packed = pack(np.transpose(constants).ravel(), "<f4") if constants else ""
        return replace(self, statistics=statistics, constants=packed)

    def spins(self, spec: DataSpec) -> tuple[int, ...]:
        return spec.inputs.spins * self._stored_maps(spec.inputs)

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
        return ((self._means(spec) - mean) / std)[:, np.equal(spec.inputs.spins, 0)]

    def constant_fields(self, spec: DataSpec) -> np.ndarray:
        """Return the standardised fields of `constant_files`, as `(pixels, fields)`."""
        if not self.constants:
            return np.zeros((spec.sampling.size, 0))
        return unpack(self.constants, "<f4").reshape(spec.sampling.size, -1)

    def encoded(self, stored: tf.Tensor, spec: DataSpec) -> tf.Tensor:
        width = self._stored_maps(spec.inputs) * len(spec.inputs.names)
        return tf.reshape(stored, (spec.sampling.size, width))

    @classmethod
    def loss(cls, options: Any) -> keras.Loss:
        return losses.MaskedMeanSquaredError(scales=options.scales or 1)

    def choices(self, data: JobData, settings: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "data.target": self.scored(data.spec),
            "data.lead": self.lead,
            "data.history": data.spec.inputs.history,
        }

    def remark_on(self, channel: maps.Channel, data: JobData) -> str:
        if channel.name in self.forcings:
            return "known in advance"
        if channel.name not in self.scored(data.spec):
            return ""
        listed = maps.names(data.data_options.inputs)
        if listed and channel.name not in listed:
            return "not in data.inputs, but read because it is a target"
        return "also a target"

    def baselines(self, data: JobData) -> dict[str, Method]:
        """Return those that need no dates. `Forecast` has better ones where it knows the files."""
        methods: dict[str, Method] = {"persistence": lambda inputs: inputs}
        if data.training_size:
            means = self._means(data.spec)
            methods["climatology"] = lambda inputs: np.broadcast_to(
                means, (len(inputs), *means.shape)
            )
        return methods

    def score(
        self, methods: Mapping[str, Method], data: JobData, split: str
    ) -> tuple[Evaluation, Figure]:
        """Score on the model's pixels, as data that version 0.1.0 prepared must be."""
        layout, width = data.spec.inputs, len(data.spec.inputs.channels)

        def on_pixels() -> Iterator[Verified]:
            for n, example in enumerate(data.predicted(methods, split)):
                truth = example.target[:, :width].astype(np.float64)
                forecasts = {name: output[:, :width] for name, output in example.outputs.items()}
                weights = ~np.isnan(sum(forecasts.values(), truth)) * layout.sampling.areas[:, None]
                yield Verified(n, 1, truth, forecasts, None, weights, layout.sampling.xyz)

        place = (
            "on the model's pixels, and against baselines that know neither the season nor the "
            "hour (add --rebuild to mend both)"
        )
        targets = self.scored(data.spec)
        return score_forecasts(on_pixels(), layout, targets, self.lead_time(), place, split)

    def describe(self, data: JobData) -> dict[str, Any]:
        layout = data.spec.inputs
        description: dict[str, Any] = {
            "output": f"the same, {self.lead} later",
            "lead": self.lead,
            "targets": self.scored(data.spec),
        }
        if layout.history > 1:
            description["input"] = (
                f"{layout.history} maps {layout.spacing} apart, the latest first; NaN where missing"
            )
        if self.forcings:
            description["forcings"] = [name for name in layout.names if name in self.forcings]
        if self.constant_files:
            files = self.constant_files.items()
            description["constants"] = {Path(path).name: names for path, names in files}
        return description

    @classmethod
    def from_description(cls, metadata: Mapping[str, Any]) -> Self:
        return cls(targets=tuple(metadata["targets"]), lead=metadata["lead"])

    def named_values(self, target: np.ndarray, inputs: Sequence[str]) -> Mapping[str, np.ndarray]:
        return {name: target[:, inputs.index(name)] for name in self.targets}

    def predict(self, file: InputFile) -> Rows:
        if starts_elsewhere(file):
            return []
        return Rollout(file, self.targets, self.lead_time()).write()

    def scored(self, spec: DataSpec) -> list[str]:
        """Return the names of the channels that are scored and written."""
        names = spec.inputs.names
        changes = dict(zip(names, self.statistics.change, strict=False))
        free = [name for name in names if name not in self.forcings]
        changing = [name for name in free if changes[name]]
        return [one_of("data.target", name, names) for name in self.targets] or changing or free

    def _stored_maps(self, layout: maps.Layout) -> int:
        return max(layout.history, self.rollout * layout.new_maps(self.lead_time()))

    def _means(self, spec: DataSpec) -> np.ndarray:
        return unpack(self.statistics.climatology, "<f4").reshape(-1, len(spec.inputs.channels))


def _usual_history(step: maps.Lead, items: list[Item]) -> int:
    """Return the number of maps that reaches over a day, or over a year of months.

    It takes no more than a fifth of the series.
    """
    count = 12 // step.months if step.months else 1 + math.ceil(86_400 / step.seconds)
    return max(_MIN_HISTORY, min(count, _MAX_USUAL_HISTORY, len({i.time for i in items}) // 5))
