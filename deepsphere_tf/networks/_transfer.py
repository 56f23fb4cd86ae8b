"""Moving a HEALPix model to other pixels."""

from __future__ import annotations

import itertools
from typing import Any

import keras
import numpy as np

from deepsphere_tf.layers import (
    PixelEmbedding,
    Resample,
    SphericalLayer,
    Standardize,
    input_sampling,
    model_nodes,
)
from deepsphere_tf.networks._probing import pixel_axes_of_outputs
from deepsphere_tf.samplings import Healpix, Sampling


def transfer(model: keras.Model, sampling: Healpix) -> keras.Model:
    """A copy of a HEALPix model for other pixels of the same resolution, with the same filters.

    Use it to go from a patch to a larger one or to a masked sky, or between RING and NESTED.
    Unlike a newly built network, the copy keeps each graph's `max_eigenvalue`, on which the
    meaning of the weights depends.

    What `Standardize` and `PixelEmbedding` hold for each pixel follows that pixel.

    Raises:
        ValueError: If such a layer has no value for one of the new pixels, or if any other layer
            tells pixels apart by their place in the array, as `Flatten` does.
    """
    old = input_sampling(model)
    if not (isinstance(old, Healpix) and isinstance(sampling, Healpix)) or (
        old.nside != sampling.nside
    ):
        raise ValueError(
            f"Expected a HEALPix model at the resolution of {sampling}. Received one for "
            f"{old}. Filters do not carry over to another resolution: resample the maps."
        )
    return _Move(old, sampling).model(model)


class _Move:
    """From the pixels of `old`, and of its coarser levels, to those of `new`."""

    def __init__(self, old: Healpix, new: Healpix) -> None:
        self._levels = [(old, new)]
        while self._levels[-1][0].nside > 1 and not old.nside & (old.nside - 1):
            before, after = self._levels[-1]
            self._levels.append((before.coarsen(), after.coarsen()))
        self._sizes = {before.size: after.size for before, after in reversed(self._levels)}

    def model(self, original: keras.Model) -> keras.Model:
        old, new = self._levels[0]
        axes = {
            id(x): 1
            for x in original.inputs
            if x.shape[1:2] == (old.size,) or (len(x.shape) == 3 and x.shape[1] in self._sizes)
        }
        if old != new:
            self._follow_pixels(original, axes)
        copy = self._rebuilt(original, axes)
        for source, target in zip(_leaves(original), _leaves(copy), strict=True):
            target.set_weights([self._moved(source, w) for w in source.get_weights()])
        return copy

    def _rebuilt(self, original: keras.Model, axes: dict[int, int]) -> keras.Model:
        def new_input(x: Any) -> Any:
            shape: list[Any] = [None, *x.shape[1:]]
            if id(x) in axes:
                shape[axes[id(x)]] = self._sizes[shape[axes[id(x)]]]
            return keras.Input(batch_shape=shape, dtype=x.dtype, name=x.name)

        def clone(layer: keras.Layer) -> keras.Layer:
            if _is_graph_of_layers(layer):
                return self._rebuilt(layer, axes)
            config = layer.get_config()
            if not isinstance(layer, SphericalLayer):
                return type(layer).from_config(config)
            config.get("graph", config)["sampling"] = self._new(layer.sampling).get_config()
            if isinstance(layer, Resample):
                config["target"] = self._new(layer.target).get_config()
            elif isinstance(layer, Standardize):
                config |= {
                    name: self._moved(layer, getattr(layer, name).numpy())
                    for name in ("mean", "std")
                }
            elif isinstance(layer, PixelEmbedding) and layer.initial is not None:
                config["initial"] = self._moved(layer, layer.initial)
            return type(layer).from_config(config)

        sequential = isinstance(original, keras.Sequential)
        given = keras.tree.map_structure(
            new_input, original.inputs[0] if sequential else original.input
        )
        return keras.models.clone_model(original, given, clone_function=clone)

    def _new(self, old: Sampling) -> Healpix:
        for before, after in self._levels:
            if before == old:
                return after
        raise ValueError(
            f"Expected layers on {self._levels[0][0]} or a coarser level. Received one on {old}."
        )

    def _moved(self, layer: keras.Layer, values: np.ndarray) -> np.ndarray:
        """A layer's values for the new pixels."""
        if not isinstance(layer, Standardize | PixelEmbedding):
            return values
        old = layer.sampling
        if np.ndim(values) != 2 or len(values) != old.size or _is_shared(layer, values):
            return values
        assert isinstance(old, Healpix)
        new = self._new(old)
        index = new.index_in(old)
        if (index < 0).any():
            raise ValueError(
                f"Expected pixels that the model knows: {layer.name} holds values for each pixel, "
                f"and has none for {np.sum(index < 0)} of those of {new}. Transfer to a part of "
                "its own pixels, or train a model without values by pixel."
            )
        return values[index]

    def _follow_pixels(self, model: keras.Model, axes: dict[int, int]) -> None:
        """Note which axis of each tensor in the model runs over pixels, by the tensor's id."""
        nodes = model_nodes(model)
        used = {id(x) for node in nodes for x in node.input_tensors} | set(map(id, model.outputs))
        for node in nodes:
            layer, given = node.operation, [axes.get(id(x)) for x in node.input_tensors]
            if not any(given):
                if isinstance(layer, SphericalLayer):
                    raise ValueError(
                        f"Expected {layer.name} to take maps that come from the model's input. "
                        "Its maps are made inside the model, and cannot follow their pixels."
                    )
                continue
            if isinstance(layer, SphericalLayer):
                found = [1 if len(y.shape) == 3 else None for y in node.outputs]
            elif _is_graph_of_layers(layer):
                axes |= {id(x): n for x, n in zip(layer.inputs, given, strict=True) if n}
                self._follow_pixels(layer, axes)
                found = [axes.get(id(y)) for y in layer.outputs]
            else:
                lengths = [x.shape[axes[id(x)]] for x in node.input_tensors if id(x) in axes]
                tiles = self._tiles(min(lengths))
                found = pixel_axes_of_outputs(node, axes, tiles, self._sizes, used)
            axes |= {id(y): n for y, n in zip(node.outputs, found, strict=True) if n}

    def _tiles(self, size: int) -> int:
        """How many whole NESTED tiles, at least three, make up the level with `size` pixels.

        A tile's pixels keep their order, so a layer may tell those apart, as `MaxPool1D(4)` does.
        """
        tiles = size
        for old, new in itertools.dropwhile(lambda pair: pair[0].size != size, self._levels[:-1]):
            if old.size < 12 or not all(map(_in_fours, (old, new))):
                break
            tiles = old.size // 4
        return tiles


def _in_fours(sampling: Sampling) -> bool:
    """Whether every parent has four children, which stand together in their NESTED order."""
    assert isinstance(sampling, Healpix)
    first = sampling.pixels[::4]
    in_order = np.array_equal(sampling.pixels, (first[:, None] + np.arange(4)).ravel())
    return sampling.nest and in_order and not (first % 4).any()


def _is_shared(layer: keras.Layer, values: np.ndarray) -> bool:
    return isinstance(layer, Standardize) and len(values) == 1


def _is_graph_of_layers(layer: Any) -> bool:
    return isinstance(layer, keras.Sequential | keras.Function)


def _leaves(model: keras.Model) -> list[keras.Layer]:
    return [
        leaf
        for layer in model.layers
        if not isinstance(layer, keras.layers.InputLayer)
        for leaf in (_leaves(layer) if _is_graph_of_layers(layer) else [layer])
    ]
