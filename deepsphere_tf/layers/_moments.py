"""The statistics of batch norm and group norm, for `(pixels * batch, channels)` tensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import tensorflow as tf

from deepsphere_tf import _sparse

_MAX_DEFAULT_GROUPS = 8


def default_groups(channels: int) -> int:
    """Return the largest divisor up to 8 that leaves each group at least two channels."""
    candidates = range(1, min(_MAX_DEFAULT_GROUPS, channels // 2) + 1)
    return max((n for n in candidates if channels % n == 0), default=1)


def normalise_groups(y: tf.Tensor, pixels: int, groups: int, epsilon: float) -> tf.Tensor:
    """Normalise each example's groups of adjacent channels to mean 0 and variance 1.

    With `pixels=1`, each row is normalised on its own, which is layer norm.
    """
    group_size = y.shape[1] // groups
    columns = tf.reshape(y, (pixels, -1))

    def group_mean(x: tf.Tensor) -> tf.Tensor:
        by_group = tf.reshape(tf.reduce_mean(x, axis=0), (-1, group_size))
        return tf.reshape(
            tf.tile(tf.reduce_mean(by_group, axis=1, keepdims=True), (1, group_size)), [-1]
        )

    centred = columns - group_mean(columns)
    return tf.reshape(
        centred * tf.math.rsqrt(group_mean(tf.square(centred)) + epsilon), (-1, y.shape[1])
    )


def centre(
    pixels: int, pieces: Sequence[tf.Tensor]
) -> tuple[list[tf.Tensor], Callable[..., list[tf.Tensor]]]:
    """Subtract each channel's mean from the pieces, for use with `with_gradient`.

    Returns `[*centred_pieces, mean, variance, count]` and its gradient function. The statistics are
    `(channels,)`, and the subtracted mean counts as a constant. Each piece has the rows of `pixels`
    pixels. Examples with NaN are left out, so that they spoil neither the other examples nor the
    moving statistics.
    """

    def sum_per_example(sum_pixels: Callable[[tf.Tensor], tf.Tensor], parts: Sequence) -> tf.Tensor:
        sums = tf.add_n([sum_pixels(tf.reshape(y, (pixels, -1))) for y in parts])
        return tf.reshape(sums, (-1, pieces[0].shape[1]))

    sums = sum_per_example(lambda y: tf.reduce_sum(y, axis=0), pieces)
    finite, zero = tf.math.is_finite(sums), tf.zeros((), sums.dtype)
    count = len(pieces) * pixels * tf.reduce_sum(tf.cast(finite, sums.dtype), axis=0)
    inverse_count = 1 / tf.maximum(count, 1)
    mean = inverse_count * tf.reduce_sum(tf.where(finite, sums, zero), axis=0)
    centred = [tf.nn.bias_add(y, -tf.stop_gradient(mean)) for y in pieces]
    squares = sum_per_example(_sum_of_squares, centred)
    variance = inverse_count * tf.reduce_sum(tf.where(finite, squares, zero), axis=0)

    def gradient(*upstream: tf.Tensor) -> list[tf.Tensor]:
        # dx = d_centred + (2 centred d_variance + d_mean) / count. The last item is the count's.
        *piece_gradients, mean_gradient, variance_gradient, _ = upstream
        slope = 2 * inverse_count * variance_gradient
        # The last term is zero, but it tells a second derivative that the mean is no constant.
        shift = inverse_count * mean_gradient - slope * (mean - tf.stop_gradient(mean))
        return [
            tf.nn.bias_add(y * slope + piece_gradient, shift)
            for y, piece_gradient in zip(centred, piece_gradients, strict=True)
        ]

    return [*centred, mean, variance, count], gradient


def _sum_of_squares(y: tf.Tensor) -> tf.Tensor:
    if _sparse.under_xla() or _sparse.is_portable():
        return tf.reduce_sum(tf.square(y), axis=0)
    return tf.square(tf.math.reduce_euclidean_norm(y, axis=0))  # In one pass, with no temporary.


def of_batch(means: tf.Tensor, variances: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Combine the examples' moments, `(batch, 1, channels)`, leaving out those with NaN.

    Returns the mean, the variance and the number of examples, each `(channels,)`.
    """
    means, variances = (tf.reshape(x, (-1, x.shape[2])) for x in (means, variances))
    finite = tf.math.is_finite(means)
    counts = tf.cast(finite, means.dtype)
    count = tf.reduce_sum(counts, axis=0)
    shares = tf.stop_gradient(counts / tf.maximum(count, 1))
    means, variances = (tf.where(finite, x, 0.0) for x in (means, variances))
    mean = tf.reduce_sum(shares * means, axis=0)
    return mean, tf.reduce_sum(shares * (variances + tf.square(means - mean)), axis=0), count


def of_groups(means: tf.Tensor, variances: tf.Tensor, groups: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Give each channel of `(batch, 1, channels)` the mean and the variance of its group."""
    channels = means.shape[2]

    def group_mean(x: tf.Tensor) -> tf.Tensor:
        by_group = tf.reduce_mean(tf.reshape(x, (-1, channels // groups)), axis=1, keepdims=True)
        return tf.reshape(tf.tile(by_group, (1, channels // groups)), (-1, 1, channels))

    mean = group_mean(means)
    return mean, group_mean(variances + tf.square(means - mean))


def across_replicas(
    mean: tf.Tensor, variance: tf.Tensor, count: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Combine each replica's mean and variance into those of the global batch."""
    context = tf.distribute.get_replica_context()
    if context is None or context.num_replicas_in_sync == 1:
        return mean, variance
    share = count / tf.maximum(context.all_reduce("SUM", count), 1)
    global_mean = context.all_reduce("SUM", share * mean)
    return global_mean, context.all_reduce("SUM", share * (variance + (mean - global_mean) ** 2))
