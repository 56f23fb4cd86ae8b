"""Transfer a HEALPix model to other pixels of the same resolution."""

from __future__ import annotations

import itertools
from typing import Any

import keras
import numpy as np

from deepsphere_tf.layers import (
    GlobalAveragePool,
    PixelEmbedding,
    Resample,
    SphericalLayer,
    Standardize,
    input_sampling,
    model_nodes,
    series,
)
from deepsphere_tf.networks._probing import pixel_axes_of_outputs
from deepsphere_tf.samplings import Healpix, Sampling


def transfer(model: keras.Model, sampling: Healpix) -> keras.Model:
    """Copy a HEALPix model to other pixels of the same resolution, and keep its filters.

    Use it to go from a patch to a larger one or to a masked sky, or between RING and NESTED.
    Unlike a newly built network, the copy keeps each graph's `max_eigenvalue`, on which the
    meaning of the weights depends. The per-pixel values of `Standardize` and `PixelEmbedding` stay
    with their pixels.

    Args:
        model: A Functional or built Sequential model on HEALPix.
        sampling: The new pixels, at the model's `nside`.

    Returns:
        A new model that takes `(batch, sampling.size, channels)`.

    Raises:
        ValueError: If `Standardize` or `PixelEmbedding` has no value for a new pixel, or if another
            layer tells pixels apart by their index in the array, as `Flatten` does.

    Examples:
        A model for NESTED maps, and its copy for RING maps, give the same prediction.

        >>> nested, ring = ds.Healpix(2), ds.Healpix(2, nest=False)
        >>> conv = ds.layers.GraphConv(ds.Graph(nested), filters=1, order=1)
        >>> model = keras.Sequential([keras.Input((48, 3)), conv])
        >>> copy = ds.networks.transfer(model, ring)
        >>> expected = model(nested.xyz[None]).numpy()[:, ring.index_in(nested)]
        >>> bool(np.allclose(copy(ring.xyz[None]), expected, atol=1e-5))
        True
    """
    old = input_sampling(model)
    if not (
        isinstance(old, Healpix) and isinstance(sampling, Healpix) and old.nside == sampling.nside
    ):
        raise ValueError(
            f"Expected a HEALPix model at the resolution of {sampling}. Received one for "
            f"{old}. Filters do not carry over to another resolution: resample the maps."
        )
    if any(isinstance(layer, series.Fitted) for layer in _leaf_layers(model)):
        raise ValueError(
            f"{model.name} holds the climate of its own pixels, and cannot move to others. Train "
            "it on those, or with --set start=plain."
        )
    return _Transfer(old, sampling).copy_model(model)


class _Transfer:
    """Copies models from the sampling `old`, and its coarser levels, to `new` and its levels."""

    def __init__(self, old: Healpix, new: Healpix) -> None:
        self._levels = [(old, new)]
        is_power_of_two = int(old.nside).bit_count() == 1
        while is_power_of_two and self._levels[-1][0].nside > 1:
            old_level, new_level = self._levels[-1]
            self._levels.append((old_level.coarsen(), new_level.coarsen()))
        self._new_sizes = {
            old_level.size: new_level.size for old_level, new_level in reversed(self._levels)
        }

    def copy_model(self, original: keras.Model) -> keras.Model:
        old, new = self._levels[0]
        # The pixel axis of each tensor that has one, by the tensor's id.
        axes = {
            id(x): 1
            for x in original.inputs
            if x.shape[1:2] == (old.size,) or (len(x.shape) == 3 and x.shape[1] in self._new_sizes)
        }
        if old != new:
            self._trace_pixel_axes(original, axes)
        copy = self._rebuild(original, axes)
        for source, target in zip(_leaf_layers(original), _leaf_layers(copy), strict=True):
            target.set_weights([self._reindex(source, w) for w in source.get_weights()])
        return copy

    def _rebuild(self, original: keras.Model, axes: dict[int, int]) -> keras.Model:
        """Clone the model's layers onto the new samplings, without copying their weights."""

        def new_input(x: Any) -> Any:
            shape: list[Any] = [None, *x.shape[1:]]
            if id(x) in axes:
                axis = axes[id(x)]
                shape[axis] = self._new_sizes[shape[axis]]
            return keras.Input(batch_shape=shape, dtype=x.dtype, name=x.name)

        def clone(layer: keras.Layer) -> keras.Layer:
            if _is_nested_model(layer):
                return self._rebuild(layer, axes)
            config = layer.get_config()
            if not isinstance(layer, SphericalLayer):
                return type(layer).from_config(config)
            # A graph layer keeps its sampling inside the graph's config.
            parent_config = config.get("graph", config)
            parent_config["sampling"] = self._new_sampling(layer.sampling).get_config()
            if isinstance(layer, GlobalAveragePool) and layer.fitted:
                config["fitted"] = self._new_sampling(layer.sampling).covers_sphere
            if isinstance(layer, Resample):
                config["target"] = self._new_sampling(layer.target).get_config()
            elif isinstance(layer, Standardize):
                config |= {
                    name: self._reindex(layer, getattr(layer, name).numpy())
                    for name in ("mean", "std")
                }
            elif isinstance(layer, PixelEmbedding) and layer.initial is not None:
                config["initial"] = self._reindex(layer, layer.initial)
            return type(layer).from_config(config)

        sequential = isinstance(original, keras.Sequential)
        inputs = keras.tree.map_structure(
            new_input, original.inputs[0] if sequential else original.input
        )
        return keras.models.clone_model(original, inputs, clone_function=clone)

    def _new_sampling(self, old: Sampling) -> Healpix:
        for old_level, new_level in self._levels:
            if old_level == old:
                return new_level
        raise ValueError(
            f"Cannot transfer a layer on {old}. All layers must be on the model's input "
            f"sampling, {self._levels[0][0]}, or on a coarser level of it."
        )

    def _reindex(self, layer: keras.Layer, values: np.ndarray) -> np.ndarray:
        """Reorder a layer's per-pixel values for the new pixels. Other weights stay unchanged."""
        if not isinstance(layer, Standardize | PixelEmbedding):
            return values
        old = layer.sampling
        if (
            np.ndim(values) != 2
            or len(values) != old.size
            or _is_same_for_all_pixels(layer, values)
        ):
            return values
        assert isinstance(old, Healpix)
        new = self._new_sampling(old)
        index = new.index_in(old)
        if (index < 0).any():
            raise ValueError(
                f"{layer.name} holds per-pixel values, and has none for {np.sum(index < 0)} pixels "
                f"of {new}. Transfer to a subset of the model's pixels, or train a model without "
                "per-pixel values."
            )
        return values[index]

    def _trace_pixel_axes(self, model: keras.Model, axes: dict[int, int]) -> None:
        """Add each tensor's pixel axis to `axes`. Raise if a layer depends on pixel indices."""
        nodes = model_nodes(model)
        used_ids = {id(x) for node in nodes for x in node.input_tensors}
        used_ids |= {id(y) for y in model.outputs}
        for node in nodes:
            layer, input_axes = node.operation, [axes.get(id(x)) for x in node.input_tensors]
            if not any(input_axes):
                if isinstance(layer, SphericalLayer):
                    raise ValueError(
                        f"Cannot transfer {layer.name}: its maps are made inside the model, so "
                        "their pixels cannot be matched to the new ones. Spherical layers must "
                        "take maps that come from the model's input."
                    )
                continue
            if isinstance(layer, SphericalLayer):
                output_axes = [1 if len(y.shape) == 3 else None for y in node.outputs]
            elif _is_nested_model(layer):
                axes |= {
                    id(x): axis for x, axis in zip(layer.inputs, input_axes, strict=True) if axis
                }
                self._trace_pixel_axes(layer, axes)
                output_axes = [axes.get(id(y)) for y in layer.outputs]
            else:
                lengths = [x.shape[axes[id(x)]] for x in node.input_tensors if id(x) in axes]
                tiles = self._count_tiles(min(lengths))
                output_axes = pixel_axes_of_outputs(node, axes, tiles, self._new_sizes, used_ids)
            axes |= {id(y): axis for y, axis in zip(node.outputs, output_axes, strict=True) if axis}

    def _count_tiles(self, size: int) -> int:
        """Return the number of NESTED tiles, three or more, in the level with `size` pixels.

        The tiles are the largest that are whole in both samplings, or else single pixels. A
        tile's pixels keep their order, so a layer may tell them apart, as `MaxPool1D(4)` does.
        """
        tiles = size
        for old, new in itertools.dropwhile(lambda pair: pair[0].size != size, self._levels[:-1]):
            if old.size < 12 or not all(map(_has_whole_nested_tiles, (old, new))):
                break
            tiles = old.size // 4
        return tiles


def _has_whole_nested_tiles(sampling: Sampling) -> bool:
    """Return whether every parent has four children, consecutive and in NESTED order."""
    assert isinstance(sampling, Healpix)
    first = sampling.pixels[::4]
    in_order = np.array_equal(sampling.pixels, (first[:, None] + np.arange(4)).ravel())
    return sampling.nest and in_order and not (first % 4).any()


def _is_same_for_all_pixels(layer: keras.Layer, values: np.ndarray) -> bool:
    return isinstance(layer, Standardize) and len(values) == 1


def _is_nested_model(layer: Any) -> bool:
    return isinstance(layer, keras.Sequential | keras.Function)


def _leaf_layers(model: keras.Model) -> list[keras.Layer]:
    return [
        leaf
        for layer in model.layers
        if not isinstance(layer, keras.layers.InputLayer)
        for leaf in (_leaf_layers(layer) if _is_nested_model(layer) else [layer])
    ]
