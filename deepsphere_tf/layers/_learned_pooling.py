"""Pooling and unpooling with a kernel over each parent's children."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import sparse

from deepsphere_tf import _sparse
from deepsphere_tf._support import whole_number
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, SphericalLayer, register, swap_batch_and_pixels
from deepsphere_tf.samplings import Sampling


class _OverChildren(SphericalLayer):
    """Each pixel has a seat in a table of its ancestors by their `4**levels` places."""

    def __init__(
        self,
        sampling: Sampling,
        filters: int,
        levels: int = 1,
        activation: Any = None,
        use_bias: bool = True,
        kernel_initializer: Any = "glorot_uniform",
        kernel_regularizer: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(sampling, **kwargs)
        self.filters = whole_number("filters", filters, 1)
        self.levels = whole_number("levels", levels, 1)
        self.activation = keras.activations.get(activation)
        self.use_bias = use_bias
        self.kernel_initializer = keras.initializers.get(kernel_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.coarse, self._places = sampling, 4**self.levels
        ancestors, places = np.arange(sampling.size), np.zeros(sampling.size, np.int64)
        for level in range(self.levels):
            fine, self.coarse = self.coarse, self.coarse.coarsen()
            places += fine.places[ancestors] * 4**level
            ancestors = fine.parents[ancestors]
        seats, count = ancestors * self._places + places, self.coarse.size * self._places
        self._seating = None  # Whole NESTED tiles are that table as they are.
        if not np.array_equal(seats, np.arange(count)):
            entries = np.ones(sampling.size), (seats, np.arange(sampling.size))
            matrix = self._moving(sparse.csr_matrix(entries, (count, sampling.size)))
            self._seating = _sparse.Operator(matrix, self._precise_dtype)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        self.kernel = self.add_weight(
            name="kernel",
            shape=(self._places, self._channels, self.filters),
            initializer=self.kernel_initializer,
            regularizer=self.kernel_regularizer,
        )
        if self.use_bias:
            self.bias = self.add_weight(name="bias", shape=(self.filters,), initializer="zeros")

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        y = self._convolved(_gaps.screen(self._checked(inputs)))
        y = tf.nn.bias_add(y, tf.cast(self.bias, y.dtype)) if self.use_bias else y
        return _gaps.mark_screened(_gaps.activated(self.activation, y))

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "filters": self.filters,
            "levels": self.levels,
            "activation": keras.activations.serialize(self.activation),
            "use_bias": self.use_bias,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
        }

    def _moved(self, maps: tf.Tensor) -> tf.Tensor:
        if self._seating is None:
            return maps
        rows = self._seating(tf.reshape(swap_batch_and_pixels(maps), (maps.shape[1], -1)))
        return swap_batch_and_pixels(tf.reshape(rows, (self._seating.shape[0], -1, maps.shape[2])))

    def _moving(self, seating: sparse.csr_matrix) -> sparse.csr_matrix:
        raise NotImplementedError

    def _convolved(self, maps: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError


@register
class LearnedPool(_OverChildren):
    """Pool with a learned weight for each child: a convolution whose stride is its size.

        y[parent] = activation(sum_child x[child] kernel[place of child] + bias)

    It needs no graph, and so shrinks a large map cheaply. The kernel has the shape
    `(4**levels, channels, filters)`. A child that the sampling lacks counts as zero. The kernel
    knows how the grid lies, so the layer is not equivariant. Arguments that are not listed here
    are those of `GraphConv`.

    Args:
        sampling: The finer of the two samplings. The attribute `coarse` is the other.
        filters: The number of output channels.
        levels: How many times the sampling is coarsened.
    """

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.coarse.size, self.filters

    def _moving(self, seating: sparse.csr_matrix) -> sparse.csr_matrix:
        return sparse.diags(1 / np.maximum(1, np.diff(seating.indptr))) @ seating

    def _convolved(self, maps: tf.Tensor) -> tf.Tensor:
        kernel = tf.reshape(self.kernel, (-1, self.filters))
        y = tf.matmul(tf.reshape(self._moved(maps), (-1, kernel.shape[0])), kernel)
        return tf.reshape(y, (-1, self.coarse.size, self.filters))


@register
class LearnedUnpool(_OverChildren):
    """The transpose of `LearnedPool`, whose arguments it takes: from `coarse` to `sampling`.

    y[child] = activation(x[parent] kernel[place of child] + bias)
    """

    @property
    def input_sampling(self) -> Sampling:
        return self.coarse

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, self.filters

    def _moving(self, seating: sparse.csr_matrix) -> sparse.csr_matrix:
        return seating.T

    def _convolved(self, maps: tf.Tensor) -> tf.Tensor:
        kernel = tf.reshape(tf.transpose(self.kernel, (1, 0, 2)), (maps.shape[2], -1))
        y = tf.matmul(tf.reshape(maps, (-1, maps.shape[2])), kernel)
        return self._moved(tf.reshape(y, (-1, self.coarse.size * self._places, self.filters)))
