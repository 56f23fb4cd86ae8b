"""`forecast`: the same maps, a lead later."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf import losses, plot
from deepsphere_tf._general import _augmenting, _networks
from deepsphere_tf._general._answering import Reading
from deepsphere_tf._general._job import Job, layout_of
from deepsphere_tf._general._rolling import Rolling, series_by_folder
from deepsphere_tf._support import one_of
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import unpack
from deepsphere_tf.tasks import Builder, Request, Rows, Scores, blended

# Channels and earlier maps that only feed the next step have their errors divided by these.
_SIDE_CHANNEL, _SIDE_MAP = 3, 2
_CUT_SHORT = 0.1  # The share of training examples that lose some history, before blending.
_AUGMENTED = 0.9  # In the last epochs, batch norm meets the true examples.


class Forecast(Job):
    """The latest maps, side by side, to the same a lead later: the output can be the next input."""

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        scales: tuple[float, ...] = ()
        augmented: float = 0.0
        """The share of the epochs in which examples are mirrored and blended."""

    automatic = (*Job.automatic, "scales", "augmented")
    predict_options = (*Job.predict_options, "steps", "start")
    pixels_a_batch, levels = 50_000, 3
    writes_output = True

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        found, names = data.metadata["statistics"], layout_of(data).names
        scales = [
            float(f"{(change or std) * (1 if name in _targets(data) else _SIDE_CHANNEL):.3g}")
            for name, change, std in zip(names, found["change"], found["std"], strict=False)
        ]
        scales += [_SIDE_MAP * scale for scale in scales] * (layout_of(data).history - 1)
        chosen = super().choices(data, given, devices)
        augmented = _AUGMENTED * ((given.get("positions") or chosen.get("positions")) == "latitude")
        return chosen | {"scales": scales, "augmented": augmented, "data.target": _targets(data)}

    def _fresh(self, body: _networks.Body, data: Builder) -> keras.Model:
        layout, found, count = layout_of(data), data.metadata["statistics"], _new_maps(data)
        known = None
        if self.options.positions == "both":
            usual = (_climatology(data) - found["mean"]) / found["std"]
            known = usual[:, np.equal(layout.spins, 0)]
        change = body.by_pixel(count * len(layout.spins), known, output_spins=count * layout.spins)
        return keras.Model(body.inputs, _later(body.inputs, change, data), name=self.recipe.model)

    def _head(self, features: _networks.Features, data: Builder) -> Any:
        width = _new_maps(data) * len(layout_of(data).channels)
        return _later(features.inputs, features.filtered(width, kernel_initializer="zeros"), data)

    def examples_with_pairs(
        self, data: Builder, split: str, epoch: int | None = None
    ) -> tf.data.Dataset:
        sound = (
            _augmenting.mirror_signs(layout_of(data)) and not data.metadata["statistics"]["gaps"]
        )
        self._mirrors = bool(sound) and self._augments(epoch)
        return super().examples_with_pairs(data, split, epoch)

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        def in_pairs(n: tf.Tensor, batch: tuple) -> tuple:
            seed = tf.stack([n, self.recipe.blending_seed(epoch)])
            return *blended(batch[0], batch[1], seed), batch[2]

        batches = super().batches(data, split, epoch)
        return batches.enumerate().map(in_pairs) if self._augments(epoch) else batches

    def _augments(self, epoch: int | None) -> bool:
        return self.recipe.in_first(self.options.augmented, epoch)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        inputs, history = self._inputs(example), self._layout.history
        target = tf.reshape(example["target"], inputs.shape)
        if self._mirrors and tf.random.stateless_uniform([2], seed)[1] < 0.5:
            inputs, target = (_augmenting.mirrored(x, self._layout) for x in (inputs, target))
        if training and history > 1:
            # A series has to begin somewhere, so the model must also do with fewer maps.
            kept = 1 + tf.random.stateless_uniform([], seed) * (history - 1) / _CUT_SHORT
            ages = np.arange(1, history + 1, dtype=np.float32).repeat(len(self._layout.channels))
            inputs = tf.where(ages <= kept, inputs, np.nan)
        return inputs, target, self._area_weights()

    def loss(self) -> keras.Loss:
        return losses.MaskedMeanSquaredError(scales=self.options.scales or 1)

    def describe(self, data: Builder) -> dict[str, Any]:
        lead = data.metadata["lead"]
        own = {"output": f"the same, {lead} later", "lead": lead, "targets": _targets(data)}
        if (layout := layout_of(data)).history > 1:
            own["input"] = (
                f"{layout.history} maps {layout.spacing} apart, the latest first; NaN where missing"
            )
        return super().describe(data) | own

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure]:
        layout, usual = layout_of(data), _climatology(data)
        methods = {"model": model.predict_on_batch, "persistence": lambda inputs: inputs}
        if "train" in data.info.splits:
            methods["climatology"] = lambda _: usual
        squares, counts = np.zeros((len(methods), *usual.shape)), np.zeros(usual.shape)
        for _, inputs, truth in self.stream(data, split):
            truth = truth[..., : usual.shape[1]].astype(np.float64)
            errors = [method(inputs)[..., : usual.shape[1]] - truth for method in methods.values()]
            squares += np.where(np.isnan(truth), 0, np.square(errors)).sum(axis=1)
            counts += np.sum(~np.isnan(truth), axis=0)
        columns = {name: layout.names.index(name) for name in _targets(data)}
        rmse = np.sqrt(layout.sampling.areas @ squares / (layout.sampling.areas @ counts))
        scores = {
            method: {f"{name}_rmse": own[n] for name, n in columns.items()}
            for method, own in zip(methods, rmse, strict=True)
        }
        name, n = next(iter(columns.items()))
        figure = plot.values(
            layout.sampling,
            np.sqrt(squares[0, :, n] / np.where(counts[:, n], counts[:, n], np.nan)),
            title=f"{name}, {data.metadata['lead']} ahead, on the {split} split",
            label=f"root mean squared error {layout.channels[n].unit}",
            cmap="Reds",
            vmin=0,
        )
        return scores, figure

    def _predict(self, request: Request) -> pd.DataFrame:
        spread = request.metadata["layout"]["history"] > 1 and len(request.inputs) > 1
        others = request.inputs if spread else []
        self._series = series_by_folder(others, lambda path: self._reading(path, request))
        return super()._predict(request)

    def _answer(self, reading: Reading, path: Path) -> Rows:
        return Rolling(reading, self._series.get(path.parent, {})).write(path)


def _targets(data: Builder) -> list[str]:
    """By default, all that changes."""
    names, changes = layout_of(data).names, data.metadata["statistics"]["change"]
    chosen = [one_of("data.target", name, names) for name in data.metadata["targets"]]
    return chosen or [name for name, change in zip(names, changes, strict=False) if change] or names


def _climatology(data: Builder) -> np.ndarray:
    found = data.metadata["statistics"]
    return unpack(found["climatology"], "<f4").reshape(-1, len(found["mean"]))


def _new_maps(data: Builder) -> int:
    return layout_of(data).new_maps(maps.Lead.parse(data.metadata["lead"]))


def _later(inputs: Any, change: Any, data: Builder) -> Any:
    """The new maps are changes of the latest. Any others are known already."""
    width, new = len(layout_of(data).channels), change.shape[2]
    scales = data.metadata["statistics"]["change"][:new]
    scaled = keras.layers.Rescaling(scales, dtype="float32")(change)
    parts = [keras.ops.tile(inputs[:, :, :width], (1, 1, new // width)) + scaled]
    parts += [inputs[:, :, :-new]] * (new < inputs.shape[2])
    return keras.layers.Concatenate(dtype="float32", name="forecast")(parts)
