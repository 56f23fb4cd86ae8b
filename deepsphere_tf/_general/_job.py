"""What the four jobs share in training: their data, their choices and their start."""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf import _runs
from deepsphere_tf._general import _fine_tuning, _networks
from deepsphere_tf._general._answering import Answering
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._support import StrPath, say
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Healpix
from deepsphere_tf.tasks import Builder, Scores

_WIDTHS = (16, 32, 64, 64, 64)
_FEWEST_PIXELS = 40  # Of a network's coarsest level.
_PASSES, _MOST_PASSES = 30, 100  # Over the data.
_FEWEST_STEPS = 600
_MOST_PIXELS = 4e8  # That a run looks at, unless one pass has more.
_LONG_RECORD = 2000
_ARCHITECTURE = ("filters", "order", "directions", "positions", "residual", "norm")


class Job(Answering):
    """A task on the data set `user_files`."""

    @dataclasses.dataclass(frozen=True)
    class Options:
        """What is empty is chosen from the data."""

        filters: tuple[int | tuple[int, ...], ...] = ()
        order: int = 3
        directions: Literal["", "none", "relative", "compass"] = ""
        positions: Literal["", "none", "latitude", "both"] = ""
        residual: bool = False
        norm: Literal["batch", "group", "layer"] = "batch"
        from_: str = ""

    options: Any
    automatic: ClassVar[tuple[str, ...]] = (
        *("batch_size", "epochs", "learning_rate"),
        *("filters", "directions", "positions"),
    )
    pixels_a_batch: ClassVar[int]
    levels: ClassVar[int]

    def __init__(self, recipe: Recipe) -> None:
        # A later command may be given in another folder.
        named = {key: str(recipe.data.get(key, "")) for key in ("target", "mask")}
        found = {key: str(Path(own).resolve()) for key, own in named.items() if _is_path(own)}
        super().__init__(dataclasses.replace(recipe, data=recipe.data | found))

    def builder_arguments(self, source: StrPath | None, run: Path | None) -> dict[str, Any]:
        if run is None:
            start = self.options.from_
            return {"source": source, "like": _fine_tuning.input_of(start) if start else {}}
        metadata, trained_on = _runs.metadata(run), _runs.source(run)
        if trained_on and (source is None or Path(source).resolve() == Path(trained_on)):
            return {"source": trained_on, "like": metadata["started_like"]}
        outputs = {key: metadata[key] for key in ("classes", "values", "lead") if key in metadata}
        return {"source": source, "like": metadata["layout"] | outputs}

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        layout, count = layout_of(data), data.info.splits["train"].num_examples
        pixels, earthly = layout.sampling.size, layout.kind in ("grid", "points", "panorama")
        batch = min(32, max(2, self.pixels_a_batch // pixels), max(2, count // 4), count)
        batch = given.get("batch_size", devices * max(1, batch // devices))
        epochs = min(_MOST_PASSES, max(_PASSES, _FEWEST_STEPS * batch // count))
        chosen = _choices_of(data) | {
            "batch_size": batch,
            "epochs": min(epochs, math.ceil(_MOST_PIXELS / (count * pixels))),
            "learning_rate": 3e-3 if self.options.from_ else 1e-2,
        }
        if not self.options.from_:
            chosen["filters"] = _WIDTHS[: min(self.levels, _depth(pixels, layout))]
            chosen["directions"] = "compass" if earthly else "relative"
            chosen["positions"] = self._positions(layout, count)
        elif fixed := [name for name in _ARCHITECTURE if given.get(name)]:
            raise ValueError(f"Expected no `{fixed[0]}`: the network is that of `from`.")
        sizes = ", ".join(f"{s.num_examples} {name}" for name, s in data.info.splits.items())
        say(f"Examples: {sizes}, divided {data.metadata['division']}, on {layout.sampling}.")
        if isinstance(layout.sampling, Healpix) and data.metadata["finest"] > layout.sampling.nside:
            say(f"The files have detail up to nside={data.metadata['finest']}.")
        return chosen

    def _positions(self, layout: maps.Layout, examples: int) -> str:
        """In a short record, a network that knows the longitude learns the weather by heart."""
        return "latitude" if layout.kind == "grid" and examples < _LONG_RECORD else "both"

    def network(self, data: Builder) -> keras.Model:
        if not self.options.from_:
            body = _networks.Body(layout_of(data), data.metadata["statistics"], self.options)
            return self._fresh(body, data)
        return _fine_tuning.started(
            self.options.from_,
            layout_of(data).sampling,
            self.describe(data),
            functools.partial(self._head, data=data),
            self.recipe.model,
        )

    @abc.abstractmethod
    def _fresh(self, body: _networks.Body, data: Builder) -> keras.Model:
        """The whole network, untrained."""

    @abc.abstractmethod
    def _head(self, features: _networks.Features, data: Builder) -> Any:
        """The output, from the features of any network."""

    def examples_with_pairs(
        self, data: Builder, split: str, epoch: int | None = None
    ) -> tf.data.Dataset:
        self._layout, self._found = layout_of(data), data.metadata
        return super().examples_with_pairs(data, split, epoch)

    def _inputs(self, example: dict[str, tf.Tensor]) -> tf.Tensor:
        width = self._layout.history * len(self._layout.channels)
        return tf.reshape(example["maps"], (self._layout.sampling.size, width))

    def _area_weights(self) -> tf.Tensor:
        areas = self._layout.sampling.areas
        return tf.constant(areas / areas.mean(), tf.float32)

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        return self.assess(model, data, split)[0]

    def describe(self, data: Builder) -> dict[str, Any]:
        layout, found = layout_of(data), data.metadata
        return {
            "job": self.recipe.dataset.partition("/")[2],
            "input": "the channels at each pixel, in their units; NaN where missing",
            "channels": layout.names * layout.history,
            "units": [channel.unit for channel in layout.channels] * layout.history,
            "typical": {key: found["statistics"][key] for key in ("mean", "std", "gaps")},
            "masked": bool(self.recipe.data.get("mask")) and found["statistics"]["gaps"],
            "layout": found["layout"],
            "started_like": found["like"],
        }


def layout_of(data: Builder) -> maps.Layout:
    return maps.Layout.from_config(data.metadata["layout"])


def class_weights(data: Builder) -> list[float]:
    """The inverse root of each class's share. Full balance would trade too much precision."""
    shares = np.array(data.metadata["shares"])
    weights = np.where(shares, shares, 1) ** -0.5
    return [float(f"{weight:.3g}") for weight in weights / (weights @ shares)]


def _choices_of(data: Builder) -> dict[str, Any]:
    """What the builder chose."""
    layout, found = layout_of(data), data.metadata
    chosen = {
        "inputs": layout.names,
        "spins": any(layout.spins) and layout.spins,
        "target": found["targets"] or (found["label"] or {}).get("name"),
        "nside": isinstance(layout.sampling, Healpix) and layout.sampling.nside,
        "ordering": layout.ordering,
        "lead": found.get("lead"),
        "history": "lead" in found and layout.history,
        "views": layout.kind == "mesh" and found["views"],
    }
    return {f"data.{name}": value for name, value in chosen.items() if value}


def _depth(pixels: int, layout: maps.Layout) -> int:
    depth = 1 + max(0, int(math.log(pixels / _FEWEST_PIXELS, 4)))
    most = layout.sampling.nside.bit_length() - 1 if isinstance(layout.sampling, Healpix) else depth
    return min(depth, most)


def _is_path(text: str) -> bool:
    """A bare word may be a variable, whatever lies in this folder."""
    return bool({*text} & {*"./"}) and Path(text).exists()
