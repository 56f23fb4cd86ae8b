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


class _LearnedResampling(SphericalLayer):
    """The base class of `LearnedPool` and `LearnedUnpool`.

    Each fine pixel has a slot in a `(coarse pixels, 4**levels)` table: the row is its ancestor, and
    the column its place below that ancestor. On this table the convolution is one matrix product.
    """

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
        self._kernel_size = 4**self.levels
        self.coarse = sampling
        ancestors, places = np.arange(sampling.size), np.zeros(sampling.size, np.int64)
        for level in range(self.levels):
            fine, self.coarse = self.coarse, self.coarse.coarsen()
            places += fine.places[ancestors] * 4**level
            ancestors = fine.parents[ancestors]
        slots = ancestors * self._kernel_size + places
        slot_count = self.coarse.size * self._kernel_size
        self._reordering = None  # Whole NESTED tiles are already in the table's order.
        if not np.array_equal(slots, np.arange(slot_count)):
            entries = np.ones(sampling.size), (slots, np.arange(sampling.size))
            matrix = self._reordering_matrix(
                sparse.csr_matrix(entries, (slot_count, sampling.size))
            )
            self._reordering = _sparse.Operator(matrix, self._precise_dtype)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        self.kernel = self.add_weight(
            name="kernel",
            shape=(self._kernel_size, self._channels, self.filters),
            initializer=self.kernel_initializer,
            regularizer=self.kernel_regularizer,
        )
        if self.use_bias:
            self.bias = self.add_weight(name="bias", shape=(self.filters,), initializer="zeros")

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        y = self._convolve(_gaps.screen(self._check_inputs(inputs)))
        y = tf.nn.bias_add(y, tf.cast(self.bias, y.dtype)) if self.use_bias else y
        return _gaps.mark_screened(_gaps.activate_keeping_nan(self.activation, y))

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

    def _reorder(self, maps: tf.Tensor) -> tf.Tensor:
        """Move maps from pixels to slots when pooling, or from slots to pixels when unpooling."""
        if self._reordering is None:
            return maps
        rows = self._reordering(tf.reshape(swap_batch_and_pixels(maps), (maps.shape[1], -1)))
        return swap_batch_and_pixels(
            tf.reshape(rows, (self._reordering.shape[0], -1, maps.shape[2]))
        )

    def _reordering_matrix(self, pixels_to_slots: sparse.csr_matrix) -> sparse.csr_matrix:
        raise NotImplementedError

    def _convolve(self, maps: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError


@register
class LearnedPool(_LearnedResampling):
    """Pool with a learned weight for each child: a convolution whose stride is its kernel size.

        y[parent] = activation(sum_child x[child] kernel[place of child] + bias)

    Maps `(batch, sampling.size, channels)` to `(batch, coarse.size, filters)`. The kernel has the
    shape `(4**levels, channels, filters)`. A child that the sampling lacks counts as zero. The
    layer needs no graph, so it shrinks a large map cheaply. It depends on the grid's orientation,
    so it is not equivariant. See `GraphConv` for the arguments that are not listed here.

    Args:
        sampling: The input's sampling. The attribute `coarse` is the output's.
        filters: The number of output channels.
        levels: How many times to coarsen the sampling.

    Examples:
        A kernel of ones sums each parent's four children.

        >>> pool = ds.layers.LearnedPool(ds.Healpix(2), filters=1, kernel_initializer="ones")
        >>> pool(np.arange(48.0).reshape(1, 48, 1))[0, :3, 0].numpy().tolist()
        [6.0, 22.0, 38.0]
        >>> pool.coarse
        Healpix(nside=1)
    """

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.coarse.size, self.filters

    def _reordering_matrix(self, pixels_to_slots: sparse.csr_matrix) -> sparse.csr_matrix:
        # Average the pixels that share a slot.
        return sparse.diags(1 / np.maximum(1, np.diff(pixels_to_slots.indptr))) @ pixels_to_slots

    def _convolve(self, maps: tf.Tensor) -> tf.Tensor:
        kernel = tf.reshape(self.kernel, (-1, self.filters))
        y = tf.matmul(tf.reshape(self._reorder(maps), (-1, kernel.shape[0])), kernel)
        return tf.reshape(y, (-1, self.coarse.size, self.filters))


@register
class LearnedUnpool(_LearnedResampling):
    """Unpool with a learned weight for each child: the transpose of `LearnedPool`.

        y[child] = activation(x[parent] kernel[place of child] + bias)

    Maps `(batch, coarse.size, channels)` to `(batch, sampling.size, filters)`. The kernel has the
    shape `(4**levels, channels, filters)`. See `GraphConv` for the arguments that are not listed
    here.

    Args:
        sampling: The output's sampling, which is the finer one. The attribute `coarse` is the
            input's.
        filters: The number of output channels.
        levels: How many times `sampling` is coarsened to give the input's sampling.

    Examples:
        Each of a parent's four children has its own weight.

        >>> unpool = ds.layers.LearnedUnpool(ds.Healpix(2), filters=1, use_bias=False)
        >>> unpool.build((None, 12, 1))
        >>> unpool.set_weights([np.reshape([1, 2, 3, 4], (4, 1, 1))])
        >>> unpool(np.full((1, 12, 1), 10.0))[0, :4, 0].numpy().tolist()
        [10.0, 20.0, 30.0, 40.0]
    """

    @property
    def input_sampling(self) -> Sampling:
        return self.coarse

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, self.filters

    def _reordering_matrix(self, pixels_to_slots: sparse.csr_matrix) -> sparse.csr_matrix:
        return pixels_to_slots.T

    def _convolve(self, maps: tf.Tensor) -> tf.Tensor:
        kernel = tf.reshape(tf.transpose(self.kernel, (1, 0, 2)), (maps.shape[2], -1))
        y = tf.matmul(tf.reshape(maps, (-1, maps.shape[2])), kernel)
        return self._reorder(
            tf.reshape(y, (-1, self.coarse.size * self._kernel_size, self.filters))
        )
