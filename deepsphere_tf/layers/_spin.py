"""Convolution, normalisation and length of fields that have a direction."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._support import whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps, _pairs
from deepsphere_tf.layers._base import Shape, SphericalLayer, register, swap_batch_and_pixels
from deepsphere_tf.layers._filter import PolynomialFilter
from deepsphere_tf.samplings import Sampling


@register
class SpinConv(PolynomialFilter):
    """Convolution of fields with a spin, such as wind (1), shear or polarisation (2).

        y = sum_{i=0..P} T_i(2 L / max_eigenvalue - I) x kernel[i]

    Maps `(batch, pixels, 2 * channels)` to `(batch, pixels, 2 * filters)`. Each adjacent pair,
    (east, north) or (Q, U), is one complex number. L is the connection Laplacian, which turns a
    neighbour's value into the pixel's own frame. The kernel is complex too, so it can scale and
    turn: its shape is `(order + 1, channels, 2 * filters)`. There is no bias, which would point
    somewhere. Arguments that are not listed here are those of `GraphConv`.

    Args:
        filters: The number of output pairs.
        spin: 1 or 2.
    """

    def __init__(
        self,
        graph: Graph,
        filters: int,
        order: int,
        spin: int,
        basis: str = "chebyshev",
        kernel_initializer: Any = "glorot_uniform",
        kernel_regularizer: Any = None,
        kernel_constraint: Any = None,
        product: str = "auto",
        **kwargs: Any,
    ) -> None:
        kernel = kernel_initializer, kernel_regularizer, kernel_constraint
        super().__init__(graph, filters, order, basis, product, *kernel, **kwargs)
        self.spin = whole_number("spin", spin, 1, 2)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.screen(self._checked(inputs))
        x = tf.reshape(_pairs.to_rows(maps), (-1, maps.shape[2] // 2))
        (y,) = self._polynomial(x, self.kernel)
        # The real and the imaginary part of x, each times the complex kernel.
        first, second = tf.unstack(tf.reshape(y, (2, -1, 1, 2 * self.filters)))
        real, imaginary = _pairs.split(second)
        y = first + _pairs.joined(-imaginary, real)
        y = tf.reshape(y, (self.sampling.size, -1, 2 * self.filters))
        return _gaps.mark_screened(swap_batch_and_pixels(y))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, 2 * self.filters

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spin": self.spin}

    def _kernel_shape(self, input_shape: Shape) -> Shape:
        return self.order + 1, _pairs.pair_count(input_shape, self.name), 2 * self.filters

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.rescaled_laplacian(self.graph, self._precise_dtype, self.spin)


@register
class SpinNorm(SphericalLayer):
    """Batch norm and a nonlinearity that change only the length of each pair of channels.

        z = x / sqrt(mean |x|^2 + epsilon),  y = z gate(gamma |z| + beta)

    Keras's own would shift and clip east and north apart, and so tell them from other directions.
    The mean runs over the pixels and the global batch, without examples that have NaN.

    Args:
        sampling: The input's sampling.
        gate: An activation. With None, y = gamma z.
        momentum: Of the moving mean.
        epsilon: Added to the mean.
        per_example: Take each example's own mean, for batches of one or two.
    """

    def __init__(
        self,
        sampling: Sampling,
        gate: Any = "sigmoid",
        momentum: float = 0.9,
        epsilon: float = 1e-3,
        per_example: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(sampling, **kwargs)
        self.gate = None if gate is None else keras.activations.get(gate)
        self.momentum = momentum
        self.epsilon = epsilon
        self.per_example = per_example

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        each = {"shape": (_pairs.pair_count(input_shape, self.name),), "autocast": False}
        self.gamma = self.add_weight(name="gamma", initializer="ones", **each)
        if self.gate is not None:
            self.beta = self.add_weight(name="beta", initializer="zeros", **each)
        self.moving_power = self.add_weight(
            name="moving_power", initializer="ones", trainable=False, **each
        )

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        maps = _gaps.screen(self._checked(inputs))
        real, imaginary = _pairs.split(tf.cast(maps, self.variable_dtype))
        squared, power = real**2 + imaginary**2, self.moving_power
        if self.per_example:
            power = tf.reduce_mean(squared, axis=1, keepdims=True)
        elif training and self.trainable:
            power = _mean_of_whole_examples(squared)
            self.moving_power.assign(
                self.momentum * self.moving_power + (1 - self.momentum) * power
            )
        scale = tf.math.rsqrt(power + self.epsilon)
        if self.gate is None:
            scale *= self.gamma
        else:
            scale *= self.gate(self.gamma * _pairs.length(squared * scale**2) + self.beta)
        outputs = _pairs.joined(real * scale, imaginary * scale)
        return _gaps.mark_screened(tf.cast(outputs, self.compute_dtype))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        gate = self.gate and keras.activations.serialize(self.gate)
        own = {"gate": gate, "momentum": self.momentum, "epsilon": self.epsilon}
        return {**super().get_config(), **own, "per_example": self.per_example}


@register
class SpinLength(SphericalLayer):
    """The length of each pair of channels, such as the wind's speed, which is a scalar.

    Maps `(batch, pixels, 2 * channels)` to `(batch, pixels, channels)`. It is
    sqrt(|x|^2 + 1e-4), so that it has a gradient at zero.
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.screen(self._checked(inputs))
        real, imaginary = _pairs.split(tf.cast(maps, self.variable_dtype))
        lengths = _pairs.length(real**2 + imaginary**2)
        return _gaps.mark_screened(tf.cast(lengths, self.compute_dtype))

    def build(self, input_shape: Shape) -> None:
        self.compute_output_shape(input_shape)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, _pairs.pair_count(input_shape, self.name)


def _mean_of_whole_examples(values: tf.Tensor) -> tf.Tensor:
    means = tf.reduce_mean(values, axis=1)
    finite = tf.math.is_finite(means)
    total = tf.reduce_sum(tf.where(finite, means, tf.zeros((), means.dtype)), axis=0)
    count = tf.reduce_sum(tf.cast(finite, means.dtype), axis=0)
    context = tf.distribute.get_replica_context()
    if context is not None and context.num_replicas_in_sync > 1:
        total, count = context.all_reduce("SUM", [total, count])
    return total / tf.maximum(count, 1)
