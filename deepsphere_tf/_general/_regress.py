"""`regress`: numbers for each map, each with its standard deviation."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf import layers, losses
from deepsphere_tf._general import _baselines, _networks, _pictures
from deepsphere_tf._general._job import Job
from deepsphere_tf._general._whole_maps import WholeMaps
from deepsphere_tf.tasks import Builder, Scores


class Regress(WholeMaps):
    """`(pixels, channels)` to `(numbers, 2)`: each estimate and its standard deviation."""

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        scales: tuple[float, ...] = ()

    automatic = (*Job.automatic, "scales")

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        spreads = data.metadata["statistics"]["target_std"]
        for name, spread in zip(data.metadata["targets"], spreads, strict=True):
            if not spread:
                raise ValueError(
                    f"Expected {name} to differ among the examples to train on. Choose the "
                    "columns to learn with --set data.target=A,B."
                )
        scales = [float(f"{spread:.3g}") for spread in spreads]
        return super().choices(data, given, devices) | {"scales": scales}

    def _head(self, features: _networks.Features, data: Builder) -> Any:
        found = data.metadata["statistics"]
        head = layers.Estimates(found["target_mean"], found["target_std"], name="parameters")
        return head(features.pooled())

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        return self._inputs(example), tf.reshape(example["target"], [len(self._found["targets"])])

    def loss(self) -> keras.Loss:
        return losses.EstimateError(self.options.scales or 1, dtype="float64")

    def calibrate(self, model: keras.Model, data: Builder) -> None:
        found = self.reader(model, data, ["validation"], lambda _, x, y: {"y": y})("validation")
        model.get_layer("parameters").calibrate(found["y"], found["outputs"])

    def describe(self, data: Builder) -> dict[str, Any]:
        output = "for each of the parameters, its estimate and then its standard deviation"
        return super().describe(data) | {"parameters": data.metadata["targets"], "output": output}

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure]:
        truth, outputs, linear = self._scored(model, data, split, _baselines.ridge)
        names, (value, std) = data.metadata["targets"], np.moveaxis(outputs, 2, 0)
        guesses = {"model": value}
        if linear is not None:
            guesses |= {"spectra": linear, "mean": data.metadata["statistics"]["target_mean"]}
        scores = {
            method: _named("rmse", names, np.sqrt(np.nanmean((own - truth) ** 2, axis=0)))
            for method, own in guesses.items()
        }
        within = np.sum(abs(value - truth) <= std, axis=0) / np.sum(~np.isnan(truth), axis=0)
        scores["model"] |= _named("within_std", names, within)
        return scores, _pictures.estimates(truth, value, std, names, split)

    def _numbers(self, targets: np.ndarray) -> np.ndarray:
        return targets

    def _row(self, outputs: np.ndarray, metadata: dict[str, Any]) -> dict[str, Any]:
        names = [f"{name}{end}" for name in metadata["parameters"] for end in ("", "_std")]
        return dict(zip(names, outputs.ravel().tolist(), strict=True))


def _named(figure: str, names: list[str], values: np.ndarray) -> dict[str, float]:
    return {f"{name}_{figure}": value for name, value in zip(names, values, strict=True)}
