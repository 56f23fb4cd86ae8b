"""The polynomial filter that the convolutions share."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import BASES, Graph, change_of_basis
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, swap_batch_and_pixels
from deepsphere_tf.layers._on_graph import GraphLayer

# Up to this order Chebyshev polynomials are summed from plain powers, which spares two passes
# over the data a term. Their coefficients are at most 8, which costs float32 one digit.
_MAX_ORDER_FROM_POWERS = 4


class PolynomialFilter(GraphLayer):
    """Holds a kernel of shape `(order + 1, channels, filters)`."""

    def __init__(
        self,
        graph: Graph,
        filters: int,
        order: int,
        basis: str,
        product: str,
        kernel_initializer: Any,
        kernel_regularizer: Any,
        kernel_constraint: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, **kwargs)
        self.filters = whole_number("filters", filters, 1)
        self.order = whole_number("order", order, 0)
        self.basis = one_of("`basis`", basis, BASES)
        self.product = one_of("`product`", product, _sparse.PRODUCTS)
        self.kernel_initializer = keras.initializers.get(kernel_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.kernel_constraint = keras.constraints.get(kernel_constraint)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        self.kernel = self.add_weight(
            name="kernel",
            shape=self._kernel_shape(input_shape),
            initializer=self.kernel_initializer,
            regularizer=self.kernel_regularizer,
            constraint=self.kernel_constraint,
        )

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "filters": self.filters,
            "order": self.order,
            "basis": self.basis,
            "product": self.product,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
            "kernel_constraint": keras.constraints.serialize(self.kernel_constraint),
        }

    def _kernel_shape(self, input_shape: Shape) -> Shape:
        return self.order + 1, input_shape[2], self.filters

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.rescaled_laplacian(self.graph, self._precise_dtype)

    def _rows(self, maps: tf.Tensor) -> tf.Tensor:
        """From `(batch, pixels, channels)` to `(pixels * batch, channels)`."""
        maps = _gaps.screen(self._checked(maps))
        return tf.reshape(swap_batch_and_pixels(maps), (-1, maps.shape[2]))

    def _polynomial(
        self, x: tf.Tensor, kernel: tf.Tensor, in_pieces: bool = False
    ) -> list[tf.Tensor]:
        """Filter rows, into pieces of `(pixels * batch, filters)`."""
        kernel = tf.cast(kernel, x.dtype)
        if self.order == 0:
            return [tf.matmul(x, kernel[0])]

        terms = self.order + 1
        by_powers = self.order <= _MAX_ORDER_FROM_POWERS and x.dtype.size >= 4
        chebyshev = self.basis != "monomial" and not by_powers
        if self.basis != ("chebyshev" if chebyshev else "monomial"):
            change = change_of_basis(self.basis, self.order, chebyshev)
            changed = tf.matmul(tf.constant(change, x.dtype), tf.reshape(kernel, (terms, -1)))
            kernel = tf.reshape(changed, kernel.shape)
        polynomials = _sparse.Polynomials(
            self.operator(), terms, chebyshev, _sparse.resolve(self.product)
        )
        return polynomials.filter(x, kernel, in_pieces)
