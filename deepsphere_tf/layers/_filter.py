"""The polynomial filter that `GraphConv` and `GraphBlock` share."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, SphericalLayer, swap_batch_and_pixels

# Up to this order Chebyshev polynomials are summed from plain powers, which spares two passes
# over the data a term. Their coefficients are at most 8, which costs float32 one digit.
_MAX_ORDER_FROM_POWERS = 4

_FITTED_WEIGHTS_FILE = "fitted_weights.npy"


class PolynomialFilter(SphericalLayer):
    """Holds the graph and a kernel of shape `(order + 1, channels, filters)`."""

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
        if not isinstance(graph, Graph):
            raise TypeError(
                f"Expected a graph, such as ds.Graph(sampling, k=8). Received {graph!r}."
            )
        super().__init__(graph.sampling, **kwargs)
        self.graph = graph
        self.filters = whole_number("filters", filters, 1)
        self.order = whole_number("order", order, 0)
        self.basis = one_of("`basis`", basis, ["chebyshev", "monomial"])
        self.product = one_of("`product`", product, _sparse.PRODUCTS)
        self.kernel_initializer = keras.initializers.get(kernel_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.kernel_constraint = keras.constraints.get(kernel_constraint)
        self._laplacian: _sparse.Operator | None = None

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        self.kernel = self.add_weight(
            name="kernel",
            shape=(self.order + 1, self._channels, self.filters),
            initializer=self.kernel_initializer,
            regularizer=self.kernel_regularizer,
            constraint=self.kernel_constraint,
        )

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        del config["sampling"]
        return {
            **config,
            "graph": self.graph.get_config(),
            "filters": self.filters,
            "order": self.order,
            "basis": self.basis,
            "product": self.product,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
            "kernel_constraint": keras.constraints.serialize(self.kernel_constraint),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "graph": Graph.from_config(config["graph"])})

    def save_assets(self, dir_path: str) -> None:
        if self.graph.weights == "fitted":
            np.save(Path(dir_path, _FITTED_WEIGHTS_FILE), self.graph.fitted_weights())

    def load_assets(self, dir_path: str | None) -> None:
        if dir_path and (path := Path(dir_path, _FITTED_WEIGHTS_FILE)).exists():
            self.graph = self.graph.with_fitted_weights(np.load(path, allow_pickle=False))
            self._laplacian = None

    @property
    def _precise_dtype(self) -> str:
        """Sparse products and batch statistics have no half precision."""
        return "float64" if self.compute_dtype == "float64" else "float32"

    def shared_laplacian(self) -> _sparse.Operator:
        # Not built before the first call: a model that is being loaded may bring fitted weights.
        if self._laplacian is None:
            self._laplacian = _sparse.rescaled_laplacian(self.graph, self._precise_dtype)
        return self._laplacian

    def _filter(
        self, maps: tf.Tensor, kernel: tf.Tensor, in_pieces: bool = False
    ) -> list[tf.Tensor]:
        """Filter `(batch, pixels, channels)` into pieces of `(pixels * batch, filters)`."""
        maps = _gaps.screen(self._checked(maps))
        channels = maps.shape[2]
        x = tf.reshape(swap_batch_and_pixels(maps), (-1, channels))
        kernel = tf.cast(kernel, x.dtype)
        if self.order == 0:
            return [tf.matmul(x, kernel[0])]

        terms = self.order + 1
        chebyshev = self.basis == "chebyshev"
        if chebyshev and self.order <= _MAX_ORDER_FROM_POWERS and x.dtype.size >= 4:
            chebyshev = False
            kernel = tf.tensordot(tf.constant(_powers_of_chebyshev(terms), x.dtype), kernel, 1)
        polynomials = _sparse.Polynomials(
            self.shared_laplacian(), terms, chebyshev, _sparse.resolve(self.product)
        )
        return polynomials.filter(x, kernel, in_pieces)


def _powers_of_chebyshev(terms: int) -> np.ndarray:
    """Entry (j, k) is the coefficient of x^j in T_k."""
    columns = [np.polynomial.chebyshev.cheb2poly(unit) for unit in np.eye(terms)]
    return np.transpose([np.pad(column, (0, terms - len(column))) for column in columns])
