"""Graph convolution."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._filter import PolynomialFilter


@register
class GraphConv(PolynomialFilter):
    """Convolution by a polynomial of the graph's Laplacian.

        y = activation(sum_{i=0..P} T_i(2 L / max_eigenvalue - I) x kernel[i] + bias)

    Maps `(batch, pixels, channels)` to `(batch, pixels, filters)`. The kernel has the shape
    `(order + 1, channels, filters)`. The activation, initializers, regularizers and constraints
    are those of `keras.layers.Conv1D`.

    Args:
        graph: The graph of the input's sampling.
        filters: The number of output channels.
        order: The paper's P: a filter reaches this many edges, and has P + 1 terms.
        basis: `"chebyshev"` for Chebyshev polynomials T_i, `"monomial"` for powers, or
            `"bernstein"` for C(P, i) t^i (1 - t)^(P - i), where t = L / max_eigenvalue. All span
            the same filters. With the last, `kernel[i]` is the gain in the i-th band.
        product: How to multiply by L; the results agree. `"auto"` is `"csr"`, TensorFlow's
            multithreaded kernel; the others are `"sparse_dense_matmul"` and `"gather"`.
            Under XLA it is always `"gather"`, the only one that compiles.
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
        (y,) = self._polynomial(self._rows(inputs), self.kernel)
        if self.bias is not None:
            y = tf.nn.bias_add(y, tf.cast(self.bias, y.dtype))
        y = tf.reshape(y, (self.sampling.size, -1, self.filters))
        return _gaps.mark_screened(_gaps.activated(self.activation, swap_batch_and_pixels(y)))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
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
