"""Storm segmentation with plain or weighted cross-entropy."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import keras
import numpy as np
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf.datasets.cam5 import CHANNELS, CLASSES, LONGITUDE_OFFSET, MEANS, SAMPLING, STDS
from deepsphere_tf.models.climate import files
from deepsphere_tf.models.climate.architectures import encoder_decoder
from deepsphere_tf.tasks import Builder, Evaluation, Identity, Profile, Request, Scores, Task

_SHARES = (0.977, 0.001, 0.022)  # Each class's share of the pixels in the paper's data.
_SHORT_NAMES = ("BG", "TC", "AR")
_BASELINE_MAPS = 100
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
    scoring_options = ()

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
        """Return the paper's table, beside a linear rule. The paper's baseline is order=0."""
        methods = {"model": model.predict_on_batch, "linear": self._linear_baseline(data)}
        tallies = {method: jobs.PixelScores(len(CLASSES), counted=[1, 2]) for method in methods}
        for _, fields, labels in self.stream(data, split):
            for method, predict in methods.items():
                for truth, probabilities in zip(labels, predict(fields), strict=True):
                    tallies[method].add(truth, probabilities, np.ones(SAMPLING.size))
        scores = {
            method: {
                **{f"accuracy_{_SHORT_NAMES[n]}": tally.recall[n] for n in (1, 2, 0)},
                "mean_accuracy": np.nanmean(tally.recall),
                **{f"AP_{_SHORT_NAMES[n]}": tally.average_precision[n] for n in (1, 2)},
                "mAP": tally.mean(tally.average_precision),
            }
            for method, tally in tallies.items()
        }
        return Evaluation(scores, [jobs.PixelScores.measure("mAP", tallies)], "on the icosahedron")

    def _linear_baseline(self, data: Builder) -> jobs.Method:
        count = 1 + _BASELINE_MAPS // self.recipe.batch_size
        batches = [pair for _, *pair in itertools.islice(self.stream(data, "train"), count)]
        fields, labels = map(np.concatenate, zip(*batches, strict=True))
        priors = np.ones(len(CLASSES)) if self.options.weighted else np.array(_SHARES)
        rule = jobs.baselines.pixel_discriminant((fields - MEANS) / STDS, labels, SAMPLING, priors)
        return lambda new: rule((new - MEANS) / STDS)

    def identify(self, example: dict[str, np.ndarray], data: Builder) -> Identity:
        """Cluster the maps of one day, which show the same storms."""
        day = re.search(r"\d{4}-\d\d-\d\d", bytes(example["name"]).decode())
        return dataclasses.replace(super().identify(example, data), cluster=day[0] if day else "")

    def describe(self, data: Builder) -> dict[str, Any]:
        return {
            "input": "the channels at each vertex, in physical units; NaN where missing",
            "channels": list(CHANNELS),
            "units": [unit for unit, *_ in CHANNELS.values()],
            "classes": CLASSES,
            "longitude_offset": LONGITUDE_OFFSET,
            **({"warning": _SYNTHETIC} if "synthetic" in self.recipe.dataset else {}),
        }

    def rough_profile(self, metadata: dict[str, Any]) -> Profile:
        return Profile.roughly(list(CHANNELS), MEANS, STDS)

    def unused_settings(self, data: Builder) -> Mapping[str, str]:
        return {} if self.options.order else {"normalized": "with order=0 there is no graph"}

    def answer(self, path: Path, request: Request) -> dict[str, Any]:
        return files.segment_file(path, request)
