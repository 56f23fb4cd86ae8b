"""The statistics of batch norm and of group norm, on `(pixels * batch, channels)`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import tensorflow as tf

from deepsphere_tf import _sparse


def standardised(y: tf.Tensor, pixels: int, groups: int, epsilon: float) -> tf.Tensor:
    """With mean 0 and variance 1 in each example and each group of adjacent channels."""
    size, columns = y.shape[1] // groups, tf.reshape(y, (pixels, -1))

    def mean(x: tf.Tensor) -> tf.Tensor:
        by_group = tf.reshape(tf.reduce_mean(x, axis=0), (-1, size))
        return tf.reshape(tf.tile(tf.reduce_mean(by_group, axis=1, keepdims=True), (1, size)), [-1])

    centred = columns - mean(columns)
    return tf.reshape(centred * tf.math.rsqrt(mean(tf.square(centred)) + epsilon), (-1, y.shape[1]))


def centre(
    pixels: int, pieces: Sequence[tf.Tensor]
) -> tuple[list[tf.Tensor], Callable[..., list[tf.Tensor]]]:
    """Each piece less `stop_gradient(mean)`, then each column's mean, variance and count.

    A piece has the rows of `pixels` pixels. Examples with NaN do not count, so that they spoil
    neither the others nor the moving statistics.
    """

    def by_example(total: Callable[[tf.Tensor], tf.Tensor], parts: Sequence) -> tf.Tensor:
        sums = tf.add_n([total(tf.reshape(y, (pixels, -1))) for y in parts])
        return tf.reshape(sums, (-1, pieces[0].shape[1]))

    sums = by_example(lambda y: tf.reduce_sum(y, axis=0), pieces)
    finite, zero = tf.math.is_finite(sums), tf.zeros((), sums.dtype)
    count = len(pieces) * pixels * tf.reduce_sum(tf.cast(finite, sums.dtype), axis=0)
    share = 1 / tf.maximum(count, 1)
    mean = share * tf.reduce_sum(tf.where(finite, sums, zero), axis=0)
    centred = [tf.nn.bias_add(y, -mean) for y in pieces]
    squares = by_example(_sum_of_squares, centred)
    variance = share * tf.reduce_sum(tf.where(finite, squares, zero), axis=0)

    def gradient(*upstream: tf.Tensor) -> list[tf.Tensor]:
        *direct, by_mean, by_variance, _ = upstream
        return [
            tf.nn.bias_add(y * (2 * share * by_variance) + own, share * by_mean)
            for y, own in zip(centred, direct, strict=True)
        ]

    return [*centred, mean, variance, count], gradient


def _sum_of_squares(y: tf.Tensor) -> tf.Tensor:
    if _sparse.under_xla():
        return tf.reduce_sum(tf.square(y), axis=0)
    return tf.square(tf.math.reduce_euclidean_norm(y, axis=0))  # In one pass, with no temporary.


def across_replicas(
    mean: tf.Tensor, variance: tf.Tensor, count: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The moments of the global batch, from those of each replica's part."""
    context = tf.distribute.get_replica_context()
    if context is None or context.num_replicas_in_sync == 1:
        return mean, variance
    share = count / tf.maximum(context.all_reduce("SUM", count), 1)
    overall = context.all_reduce("SUM", share * mean)
    return overall, context.all_reduce("SUM", share * (variance + (mean - overall) ** 2))
