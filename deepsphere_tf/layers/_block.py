"""The paper's block (convolution, batch norm, ReLU, pooling) as one fast layer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._families import Families
from deepsphere_tf.layers._filter import PolynomialFilter


@register
class GraphBlock(PolynomialFilter):
    """`GraphConv`, `BatchNormalization`, `ReLU` and, if `pool`, `MaxPool`: the same, but faster.

    Batch norm and ReLU keep the order of a channel's values once the sign of its scale is moved
    into the kernel. So the block pools first, and normalises a quarter of the pixels.
    In inference, batch norm is folded into the kernel. Under `tf.distribute`, its statistics are
    those of the global batch. Arguments that are not listed here are those of `GraphConv`.

    Args:
        pool: Whether the output is max-pooled to `graph.sampling.coarsen()`.
        momentum: Of the moving statistics.
        epsilon: Added to the variance.
    """

    def __init__(
        self,
        graph: Graph,
        filters: int,
        order: int,
        basis: str = "chebyshev",
        pool: bool = False,
        momentum: float = 0.9,
        epsilon: float = 1e-3,
        kernel_initializer: Any = "glorot_uniform",
        kernel_regularizer: Any = None,
        kernel_constraint: Any = None,
        product: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            graph,
            filters,
            order,
            basis,
            product,
            kernel_initializer,
            kernel_regularizer,
            kernel_constraint,
            **kwargs,
        )
        self.pool = pool
        self.momentum = momentum
        self.epsilon = epsilon
        self._families = Families(self.sampling) if pool else None
        self._output_size = (self.sampling.coarsen() if pool else self.sampling).size

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)

        def per_filter(name: str, initializer: str, **kwargs: Any) -> Any:
            return self.add_weight(
                name=name, shape=(self.filters,), initializer=initializer, autocast=False, **kwargs
            )

        self.gamma = per_filter("gamma", "ones")
        self.beta = per_filter("beta", "zeros")
        self.moving_mean = per_filter("moving_mean", "zeros", trainable=False)
        self.moving_variance = per_filter("moving_variance", "ones", trainable=False)

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        if training and self.trainable:
            y = self._with_batch_statistics(inputs)
        else:
            scale = self.gamma * tf.math.rsqrt(self.moving_variance + self.epsilon)
            y = self._pooled(self._scaled(inputs, scale))
            y = tf.nn.bias_add(y, tf.cast(self.beta - self.moving_mean * scale, y.dtype))
        y = tf.reshape(_relu(y), (self._output_size, -1, self.filters))
        return _gaps.mark_screened(swap_batch_and_pixels(y))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self._output_size, self.filters

    def get_config(self) -> dict[str, Any]:
        own = {"pool": self.pool, "momentum": self.momentum, "epsilon": self.epsilon}
        return {**super().get_config(), **own}

    def _with_batch_statistics(self, inputs: tf.Tensor) -> tf.Tensor:
        dtype = self._precise_dtype
        gamma, beta = tf.cast(self.gamma, dtype), tf.cast(self.beta, dtype)
        sign = 1 - 2 * tf.cast(gamma < 0, dtype)
        pieces = [tf.cast(y, dtype) for y in self._scaled(inputs, sign)]
        pixels = self.sampling.size // len(pieces)
        *centred, local_mean, local_variance, count = _sparse.with_gradient(
            lambda *pieces: _centre(pixels, pieces), *pieces
        )
        mean, variance = _across_replicas(local_mean, local_variance, tf.stop_gradient(count))
        for moving, value in (self.moving_mean, mean * sign), (self.moving_variance, variance):
            moving.assign(
                self.momentum * moving + (1 - self.momentum) * tf.cast(value, moving.dtype)
            )
        scale = sign * gamma * tf.math.rsqrt(variance + self.epsilon)
        offset = beta + scale * (tf.stop_gradient(local_mean) - mean)
        return tf.cast(tf.nn.bias_add(self._pooled(centred) * scale, offset), self.compute_dtype)

    def _scaled(self, inputs: tf.Tensor, scale: tf.Tensor) -> list[tf.Tensor]:
        """The convolution with each filter scaled, in pieces where pooling can take them."""
        in_pieces = self._families is not None and self._families.consecutive
        return self._filter(inputs, tf.cast(self.kernel, scale.dtype) * scale, in_pieces)

    def _pooled(self, pieces: list[tf.Tensor]) -> tf.Tensor:
        if self._families is None:
            return pieces[0]
        by_pixel = [tf.reshape(y, (self.sampling.size // len(pieces), -1)) for y in pieces]
        return tf.reshape(self._families.maximum(*by_pixel), (-1, self.filters))


def _relu(y: tf.Tensor) -> tf.Tensor:
    if _sparse.under_xla():
        return tf.where(y <= 0, tf.zeros((), y.dtype), y)  # XLA's maximum may pass over NaN.
    return tf.nn.relu(y)


def _centre(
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


def _across_replicas(
    mean: tf.Tensor, variance: tf.Tensor, count: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The moments of the global batch, from those of each replica's part."""
    context = tf.distribute.get_replica_context()
    if context is None or context.num_replicas_in_sync == 1:
        return mean, variance
    share = count / tf.maximum(context.all_reduce("SUM", count), 1)
    overall = context.all_reduce("SUM", share * mean)
    return overall, context.all_reduce("SUM", share * (variance + (mean - overall) ** 2))
