"""Storm segmentation with plain or weighted cross-entropy."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, Literal

import keras
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf.datasets.cam5 import CHANNELS, CLASSES, LONGITUDE_OFFSET, MEANS, SAMPLING, STDS
from deepsphere_tf.models.climate import files
from deepsphere_tf.models.climate.architectures import encoder_decoder
from deepsphere_tf.tasks import Builder, Request, Scores, Task

_SHARES = (0.977, 0.001, 0.022)  # Of the pixels in the paper's data, by class.
_SYNTHETIC = (
    "This model has never seen real CAM5 data, and is not for scientific use until retrained."
)


class Storms(Task):
    """`(10242, 16)` in physical units to probabilities `(10242, 3)`."""

    @dataclasses.dataclass(frozen=True)
    class Options:
        architecture: Literal["jiang", "original", "wider"] = "jiang"
        order: int = 3
        weighted: bool = False
        normalized: bool = False

    options: Options
    writes_output = True

    def network(self, data: Builder) -> keras.Model:
        fields = keras.Input((SAMPLING.size, len(CHANNELS)), name="fields")
        body = encoder_decoder(
            self.options.architecture, self.options.order, self.options.normalized
        )
        x = body(ds.layers.Standardize(SAMPLING, MEANS, STDS)(fields))
        return keras.Model(
            fields, keras.layers.Identity(name="probabilities")(x), name=self.recipe.model
        )

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        return example["fields"], tf.cast(example["labels"], tf.int32)

    def loss(self) -> keras.Loss:
        # These are scikit-learn's balanced weights, which the paper uses.
        weights = [1 / (len(CLASSES) * share) for share in _SHARES]
        return ds.losses.MaskedCrossentropy(weights if self.options.weighted else None)

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        """The paper's table. Its baseline is a model of its own, trained with order=0."""
        count, short = len(CLASSES), {0: "BG", 1: "TC", 2: "AR"}
        metrics = [
            *(ds.metrics.ClassAccuracy(count, [n], f"accuracy_{short[n]}") for n in (1, 2, 0)),
            ds.metrics.ClassAccuracy(count, name="mean_accuracy"),
            *(ds.metrics.AveragePrecision(count, [n], f"AP_{short[n]}") for n in (1, 2)),
            ds.metrics.AveragePrecision(count, [1, 2], "mAP"),
        ]
        for _, fields, labels in self.stream(data, split):
            probabilities = model.predict_on_batch(fields)
            for metric in metrics:
                metric.update_state(labels, probabilities)
        return {"model": {metric.name: float(metric.result()) for metric in metrics}}

    def describe(self, data: Builder) -> dict[str, Any]:
        return {
            "input": "the channels at each vertex, in physical units; NaN where missing",
            "channels": list(CHANNELS),
            "units": [unit for unit, *_ in CHANNELS.values()],
            "classes": CLASSES,
            "longitude_offset": LONGITUDE_OFFSET,
            **({"warning": _SYNTHETIC} if "synthetic" in self.recipe.dataset else {}),
        }

    def answer(self, path: Path, request: Request) -> dict[str, Any]:
        return files.answer(path, request)
