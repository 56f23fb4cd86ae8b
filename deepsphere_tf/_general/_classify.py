"""`classify`: one class for each map."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf import losses
from deepsphere_tf._general import _networks, _pictures
from deepsphere_tf._general._job import Job, class_weights
from deepsphere_tf._general._whole_maps import WholeMaps
from deepsphere_tf.tasks import Builder, Scores, classification_scores, linear_discriminant


class Classify(WholeMaps):
    """`(pixels, channels)` to the probability of each class."""

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        class_weights: tuple[float, ...] = ()

    automatic = (*Job.automatic, "class_weights")

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        return super().choices(data, given, devices) | {"class_weights": class_weights(data)}

    def _head(self, features: _networks.Features, data: Builder) -> Any:
        dense = keras.layers.Dense(len(data.metadata["classes"]), "softmax", name="probabilities")
        return dense(features.pooled())

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        return self._inputs(example), tf.cast(example["target"][0, 0], tf.int64)

    def loss(self) -> keras.Loss:
        return losses.MaskedCrossentropy(self.options.class_weights or None)

    def metrics(self) -> list[keras.Metric]:
        return [keras.metrics.SparseCategoricalAccuracy("accuracy")]

    def describe(self, data: Builder) -> dict[str, Any]:
        return super().describe(data) | {"classes": data.metadata["classes"]}

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure]:
        classes = data.metadata["classes"]
        fit = functools.partial(linear_discriminant, count=len(classes))
        truth, outputs, linear = self._scored(model, data, split, fit)
        guesses = {"model": outputs}
        if linear is not None:
            commonest = np.broadcast_to(data.metadata["shares"], outputs.shape)
            guesses |= {"spectra": linear, "commonest": commonest}
        scores = {name: classification_scores(truth, own) for name, own in guesses.items()}
        return scores, _pictures.confusion(truth, outputs.argmax(axis=1), classes, split)

    def _numbers(self, targets: np.ndarray) -> np.ndarray:
        return np.eye(len(self._found["classes"]))[targets]

    def _row(self, outputs: np.ndarray, metadata: dict[str, Any]) -> dict[str, Any]:
        probability = round(float(outputs.max()), 6)
        return {"label": metadata["classes"][outputs.argmax()], "probability": probability}
