"""Pooling and unpooling along a sampling's hierarchy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from deepsphere_tf.layers._base import Shape, SphericalLayer, register, swap_batch_and_pixels
from deepsphere_tf.samplings import Sampling


class Families:
    """Reductions over each parent's children, for `(pixels, columns)` tensors."""

    def __init__(self, sampling: Sampling) -> None:
        self.count = sampling.coarsen().size
        # Whole NESTED tiles need no index: a reshape lines the children up.
        self.consecutive = sampling.size == 4 * self.count and np.array_equal(
            sampling.parents, np.arange(sampling.size) // 4
        )
        with tf.init_scope():
            self.parents = tf.constant(sampling.parents, tf.int32)
            self._sizes = tf.constant(np.bincount(sampling.parents)[:, None], tf.float32)

    def maximum(self, x: tf.Tensor) -> tf.Tensor:
        if self.consecutive:
            return tf.reduce_max(tf.reshape(x, (self.count, 4, -1)), axis=1)
        return tf.math.unsorted_segment_max(x, self.parents, self.count)

    def mean(self, x: tf.Tensor) -> tf.Tensor:
        total = tf.math.unsorted_segment_sum(x, self.parents, self.count)
        return total / tf.cast(self._sizes, x.dtype)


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
        along_axis: Callable[..., tf.Tensor],
        by_family: Callable[[tf.Tensor], tf.Tensor],
    ) -> tf.Tensor:
        self._check(maps.shape)
        parents, channels = self._families.count, maps.shape[2]
        if self._families.consecutive:
            pooled = along_axis(tf.reshape(maps, (-1, 4, channels)), axis=1)
            return tf.reshape(pooled, (-1, parents, channels))
        pooled = by_family(tf.reshape(swap_batch_and_pixels(maps), (self.sampling.size, -1)))
        return swap_batch_and_pixels(tf.reshape(pooled, (parents, -1, channels)))


@register
class MaxPool(_Resampling):
    """The largest value among each parent's children: from `sampling` to `sampling.coarsen()`."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self._pool(inputs, tf.reduce_max, self._families.maximum)


@register
class AveragePool(_Resampling):
    """The mean of each parent's children: from `sampling` to `sampling.coarsen()`."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self._pool(inputs, tf.reduce_mean, self._families.mean)


@register
class Unpool(_Resampling):
    """Copy each parent's value to its children: from `sampling.coarsen()` to `sampling`.

    It undoes the shape of both `MaxPool(sampling)` and `AveragePool(sampling)`.
    """

    @property
    def _input_sampling(self) -> Sampling:
        return self.sampling.coarsen()

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        self._check(inputs.shape)
        by_pixel = tf.reshape(swap_batch_and_pixels(inputs), (self._families.count, -1))
        copies = tf.gather(by_pixel, self._families.parents)
        return swap_batch_and_pixels(tf.reshape(copies, (self.sampling.size, -1, inputs.shape[2])))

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
        self._check(inputs.shape)
        # A pixel's share of a large map is too small for half precision.
        maps = tf.cast(inputs, tf.float32) if inputs.dtype.size < 4 else inputs
        if self._shares is None:
            mean = tf.reduce_mean(maps, axis=1)
        else:
            mean = tf.reduce_sum(maps * tf.cast(self._shares, maps.dtype), axis=1)
        return tf.cast(mean, inputs.dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], input_shape[2]
