"""The base of all layers that are tied to a sampling."""

from __future__ import annotations

from typing import Any, Self

import keras
import tensorflow as tf

from deepsphere_tf.samplings import Sampling

Shape = tuple[int | None, ...]

register = keras.saving.register_keras_serializable(package="deepsphere_tf.layers")


class SphericalLayer(keras.layers.Layer):
    """Checks the shape of every input against the sampling, and keeps it in the config."""

    _keeps_labels = False

    def __init__(self, sampling: Sampling, **kwargs: Any) -> None:
        if not isinstance(sampling, Sampling):
            raise TypeError(
                f"Expected {type(self).__name__} to get a sampling, such as "
                f"ds.Healpix(nside=32). Received {sampling!r}."
            )
        if keras.backend.backend() != "tensorflow":
            raise ValueError(
                f"Expected Keras's TensorFlow backend. Received {keras.backend.backend()}: "
                "set KERAS_BACKEND=tensorflow before importing Keras."
            )
        super().__init__(**kwargs)
        self.sampling = sampling
        self._channels: int | None = None

    def build(self, input_shape: Shape) -> None:
        self._check(input_shape)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "sampling": self.sampling.get_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "sampling": Sampling.from_config(config["sampling"])})

    @property
    def input_sampling(self) -> Sampling:
        """Where the input's pixels lie."""
        return self.sampling

    @property
    def _precise_dtype(self) -> str:
        """Sparse products and batch statistics have no half precision."""
        return "float64" if self.compute_dtype == "float64" else "float32"

    def _check(self, shape: Shape) -> None:
        if self.input_sampling.size != self.sampling.size and tuple(shape)[1:2] == (
            self.sampling.size,
        ):
            raise ValueError(
                f"Expected {self.input_sampling.size} pixels, of {self.input_sampling}. Received "
                f"{self.sampling.size}. Give {type(self).__name__} the sampling of its output."
            )
        check_maps(self.input_sampling, shape, self._channels)

    def _checked(self, maps: tf.Tensor) -> tf.Tensor:
        """The maps. If their number of pixels is still unknown, it is checked when they come."""
        self._check(maps.shape)
        if not (maps.dtype.is_floating or self._keeps_labels):
            maps = tf.cast(maps, self.compute_dtype)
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
                "Use maps.transpose(0, 2, 1)."
            )
        resolution = sampling.resolution_with(shape[1] or 0)
        raise ValueError(
            f"Expected {sampling.size} pixels for {sampling}. Received {shape[1]}"
            f"{f', which is {resolution}' if resolution else ''}. Give the layer the sampling "
            "of its input: after pooling, that is sampling.coarsen()."
        )
    if channels not in (None, shape[2]):
        raise ValueError(f"{expected}, as when the layer was built. Received {shape}.")


def swap_batch_and_pixels(x: tf.Tensor) -> tf.Tensor:
    """Sparse products and segment sums want pixels leading; Keras wants the batch."""
    return tf.transpose(x, (1, 0, 2))


def model_nodes(model: keras.Model) -> list[Any]:
    """Each call of a layer in a Functional or built Sequential model, from inputs to outputs.

    Keras has no public way to list them.
    """
    by_depth = getattr(model, "_functional", model)._nodes_by_depth  # noqa: SLF001
    return [node for depth in sorted(by_depth, reverse=True) for node in by_depth[depth]]


def find_sampling(model: keras.Layer) -> Sampling | None:
    """The sampling that a model's first spherical layer takes, if it has one."""
    if isinstance(model, SphericalLayer):
        return model.input_sampling
    children = model._flatten_layers(include_self=False, recursive=False)  # noqa: SLF001
    return next(filter(None, map(find_sampling, children)), None)


def input_sampling(model: keras.Layer) -> Sampling:
    sampling = find_sampling(model)
    if sampling is None:
        raise ValueError(f"Expected a model with deepsphere-tf layers. {model.name} has none.")
    return sampling
