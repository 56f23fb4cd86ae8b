"""The paper's block (convolution, batch norm, ReLU, pooling) as one fast layer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _native, _sparse
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps, _moments
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._filter import PolynomialFilter, as_rows
from deepsphere_tf.layers._hierarchy import Hierarchy

_ORDER_PRESERVING_ACTIVATIONS = (keras.activations.relu, keras.activations.linear)


@register
class GraphBlock(PolynomialFilter):
    """Apply `GraphConv`, `BatchNormalization`, `ReLU` and optionally `MaxPool` in one fast layer.

        y = max_pool(activation(gamma (conv(x) - mean) / sqrt(variance + epsilon) + beta))

    Maps `(batch, pixels, channels)` to `(batch, pixels, filters)`, or with `pool=True` to
    `(batch, coarse pixels, filters)`. The results equal those of the four separate layers.

    Batch norm and ReLU preserve the order of a channel's values once the sign of gamma is moved
    into the kernel. So the block pools first, and normalises only a quarter of the pixels.
    In inference, batch norm is folded into the kernel. Under `tf.distribute`, its statistics are
    those of the global batch. See `GraphConv` for the arguments that are not listed here.

    Args:
        pool: Whether to max-pool the output to `graph.sampling.coarsen()`.
        momentum: The momentum of batch norm's moving mean and variance.
        epsilon: A small number that is added to the variance.
        norm: `"batch"`, or for batches of one or two, `"group"` or `"layer"`. As in Keras, group
            norm takes each example's statistics over all pixels and a group of channels, and layer
            norm takes each pixel's over the channels. With those two, the convolution has a bias.
        groups: The number of groups for `norm="group"`, which must divide `filters`. The default
            is the largest divisor up to 8 that leaves each group at least two channels.
        activation: Any Keras activation that keeps the shape and has no weights.
        gamma_initializer: The initializer of the norm's scale, gamma.
        recompute: Whether to save memory in training by convolving again in the backward pass.
            The results are the same, but have no second derivative. The native CPU kernel always
            saves this memory, and ignores the option.

    Examples:
        Pooling leaves a quarter of the pixels, and ReLU leaves no negative value.

        >>> sphere = ds.Healpix(2)
        >>> block = ds.layers.GraphBlock(ds.Graph(sphere), filters=4, order=2, pool=True)
        >>> outputs = block(sphere.xyz[None]).numpy()
        >>> sphere.size, outputs.shape, bool(outputs.min() >= 0)
        (48, (1, 12, 4), True)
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
        self.groups = self._resolve_groups(groups)
        self.activation = keras.activations.get(activation)
        self.gamma_initializer = keras.initializers.get(gamma_initializer)
        self.recompute = recompute
        self._hierarchy = Hierarchy(self.sampling) if pool else None
        self._pools_first = (
            pool and norm == "batch" and self.activation in _ORDER_PRESERVING_ACTIVATIONS
        )
        self._output_size = (self.sampling.coarsen() if pool else self.sampling).size

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        probe = self.activation(tf.zeros((1, 2 * self.filters)))
        if probe.shape[1] != 2 * self.filters or getattr(self.activation, "weights", None):
            name = getattr(self.activation, "__name__", type(self.activation).__name__)
            raise ValueError(
                f"GraphBlock cannot use the activation {name}, which has weights or changes the "
                "shape. Pass activation=None, and add it as a separate layer behind the block."
            )

        def add_filter_weight(name: str, initializer: Any, **kwargs: Any) -> Any:
            return self.add_weight(
                name=name, shape=(self.filters,), initializer=initializer, autocast=False, **kwargs
            )

        self.gamma = add_filter_weight("gamma", self.gamma_initializer)
        self.beta = add_filter_weight("beta", "zeros")
        if self.norm != "batch":
            self.bias = add_filter_weight("bias", "zeros")
            return
        self.moving_mean = add_filter_weight("moving_mean", "zeros", trainable=False)
        self.moving_variance = add_filter_weight("moving_variance", "ones", trainable=False)

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        maps = _gaps.screen(self._check_inputs(inputs))
        if self._runs_natively(maps):
            return _gaps.mark_screened(self._call_natively(maps, training))
        x = as_rows(maps)
        if self.norm != "batch":
            weights = map(tf.convert_to_tensor, [self.kernel, self.bias, self.gamma, self.beta])
            y = self._call_or_recompute(self._convolve_with_group_norm, x, *weights)
        elif training and self.trainable:
            y = self._convolve_with_batch_norm(x)
        else:
            kernel, bias = self._with_norm_folded_in()
            y = self._pool_if_first(self._convolve(x, kernel))
            y = tf.nn.bias_add(y, tf.cast(bias, y.dtype))
        y = _gaps.activate_keeping_nan(self.activation, y)
        if self.pool and not self._pools_first:
            y = self._max_pool([y])
        y = tf.reshape(y, (self._output_size, -1, self.filters))
        return _gaps.mark_screened(swap_batch_and_pixels(y))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self._output_size, self.filters

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "pool": self.pool,
            "momentum": self.momentum,
            "epsilon": self.epsilon,
            "norm": self.norm,
            "groups": self.groups,
            "recompute": self.recompute,
            "activation": keras.activations.serialize(self.activation),
            "gamma_initializer": keras.initializers.serialize(self.gamma_initializer),
        }

    def _resolve_groups(self, groups: int | None) -> int | None:
        """Check `groups` against the norm, and return it or its default."""
        if self.norm == "layer" and self.filters == 1:
            raise ValueError(
                'norm="layer" needs several filters: with filters=1 its output would be constant.'
            )
        if groups is None:
            return _moments.default_groups(self.filters) if self.norm == "group" else None
        if self.norm != "group" or self.filters % whole_number("groups", groups, 1):
            raise ValueError(
                f'`groups` needs norm="group", and must divide the {self.filters} filters. '
                f"Received groups={groups} with norm={self.norm!r}."
            )
        return int(groups)

    def _call_natively(self, maps: tf.Tensor, training: bool) -> tf.Tensor:
        """Compute the block with the native kernel, which keeps Keras's layout throughout."""
        hierarchy = self._hierarchy if self._pools_first else None
        rectifies = self.activation is keras.activations.relu and self.norm != "layer"
        if self.norm == "layer":
            (y,) = self._filter_natively(maps, self.kernel, self.bias)
            rows = _moments.normalise_groups(tf.reshape(y, (-1, self.filters)), 1, 1, self.epsilon)
            y = tf.reshape(rows * self.gamma + self.beta, (-1, *y.shape[1:]))
        elif self.norm == "group":
            y, means, variances = self._filter_natively(maps, self.kernel, has_moments=True)
            mean, variance = _moments.of_groups(means + self.bias, variances, self.groups or 1)
            scale = self.gamma * tf.math.rsqrt(variance + self.epsilon)
            y = _native.rescale(y, mean - self.bias, scale, self.beta, rectifies)
        elif training and self.trainable:
            sign = self._sign_of_gamma()
            y, means, variances = self._filter_natively(
                maps, self._scaled_kernel(sign), hierarchy=hierarchy, has_moments=True
            )
            mean, scale = self._batch_statistics(*_moments.of_batch(means, variances), sign)
            y = _native.rescale(y, mean, scale, self.beta, rectifies)
        else:
            (y,) = self._filter_natively(maps, *self._with_norm_folded_in(), rectifies, hierarchy)
        if not rectifies:
            y = _gaps.activate_keeping_nan(self.activation, y)
        return self._hierarchy.max_pool_natively(y) if self._hierarchy and not hierarchy else y

    def _with_norm_folded_in(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the kernel and the bias that also apply batch norm's moving statistics."""
        scale = self.gamma * tf.math.rsqrt(self.moving_variance + self.epsilon)
        return self._scaled_kernel(scale), self.beta - self.moving_mean * scale

    def _sign_of_gamma(self) -> tf.Tensor:
        """Return 1 or -1. With it in the kernel, the scale is positive and pooling can be first."""
        return 1 - 2 * tf.cast(tf.cast(self.gamma, self._precise_dtype) < 0, self._precise_dtype)

    def _batch_statistics(
        self, mean: tf.Tensor, variance: tf.Tensor, count: tf.Tensor, sign: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the global batch's mean and the norm's scale, and update the moving statistics."""
        mean, variance = _moments.across_replicas(mean, variance, tf.stop_gradient(count))
        for moving, value in (self.moving_mean, mean * sign), (self.moving_variance, variance):
            moving.assign(
                self.momentum * moving + (1 - self.momentum) * tf.cast(value, moving.dtype)
            )
        gamma = tf.cast(self.gamma, self._precise_dtype)
        return mean, sign * gamma * tf.math.rsqrt(variance + self.epsilon)

    def _call_or_recompute(self, function: Callable[..., Any], *tensors: tf.Tensor) -> Any:
        """Call `function`. With `recompute`, the backward pass calls it again to save memory."""
        recomputes = self.recompute and not (_sparse.current_export() or _sparse.is_portable())
        return (tf.recompute_grad(function) if recomputes else function)(*tensors)

    def _convolve_with_group_norm(
        self, x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor, gamma: tf.Tensor, beta: tf.Tensor
    ) -> tf.Tensor:
        """Convolve, and apply group norm, or layer norm as one group for each pixel."""
        (y,) = self._filter(x, kernel)
        y, bias, gamma, beta = (
            tf.cast(tensor, self._precise_dtype) for tensor in (y, bias, gamma, beta)
        )
        pixels = self.sampling.size if self.norm == "group" else 1
        y = _moments.normalise_groups(
            tf.nn.bias_add(y, bias), pixels, self.groups or 1, self.epsilon
        )
        return tf.cast(tf.nn.bias_add(y * gamma, beta), self.compute_dtype)

    def _convolve_with_batch_norm(self, x: tf.Tensor) -> tf.Tensor:
        """Convolve, normalise with the batch's statistics, and update the moving statistics."""
        sign = self._sign_of_gamma()
        y, local_mean, local_variance, count = self._call_or_recompute(
            self._convolve_and_centre, x, self._scaled_kernel(sign)
        )
        mean, scale = self._batch_statistics(local_mean, local_variance, count, sign)
        offset = tf.cast(self.beta, scale.dtype) + scale * (tf.stop_gradient(local_mean) - mean)
        return tf.cast(tf.nn.bias_add(y * scale, offset), self.compute_dtype)

    def _convolve_and_centre(self, x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Return the convolution minus its mean, and each filter's mean, variance and count.

        If the block pools first, the convolution is pooled after its statistics are taken.
        """
        pieces = [tf.cast(y, self._precise_dtype) for y in self._convolve(x, kernel)]
        pixels = self.sampling.size // len(pieces)
        *centred, mean, variance, count = _sparse.with_gradient(
            lambda *pieces: _moments.centre(pixels, pieces), *pieces
        )
        return self._pool_if_first(centred), mean, variance, count

    def _scaled_kernel(self, scale: tf.Tensor) -> tf.Tensor:
        return tf.cast(self.kernel, scale.dtype) * scale

    def _convolve(self, x: tf.Tensor, kernel: tf.Tensor) -> list[tf.Tensor]:
        """Convolve `x`, and return the result in several pieces if pooling can take them."""
        in_pieces = (
            self._pools_first and self._hierarchy is not None and self._hierarchy.consecutive
        )
        return self._filter(x, kernel, in_pieces)

    def _pool_if_first(self, pieces: list[tf.Tensor]) -> tf.Tensor:
        return self._max_pool(pieces) if self._pools_first else pieces[0]

    def _max_pool(self, pieces: list[tf.Tensor]) -> tf.Tensor:
        assert self._hierarchy is not None
        by_pixel = [tf.reshape(y, (self.sampling.size // len(pieces), -1)) for y in pieces]
        return tf.reshape(self._hierarchy.maximum(*by_pixel), (-1, self.filters))
