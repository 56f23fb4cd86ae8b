"""`segment`: one class for each pixel."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure
from msgspec.structs import replace

from deepsphere_tf import losses, plot
from deepsphere_tf._support import merged_spellings, say
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._backbones import Features
from deepsphere_tf.jobs._baselines import pixel_discriminant
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Item, Source
from deepsphere_tf.jobs._job import Job
from deepsphere_tf.jobs._prediction import InputFile
from deepsphere_tf.jobs._scores import PixelScores
from deepsphere_tf.jobs._scoring import JobData, Predicted, at_points, point_weights
from deepsphere_tf.jobs._segmentation import (
    Observer,
    Segmentation,
    placed_probabilities,
    write_labels,
)
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._target import Method, StoredExamples, Target
from deepsphere_tf.jobs._targets import _events
from deepsphere_tf.jobs._targets._background import background_classes
from deepsphere_tf.jobs._targets._classes import as_the_models, class_weights, require_two_classes
from deepsphere_tf.jobs._targets._label_maps import LabelMap, find_labels, ignored_values
from deepsphere_tf.tasks import Evaluation, Rows

_MAX_CLASSES = 1000
_BASELINE_PIXELS = 2**20
_USUAL_VOID = 255


class PixelClasses(Target, frozen=True):
    """The class of each pixel, from a variable, a folder of label maps or a table of events."""

    per_pixel = True
    lies_in_files = True
    special_options = ("radius", "background", "ignore")

    label: maps.Channel = maps.Channel("")
    """The variable with the labels. It has no name if they lie elsewhere."""
    ignored: tuple[int, ...] = ()
    """The values that mark a pixel as having no label."""
    classes: tuple[str, ...] = ()
    values: tuple[int, ...] = ()
    """The number that stands for each class in the labels."""
    shares: tuple[float, ...] = ()
    """Each class's share of the labelled area in training."""
    background: tuple[str, ...] | None = None
    """The classes that stay out of the mean scores. Version 0.1.0 did not store them."""

    def with_source(self, source: Source) -> tuple[Self, list[Item]]:
        label, items = find_labels(source)
        return replace(self, label=label, ignored=ignored_values(source, label)), items

    def withheld_channels(self) -> list[str]:
        return [self.label.name] if self.label.name else []

    def read(self, item: Item, inputs: np.ndarray, files: ExampleFiles) -> np.ndarray:
        """Return the labels, with NaN where they are ignored or the inputs have no value."""
        if self._are_events(item):
            labels = _events.labels_on_pixels(item, files.layout.sampling)
        else:
            labels = LabelMap.of(item, self.label, files).on_pixels(files)
        is_unknown = np.isin(labels, self.ignored) | np.isnan(inputs).all(axis=1)
        return np.where(is_unknown, np.nan, labels)[:, None]

    def measured(self, examples: StoredExamples, layout: maps.Layout, source: Source) -> Self:
        areas = [_area_by_value(split(), layout.sampling.areas) for split in examples.values()]
        names = {value: str(value) for split in areas for value in split} | self.label.classes
        earlier = source.earlier_model
        spellings = merged_spellings(names.values(), say, earlier.classes if earlier else ())
        value_of = {spellings[names[value]]: value for value in sorted({*names} - {*self.ignored})}
        classes = as_the_models(value_of, earlier)
        for name, value in zip(classes, earlier.values if earlier else (), strict=False):
            # A class that these files lack must not share its number with one that they have.
            taken = {*names, *self.ignored, *value_of.values()}
            value_of.setdefault(name, max(taken) + 1 if value in taken else value)
        values = tuple(value_of[name] for name in classes)
        shares = tuple(float(areas[0][value] / areas[0].total()) for value in values)
        require_two_classes(classes, shares, examples, source)
        named = source.options.background
        if (
            named is None
            and earlier
            and earlier.background is not None
            and classes == earlier.classes
        ):
            named = list(earlier.background)
        background = tuple(background_classes(named, classes, values, shares))
        return replace(self, classes=classes, values=values, shares=shares, background=background)

    def head(self, features: Features, spec: DataSpec) -> Any:
        return self.probabilities(features.per_pixel(len(self.classes)))

    @staticmethod
    def probabilities(logits: Any) -> Any:
        """Return the model's output for logits `(batch, pixels, classes)`."""
        return keras.layers.Activation("softmax", dtype="float32", name="probabilities")(logits)

    def encoded(self, stored: tf.Tensor, spec: DataSpec) -> tf.Tensor:
        """Return the index of each pixel's class, or -1."""
        matches = tf.reshape(stored, (spec.sampling.size, 1)) == tf.constant(
            self.values, tf.float32
        )
        return tf.where(tf.reduce_any(matches, axis=1), tf.argmax(matches, axis=1), -1)

    @classmethod
    def loss(cls, options: Any) -> keras.Loss:
        return losses.MaskedCrossentropy(options.class_weights or None)

    def choices(self, data: JobData, settings: Mapping[str, Any]) -> dict[str, Any]:
        areas = (
            f"{name} {share:.2%}" for name, share in zip(self.classes, self.shares, strict=True)
        )
        say(f"Classes, by their area in training: {', '.join(areas)}.")
        if str(_USUAL_VOID) in self.classes and len(self.classes) > 2:
            say(f"If {_USUAL_VOID} means no label, add --set data.ignore={_USUAL_VOID}.")
        background = self._background()
        return {
            **({"data.target": self.label.name} if self.label.name else {}),
            "data.background": background[0] if len(background) == 1 else background,
            "class_weights": class_weights(self.shares),
        }

    def baselines(self, data: JobData) -> dict[str, Method]:
        spec, shares = data.spec, np.array(self.shares)
        if not (batches := list(data.training_batches(_BASELINE_PIXELS // spec.sampling.size))):
            return {}

        def standardised(inputs: np.ndarray) -> np.ndarray:
            latest = inputs[..., : len(spec.inputs.channels)]
            return (latest - np.array(spec.statistics.mean)) / np.array(spec.statistics.std)

        inputs, labels = map(np.concatenate, zip(*batches, strict=True))
        priors = shares * (data.options.class_weights or 1)
        linear = pixel_discriminant(standardised(inputs), labels, spec.sampling, priors)
        frequencies = self._class_counts(data) * (data.options.class_weights or 1)
        frequencies /= frequencies.sum(axis=1, keepdims=True)
        return {
            "linear": lambda new: linear(standardised(new)),
            "climatology": lambda new: np.broadcast_to(frequencies, (len(new), *frequencies.shape)),
            "commonest": lambda new: np.broadcast_to(shares, (*new.shape[:2], len(shares))),
        }

    def score(
        self, methods: Mapping[str, Method], data: JobData, split: str
    ) -> tuple[Evaluation, Figure]:
        sampling = data.spec.sampling
        counted = np.flatnonzero(np.isin(self.classes, self._background(), invert=True)).tolist()
        tallies = {method: PixelScores(len(self.classes), counted) for method in methods}
        wrong, labelled = np.zeros((2, sampling.size))
        with data.files() as files:
            for example in data.predicted(methods, split):
                labels, weights, outputs = self._at_files_points(example, files)
                for method, probabilities in outputs.items():
                    tallies[method].add(labels, probabilities, weights)
                labelled += example.target >= 0
                wrong += (example.target >= 0) & (
                    example.outputs["model"].argmax(1) != example.target
                )
        picture = plot.values(
            sampling,
            wrong / np.where(labelled, labelled, np.nan),
            title=f"Errors on the {split} split",
            label="share labelled wrongly",
            backdrop=data.spec.inputs.backdrop,
            cmap="Reds",
            vmin=0,
        )
        scores = {method: self._figures(tally) for method, tally in tallies.items()}
        measure = PixelScores.measure("average_precision", tallies)
        return Evaluation(scores, [measure], data.place), picture

    def describe(self, data: JobData) -> dict[str, Any]:
        classes = {"classes": self.classes, "values": self.values, "background": self._background()}
        return classes | {"label": self.label.name or "label"}

    @classmethod
    def from_description(cls, metadata: Mapping[str, Any]) -> Self:
        classes, values = tuple(metadata["classes"]), tuple(metadata["values"])
        background = tuple(metadata.get("background", classes[:1]))
        label = maps.Channel(metadata["label"])
        return cls(label=label, classes=classes, values=values, background=background)

    def predict(self, file: InputFile) -> Rows:
        output, picture = file.result_path("labels"), file.picture_path()
        segmentation = Segmentation(file.layout.sampling, len(self.classes))
        self.write(
            file, output, lambda step, inputs, probabilities: segmentation.add(probabilities)
        )
        if picture:
            labels, title = segmentation.first_labels, file.path.name
            plot.values(
                file.layout.sampling,
                labels,
                title=title,
                classes=self.classes,
                backdrop=file.layout.backdrop,
                path=picture,
            )
        shares = zip(self.classes, segmentation.shares, strict=True)
        return {"output": str(output), **{f"share_{name}": share for name, share in shares}}

    def write(self, file: InputFile, output: Path, observe: Observer) -> None:
        """Write a file's labels and probabilities. `observe` sees each step's own output."""
        classes = dict(zip(self.values, self.classes, strict=True))
        write_labels(file, output, self.label.name, classes, self._background(), observe)

    def _background(self) -> list[str]:
        if self.background is None:
            return background_classes(None, self.classes, self.values, self.shares)
        return list(self.background)

    def _class_counts(self, data: JobData) -> np.ndarray:
        """Return how often each pixel has each class in training, `(pixels, classes)`.

        The counts start from the classes' shares, so that a pixel without labels gets those.
        """
        counts = np.tile(self.shares, (data.spec.sampling.size, 1))
        for _, labels in data.batches("train"):
            examples, pixels = np.nonzero(labels >= 0)
            np.add.at(counts, (pixels, labels[examples, pixels]), 1)
        return counts

    def _are_events(self, item: Item) -> bool:
        return not (self.label.name or item.target_file)

    def _at_files_points(
        self, example: Predicted, files: ExampleFiles
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Return the labels, the areas and each method's probabilities where the labels lie."""
        sampling, item = files.layout.sampling, example.item
        if item is None:
            return example.target, sampling.areas, example.outputs
        if self._are_events(item):
            file, step = files.open(item.paths), item.step
            values = _events.labels_at(item, file.point_directions(step))
        else:
            label_map = LabelMap.of(item, self.label, files)
            file, step, values = label_map.file, label_map.step, label_map.at_points()
        is_observed = ~np.isnan(example.inputs).all(axis=1, keepdims=True)
        outputs = {
            method: placed_probabilities(
                np.where(is_observed, output, np.nan), file, sampling, step
            )
            for method, output in example.outputs.items()
        }
        matches = values[:, None] == np.array(self.values)
        is_scored = matches.any(axis=1) & ~np.isnan(outputs["model"][:, 0])
        # As in `predict`, a point without any input gets no label.
        source = files.open(item.paths)
        inputs = source.values(source.matched(files.layout), item.step)
        xyz = file.point_directions(step)
        if not np.array_equal(xyz, source.point_directions(item.step), equal_nan=True):
            inputs = at_points(example.inputs, xyz, sampling)
        is_scored &= ~np.isnan(inputs).all(axis=1)
        labels = np.where(is_scored, matches.argmax(axis=1), -1)
        return labels, point_weights(file, step, sampling), outputs

    def _figures(self, tally: PixelScores) -> dict[str, float]:
        by_class = {"average_precision": tally.average_precision, "iou": tally.iou}
        figures = {figure: tally.mean(values) for figure, values in by_class.items()}
        figures["accuracy"] = tally.accuracy
        return figures | {
            f"{name}_{figure}": values[n]
            for n, name in enumerate(self.classes)
            for figure, values in by_class.items()
            if np.isfinite(values[n])
        }


class Segment(Job):
    """The job that gives probabilities `(pixels, classes)` for maps `(pixels, channels)`.

    Examples:
        >>> ds.jobs.Segment.name, ds.jobs.Segment.target.per_pixel
        ('segment', True)
    """

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        class_weights: tuple[float, ...] = ()

    target = PixelClasses
    automatic = (*Job.automatic, "class_weights")
    pixels_per_batch = 2**15


def _area_by_value(
    examples: Iterable[tuple[np.ndarray, np.ndarray]], areas: np.ndarray
) -> collections.Counter[int]:
    """Return how much area each label value covers in all examples together."""
    totals = collections.Counter[int]()
    for _, target in examples:
        is_known = ~np.isnan(labels := target.ravel())
        values, which = np.unique(labels[is_known], return_inverse=True)
        totals.update(dict(zip(map(int, values), np.bincount(which, areas[is_known]), strict=True)))
        if len(totals) > _MAX_CLASSES:
            raise ValueError(
                f"The labels have over {_MAX_CLASSES} distinct values, which is too many classes. "
                "Check that data.target names labels and not a measurement, or merge classes."
            )
    return totals
