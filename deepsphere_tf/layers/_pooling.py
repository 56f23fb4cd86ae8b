"""Pooling and unpooling along a sampling's hierarchy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from deepsphere_tf import _products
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

    def maximum(self, *pieces: tf.Tensor) -> tf.Tensor:
        """Consecutive families may come in several pieces."""
        if self.consecutive:
            families = [tf.reshape(x, (x.shape[0] // 4, 4, -1)) for x in pieces]
            return tf.concat([_max_of_four(x) for x in families], axis=0)
        (whole,) = pieces
        return tf.math.unsorted_segment_max(whole, self.parents, self.count)

    def mean(self, x: tf.Tensor) -> tf.Tensor:
        total = tf.math.unsorted_segment_sum(x, self.parents, self.count)
        return total / tf.cast(self._sizes, x.dtype)


def _max_of_four(x: tf.Tensor) -> tf.Tensor:
    """`tf.reduce_max(x, axis=1)` of `(n, 4, columns)`, with a leaner gradient."""
    if _products.under_xla():
        return tf.reduce_max(x, axis=1)

    def forward(x: tf.Tensor) -> tuple:
        largest = tf.reduce_max(x, axis=1)

        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            won = x == largest[:, None]
            share = upstream / tf.cast(_count_of_four(won), x.dtype)  # Tied children divide it.
            return tf.where(won, share[:, None], tf.zeros((), x.dtype))

        return largest, gradient

    return _products.with_gradient(forward, x)


def _count_of_four(marks: tf.Tensor) -> tf.Tensor:
    """How many are true along axis 1, added as bytes, four to an int32."""
    rows, _, columns = tf.unstack(tf.shape(marks))
    padded = tf.pad(tf.cast(marks, tf.uint8), [[0, 0], [0, 0], [0, -columns % 4]])
    words = tf.bitcast(tf.reshape(padded, (rows, 4, (columns + 3) // 4, 4)), tf.int32)
    counts = tf.bitcast(tf.reduce_sum(words, axis=1), tf.uint8)
    return tf.reshape(counts, (rows, tf.shape(padded)[2]))[:, :columns]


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
        self._check(maps.shape)
        parents, channels = self._families.count, maps.shape[2]
        if self._families.consecutive:
            return tf.reshape(of_four(tf.reshape(maps, (-1, 4, channels))), (-1, parents, channels))
        pooled = of_any(tf.reshape(swap_batch_and_pixels(maps), (self.sampling.size, -1)))
        return swap_batch_and_pixels(tf.reshape(pooled, (parents, -1, channels)))


@register
class MaxPool(_Resampling):
    """The largest value among each parent's children: from `sampling` to `sampling.coarsen()`."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self._pool(inputs, _max_of_four, self._families.maximum)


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
