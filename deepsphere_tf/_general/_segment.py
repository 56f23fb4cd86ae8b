"""`segment`: one class for each pixel."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure
from scipy import special

from deepsphere_tf import losses, metrics, plot
from deepsphere_tf._general import _baselines, _networks
from deepsphere_tf._general._answering import Reading, result_path
from deepsphere_tf._general._job import Job, class_weights, layout_of
from deepsphere_tf.io import grids, maps
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks import Builder, Rows, Scores, linear_discriminant

_BASELINE_PIXELS = 2**20
_NO_LABEL = -(2**31) + 1


class Segment(Job):
    """`(pixels, channels)` to probabilities `(pixels, classes)`."""

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        class_weights: tuple[float, ...] = ()

    automatic = (*Job.automatic, "class_weights")
    pixels_a_batch, levels = 2**15, 3
    writes_output = True

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        return super().choices(data, given, devices) | {"class_weights": class_weights(data)}

    def _fresh(self, body: _networks.Body, data: Builder) -> keras.Model:
        logits = body.by_pixel(len(data.metadata["classes"]))
        return keras.Model(body.inputs, self._probabilities(logits), name=self.recipe.model)

    def _head(self, features: _networks.Features, data: Builder) -> Any:
        return self._probabilities(features.filtered(len(data.metadata["classes"])))

    @staticmethod
    def _probabilities(logits: Any) -> Any:
        return keras.layers.Activation("softmax", dtype="float32", name="probabilities")(logits)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        given = tf.reshape(example["target"], (self._layout.sampling.size, 1))
        matches = given == tf.constant(self._found["values"], tf.float32)
        labels = tf.where(tf.reduce_any(matches, axis=1), tf.argmax(matches, axis=1), -1)
        return self._inputs(example), labels, self._area_weights()

    def loss(self) -> keras.Loss:
        return losses.MaskedCrossentropy(self.options.class_weights or None)

    def describe(self, data: Builder) -> dict[str, Any]:
        found = data.metadata
        own = {"classes": found["classes"], "values": found["values"]}
        return super().describe(data) | own | {"label": found["label"]["name"] or "label"}

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure]:
        sampling, classes = layout_of(data).sampling, data.metadata["classes"]
        methods = self._methods(model, data)
        tallies = {name: _Tally(classes, sampling) for name in methods}
        for _, inputs, labels in self.stream(data, split):
            for name, method in methods.items():
                tallies[name].add(labels, method(inputs))
        title, wrong = f"Errors on the {split} split", tallies["model"].wrong
        figure = plot.values(
            sampling, wrong, title=title, label="share labelled wrongly", cmap="Reds", vmin=0
        )
        return {name: tally.scores() for name, tally in tallies.items()}, figure

    def _methods(self, model: keras.Model, data: Builder) -> dict[str, Callable[..., np.ndarray]]:
        """The model, and its baseline: a linear rule on each pixel and its surroundings."""
        sampling, shares = layout_of(data).sampling, np.array(data.metadata["shares"])
        mean, std = (np.array(data.metadata["statistics"][key]) for key in ("mean", "std"))

        def features(inputs: np.ndarray) -> np.ndarray:
            latest = (inputs[..., : len(mean)] - mean) / std
            return np.array([_baselines.contrasts(one, sampling) for one in latest])

        batches = list(_baselines.some_training(self, data, _BASELINE_PIXELS // sampling.size))
        if not batches:
            return {"model": model.predict_on_batch}
        inputs, labels = map(np.concatenate, zip(*batches, strict=True))
        rule = linear_discriminant(features(inputs)[labels >= 0], labels[labels >= 0], len(shares))
        prior = np.log(np.maximum(shares, 1e-30) * (self.options.class_weights or 1))
        return {
            "model": model.predict_on_batch,
            "linear": lambda new: special.softmax(rule(features(new)) + prior, axis=2),
        }

    def _answer(self, reading: Reading, path: Path) -> Rows:
        output, shares, first = result_path(reading, path, "labels"), [], list[int]()
        classes, sampling = reading.request.metadata["classes"], reading.layout.sampling

        def note(step: int, inputs: np.ndarray, probabilities: np.ndarray) -> None:
            seen = ~np.isnan(probabilities[:, 0])
            labels = np.where(seen, probabilities.argmax(axis=1), -1)
            shares.append(np.bincount(labels[seen], sampling.areas[seen], len(classes)))
            first.extend([] if step else labels)

        picture = reading.request.plot and reading.request.path_for(reading.request.plot, path)
        self._write(reading, output, note)
        if picture:
            plot.values(sampling, first, title=path.name, classes=classes, path=picture)
        areas = np.sum(shares, axis=0) / np.sum(shares)
        named = zip(classes, areas.round(5).tolist(), strict=True)
        return {"output": str(output), **{f"share_{name}": area for name, area in named}}

    def _write(self, reading: Reading, output: Path, note: Callable[..., None]) -> None:
        """Write the labels and probabilities. `note` sees each step's on the model's pixels."""
        file, metadata = reading.file, reading.request.metadata
        classes, values = [re.sub(r"\W", "_", c) for c in metadata["classes"]], metadata["values"]
        flags = {"flag_values": np.int32(values), "flag_meanings": " ".join(classes)}
        label = grids.Output(np.int32, flags | {"missing_value": np.int32(_NO_LABEL)})
        named = {f"probability_{name}": n for n, name in enumerate(classes)}
        named = {"probability": 1} if len(classes) == 2 else named
        outputs = {metadata["label"]: label} | {
            name: grids.Output(np.float32, {"long_name": f"probability of {classes[n]}"})
            for name, n in named.items()
        }

        def answers() -> Iterator[dict[str, np.ndarray]]:
            for step, inputs, probabilities in reading.outputs():
                probabilities = np.where(
                    np.isnan(inputs).all(1, keepdims=True), np.nan, probabilities
                )
                note(step, inputs, probabilities)
                # Interpolated logits keep an edge sharp, where probabilities would blur it.
                logits = np.log(np.maximum(probabilities, 1e-7))
                placed = special.softmax(file.placed(logits, reading.layout.sampling, step), axis=1)
                placed[np.isnan(file.values(reading.channels, step)).all(axis=1)] = np.nan
                labels = np.where(np.isnan(placed[:, 0]), np.nan, np.take(values, placed.argmax(1)))
                yield {metadata["label"]: labels} | {k: placed[:, n] for k, n in named.items()}

        words = dict(zip(values, metadata["classes"], strict=True))
        file.write(output, maps.Answers(outputs, range(file.steps), answers(), classes=words))


class _Tally:
    """One method's scores, by area. Precision and IoU are means over all classes but the first."""

    def __init__(self, classes: list[str], sampling: Sampling) -> None:
        self._areas, self._count = sampling.areas, len(classes)
        self._precision = metrics.AveragePrecision(self._count, list(range(1, self._count)))
        self._confusion = np.zeros(self._count**2)
        self._errors = np.zeros((2, sampling.size))

    def add(self, labels: np.ndarray, probabilities: np.ndarray) -> None:
        areas, guesses = np.broadcast_to(self._areas, labels.shape), probabilities.argmax(axis=2)
        self._precision.update_state(labels, probabilities, areas)
        known = labels >= 0
        cells = (labels * self._count + guesses)[known]
        self._confusion += np.bincount(cells, areas[known], self._count**2)
        self._errors += np.sum([known & (guesses != labels), known], axis=1)

    @property
    def wrong(self) -> np.ndarray:
        return self._errors[0] / np.where(self._errors[1], self._errors[1], np.nan)

    def scores(self) -> dict[str, float]:
        table = self._confusion.reshape(self._count, -1)
        right, either = table.diagonal(), table.sum(0) + table.sum(1) - table.diagonal()
        return {
            "average_precision": float(self._precision.result()),
            "iou": np.mean(right[1:][either[1:] > 0] / either[1:][either[1:] > 0])
            if either[1:].any()
            else 1.0,
            "accuracy": right.sum() / table.sum(),
        }
