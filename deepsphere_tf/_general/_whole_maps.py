"""What `classify` and `regress` share: one answer for a whole map."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np

from deepsphere_tf._general import _baselines, _networks
from deepsphere_tf._general._answering import Reading
from deepsphere_tf._general._job import Job, layout_of
from deepsphere_tf.io import maps
from deepsphere_tf.tasks import Builder, Rows

_MANY_SKIES = 2000  # With fewer, filters that see direction mostly learn them by heart.
_PLACE_TELLS = 0.85  # The share of a linear model's error that is left once it knows positions.


class WholeMaps(Job):
    pixels_a_batch, levels = 2**18, 5

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        """A sky is taken to be the same everywhere, unless the data shows otherwise."""
        chosen = super().choices(data, given, devices)
        if layout_of(data).kind == "sky" and not self.options.from_:
            if data.info.splits["train"].num_examples < _MANY_SKIES:
                chosen["directions"] = "none"
            if "positions" not in given and not self._place_tells(data):
                chosen["positions"] = "none"
        return chosen

    def _positions(self, layout: maps.Layout, examples: int) -> str:
        return "none" if layout.kind == "mesh" else "both"

    def _place_tells(self, data: Builder) -> bool:
        sampling = layout_of(data).sampling
        parts = [
            (_baselines.spectra(x, sampling), _baselines.moments(x, sampling), self._numbers(y))
            for x, y in _baselines.some_training(self, data)
        ]
        spectra, moments, targets = map(np.concatenate, zip(*parts, strict=True))
        blind = _baselines.held_out_errors(spectra, targets)
        placed = _baselines.held_out_errors(np.hstack([spectra, moments]), targets)
        return bool(np.any((placed < _PLACE_TELLS * blind) & (blind > 0.02)))

    @abc.abstractmethod
    def _numbers(self, targets: np.ndarray) -> np.ndarray:
        """A batch's targets as columns that a linear model can fit."""

    def _fresh(self, body: _networks.Body, data: Builder) -> keras.Model:
        return keras.Model(body.inputs, self._head(body.pooled(), data), name=self.recipe.model)

    def _scored(
        self, model: keras.Model, data: Builder, split: str, fit: Callable[..., Any]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The targets, the model's outputs, and those of a linear model that `fit` makes."""
        sampling = layout_of(data).sampling

        def keep(_: Any, inputs: np.ndarray, targets: np.ndarray) -> dict[str, np.ndarray]:
            return {"spectra": _baselines.spectra(inputs, sampling), "targets": targets}

        found = self.reader(model, data, [split], keep)(split)
        parts = [keep(None, *pair).values() for pair in _baselines.some_training(self, data)]
        linear = fit(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
        return found["targets"], found["outputs"], linear and linear(found["spectra"])

    def _answer(self, reading: Reading, path: Path) -> Rows:
        """The rows of a series say which step they are for."""
        file, rows = reading.file, []
        if reading.request.plot:
            raise ValueError("--plot is for models that answer for each pixel.")
        for step, inputs, outputs in reading.outputs():
            when = {"time": file.times[step]} if file.times else {"step": step}
            if not np.isnan(inputs).all():
                row = self._row(outputs, reading.request.metadata)
                rows.append(when | row if file.steps > 1 else row)
        if not rows:
            raise ValueError(f"{file.label}: it has no value at any of the model's pixels.")
        return rows

    @abc.abstractmethod
    def _row(self, outputs: np.ndarray, metadata: dict[str, Any]) -> dict[str, Any]: ...
