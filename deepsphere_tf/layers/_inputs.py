"""Layers that prepare raw maps for a convolution."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from deepsphere_tf._support import UNSEEN_BELOW, whole_number
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, SphericalLayer, register
from deepsphere_tf.samplings import Sampling, pack, unpack


@register
class Standardize(SphericalLayer):
    """Standardise raw maps, and replace missing values (NaN or `healpy.UNSEEN`) by 0.

        y = (x - mean) / std

    Input and output are `(batch, pixels, channels)`; `mark_gaps` doubles the output's channels.
    Put it first in a model that takes raw values with gaps. `mean` and `std` are stored as
    non-trainable weights.

    Args:
        sampling: The input's sampling.
        mean: The mean, in the input's units: a number, or an array that broadcasts to
            `(pixels, channels)`.
        std: The standard deviation, in the same units and of any such shape.
        mark_gaps: Whether to append one channel for each input channel, which is 1 where the
            value was missing.

    Examples:
        >>> stations = ds.Points(lat=[10, 20, 30], lon=[0, 0, 0])
        >>> layer = ds.layers.Standardize(stations, mean=280, std=10, mark_gaps=True)
        >>> kelvin = np.array([[[300], [np.nan], [275]]])
        >>> layer(kelvin)[0].numpy().tolist()
        [[2.0, 0.0], [0.0, 1.0], [-0.5, 0.0]]
    """

    def __init__(
        self,
        sampling: Sampling,
        mean: ArrayLike = 0.0,
        std: ArrayLike = 1.0,
        mark_gaps: bool = False,
        **kwargs: Any,
    ) -> None:
        # Raw values, such as pressures in pascals, can overflow half precision.
        super().__init__(sampling, autocast=False, **kwargs)
        mean, std = np.asarray(mean, np.float64), np.asarray(std, np.float64)
        if not (np.isfinite(mean).all() and np.isfinite(std).all() and (std > 0).all()):
            raise ValueError(
                "Expected a finite `mean` and a positive `std`. Received NaN, infinity or a `std` "
                "of zero or less. For data with gaps, use np.nanmean and np.nanstd."
            )
        self.mark_gaps = mark_gaps
        self.mean, self.std = (
            self.add_weight(
                name=name,
                shape=values.shape,
                initializer=_initializer_from(values),
                trainable=False,
                autocast=False,
            )
            for name, values in [("mean", mean), ("std", std)]
        )

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        map_shape = (self.sampling.size, self._channels)
        for shape in tuple(self.mean.shape), tuple(self.std.shape):
            trailing_axes = zip(reversed(shape), reversed(map_shape), strict=False)
            if len(shape) > 2 or any(size not in (1, full) for size, full in trailing_axes):
                raise ValueError(
                    f"Expected `mean` and `std` to broadcast to {map_shape}. Received {shape}. "
                    "For one value per pixel, use values[:, None]."
                )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = tf.cast(self._check_inputs(inputs), self.variable_dtype)
        present = maps > UNSEEN_BELOW  # False for NaN too.
        outputs = (tf.where(present, maps, self.mean) - self.mean) / self.std
        if self.mark_gaps:
            outputs = tf.concat([outputs, 1 - tf.cast(present, outputs.dtype)], axis=2)
        return _gaps.mark_screened(tf.cast(outputs, self.compute_dtype))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        channels = input_shape[2] or 0
        return input_shape[0], self.sampling.size, 2 * channels if self.mark_gaps else channels

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "mark_gaps": self.mark_gaps,
            "mean": _array_to_config(self.mean.numpy()),
            "std": _array_to_config(self.std.numpy()),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Standardize:
        config = dict(config)
        if "mean_shape" in config:  # Version 0.1.0 stored the values only as weights.
            mean, std = np.zeros(config.pop("mean_shape")), np.ones(config.pop("std_shape"))
        else:
            mean, std = _array_from_config(config["mean"]), _array_from_config(config["std"])
        return super().from_config({**config, "mean": mean, "std": std})


@register
class PixelEmbedding(SphericalLayer):
    """Append learned channels to each pixel, which are the same for every map.

    Maps `(batch, pixels, input channels)` to `(batch, pixels, input channels + channels)`.
    A convolution treats all places alike. This layer lets a network tell them apart where that
    matters, as between weather stations, at the price of equivariance.

    Args:
        sampling: The input's sampling.
        channels: The number of channels to append.
        initial: The initial values of the first n appended channels, `(pixels, n)`, such as known
            features of each place. The other channels start from zero.

    Examples:
        >>> stations = ds.Points(lat=[10, 20], lon=[0, 0])
        >>> altitude = [[0.5], [2.0]]
        >>> layer = ds.layers.PixelEmbedding(stations, channels=2, initial=altitude)
        >>> layer(np.array([[[7.0], [8.0]]]))[0].numpy().tolist()
        [[7.0, 0.5, 0.0], [8.0, 2.0, 0.0]]
    """

    def __init__(
        self, sampling: Sampling, channels: int, initial: ArrayLike | None = None, **kwargs: Any
    ) -> None:
        super().__init__(sampling, **kwargs)
        self.channels = whole_number("channels", channels, 1)
        start_values = np.zeros((sampling.size, self.channels))
        self.initial = None if initial is None else np.array(initial, np.float64)
        if self.initial is not None:
            shape = self.initial.shape
            if len(shape) != 2 or shape[0] != sampling.size or shape[1] > self.channels:
                raise ValueError(
                    f"Expected `initial` of shape ({sampling.size}, at most {self.channels}). "
                    f"Received {shape}."
                )
            start_values[:, : shape[1]] = self.initial
        self.embedding = self.add_weight(
            name="embedding", shape=start_values.shape, initializer=_initializer_from(start_values)
        )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        inputs = self._check_inputs(inputs)
        embedding = tf.cast(self.embedding, inputs.dtype)[None]
        outputs = tf.concat([inputs, tf.tile(embedding, (tf.shape(inputs)[0], 1, 1))], axis=2)
        return _gaps.copy_screened_mark(inputs, outputs)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, (input_shape[2] or 0) + self.channels

    def get_config(self) -> dict[str, Any]:
        initial = None if self.initial is None else _array_to_config(self.initial)
        return {**super().get_config(), "channels": self.channels, "initial": initial}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> PixelEmbedding:
        return super().from_config({**config, "initial": _array_from_config(config.get("initial"))})


@register
class Screen(SphericalLayer):
    """Check maps for gaps as a convolution does, before a network splits their channels."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return _gaps.mark_screened(tf.identity(_gaps.screen(self._check_inputs(inputs))))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]


def _array_to_config(values: np.ndarray) -> dict[str, Any]:
    return {"shape": list(np.shape(values)), "values": pack(values, "<f8")}


def _array_from_config(entry: Any) -> Any:
    """Invert `_array_to_config`. Pass other values through, such as a plain number or None."""
    if not isinstance(entry, dict):
        return entry
    return unpack(entry["values"], "<f8").reshape(entry["shape"])


def _initializer_from(values: np.ndarray) -> Any:
    return lambda shape, dtype: keras.ops.convert_to_tensor(values, dtype)
