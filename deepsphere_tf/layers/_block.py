"""The paper's block (convolution, batch norm, ReLU, pooling) as one fast layer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps, _moments
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._families import Families
from deepsphere_tf.layers._filter import PolynomialFilter

_MOST_GROUPS = 8
_KEEP_ORDER = (keras.activations.relu, keras.activations.linear)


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
        norm: `"batch"`; or, for batches of one or two, `"group"` or `"layer"`. As in Keras, the
            first takes each example's statistics over all pixels and a group of channels, and the
            second each pixel's over the channels. With both, the convolution has a bias.
        groups: For `"group"`: a divisor of `filters`. By default the largest up to 8 that leaves
            each group several channels.
        activation: Any of Keras's that has no weights, in place of ReLU.
        gamma_initializer: For the norm's scale.
        recompute: Whether training filters a second time for the gradient, and so need not keep
            the widest tensors. The results are the same, but have no second derivative.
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
        norm: str = "batch",
        groups: int | None = None,
        activation: Any = "relu",
        gamma_initializer: Any = "ones",
        recompute: bool = False,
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
        self.norm = one_of("`norm`", norm, ["batch", "group", "layer"])
        self.groups = self._checked_groups(groups)
        self.activation = keras.activations.get(activation)
        self.gamma_initializer = keras.initializers.get(gamma_initializer)
        self.recompute = recompute
        self._families = Families(self.sampling) if pool else None
        self._pools_first = pool and norm == "batch" and self.activation in _KEEP_ORDER
        self._output_size = (self.sampling.coarsen() if pool else self.sampling).size

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        trial = self.activation(tf.zeros((1, 2 * self.filters)))
        if trial.shape[1] != 2 * self.filters or getattr(self.activation, "weights", None):
            raise ValueError(
                "Expected an activation that keeps the shape and has no weights. For others, pass "
                "activation=None, and put theirs behind the block."
            )

        def per_filter(name: str, initializer: Any, **kwargs: Any) -> Any:
            return self.add_weight(
                name=name, shape=(self.filters,), initializer=initializer, autocast=False, **kwargs
            )

        self.gamma = per_filter("gamma", self.gamma_initializer)
        self.beta = per_filter("beta", "zeros")
        if self.norm != "batch":
            self.bias = per_filter("bias", "zeros")
            return
        self.moving_mean = per_filter("moving_mean", "zeros", trainable=False)
        self.moving_variance = per_filter("moving_variance", "ones", trainable=False)

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        x = self._rows(inputs)
        if self.norm != "batch":
            weights = map(tf.convert_to_tensor, [self.kernel, self.bias, self.gamma, self.beta])
            y = self._run(self._with_own_statistics, x, *weights)
        elif training and self.trainable:
            y = self._with_batch_statistics(x)
        else:
            scale = self.gamma * tf.math.rsqrt(self.moving_variance + self.epsilon)
            y = self._pooled_first(self._pieces(x, self._scaled_kernel(scale)))
            y = tf.nn.bias_add(y, tf.cast(self.beta - self.moving_mean * scale, y.dtype))
        y = _gaps.activated(self.activation, y)
        if self.pool and not self._pools_first:
            y = self._pooled([y])
        y = tf.reshape(y, (self._output_size, -1, self.filters))
        return _gaps.mark_screened(swap_batch_and_pixels(y))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self._output_size, self.filters

    def get_config(self) -> dict[str, Any]:
        own: dict[str, Any] = {
            "pool": self.pool,
            "momentum": self.momentum,
            "epsilon": self.epsilon,
        }
        own |= {"norm": self.norm, "groups": self.groups, "recompute": self.recompute}
        own["activation"] = keras.activations.serialize(self.activation)
        own["gamma_initializer"] = keras.initializers.serialize(self.gamma_initializer)
        return {**super().get_config(), **own}

    def _checked_groups(self, groups: int | None) -> int | None:
        if self.norm == "layer" and self.filters == 1:
            raise ValueError('Expected several filters with norm="layer": one would be a constant.')
        if groups is None:
            counts = range(1, min(_MOST_GROUPS, self.filters // 2) + 1)
            most = max((n for n in counts if self.filters % n == 0), default=1)
            return most if self.norm == "group" else None
        if self.norm != "group" or self.filters % whole_number("groups", groups, 1):
            raise ValueError(
                f'Expected `groups` only with norm="group", and to divide the {self.filters} '
                f"filters. Received {groups} with norm={self.norm!r}."
            )
        return int(groups)

    def _run(self, function: Callable[..., Any], *tensors: tf.Tensor) -> Any:
        forgets = self.recompute and _sparse.current_export() is None
        return (tf.recompute_grad(function) if forgets else function)(*tensors)

    def _with_own_statistics(self, x: tf.Tensor, kernel: tf.Tensor, *rest: tf.Tensor) -> tf.Tensor:
        (y,) = self._polynomial(x, kernel)
        y, bias, gamma, beta = (tf.cast(own, self._precise_dtype) for own in (y, *rest))
        pixels = self.sampling.size if self.norm == "group" else 1
        y = _moments.standardised(tf.nn.bias_add(y, bias), pixels, self.groups or 1, self.epsilon)
        return tf.cast(tf.nn.bias_add(y * gamma, beta), self.compute_dtype)

    def _with_batch_statistics(self, x: tf.Tensor) -> tf.Tensor:
        dtype = self._precise_dtype
        gamma, beta = tf.cast(self.gamma, dtype), tf.cast(self.beta, dtype)
        sign = 1 - 2 * tf.cast(gamma < 0, dtype)
        y, local_mean, local_variance, count = self._run(
            self._centred, x, self._scaled_kernel(sign)
        )
        mean, variance = _moments.across_replicas(
            local_mean, local_variance, tf.stop_gradient(count)
        )
        for moving, value in (self.moving_mean, mean * sign), (self.moving_variance, variance):
            moving.assign(
                self.momentum * moving + (1 - self.momentum) * tf.cast(value, moving.dtype)
            )
        scale = sign * gamma * tf.math.rsqrt(variance + self.epsilon)
        offset = beta + scale * (tf.stop_gradient(local_mean) - mean)
        return tf.cast(tf.nn.bias_add(y * scale, offset), self.compute_dtype)

    def _centred(self, x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The convolution less its mean, pooled if it may be; its mean, variance and count."""
        pieces = [tf.cast(y, self._precise_dtype) for y in self._pieces(x, kernel)]
        pixels = self.sampling.size // len(pieces)
        *centred, mean, variance, count = _sparse.with_gradient(
            lambda *pieces: _moments.centre(pixels, pieces), *pieces
        )
        return self._pooled_first(centred), mean, variance, count

    def _scaled_kernel(self, scale: tf.Tensor) -> tf.Tensor:
        return tf.cast(self.kernel, scale.dtype) * scale

    def _pieces(self, x: tf.Tensor, kernel: tf.Tensor) -> list[tf.Tensor]:
        """The convolution, in pieces where pooling can take them."""
        in_pieces = self._pools_first and self._families is not None and self._families.consecutive
        return self._polynomial(x, kernel, in_pieces)

    def _pooled_first(self, pieces: list[tf.Tensor]) -> tf.Tensor:
        return self._pooled(pieces) if self._pools_first else pieces[0]

    def _pooled(self, pieces: list[tf.Tensor]) -> tf.Tensor:
        assert self._families is not None
        by_pixel = [tf.reshape(y, (self.sampling.size // len(pieces), -1)) for y in pieces]
        return tf.reshape(self._families.maximum(*by_pixel), (-1, self.filters))
