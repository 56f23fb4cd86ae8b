"""The polynomial filter that the convolutions share."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _native, _sparse
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import BASES, Graph, change_of_basis
from deepsphere_tf.layers._base import Shape, swap_batch_and_pixels
from deepsphere_tf.layers._hierarchy import Hierarchy
from deepsphere_tf.layers._on_graph import GraphLayer

# Up to this order Chebyshev polynomials are summed from plain powers, which saves two passes
# over the data per term. Their coefficients are at most 8, which costs float32 one digit. Half
# precision cannot spare that, and neither can a GPU that rounds its products' inputs to ten bits.
_MAX_ORDER_FROM_POWERS = 4


class PolynomialFilter(GraphLayer):
    """The base class of convolutions, with a kernel of shape `(order + 1, channels, filters)`."""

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

    def _runs_natively(self, maps: tf.Tensor) -> bool:
        return self.product == "auto" and _sparse.runs_natively(maps)

    def _filter(
        self, x: tf.Tensor, kernel: tf.Tensor, in_pieces: bool = False, basis: str = ""
    ) -> list[tf.Tensor]:
        """Convolve `(pixels * batch, channels)` with stock ops, as `Polynomials.filter` does.

        `basis` is that of the kernel, if it is not the layer's.
        """
        kernel, basis = tf.cast(kernel, x.dtype), basis or self.basis
        if self.order == 0:
            return [tf.matmul(x, kernel[0])]
        by_powers = self.order <= _MAX_ORDER_FROM_POWERS and x.dtype.size >= 4
        by_powers = by_powers and not (x.dtype == tf.float32 and _sparse.rounds_products())
        chebyshev = basis != "monomial" and not by_powers
        polynomials = _sparse.Polynomials(
            self.operator(), self.order + 1, chebyshev, _sparse.resolve(self.product)
        )
        return polynomials.filter(x, _converted(kernel, basis, chebyshev), in_pieces)

    def _filter_natively(
        self,
        maps: tf.Tensor,
        kernel: tf.Tensor,
        bias: tf.Tensor | None = None,
        rectifies: bool = False,
        hierarchy: Hierarchy | None = None,
        has_moments: bool = False,
    ) -> list[tf.Tensor]:
        """Convolve `(batch, pixels, channels)`, and pool if there is a hierarchy.

        See `_native.Convolution` for the other arguments and the result.
        """
        pixels, filters = self.sampling.size, self.filters

        def stock(maps: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> list[tf.Tensor]:
            in_pieces = hierarchy is not None and hierarchy.consecutive and not has_moments
            pieces = self._filter(as_rows(maps), kernel, in_pieces, "chebyshev")
            by_pixel = [tf.reshape(y, (pixels // len(pieces), -1)) for y in pieces]
            y = hierarchy.maximum(*by_pixel) if hierarchy else by_pixel[0]
            size = hierarchy.parent_count if hierarchy else pixels
            y = tf.nn.bias_add(tf.reshape(y, (-1, filters)), bias)
            outputs = _sparse.from_rows(tf.nn.relu(y) if rectifies else y, size, filters)
            if not has_moments:
                return [outputs]
            # The second derivative of `tf.nn.moments` is wrong before TensorFlow 2.22.
            mean = tf.reduce_mean(by_pixel[0], axis=0)
            moments = mean, tf.reduce_mean(tf.square(by_pixel[0] - mean), axis=0)
            return [outputs, *(tf.reshape(moment, (-1, 1, filters)) for moment in moments)]

        children = hierarchy.children if hierarchy else None
        convolution = _native.Convolution(
            self._native_laplacian(), 1, children, rectifies, has_moments
        )
        bias = tf.zeros([filters]) if bias is None else tf.cast(bias, tf.float32)
        return convolution(stock, maps, self._native_kernel(kernel), bias)

    def _native_laplacian(self) -> _native.CompressedRows | None:
        return self.operator().compressed if self.order else None

    def _native_kernel(self, kernel: tf.Tensor) -> tf.Tensor:
        return _converted(tf.cast(kernel, tf.float32), self.basis, chebyshev=True)


def as_rows(maps: tf.Tensor) -> tf.Tensor:
    """Rearrange `(batch, pixels, channels)` to `(pixels * batch, channels)`."""
    return tf.reshape(swap_batch_and_pixels(maps), (-1, maps.shape[2]))


def _converted(kernel: tf.Tensor, basis: str, chebyshev: bool) -> tf.Tensor:
    """Return the same filters as coefficients of Chebyshev polynomials, or else of powers."""
    if basis == ("chebyshev" if chebyshev else "monomial"):
        return kernel
    terms = kernel.shape[0]
    change = tf.constant(change_of_basis(basis, terms - 1, chebyshev), kernel.dtype)
    return tf.reshape(tf.matmul(change, tf.reshape(kernel, (terms, -1))), kernel.shape)
