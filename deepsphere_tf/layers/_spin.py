"""Convolution, normalisation and length of spin fields, such as wind or polarisation."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _native, _sparse
from deepsphere_tf._support import whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps, _pairs
from deepsphere_tf.layers._base import Shape, SphericalLayer, register
from deepsphere_tf.layers._filter import PolynomialFilter
from deepsphere_tf.samplings import Sampling


@register
class SpinConv(PolynomialFilter):
    """Convolve fields that have a spin, such as wind (spin 1), or shear and polarisation (spin 2).

        y = sum_{i=0..P} T_i(2 L / max_eigenvalue - I) x kernel[i]

    Maps `(batch, pixels, 2 * channels)` to `(batch, pixels, 2 * filters)`. Each adjacent pair of
    channels, (east, north) or (Q, U), is one complex number. L is the connection Laplacian, which
    rotates a neighbour's value into the pixel's own frame. The kernel is complex too, so it can
    scale and rotate: its shape is `(order + 1, channels, 2 * filters)`. There is no bias, since it
    would prefer one direction. See `GraphConv` for the arguments that are not listed here.

    Args:
        filters: The number of output pairs.
        spin: The spin of the input and of the output: 1 or 2.

    Examples:
        The kernel 0 + 1j rotates an eastward wind into a northward one.

        >>> conv = ds.layers.SpinConv(ds.Graph(ds.Healpix(2)), filters=1, order=0, spin=1)
        >>> conv.build((None, 48, 2))
        >>> conv.set_weights([np.array([[[0, 1]]])])
        >>> eastward = np.tile([5.0, 0.0], (1, 48, 1))
        >>> conv(eastward)[0, 0].numpy().tolist()
        [0.0, 5.0]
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
        self.spin = whole_number("spin", spin, 1, 2)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.screen(self._check_inputs(inputs))
        if not self._runs_natively(maps):
            return _gaps.mark_screened(self._convolve(maps, self.kernel))
        # The real kernel has a row for each input's real part, and i times that for the other.
        kernel = self._native_kernel(self.kernel)
        real, imaginary = _pairs.split(kernel)
        rows = tf.stack([kernel, _pairs.join(-imaginary, real)], axis=2)

        def stock(maps: tf.Tensor, kernel: tf.Tensor, _: tf.Tensor) -> list[tf.Tensor]:
            return [self._convolve(maps, kernel[:, ::2], "chebyshev")]

        convolution = _native.Convolution(self._native_laplacian(), parts=2)
        kernel = tf.reshape(rows, (self.order + 1, -1, 2 * self.filters))
        (y,) = convolution(stock, maps, kernel, tf.zeros([2 * self.filters]))
        return _gaps.mark_screened(y)

    def _convolve(self, maps: tf.Tensor, kernel: tf.Tensor, basis: str = "") -> tf.Tensor:
        """Convolve with stock ops."""
        x = tf.reshape(_sparse.to_rows(maps, parts=2), (-1, maps.shape[2] // 2))
        (y,) = self._filter(x, kernel, basis=basis)
        # (real + i imaginary) kernel = real kernel + i (imaginary kernel), with a complex kernel.
        from_real, from_imaginary = tf.unstack(tf.reshape(y, (2, -1, 1, 2 * self.filters)))
        real, imaginary = _pairs.split(from_imaginary)
        y = from_real + _pairs.join(-imaginary, real)
        return _sparse.from_rows(y, self.sampling.size, 2 * self.filters)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, 2 * self.filters

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spin": self.spin}

    def _kernel_shape(self, input_shape: Shape) -> Shape:
        return self.order + 1, _pairs.pair_count(input_shape, self.name), 2 * self.filters

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.rescaled_laplacian(self.graph, self._precise_dtype, self.spin)


@register
class SpinNorm(SphericalLayer):
    """Apply batch norm and a nonlinearity that change only the length of each channel pair.

        z = x / sqrt(mean |x|^2 + epsilon),  y = z gate(gamma |z| + beta)

    Input and output are `(batch, pixels, 2 * channels)`. Keras's batch norm and ReLU would shift
    and clip the east and north components separately, which breaks equivariance. The mean runs over
    the pixels and the global batch, and leaves out examples that contain NaN.

    Args:
        sampling: The input's sampling.
        gate: A Keras activation, applied to the lengths. With None, y = gamma z.
        momentum: The momentum of the moving mean of |x|^2.
        epsilon: A small number that is added to the mean of |x|^2.
        per_example: Whether to use each example's own mean, for batches of one or two.

    Examples:
        Vectors of length 5 are scaled to length 1, and keep their direction.

        >>> norm = ds.layers.SpinNorm(ds.Healpix(1), gate=None)
        >>> wind = np.tile([3.0, 4.0], (1, 12, 1))
        >>> norm(wind, training=True)[0, 0].numpy().round(2)
        array([0.6, 0.8], dtype=float32)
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
        options = {"shape": (_pairs.pair_count(input_shape, self.name),), "autocast": False}
        self.gamma = self.add_weight(name="gamma", initializer="ones", **options)
        if self.gate is not None:
            self.beta = self.add_weight(name="beta", initializer="zeros", **options)
        self.moving_power = self.add_weight(
            name="moving_power", initializer="ones", trainable=False, **options
        )

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        maps = _gaps.screen(self._check_inputs(inputs))
        real, imaginary = _pairs.split(tf.cast(maps, self.variable_dtype))
        squared, power = real**2 + imaginary**2, self.moving_power
        if self.per_example:
            power = tf.reduce_mean(squared, axis=1, keepdims=True)
        elif training and self.trainable:
            power = _mean_over_finite_examples(squared)
            self.moving_power.assign(
                self.momentum * self.moving_power + (1 - self.momentum) * power
            )
        scale = tf.math.rsqrt(power + self.epsilon)
        if self.gate is None:
            scale *= self.gamma
        else:
            scale *= self.gate(self.gamma * _pairs.soft_length(squared * scale**2) + self.beta)
        outputs = _pairs.join(real * scale, imaginary * scale)
        return _gaps.mark_screened(tf.cast(outputs, self.compute_dtype))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "gate": None if self.gate is None else keras.activations.serialize(self.gate),
            "momentum": self.momentum,
            "epsilon": self.epsilon,
            "per_example": self.per_example,
        }


@register
class SpinLength(SphericalLayer):
    """Compute the length of each channel pair, such as the wind's speed, which is a scalar.

        y = sqrt(|x|^2 + 1e-4)

    Maps `(batch, pixels, 2 * channels)` to `(batch, pixels, channels)`, in the input's units. The
    small constant gives the length a gradient at zero, and assumes fields of order one.

    Args:
        sampling: The input's sampling.

    Examples:
        >>> wind = np.tile([3.0, 4.0], (1, 12, 1))
        >>> ds.layers.SpinLength(ds.Healpix(1))(wind)[0, 0].numpy().round(2)
        array([5.], dtype=float32)
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.screen(self._check_inputs(inputs))
        real, imaginary = _pairs.split(tf.cast(maps, self.variable_dtype))
        lengths = _pairs.soft_length(real**2 + imaginary**2)
        return _gaps.mark_screened(tf.cast(lengths, self.compute_dtype))

    def build(self, input_shape: Shape) -> None:
        self.compute_output_shape(input_shape)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, _pairs.pair_count(input_shape, self.name)


def _mean_over_finite_examples(values: tf.Tensor) -> tf.Tensor:
    """Average `(batch, pixels, channels)` to `(channels,)` over all replicas, skipping NaN.

    An example with NaN in a channel is left out of that channel's mean altogether.
    """
    means = tf.reduce_mean(values, axis=1)
    finite = tf.math.is_finite(means)
    total = tf.reduce_sum(tf.where(finite, means, tf.zeros((), means.dtype)), axis=0)
    count = tf.reduce_sum(tf.cast(finite, means.dtype), axis=0)
    context = tf.distribute.get_replica_context()
    if context is not None and context.num_replicas_in_sync > 1:
        total, count = context.all_reduce("SUM", [total, count])
    return total / tf.maximum(count, 1)
