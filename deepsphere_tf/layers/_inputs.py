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
    """`(x - mean) / std`, with 0 for missing values (NaN or `healpy.UNSEEN`).

    Put it first in a model that takes raw values with gaps. `mean` and `std` are stored as
    weights that are not trained.

    Args:
        sampling: The input's sampling.
        mean: A number, or an array that broadcasts to `(pixels, channels)`.
        std: Likewise.
        mark_gaps: Whether to append one channel for each input channel, which is 1 where the
            value was missing.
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
                "Expected a finite `mean` and a positive `std`. Received NaN, infinity or zero. "
                "For data with gaps, use np.nanmean and np.nanstd."
            )
        self.mark_gaps = mark_gaps
        self.mean, self.std = (
            self.add_weight(
                name=name,
                shape=values.shape,
                initializer=_starting_at(values),
                trainable=False,
                autocast=False,
            )
            for name, values in [("mean", mean), ("std", std)]
        )

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        whole = (self.sampling.size, self._channels)
        for shape in tuple(self.mean.shape), tuple(self.std.shape):
            if len(shape) > 2 or any(
                n not in (1, m) for n, m in zip(shape[::-1], whole[::-1], strict=False)
            ):
                raise ValueError(
                    f"Expected `mean` and `std` to broadcast to {whole}. Received {shape}. "
                    "For one value a pixel, use values[:, None]."
                )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = tf.cast(self._checked(inputs), self.variable_dtype)
        present = maps > UNSEEN_BELOW  # False for NaN too.
        outputs = (tf.where(present, maps, self.mean) - self.mean) / self.std
        if self.mark_gaps:
            outputs = tf.concat([outputs, 1 - tf.cast(present, outputs.dtype)], axis=2)
        return _gaps.mark_screened(tf.cast(outputs, self.compute_dtype))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, (input_shape[2] or 0) * (1 + self.mark_gaps)

    def get_config(self) -> dict[str, Any]:
        own = {"mean": _packed(self.mean.numpy()), "std": _packed(self.std.numpy())}
        return {**super().get_config(), "mark_gaps": self.mark_gaps, **own}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Standardize:
        config = dict(config)
        if "mean_shape" in config:  # Files of 0.1.0 have the values among their weights only.
            mean, std = np.zeros(config.pop("mean_shape")), np.ones(config.pop("std_shape"))
        else:
            mean, std = _unpacked(config["mean"]), _unpacked(config["std"])
        return super().from_config({**config, "mean": mean, "std": std})


@register
class PixelEmbedding(SphericalLayer):
    """Append `channels` learned numbers to each pixel, the same for every map.

    A convolution treats all places alike. This lets a network tell them apart where that
    matters, as between weather stations, at the price of equivariance.

    Args:
        sampling: The input's sampling.
        channels: How many channels to append.
        initial: Known features, `(pixels, n)`, that the first n channels start from.
            The others start from zero.
    """

    def __init__(
        self, sampling: Sampling, channels: int, initial: ArrayLike | None = None, **kwargs: Any
    ) -> None:
        super().__init__(sampling, **kwargs)
        self.channels = whole_number("channels", channels, 1)
        start = np.zeros((sampling.size, self.channels))
        self.initial = known = None if initial is None else np.array(initial, np.float64)
        if known is not None:
            if known.ndim != 2 or len(known) != sampling.size or known.shape[1] > self.channels:
                raise ValueError(
                    f"Expected `initial` of shape ({sampling.size}, at most {self.channels}). "
                    f"Received {known.shape}."
                )
            start[:, : known.shape[1]] = known
        self.embedding = self.add_weight(
            name="embedding", shape=start.shape, initializer=_starting_at(start)
        )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        inputs = self._checked(inputs)
        embedding = tf.cast(self.embedding, inputs.dtype)[None]
        outputs = tf.concat([inputs, tf.tile(embedding, (tf.shape(inputs)[0], 1, 1))], axis=2)
        return _gaps.screened_like(inputs, outputs)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, (input_shape[2] or 0) + self.channels

    def get_config(self) -> dict[str, Any]:
        initial = None if self.initial is None else _packed(self.initial)
        return {**super().get_config(), "channels": self.channels, "initial": initial}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> PixelEmbedding:
        return super().from_config({**config, "initial": _unpacked(config.get("initial"))})


@register
class Screen(SphericalLayer):
    """Stops on a gap as a convolution does, for a network that first takes its input apart."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return _gaps.mark_screened(tf.identity(_gaps.screen(self._checked(inputs))))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]


def _packed(values: np.ndarray) -> dict[str, Any]:
    return {"shape": list(np.shape(values)), "values": pack(values, "<f8")}


def _unpacked(entry: Any) -> Any:
    """A config may also hold what the constructor takes."""
    if not isinstance(entry, dict):
        return entry
    return unpack(entry["values"], "<f8").reshape(entry["shape"])


def _starting_at(values: np.ndarray) -> Any:
    return lambda shape, dtype: keras.ops.convert_to_tensor(values, dtype)
