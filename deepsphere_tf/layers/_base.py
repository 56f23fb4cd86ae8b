"""The base class of layers that are tied to a sampling, and helpers that inspect models."""

from __future__ import annotations

from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf.samplings import Sampling

Shape = tuple[int | None, ...]

register = keras.saving.register_keras_serializable(package="deepsphere_tf.layers")


class SphericalLayer(keras.layers.Layer):
    """A layer that checks its input's shape against a sampling, and stores it in its config."""

    _keeps_integer_dtype = False  # Otherwise integer maps are cast to the compute dtype.

    def __init__(self, sampling: Sampling, **kwargs: Any) -> None:
        if not isinstance(sampling, Sampling):
            raise TypeError(
                f"{type(self).__name__} needs a sampling, such as ds.Healpix(nside=32). "
                f"Received {sampling!r}."
            )
        if keras.backend.backend() != "tensorflow":
            raise ValueError(
                f"These layers need Keras's TensorFlow backend, not {keras.backend.backend()}. "
                "Set KERAS_BACKEND=tensorflow before importing Keras."
            )
        super().__init__(**kwargs)
        self.sampling = sampling
        self._channels: int | None = None

    def build(self, input_shape: Shape) -> None:
        self._check_shape(input_shape)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "sampling": self.sampling.get_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "sampling": Sampling.from_config(config["sampling"])})

    @property
    def input_sampling(self) -> Sampling:
        """The sampling of the input maps. It differs from `sampling` only for unpooling."""
        return self.sampling

    @property
    def _precise_dtype(self) -> str:
        """The dtype of sparse products and batch statistics, which never use half precision."""
        return "float64" if self.compute_dtype == "float64" else "float32"

    def _check_shape(self, shape: Shape) -> None:
        shape = tuple(shape)
        unpools = self.input_sampling.size != self.sampling.size
        if unpools and len(shape) > 1 and shape[1] == self.sampling.size:
            raise ValueError(
                f"Expected {self.input_sampling.size} pixels, of {self.input_sampling}. Received "
                f"{self.sampling.size}. Give {type(self).__name__} the sampling of its output."
            )
        check_maps(self.input_sampling, shape, self._channels)

    def _check_inputs(self, maps: tf.Tensor) -> tf.Tensor:
        """Check the maps' shape, at run time if the pixel count is unknown, and cast integers."""
        self._check_shape(maps.shape)
        _sparse.prepare_converter()
        if not (maps.dtype.is_floating or self._keeps_integer_dtype):
            maps = tf.cast(maps, self.compute_dtype)
        if maps.shape[1] is None and _sparse.is_portable():
            return tf.reshape(maps, (tf.shape(maps)[0], self.input_sampling.size, maps.shape[2]))
        if maps.shape[1] is None:
            return tf.ensure_shape(maps, (None, self.input_sampling.size, None))
        return maps


def check_maps(sampling: Sampling, shape: Shape, channels: int | None = None) -> None:
    """Raise a helpful error unless `shape` is `(batch, sampling.size, channels)`."""
    shape = tuple(shape)
    expected = f"Expected maps of shape (batch, {sampling.size}, {channels or 'channels'})"
    if len(shape) != 3 or shape[2] is None:
        if shape[1:] == (sampling.size,):
            advice = "Add the channel axis with maps[..., None]."
        elif len(shape) < 3:
            advice = "A single map needs a batch axis and a channel axis: map[None, :, None]."
        else:
            advice = "Flatten the pixels into one axis, and fix the number of channels."
        raise ValueError(f"{expected} for {sampling}. Received {shape}. {advice}")
    if shape[1] not in (None, sampling.size):
        if shape[2] == sampling.size:
            raise ValueError(
                f"{expected} for {sampling}. Received {shape}, which has channels first. "
                "Use keras.ops.transpose(maps, (0, 2, 1))."
            )
        resolution = sampling.resolution_with(shape[1] or 0)
        hint = f", which is {resolution}" if resolution else ""
        raise ValueError(
            f"Expected {sampling.size} pixels for {sampling}. Received {shape[1]}{hint}. "
            "Give the layer the sampling of its input: after pooling, that is sampling.coarsen()."
        )
    if channels not in (None, shape[2]):
        raise ValueError(f"{expected}, as when the layer was built. Received {shape}.")


def diagonals(matrices: tf.Tensor) -> tf.Tensor:
    """Return what `tf.linalg.diag_part` does, with elementary ops that any converter knows."""
    is_diagonal = np.eye(matrices.shape[-1], dtype=bool)
    return tf.reduce_sum(tf.where(is_diagonal, matrices, tf.zeros((), matrices.dtype)), axis=-1)


def swap_batch_and_pixels(x: tf.Tensor) -> tf.Tensor:
    """Swap the first two axes: sparse products need pixels first, and Keras the batch."""
    return tf.transpose(x, (1, 0, 2))


def model_nodes(model: keras.Model) -> list[Any]:
    """List the layer calls of a Functional or built Sequential model, from inputs to outputs.

    This reads private attributes, because Keras has no public way to list them.
    """
    by_depth = getattr(model, "_functional", model)._nodes_by_depth  # noqa: SLF001
    return [node for depth in sorted(by_depth, reverse=True) for node in by_depth[depth]]


def find_sampling(model: keras.Layer) -> Sampling | None:
    """Return the input sampling of a model's first spherical layer, or None if it has none."""
    if isinstance(model, SphericalLayer):
        return model.input_sampling
    children = model._flatten_layers(include_self=False, recursive=False)  # noqa: SLF001
    for child in children:
        sampling = find_sampling(child)
        if sampling is not None:
            return sampling
    return None


def input_sampling(model: keras.Layer) -> Sampling:
    """Return the input sampling of a model's first spherical layer. Raise if it has none."""
    sampling = find_sampling(model)
    if sampling is None:
        raise ValueError(
            f"The model {model.name} has no deepsphere-tf layers, so its sampling is unknown. "
            "Build it from ds.layers or ds.networks."
        )
    return sampling
