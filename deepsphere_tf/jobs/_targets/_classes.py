"""`classify`: one class for each map."""

from __future__ import annotations

import collections
import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure
from msgspec.structs import replace

from deepsphere_tf import losses
from deepsphere_tf._support import Skipped, is_missing_label, merged_spellings, say
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._backbones import Features
from deepsphere_tf.jobs._baselines import linear_discriminant
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Item, Listing, Source
from deepsphere_tf.jobs._job import Job
from deepsphere_tf.jobs._options import DataOptions, refuse_option
from deepsphere_tf.jobs._scores import classification_scores, f1_by_class
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec, EarlierModel
from deepsphere_tf.jobs._target import Method, StoredExamples
from deepsphere_tf.jobs._targets import _pictures, _whole_maps
from deepsphere_tf.jobs._targets._whole_maps import WholeMapTarget
from deepsphere_tf.tasks import SPLITS, Evaluation, Measure


class Classes(WholeMapTarget, frozen=True):
    """The class of each map, from its folder or from labels.csv."""

    is_shared_by_steps = True

    classes: tuple[str, ...] = ()
    values: tuple[int, ...] = ()
    """The number that stands for each class in the examples."""
    shares: tuple[float, ...] = ()
    """Each class's share of the training examples."""

    @classmethod
    def from_listing(
        cls, listing: Listing, options: DataOptions, skipped: Skipped
    ) -> tuple[Self, list[Item]]:
        if (table := listing.table) is None:
            return cls(), _labelled_by_folders(listing, options, skipped)
        usual = [column for column in ("label", "class") if column in listing.columns]
        columns = _whole_maps.target_columns(listing, options) or usual[:1] or list(listing.columns)
        if len(columns) != 1:
            raise _whole_maps.refuse_columns(listing, "the column label")
        labels = table.text(columns[0])
        if (is_empty := labels == "").any():
            raise table.error(columns[0], is_empty, "expected a class in every row")
        if (is_missing := np.array(list(map(is_missing_label, labels)))).all():
            raise table.error(columns[0], is_missing, "no row has a class")
        table.note(is_missing, "left out as its label is missing")
        items = [
            dataclasses.replace(item, label=str(label))
            for item, label in zip(listing.items, labels, strict=True)
            if not is_missing_label(label)
        ]
        return cls(targets=(table.written(columns[0]),)), items

    def with_source(self, source: Source) -> tuple[Self, list[Item]]:
        earlier = source.earlier_model
        labels = [str(item.label) for item in source.items]
        spellings = merged_spellings(labels, say, earlier.classes if earlier else ())
        classes = as_the_models(sorted(set(spellings.values()), key=_natural_order), earlier)
        items = [
            dataclasses.replace(item, label=name, numbers=(classes.index(name),))
            for item, name in zip(source.items, map(spellings.__getitem__, labels), strict=True)
        ]
        return replace(self, classes=classes, values=tuple(range(len(classes)))), items

    def summary(self, item: Item, files: ExampleFiles) -> list[np.ndarray]:
        return [np.array([name == item.label for name in self.classes], np.float32)]

    def read(self, item: Item, inputs: np.ndarray, files: ExampleFiles) -> np.ndarray:
        return np.array([item.numbers])

    def measured(self, examples: StoredExamples, layout: maps.Layout, source: Source) -> Self:
        counts = collections.Counter(int(y.item()) for _, y in next(iter(examples.values()))())
        shares = tuple(counts[value] / counts.total() for value in self.values)
        require_two_classes(self.classes, shares, examples, source)
        return replace(self, shares=shares)

    def head(self, features: Features, spec: DataSpec) -> Any:
        return keras.layers.Dense(len(self.classes), "softmax", name="probabilities")(
            features.pooled()
        )

    def encoded(self, stored: tf.Tensor, spec: DataSpec) -> tf.Tensor:
        return tf.cast(stored[0, 0], tf.int64)

    @classmethod
    def loss(cls, options: Any) -> keras.Loss:
        return losses.MaskedCrossentropy(options.class_weights or None)

    @classmethod
    def metrics(cls) -> list[keras.Metric]:
        return [keras.metrics.SparseCategoricalAccuracy("accuracy")]

    def choices(self, data: JobData, settings: Mapping[str, Any]) -> dict[str, Any]:
        return super().choices(data, settings) | {"class_weights": class_weights(self.shares)}

    def as_columns(self, targets: np.ndarray) -> np.ndarray:
        return np.eye(len(self.classes))[targets]

    def baselines(self, data: JobData) -> dict[str, Method]:
        if not data.training_size:
            return {}
        fit = functools.partial(linear_discriminant, classes=len(self.classes))
        return {
            "spectra": _whole_maps.spectral_baseline(data, fit),
            "commonest": lambda inputs: np.tile(self.shares, (len(inputs), 1)),
        }

    def score(
        self, methods: Mapping[str, Method], data: JobData, split: str
    ) -> tuple[Evaluation, Figure]:
        labels, outputs = _whole_maps.collected(methods, data, split)
        scores = {
            method: classification_scores(labels, output)
            | {f"{self.classes[n]}_f1": f1 for n, f1 in f1_by_class(labels, output).items()}
            for method, output in outputs.items()
        }
        picture = _pictures.confusion(
            labels, outputs["model"].argmax(axis=1), [*self.classes], split
        )
        return Evaluation(scores, [Measure.accuracy(labels, outputs)]), picture

    def describe(self, data: JobData) -> dict[str, Any]:
        return {"classes": self.classes}

    @classmethod
    def from_description(cls, metadata: Mapping[str, Any]) -> Self:
        return cls(classes=tuple(metadata["classes"]))

    def row(self, outputs: np.ndarray) -> dict[str, Any]:
        return {
            "label": self.classes[outputs.argmax()],
            "probability": round(float(outputs.max()), 6),
        }


class Classify(Job):
    """The job that gives each class's probability, `(classes,)`, for maps `(pixels, channels)`.

    Examples:
        >>> ds.jobs.Classify.name, ds.jobs.Classify.with_defaults().loss().__class__.__name__
        ('classify', 'MaskedCrossentropy')
    """

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        class_weights: tuple[float, ...] = ()

    target = Classes
    automatic = (*Job.automatic, "class_weights")
    pixels_per_batch = _whole_maps.PIXELS_PER_BATCH


def class_weights(shares: Sequence[float]) -> list[float]:
    """Return the inverse root of each class's share. Full balance would cost too much precision."""
    weights = np.where(shares, shares, 1) ** -0.5
    return [float(f"{weight:.3g}") for weight in weights / (weights @ shares)]


def as_the_models(classes: Iterable[str], earlier: EarlierModel | None) -> tuple[str, ...]:
    """Return an earlier model's classes if they include these: data to score may lack some."""
    classes = tuple(classes)
    return earlier.classes if earlier and set(classes) <= set(earlier.classes) else classes


def require_two_classes(
    classes: Sequence[str], shares: Sequence[float], examples: StoredExamples, source: Source
) -> None:
    """Raise if there are training examples, but all of one class."""
    if "train" in examples and np.count_nonzero(shares) < 2:
        raise ValueError(
            f"{source.listing.source}: expected two classes to train on. Found only "
            f"{classes[int(np.argmax(shares))]}."
        )


def _labelled_by_folders(listing: Listing, options: DataOptions, skipped: Skipped) -> list[Item]:
    """Give each file the name of its outermost folder that is not named for a split."""
    if listing.checks_options:
        refuse_option(
            options, "target", "the classes are those of the folders, not of a labels.csv"
        )
    items = []
    for item in listing.items:
        if folders := [part for part in item.name.split("/")[:-1] if part.lower() not in SPLITS]:
            items.append(dataclasses.replace(item, label=folders[0]))
        else:
            reason = "that lie in no folder of a class (train, validation and test name splits)"
            skipped.add(item.paths[0], reason)
    if not items:
        raise FileNotFoundError(
            f"{listing.source}: expected a folder for each class, or labels.csv with the columns "
            "file and label."
        )
    return items


def _natural_order(name: str) -> list[Any]:
    """Return a key by which class 2 comes before class 10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", name))]
