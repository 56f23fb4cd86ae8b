"""The base class of layers whose weights are fitted beforehand, and not by gradient descent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from deepsphere_tf import _sparse
from deepsphere_tf.layers._base import register


@register
class Fitted(keras.layers.Layer):
    """Hold named arrays as non-trainable weights. This class passes its input on unchanged.

    Such layers compute in float32 under any policy, since they see raw physical values.

    Args:
        arrays: The values by name. The config has only their shapes.
    """

    def __init__(self, arrays: Mapping[str, ArrayLike], **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self._names = sorted(arrays)
        self._arrays = []
        for name in self._names:
            values = np.asarray(arrays[name], np.float32)
            self._arrays.append(self.add_weight(values.shape, "zeros", name=name, trainable=False))
            self._arrays[-1].assign(values)

    def array(self, name: str) -> keras.Variable:
        """Return the weight that holds one of the arrays."""
        return _sparse.without_zero_tensor(self._arrays[self._names.index(name)])

    def build(self, input_shape: Any) -> None:
        """Do nothing: the weights exist already."""

    def call(self, inputs: Any) -> Any:
        return tf.identity(inputs)

    def get_config(self) -> dict[str, Any]:
        shapes = {name: list(self.array(name).shape) for name in self._names}
        return {**super().get_config(), "shapes": shapes}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        arrays = {name: np.zeros(shape, np.float32) for name, shape in config.pop("shapes").items()}
        return cls(arrays, **config)


def copied(layer: keras.Layer) -> Any:
    """Copy a fitted layer, so that each model has its own, within any distribution strategy."""
    copy = type(layer).from_config(layer.get_config())
    copy.set_weights(layer.get_weights())
    return copy


def named_layers(model: keras.Model, names: Sequence[str]) -> list[Any]:
    """Return a model's layers with these names, or none if it lacks any of them."""
    layers = {layer.name: layer for layer in model.layers}
    return [layers[name] for name in names] if {*names} <= layers.keys() else []
