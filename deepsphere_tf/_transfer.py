"""Moving a HEALPix model to other pixels."""

from __future__ import annotations

from typing import Any

import healpy
import keras
import numpy as np

from deepsphere_tf.layers import PixelEmbedding, Standardize
from deepsphere_tf.layers._base import SphericalLayer, input_sampling, model_nodes
from deepsphere_tf.samplings import Healpix, Sampling

# On whole NESTED tiles, these do what our own pooling does.
_TILE_POOLING = (keras.layers.MaxPool1D, keras.layers.AveragePooling1D, keras.layers.UpSampling1D)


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

    def model(self, original: keras.Model) -> keras.Model:
        old, new = self._levels[0]
        axes = {id(x): 1 for x in original.inputs if x.shape[1:2] == (old.size,)}
        if old != new:
            self._follow_pixels(original, axes)
        copy = self._rebuilt(original, axes)
        for source, target in zip(_leaves(original), _leaves(copy), strict=True):
            target.set_weights([self._moved(source, w) for w in source.get_weights()])
        return copy

    def _rebuilt(self, original: keras.Model, axes: dict[int, int]) -> keras.Model:
        def new_input(x: Any) -> Any:
            shape = [None, *x.shape[1:]]
            if id(x) in axes:
                sizes = {old.size: new.size for old, new in reversed(self._levels)}
                shape[axes[id(x)]] = sizes[shape[axes[id(x)]]]
            return keras.Input(batch_shape=shape, dtype=x.dtype, name=x.name)

        def clone(layer: keras.Layer) -> keras.Layer:
            if _is_graph_of_layers(layer):
                return self._rebuilt(layer, axes)
            config = layer.get_config()
            if not isinstance(layer, SphericalLayer):
                return type(layer).from_config(config)
            config.get("graph", config)["sampling"] = self._new(layer.sampling).get_config()
            if isinstance(layer, Standardize):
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
        numbers = new.pixels
        if old.nest != new.nest:
            numbers = (healpy.ring2nest if old.nest else healpy.nest2ring)(old.nside, numbers)
        index = old._index(numbers)
        if (index < 0).any():
            raise ValueError(
                f"Expected pixels that the model knows: {layer.name} holds values for each pixel, "
                f"and has none for {np.sum(index < 0)} of those of {new}. Transfer to a part of "
                "its own pixels, or train a model without values by pixel."
            )
        return values[index]

    def _follow_pixels(self, model: keras.Model, axes: dict[int, int]) -> None:
        """Note which axis of each tensor in the model runs over pixels, by the tensor's id."""
        for node in model_nodes(model):
            layer, given = node.operation, [axes.get(id(x)) for x in node.input_tensors]
            if not any(given):
                if isinstance(layer, SphericalLayer):
                    raise ValueError(
                        f"Expected {layer.name} to take maps that come from the model's input. "
                        "Its maps are made inside the model, and cannot follow their pixels."
                    )
                continue
            if isinstance(layer, SphericalLayer) or self._pools_tiles(layer):
                found = [1 if len(y.shape) == 3 else None for y in node.outputs]
            elif _is_graph_of_layers(layer):
                axes |= {id(x): n for x, n in zip(layer.inputs, given, strict=True) if n}
                self._follow_pixels(layer, axes)
                found = [axes.get(id(y)) for y in layer.outputs]
            else:
                found = _pixel_axes_of_outputs(node, axes)
            axes |= {id(y): n for y, n in zip(node.outputs, found, strict=True) if n}

    def _pools_tiles(self, layer: keras.Layer) -> bool:
        if not isinstance(layer, _TILE_POOLING) or len(self._levels) < 2:
            return False
        config = layer.get_config()
        steps = np.hstack([config.get(key, 4) for key in ("pool_size", "strides", "size")])
        size = layer.output.shape[1] if "size" in config else layer.input.shape[1]
        return (steps == 4).all() and any(
            old.size == size
            and all(np.array_equal(s.parents, np.arange(s.size) // 4) for s in (old, new))
            and new.size % 4 == 0
            for old, new in self._levels[:-1]
        )


def _pixel_axes_of_outputs(node: Any, axes: dict[int, int]) -> list[int | None]:
    """Try a layer that is not ours on shuffled pixels: its outputs must follow them, or stay."""
    rng = np.random.default_rng(0)
    size = next(x.shape[axes[id(x)]] for x in node.input_tensors if id(x) in axes)
    order, cycle = np.arange(size), rng.permutation(size)
    order[cycle] = np.roll(cycle, 1)  # No pixel stays in place.
    samples = {
        id(x): rng.normal(size=[n or 1 for n in x.shape])
        if x.dtype != "bool"
        else rng.random([n or 1 for n in x.shape]) < 0.5
        for x in node.input_tensors
    }

    def outputs(order: np.ndarray) -> list[np.ndarray]:
        def sample(x: Any) -> Any:
            if not isinstance(x, keras.KerasTensor):
                return x
            values = samples[id(x)]
            if id(x) in axes and x.shape[axes[id(x)]] == size:
                values = values.take(order, axes[id(x)])
            return keras.ops.cast(values, x.dtype)

        args, kwargs = keras.tree.map_structure(
            sample, (node.arguments.args, node.arguments.kwargs)
        )
        if "training" in kwargs:
            kwargs["training"] = False
        results = keras.tree.flatten(node.operation(*args, **kwargs))
        return [np.nan_to_num(np.asarray(y, np.float32)) for y in results]

    found: list[int | None] = []
    half = any(x.dtype.endswith("16") for x in node.outputs)
    for before, after in zip(outputs(np.arange(size)), outputs(order), strict=True):
        tolerance = (2e-2 if half else 1e-5) * max(1, abs(before).max())
        options = {
            n: before.take(order, n) for n in range(1, before.ndim) if before.shape[n] == size
        }
        matches = [
            axis
            for axis, expected in [*options.items(), (None, before)]
            if np.allclose(after, expected, rtol=0, atol=tolerance)
        ]
        if not matches:
            raise ValueError(
                f"Expected layers that treat all pixels alike. {node.operation.name} tells them "
                "apart by their place in the array, which changes. Keep values by pixel in "
                "ds.layers.Standardize or PixelEmbedding, and use the pooling of ds.layers."
            )
        found.append(matches[0])
    return found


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
