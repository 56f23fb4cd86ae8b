"""The target of `regress`: numbers for each map, each with its standard deviation."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import keras
import msgspec
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf import layers, losses
from deepsphere_tf._support import Skipped, say, unique_names
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._backbones import Features
from deepsphere_tf.jobs._baselines import ridge
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._inference._checks import score_numbers
from deepsphere_tf.jobs._items import Item, Listing, Source
from deepsphere_tf.jobs._options import DataOptions, refuse_option
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._statistics import Moments
from deepsphere_tf.jobs._target import Method, StoredExamples
from deepsphere_tf.jobs._targets import _whole_maps
from deepsphere_tf.jobs._targets._whole_maps import WholeMapTarget
from deepsphere_tf.tasks import WARNINGS, Evaluation


class NumberStatistics(msgspec.Struct, frozen=True, rename=lambda name: f"target_{name}"):
    """The mean and the standard deviation of each number over the training examples."""

    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()


class Numbers(WholeMapTarget, frozen=True):
    """The numbers of each map, from the columns of labels.csv."""

    is_shared_by_steps = True
    depends_on_size = True
    special_options = ("lead", *WholeMapTarget.special_options)

    lead: str = ""
    """How long after its map each number holds, if the user has said so."""
    statistics: NumberStatistics = NumberStatistics()

    @classmethod
    def from_listing(
        cls, listing: Listing, options: DataOptions, skipped: Skipped
    ) -> tuple[Self, list[Item]]:
        if (table := listing.table) is None:
            raise FileNotFoundError(
                f"{listing.source}: expected a folder with labels.csv, which has the column file "
                "and one column for each number to learn."
            )
        if listing.earlier_model and not options.target:
            options = dataclasses.replace(options, target=list(listing.earlier_model.parameters))
        if not (columns := _whole_maps.target_columns(listing, options) or listing.columns):
            raise _whole_maps.refuse_columns(listing, "columns of numbers")
        try:
            rows = np.stack([table.numbers(column) for column in columns], axis=1).tolist()
        except ValueError as error:
            raise ValueError(f"{error} Choose the columns with --set data.target=A,B.") from None
        pairs = zip(listing.items, rows, strict=True)
        items = [dataclasses.replace(item, numbers=tuple(row)) for item, row in pairs]
        lead = options.lead and str(maps.Lead.parse(str(options.lead)))
        return cls(targets=tuple(map(table.written, columns)), lead=lead), items

    def with_source(self, source: Source) -> tuple[Self, list[Item]]:
        if source.listing.checks_options and not all(item.date for item in source.items):
            refuse_option(source.options, "lead", "not all examples have dates")
        return self, source.items

    def read(self, item: Item, inputs: np.ndarray, files: ExampleFiles) -> np.ndarray:
        return np.array([item.numbers])

    def measured(self, examples: StoredExamples, layout: maps.Layout, source: Source) -> Self:
        moments = Moments()
        for _, target in next(iter(examples.values()))():
            moments.add(target)
        statistics = NumberStatistics(tuple(moments.mean.tolist()), tuple(moments.std.tolist()))
        return msgspec.structs.replace(self, statistics=statistics)

    def head(self, features: Features, spec: DataSpec) -> Any:
        return self.last_layer()(features.pooled())

    def last_layer(self, correlated: bool = False) -> layers.Estimates:
        """Return a new layer that gives the estimates and their deviations."""
        return layers.Estimates(
            self.statistics.mean, self.statistics.std, correlated, name="parameters"
        )

    def encoded(self, stored: tf.Tensor, spec: DataSpec) -> tf.Tensor:
        return tf.reshape(stored, [len(self.targets)])

    @classmethod
    def loss(cls, options: Any) -> keras.Loss:
        return losses.EstimateError(options.scales or 1, dtype="float64")

    def choices(self, data: JobData, settings: Mapping[str, Any]) -> dict[str, Any]:
        for name, std in zip(self.targets, self.statistics.std, strict=True):
            if not std:
                raise ValueError(
                    f"Expected {name} to differ among the examples to train on. Choose the "
                    "columns to learn with --set data.target=A,B."
                )
        for name, (value, deviation) in self._columns().items():
            if (value, deviation) != (name, f"{name}_std"):
                say(f"Names clash, so `predict` writes {name} as {value} and {deviation}.")
        scales = [float(f"{std:.3g}") for std in self.statistics.std]
        return super().choices(data, settings) | {"scales": scales}

    def calibrate(self, model: keras.Model, data: JobData) -> None:
        methods = {"model": model.predict_on_batch}
        truth, outputs = _whole_maps.collected(methods, data, "validation")
        model.get_layer("parameters").calibrate(truth, outputs["model"])

    def baselines(self, data: JobData) -> dict[str, Method]:
        """Return baselines that give estimates without deviations, as `(batch, numbers)`."""
        if not data.training_size:
            return {}
        return {"spectra": _whole_maps.spectral_baseline(data, ridge), "mean": self.usual}

    def usual(self, inputs: np.ndarray) -> np.ndarray:
        """Return the baseline that gives every map the training mean."""
        return np.tile(self.statistics.mean, (len(inputs), 1))

    def score(
        self, methods: Mapping[str, Method], data: JobData, split: str
    ) -> tuple[Evaluation, Figure]:
        truth, outputs = _whole_maps.collected(methods, data, split)
        return score_numbers(truth, outputs, list(self.targets), split)

    def describe(self, data: JobData) -> dict[str, Any]:
        output = "for each of the parameters, its estimate and then its standard deviation"
        return {"parameters": self.targets, "output": output}

    @classmethod
    def from_description(cls, metadata: Mapping[str, Any]) -> Self:
        return cls(targets=tuple(metadata["parameters"]))

    def named_values(self, target: np.ndarray, inputs: Sequence[str]) -> Mapping[str, np.ndarray]:
        return dict(zip(self.targets, target, strict=True))

    def row(self, outputs: np.ndarray) -> dict[str, Any]:
        names = [name for pair in self._columns().values() for name in pair]
        return dict(zip(names, outputs.ravel().tolist(), strict=True))

    def _columns(self) -> dict[str, tuple[str, str]]:
        """Return NAME and NAME_std for each number. Where names clash, the user's keep theirs."""
        values = unique_names(self.targets, taken=["input", WARNINGS])
        deviations = unique_names([f"{name}_std" for name in values], taken=values)
        return dict(zip(self.targets, zip(values, deviations, strict=True), strict=True))
