"""Pooling and unpooling along a sampling's hierarchy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, SphericalLayer, register, swap_batch_and_pixels
from deepsphere_tf.layers._families import Families, largest_child
from deepsphere_tf.samplings import Sampling


class _Resampling(SphericalLayer):
    def __init__(self, sampling: Sampling, **kwargs: Any) -> None:
        super().__init__(sampling, **kwargs)
        self._families = Families(sampling)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self._families.count, input_shape[2]

    def _pool(
        self,
        maps: tf.Tensor,
        of_four: Callable[[tf.Tensor], tf.Tensor],
        of_any: Callable[[tf.Tensor], tf.Tensor],
    ) -> tf.Tensor:
        maps = self._checked(maps)
        parents, channels = self._families.count, maps.shape[2]
        x = _gaps.unseen_as_nan(maps)
        if self._families.consecutive:
            y = tf.reshape(of_four(tf.reshape(x, (-1, 4, channels))), (-1, parents, channels))
        else:
            y = of_any(tf.reshape(swap_batch_and_pixels(x), (self.sampling.size, -1)))
            y = swap_batch_and_pixels(tf.reshape(y, (parents, -1, channels)))
        return _gaps.screened_like(maps, y)


@register
class MaxPool(_Resampling):
    """The largest value among each parent's children: from `sampling` to `sampling.coarsen()`."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self._pool(inputs, largest_child, self._families.maximum)


@register
class AveragePool(_Resampling):
    """The mean of each parent's children: from `sampling` to `sampling.coarsen()`."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self._pool(inputs, lambda x: tf.reduce_mean(x, axis=1), self._families.mean)


@register
class Unpool(_Resampling):
    """Copy each parent's value to its children: from `sampling.coarsen()` to `sampling`.

    It undoes the shape of both `MaxPool(sampling)` and `AveragePool(sampling)`.
    """

    @property
    def input_sampling(self) -> Sampling:
        return self.sampling.coarsen()

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        inputs = self._checked(inputs)
        by_pixel = tf.reshape(swap_batch_and_pixels(inputs), (self._families.count, -1))
        copies = tf.gather(by_pixel, self._families.parents)
        copies = tf.reshape(copies, (self.sampling.size, -1, inputs.shape[2]))
        return _gaps.screened_like(inputs, swap_batch_and_pixels(copies))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]


@register
class GlobalAveragePool(SphericalLayer):
    """The mean over the sphere, each pixel weighted by its area.

    Maps `(batch, pixels, channels)` to `(batch, channels)`.
    """

    def __init__(self, sampling: Sampling, **kwargs: Any) -> None:
        super().__init__(sampling, **kwargs)
        areas = sampling.areas
        self._shares = None
        if np.ptp(areas) > 0:
            with tf.init_scope():
                self._shares = tf.constant((areas / areas.sum())[:, None])

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.unseen_as_nan(self._checked(inputs))
        # A pixel's share of a large map is too small for half precision.
        maps = tf.cast(maps, tf.float32) if maps.dtype.size < 4 else maps
        if self._shares is None:
            mean = tf.reduce_mean(maps, axis=1)
        else:
            mean = tf.reduce_sum(maps * tf.cast(self._shares, maps.dtype), axis=1)
        return tf.cast(mean, inputs.dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], input_shape[2]
