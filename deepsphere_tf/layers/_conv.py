"""Graph convolution."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._filter import PolynomialFilter, as_rows


@register
class GraphConv(PolynomialFilter):
    """Convolve maps with a learned polynomial of the graph's Laplacian L.

        y = activation(sum_{i=0..P} T_i(2 L / max_eigenvalue - I) x kernel[i] + bias)

    Maps `(batch, pixels, channels)` to `(batch, pixels, filters)`. The kernel has the shape
    `(order + 1, channels, filters)`. `activation`, `use_bias` and the initializers, regularizers
    and constraints work as in `keras.layers.Conv1D`.

    Args:
        graph: The graph of the input's sampling.
        filters: The number of output channels.
        order: The polynomial order P. A filter has P + 1 terms, and reaches pixels P edges away.
        basis: `"chebyshev"` for Chebyshev polynomials T_i, `"monomial"` for powers, or
            `"bernstein"` for C(P, i) t^i (1 - t)^(P - i), where t = L / max_eigenvalue. All span
            the same filters. With `"bernstein"`, `kernel[i]` is the gain in frequency band i.
        product: The implementation of the product with L. All give the same results. `"auto"` is
            `"csr"`, TensorFlow's multithreaded kernel; the others are `"sparse_dense_matmul"` and
            `"gather"`. Under XLA it is always `"gather"`, the only one that compiles.

    Examples:
        A filter of order 1 spreads an impulse to the pixel itself and its eight neighbours.

        >>> graph = ds.Graph(ds.Equiangular(9, 18), k=8)
        >>> impulse = np.zeros((1, 162, 1))
        >>> impulse[0, 81] = 1
        >>> response = ds.layers.GraphConv(graph, filters=1, order=1)(impulse)
        >>> int(np.count_nonzero(response))
        9
    """

    def __init__(
        self,
        graph: Graph,
        filters: int,
        order: int,
        basis: str = "chebyshev",
        activation: Any = None,
        use_bias: bool = True,
        kernel_initializer: Any = "glorot_uniform",
        bias_initializer: Any = "zeros",
        kernel_regularizer: Any = None,
        bias_regularizer: Any = None,
        kernel_constraint: Any = None,
        bias_constraint: Any = None,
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
        self.activation = keras.activations.get(activation)
        self.use_bias = use_bias
        self.bias_initializer = keras.initializers.get(bias_initializer)
        self.bias_regularizer = keras.regularizers.get(bias_regularizer)
        self.bias_constraint = keras.constraints.get(bias_constraint)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.bias = None
        if self.use_bias:
            self.bias = self.add_weight(
                name="bias",
                shape=(self.filters,),
                initializer=self.bias_initializer,
                regularizer=self.bias_regularizer,
                constraint=self.bias_constraint,
            )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.screen(self._check_inputs(inputs))
        if self._runs_natively(maps):
            rectifies = self.activation is keras.activations.relu
            (y,) = self._filter_natively(maps, self.kernel, self.bias, rectifies)
            return _gaps.mark_screened(
                y if rectifies else _gaps.activate_keeping_nan(self.activation, y)
            )
        (y,) = self._filter(as_rows(maps), self.kernel)
        if self.bias is not None:
            y = tf.nn.bias_add(y, tf.cast(self.bias, y.dtype))
        y = tf.reshape(y, (self.sampling.size, -1, self.filters))
        return _gaps.mark_screened(
            _gaps.activate_keeping_nan(self.activation, swap_batch_and_pixels(y))
        )

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, self.filters

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "activation": keras.activations.serialize(self.activation),
            "use_bias": self.use_bias,
            "bias_initializer": keras.initializers.serialize(self.bias_initializer),
            "bias_regularizer": keras.regularizers.serialize(self.bias_regularizer),
            "bias_constraint": keras.constraints.serialize(self.bias_constraint),
        }
