"""The networks of the general jobs, from raw values to features."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import keras
import numpy as np
from keras import ops

from deepsphere_tf import layers, networks
from deepsphere_tf.graphs import Graph
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Sampling


@dataclasses.dataclass(frozen=True)
class Features:
    """What a network has made of its inputs: maps, or one vector an example."""

    inputs: Any
    values: Any
    sampling: Sampling

    def pooled(self) -> Any:
        if len(self.values.shape) == 2:
            return self.values
        return mean_where_seen(self.inputs, self.sampling, [self.values])

    def filtered(self, outputs: int, **options: Any) -> Any:
        """A last convolution, to so many channels at the input's pixels."""
        if self.values.shape[1:-1] != (self.sampling.size,):
            raise ValueError(
                "Expected `from` to name a model that answers for each pixel. This one gives one "
                "answer a map, and can start only classify or regress."
            )
        return layers.GraphConv(Graph(self.sampling), outputs, 1, **options)(self.values)


@dataclasses.dataclass
class Body:
    """Standardises the inputs, tells where the gaps and the pixels are, and runs the blocks."""

    layout: maps.Layout
    statistics: dict[str, Any]
    options: Any

    @functools.cached_property
    def inputs(self) -> Any:
        width = self.layout.history * len(self.layout.channels)
        return keras.Input((self.layout.sampling.size, width), name="maps")

    def pooled(self) -> Features:
        """Every level's mean, so that each scale reaches the output directly."""
        x, spins = self._prepared()
        blocks = networks.classifier(self.layout.sampling, x.shape[2], 1, **self._shape(spins))
        levels = [layer.output for layer in blocks.layers if isinstance(layer, layers.GraphBlock)]
        found = keras.tree.flatten(keras.Model(blocks.input, levels, name="blocks")(x))
        means = mean_where_seen(self.inputs, self.layout.sampling, found)
        return Features(self.inputs, means, self.layout.sampling)

    def by_pixel(self, outputs: int, known: np.ndarray | None = None, **options: Any) -> Any:
        """A U-Net. `known` are further channels, `(pixels, n)`, that are the same in every map."""
        x, spins = self._prepared(known)
        shape = self._shape(spins) | options
        return networks.unet(self.layout.sampling, x.shape[2], outputs, **shape)(x)

    def _shape(self, spins: tuple[int, ...]) -> dict[str, Any]:
        own = self.options
        return {
            "filters": own.filters,
            "order": own.order,
            "directions": own.directions,
            "spins": spins,
            "residual": own.residual,
            "norm": own.norm,
        }

    def _prepared(self, known: np.ndarray | None = None) -> tuple[Any, tuple[int, ...]]:
        sampling, found, history = self.layout.sampling, self.statistics, self.layout.history
        mean, std = (np.tile(found[key], history) for key in ("mean", "std"))
        x = layers.Standardize(sampling, mean, std, found["gaps"] or history > 1)(self.inputs)
        x = self._with_trends(x) if history > 1 else x
        axes = {"none": [], "latitude": [2], "both": [0, 1, 2]}[self.options.positions]
        places = sampling.xyz[:, axes] - sampling.xyz[:, axes].mean(axis=0)
        constant = places / np.maximum(places.std(axis=0), 1e-9)
        constant = constant if known is None else np.column_stack([constant, known])
        if constant.size:
            x = layers.PixelEmbedding(sampling, constant.shape[1], constant, trainable=False)(x)
        spins = self.layout.spins * history
        return x, spins + (0,) * (x.shape[2] - len(spins))

    def _with_trends(self, x: Any) -> Any:
        """The latest map, then each one's change since the one before, then the gaps."""
        width, found = len(self.layout.channels), self.statistics
        values, gaps = ops.split(x, 2, axis=2)
        trend = np.array(found["trend"])
        gain = np.tile(found["std"], self.layout.history - 1) / np.where(trend, trend, np.inf)
        both = (1 - gaps[:, :, :-width]) * (1 - gaps[:, :, width:])
        trends = (values[:, :, :-width] - values[:, :, width:]) * both
        marks = gaps if found["gaps"] else gaps[:, :, width::width]
        parts = [values[:, :, :width], keras.layers.Rescaling(gain.tolist())(trends), marks]
        return keras.layers.Concatenate()(parts)


def mean_where_seen(inputs: Any, sampling: Sampling, levels: list[Any]) -> Any:
    """The mean of each level's maps over what was observed, whatever the size of the mask."""
    gaps = layers.Standardize(sampling, mark_gaps=True)(inputs)[:, :, inputs.shape[2] :]
    seen, means = 1 - ops.mean(gaps, axis=2, keepdims=True), []
    for level in levels:
        while sampling.size > level.shape[1]:
            seen, sampling = layers.AveragePool(sampling)(seen), sampling.coarsen()
        total, area = (layers.GlobalAveragePool(sampling)(x) for x in (level * seen, seen))
        means.append(total / (area + 1e-7))
    return keras.layers.Concatenate(name="embedding")(means)
