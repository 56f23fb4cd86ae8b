"""The coarse levels of an equivariant network, which are computed on spherical harmonics."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf import _sparse, graphs
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.layers import _gaps, _moments
from deepsphere_tf.layers._base import Shape, SphericalLayer, register, swap_batch_and_pixels
from deepsphere_tf.layers._directions import relative_features
from deepsphere_tf.samplings import Points, Sampling

# A stored model does not record these. With fewer points for each harmonic, a network can learn
# where the points are.
_MAX_DEGREE, _POINTS = 6, 300
_MOMENTUM, _EPSILON = 0.9, 1e-3
_RESIDUAL_INITIAL_GAMMA = 0.1


@register
class HarmonicBlocks(SphericalLayer):
    """Apply several blocks to the 49 lowest spherical harmonics of coarse maps.

    A block does what `Directions` and `GraphBlock` do, but its derivatives and its convolution are
    exact. Its nonlinear steps are evaluated at six points for each harmonic, and whatever finer
    detail they make is dropped. Maps `(batch, pixels, channels)` to `(batch, pixels, filters[-1])`.
    What a partial sky lacks counts as 0.

    Args:
        sampling: The input's sampling, of a few thousand pixels at most.
        filters: The number of filters of each block.
        order: The response of a filter to the degree is a sum of `order + 1` cosines.
        probes_per_channel: How many probes of relative directions a block has for each of its
            input channels. With 0, the filters are isotropic.
        pool: Whether to evaluate the output on `sampling.coarsen()`.
        residual: Whether each block adds its input to its output.
        norm: `"batch"`, `"group"` or `"layer"`, as in `GraphBlock`.
        activation: The activation at the end of each block.
    """

    def __init__(
        self,
        sampling: Sampling,
        filters: Sequence[int],
        order: int,
        probes_per_channel: float = 0.0,
        pool: bool = False,
        residual: bool = False,
        norm: str = "batch",
        activation: Any = "relu",
        **kwargs: Any,
    ) -> None:
        super().__init__(sampling, **kwargs)
        self.filters = [whole_number("filters", width, 1) for width in filters]
        self.order, self.probes_per_channel = whole_number("order", order, 0), probes_per_channel
        self.pool, self.residual = pool, residual
        self.norm = one_of("`norm`", norm, ["batch", "group", "layer"])
        self.activation = keras.activations.get(activation)
        self.target = sampling.coarsen() if pool else sampling
        # Pixels of HEALPix resolve degrees below 2 nside well, and their side is 1 / nside.
        degree = min(_MAX_DEGREE, max(1, round(2 / sampling.pixel_side) - 1))
        self._analysis = _constant(graphs.analysis(sampling, degree), self._precise_dtype)
        self._synthesis = _constant(graphs.harmonics(self.target, degree), self._precise_dtype)
        tables = _tables(degree, order, self._precise_dtype)
        options = probes_per_channel, residual, norm, self.activation
        self.blocks = [
            _Block(tables, width, *options, name=f"block_{n}", dtype=self._precise_dtype)
            for n, width in enumerate(self.filters)
        ]

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        for block, channels in zip(self.blocks, [input_shape[2], *self.filters], strict=False):
            block.build((None, None, channels))

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        maps = tf.cast(_gaps.screen(self._check_inputs(inputs)), self._precise_dtype)
        coefficients = _transformed(self._analysis, swap_batch_and_pixels(maps))
        for block in self.blocks:
            coefficients = block(coefficients, training=training)
        outputs = swap_batch_and_pixels(_transformed(self._synthesis, coefficients))
        return _gaps.mark_screened(tf.cast(outputs, self.compute_dtype))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.target.size, self.filters[-1]

    def get_config(self) -> dict[str, Any]:
        names = "filters", "order", "probes_per_channel", "pool", "residual", "norm"
        own = {name: getattr(self, name) for name in names} | {"filters": list(self.filters)}
        activation = keras.activations.serialize(self.activation)
        return {**super().get_config(), **own, "activation": activation}


@dataclasses.dataclass(frozen=True)
class _Tables:
    """The constant matrices of a block."""

    synthesis: tf.Tensor
    """`(points, harmonics)`."""
    analysis: tf.Tensor
    """`(harmonics, points)`."""
    derivatives: tf.Tensor
    """`(4 * points, harmonics)`: the real parts of spins 1 and 2, and then the imaginary parts."""
    responses: tf.Tensor
    """`(harmonics, order + 1)`: the cosines that the filters are sums of."""


@functools.lru_cache(maxsize=4)
def _tables(max_degree: int, order: int, dtype: str) -> _Tables:
    # Fibonacci's spiral is even everywhere, whereas HEALPix is irregular around its poles.
    steps = np.arange(_POINTS) + 0.5
    lat, lon = np.arcsin(1 - 2 * steps / _POINTS), steps * math.pi * (3 - math.sqrt(5))
    points = Points(np.degrees(lat), np.degrees(lon) % 360)
    fractions = graphs.harmonic_degrees(max_degree) / max_degree
    spin_1, spin_2 = (2 * fractions * graphs.harmonics(points, max_degree, s) for s in (1, 2))
    matrices = [
        graphs.harmonics(points, max_degree),
        graphs.analysis(points, max_degree, is_whole=True),
        np.vstack([spin_1.real, spin_2.real, spin_1.imag, spin_2.imag]),
        np.cos(math.pi * np.outer(fractions, np.arange(order + 1))),
    ]
    return _Tables(*(_constant(matrix, dtype) for matrix in matrices))


class _Block(keras.layers.Layer):
    """One block, from and to coefficients of the shape `(harmonics, batch, channels)`."""

    def __init__(
        self,
        tables: _Tables,
        filters: int,
        probes_per_channel: float,
        residual: bool,
        norm: str,
        activation: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._tables, self.filters, self.probes_per_channel = tables, filters, probes_per_channel
        self.residual, self.norm, self.activation = residual, norm, activation

    def build(self, input_shape: Shape) -> None:
        channels, filters = input_shape[2] or 0, self.filters

        def add(name: str, shape: Shape, initializer: Any = "lecun_normal", **kwargs: Any) -> Any:
            return self.add_weight(shape, initializer, name=name, **kwargs)

        if self.probes_per_channel:
            probes = max(1, round(self.probes_per_channel * channels))
            self.mixing = add("mixing", (2, channels, probes))
            self.feature_kernel = add("feature_kernel", (4, probes, channels))
        self.kernel = add("kernel", (self._tables.responses.shape[1], channels, filters))
        self.shortcut = None
        if self.residual and channels != filters:
            self.shortcut = add("shortcut", (channels, filters))
        gamma = _RESIDUAL_INITIAL_GAMMA if self.residual and channels == filters else 1
        self.gamma = add("gamma", (filters,), keras.initializers.Constant(gamma))
        self.beta = add("beta", (filters,), "zeros")
        if self.norm == "batch":
            self.moving_mean = add("moving_mean", (filters,), "zeros", trainable=False)
            self.moving_variance = add("moving_variance", (filters,), "ones", trainable=False)

    def call(self, x: tf.Tensor, training: bool = False) -> tf.Tensor:
        if self.probes_per_channel:
            x = self._with_relative_features(x)
        by_harmonic = _transformed(self._tables.responses, tf.convert_to_tensor(self.kernel))
        values = self._normalised_values(tf.matmul(x, by_harmonic), training)
        y = _transformed(self._tables.analysis, _gaps.activate_keeping_nan(self.activation, values))
        if not self.residual:
            return y
        return y + (x if self.shortcut is None else _mixed(x, self.shortcut))

    def _with_relative_features(self, x: tf.Tensor) -> tf.Tensor:
        tables = self._tables
        a, b = (_transformed(tables.derivatives, _mixed(x, m)) for m in tf.unstack(self.mixing))
        features = [half for part in relative_features(a, b) for half in tf.split(part, 2)]
        pairs = zip(features, tf.unstack(self.feature_kernel), strict=True)
        return tf.add_n([x, *(_mixed(_transformed(tables.analysis, f), k) for f, k in pairs)])

    def _normalised_values(self, y: tf.Tensor, training: bool) -> tf.Tensor:
        """Return the values at the points of the maps with these coefficients, after the norm."""
        if self.norm != "batch":
            rows = tf.reshape(_transformed(self._tables.synthesis, y), (-1, self.filters))
            groups = _moments.default_groups(self.filters) if self.norm == "group" else 1
            pixels = _POINTS if self.norm == "group" else 1
            rows = _moments.normalise_groups(rows, pixels, groups, _EPSILON)
            return tf.reshape(rows * self.gamma + self.beta, (_POINTS, -1, self.filters))
        means, rest = tf.split(y, [1, y.shape[0] - 1])
        mean, variance = self.moving_mean, self.moving_variance
        if training and self.trainable:
            variances = tf.reduce_sum(tf.square(rest), axis=0)  # By Parseval's theorem.
            by_example = (tf.reshape(x, (-1, 1, self.filters)) for x in (means, variances))
            mean, variance = _moments.across_replicas(*_moments.of_batch(*by_example))
            for moving, value in (self.moving_mean, mean), (self.moving_variance, variance):
                moving.assign(_MOMENTUM * moving + (1 - _MOMENTUM) * value)
        scale = self.gamma * tf.math.rsqrt(variance + _EPSILON)
        normalised = tf.concat([(means - mean) * scale + self.beta, rest * scale], 0)
        return _transformed(self._tables.synthesis, normalised)


def _constant(matrix: np.ndarray, dtype: str) -> tf.Tensor:
    with tf.init_scope():
        return tf.constant(matrix, dtype)


def _transformed(matrix: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Multiply the first of three axes by a constant matrix."""
    rows, columns = matrix.shape
    if _sparse.is_portable():  # LiteRT's converter crashes unless the product is a batch of one.
        y = tf.matmul(matrix.numpy()[None], tf.reshape(x, (1, columns, -1)))
    else:
        y = tf.matmul(matrix, tf.reshape(x, (columns, -1)))
    return tf.reshape(y, (rows, -1, x.shape[2]))


def _mixed(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Multiply the last of three axes by a kernel."""
    y = tf.matmul(tf.reshape(x, (-1, kernel.shape[0])), kernel)
    return tf.reshape(y, (x.shape[0], -1, kernel.shape[1]))
