"""A constant sparse matrix, and its product with tensors whose first axis is pixels."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import tensorflow as tf
from scipy import sparse

from deepsphere_tf._sparse._memory import side_by_side
from deepsphere_tf._sparse._slicing import in_packets, in_slices
from deepsphere_tf._sparse._stored import stored_indices, stored_values
from deepsphere_tf._sparse._tracing import current_export, once_a_graph, under_xla, with_gradient

PRODUCTS = ("auto", "csr", "gather", "sparse_dense_matmul")

# On a GPU, `sparse_dense_matmul` refuses a product whose non-zeros times columns pass this.
MAX_PRODUCT_SIZE = 2**31 - 1

# The CSR kernel takes columns eight at a time, and is three times slower on a remainder.
_PACKET = 8

# A slot costs a pass over all rows, and XLA's time to compile it.
_MOST_SLOTS, _LEAST_FILLED = 64, 1 / 8

Multiply = Callable[[tf.Tensor], tf.Tensor]
Recurrence = Callable[[Multiply, list[tf.Tensor]], list[tf.Tensor]]


def resolve(product: str) -> str:
    """The product to use here. XLA has no sparse kernel, and TF Serving has no XLA."""
    if under_xla():
        return "gather"
    if product == "auto" or (product == "gather" and current_export() is not None):
        return "csr"
    return product


class Operator:
    """A real matrix of any shape, from the pixels of its columns to those of its rows.

    Args:
        matrix: A SciPy sparse matrix, or a function that makes one. With a function, its
            gigabytes are freed before TensorFlow's copy is whole.
        dtype: Of the products: float32 or float64. Inputs are cast to it, and outputs back.
        symmetric: Whether it is its own transpose, so that gradients need no second matrix.
    """

    def __init__(
        self,
        matrix: sparse.spmatrix | Callable[[], sparse.spmatrix],
        dtype: str = "float32",
        symmetric: bool = False,
    ) -> None:
        entries = sparse.csr_matrix(matrix() if callable(matrix) else matrix, dtype=dtype)
        if not entries.has_canonical_format:
            entries = entries.copy()
            entries.sum_duplicates()
        self.shape: tuple[int, int] = entries.shape
        self.dtype = dtype
        self.symmetric = symmetric
        self.entries = max(1, entries.nnz)
        self._transpose: Operator | None = None
        entries = entries.tocoo(copy=False)
        with tf.init_scope():
            values = tf.reshape(side_by_side([entries.data], dtype), [-1])
            ends = [entries.row, entries.col]
            del entries
            self._tensor = tf.SparseTensor(side_by_side(ends, "int64"), values, self.shape)

    def __call__(self, x: tf.Tensor, product: str = "auto") -> tf.Tensor:
        """The product with `(pixels, columns)`. Its gradient is a product with the transpose."""
        product, x = resolve(product), tf.ensure_shape(x, (self.shape[1], None))

        def forward(x: tf.Tensor) -> tuple:
            (y,) = self.run(lambda multiply, given: [multiply(given[0])], [x], 1, product)
            return y, lambda upstream: self.transposed(tf.convert_to_tensor(upstream), product)

        return with_gradient(forward, x)

    def largest(self, x: tf.Tensor) -> tf.Tensor:
        """Like the product, with the maximum in place of the sum, and without the weights."""
        rows, columns = tf.unstack(self._current_tensor().indices, axis=1)
        return tf.math.unsorted_segment_max(tf.gather(x, columns), rows, self.shape[0])

    @property
    def transposed(self) -> Operator:
        if self.symmetric:
            return self
        if self._transpose is None:
            rows, columns, values = self._triplets()
            matrix = sparse.csr_matrix((values, (columns, rows)), shape=self.shape[::-1])
            self._transpose = Operator(matrix, self.dtype)
        return self._transpose

    def run(
        self,
        recurrence: Recurrence,
        inputs: list[tf.Tensor],
        count: int,
        product: str,
        channels: int = 1,
    ) -> list[tf.Tensor]:
        """Several products in a row, which share the padding, slicing and casting.

        `recurrence` gets the function x -> A x and the `(pixels, columns)` inputs, and returns
        `count` outputs. `product` is a resolved one. The columns are a multiple of `channels`.
        The caller supplies the gradient.
        """
        width, served = inputs[0].shape[1], current_export() is not None
        if served and product == "csr" and 0 < (width or 0) <= _PACKET:
            product = "sparse_dense_matmul"  # It needs neither padding nor a conversion.
        packet = _PACKET if product == "csr" and (width or channels) % _PACKET else 1

        def run(columns: list[tf.Tensor]) -> list[tf.Tensor]:
            multiply = self._multiplier(product)
            return in_packets(lambda padded: recurrence(multiply, padded), columns, packet)

        precise = [tf.cast(x, self.dtype) for x in inputs]
        if not served:
            # An outer tape would differentiate the loop over slices, which TensorFlow cannot.
            precise = list(map(tf.stop_gradient, precise))
        if product == "sparse_dense_matmul":
            limit = max(1, MAX_PRODUCT_SIZE // self.entries)
            outputs = in_slices(run, precise, [self.shape[0]] * count, limit)
        else:
            outputs = run(precise)
        return [tf.cast(x, inputs[0].dtype) for x in outputs]

    def _multiplier(self, product: str) -> Multiply:
        if product == "gather":
            return self._by_gathers
        if product == "sparse_dense_matmul":
            tensor = self._current_tensor()
            return lambda x: tf.sparse.sparse_dense_matmul(tensor, x)
        matrix = once_a_graph(self, self._as_csr)
        return lambda x: tf.raw_ops.SparseMatrixMatMul(a=matrix, b=x)

    def _as_csr(self) -> tf.Tensor:
        tensor = self._current_tensor()
        return tf.raw_ops.SparseTensorToCSRSparseMatrix(
            indices=tensor.indices, values=tensor.values, dense_shape=tensor.dense_shape
        )

    def _current_tensor(self) -> tf.SparseTensor:
        export = current_export()
        if export is None:
            return self._tensor
        if self not in export.stored:
            rows, columns, values = self._triplets()
            with tf.init_scope():
                indices = stored_indices(rows, columns, export.scratch)
                export.stored[self] = indices, stored_values(values, export.scratch)
        return tf.SparseTensor(*(part.read() for part in export.stored[self]), self.shape)

    def _triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with tf.init_scope():
            rows, columns = self._tensor.indices.numpy().T
            return rows, columns, self._tensor.values.numpy()

    @cached_property
    def _slots(self) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        """Neighbours and weights, `(slots, rows)`, and the entries of long rows that have no slot.

        A short row repeats a neighbour with weight zero. Indices are not int32, which a GPU keeps
        in host memory and would fetch at every step.
        """
        rows, columns, values = self._triplets()
        slot = np.arange(len(rows)) - np.searchsorted(rows, rows)
        count = int(np.sum(np.bincount(slot)[:_MOST_SLOTS] >= _LEAST_FILLED * self.shape[0]))
        neighbours = np.zeros((max(1, count), self.shape[0]), np.uint32)
        neighbours[:, rows[slot == 0]] = columns[slot == 0]
        weights, fits = np.zeros(neighbours.shape, self.dtype), slot < len(neighbours)
        places = slot[fits], rows[fits]
        neighbours[places], weights[places] = columns[fits], values[fits]
        rest = rows[~fits].astype(np.uint32), columns[~fits].astype(np.uint32), values[~fits, None]
        with tf.init_scope():
            return (
                tf.constant(neighbours),
                tf.constant(weights[..., None]),
                [*map(tf.constant, rest)],
            )

    def _by_gathers(self, x: tf.Tensor) -> tf.Tensor:
        neighbours, weights, (rows, columns, values) = self._slots
        index_type = tf.int32 if under_xla() else tf.int64
        pairs = zip(tf.unstack(tf.cast(neighbours, index_type)), tf.unstack(weights), strict=True)
        total = tf.add_n([weight * tf.gather(x, index) for index, weight in pairs])
        if rows.shape[0]:
            terms = values * tf.gather(x, tf.cast(columns, index_type))
            total += tf.math.unsorted_segment_sum(terms, tf.cast(rows, index_type), self.shape[0])
        if not under_xla():
            return total
        from tensorflow.compiler.tf2xla.python import xla

        # Fusing one product into the next would recompute it for every neighbour.
        return xla.optimization_barrier(total)[0]
