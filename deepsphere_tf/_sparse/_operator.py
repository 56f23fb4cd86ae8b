"""A constant sparse matrix, and its product with tensors whose first axis is pixels."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import tensorflow as tf
from scipy import sparse

from deepsphere_tf import _native
from deepsphere_tf._sparse._converters import is_portable
from deepsphere_tf._sparse._layout import from_rows, to_rows
from deepsphere_tf._sparse._memory import stack_columns
from deepsphere_tf._sparse._portable import portable_product
from deepsphere_tf._sparse._slicing import run_in_slices, run_padded
from deepsphere_tf._sparse._stored import compress_indices, compress_values
from deepsphere_tf._sparse._tracing import (
    current_export,
    has_native_kernel,
    needs_determinism,
    once_per_graph,
    runs_natively,
    under_xla,
    with_gradient,
)

PRODUCTS = ("auto", "csr", "gather", "sparse_dense_matmul")

# On a GPU, `sparse_dense_matmul` refuses a product whose non-zeros times columns exceed this.
MAX_PRODUCT_SIZE = 2**31 - 1

# The CSR kernel takes columns eight at a time, and is three times slower on a remainder.
_CSR_COLUMN_MULTIPLE = 8

# The "gather" product gathers once per slot, where slot n holds the n-th entry of every row. Each
# slot costs a pass over all rows and XLA compile time, so rarely used slots are left out.
_MAX_SLOTS = 64
_MIN_SLOT_OCCUPANCY = 1 / 8  # The share of rows that have an entry in the slot.

Multiply = Callable[[tf.Tensor], tf.Tensor]
Recurrence = Callable[[Multiply, list[tf.Tensor]], list[tf.Tensor]]


def resolve(product: str) -> str:
    """Return the product implementation to use for the function that is being traced.

    It may differ from the requested one: XLA has no sparse kernel, which also has no forward
    derivative and on a GPU does not repeat; TF Serving has no XLA; ONNX and LiteRT have neither.
    """
    if is_portable():
        return "portable"
    if under_xla() or _native.in_forward_mode() or (needs_determinism() and not current_export()):
        return "gather"
    if product == "auto" or (product == "gather" and current_export() is not None):
        return "csr"
    return product


class Operator:
    """A constant, real sparse matrix that maps `(input pixels, n)` tensors to `(output pixels, n)`.

    Args:
        matrix: A SciPy sparse matrix, or a function that builds one. Passing a function lowers the
            peak memory, since the SciPy matrix is freed while TensorFlow's copy is being made.
        dtype: The dtype of the products, float32 or float64. Inputs are cast to it, and outputs
            are cast back.
        symmetric: Whether the matrix is its own transpose, so that gradients need no second one.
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
        # It keeps the one form that will run. The other is made from that, if it is ever needed.
        if dtype == "float32" and has_native_kernel():
            self.compressed = _compressed(entries)
            return
        entries = entries.tocoo(copy=False)
        with tf.init_scope():
            values, indices = _vector(entries.data, dtype), [entries.row, entries.col]
            del entries
            self._tensor = tf.SparseTensor(stack_columns(indices, "int64"), values, self.shape)

    def __call__(self, x: tf.Tensor, product: str = "auto") -> tf.Tensor:
        """Return `matrix @ x`, for `x` of shape `(pixels, columns)`.

        `product` names the implementation, such as "csr" or "gather". The gradient multiplies by
        the transpose.
        """
        x, product = tf.convert_to_tensor(x), resolve(product)
        if x.shape.rank != 2 or x.shape[0] != self.shape[1]:
            x = tf.ensure_shape(x, (self.shape[1], None))

        def forward(x: tf.Tensor) -> tuple:
            (y,) = self.run(lambda multiply, inputs: [multiply(inputs[0])], [x], 1, product)
            return y, gradient

        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            upstream = tf.convert_to_tensor(upstream)
            if not _native.is_saving():
                return self.transposed(upstream, product)
            # A SavedModel refuses new constants in a gradient, so use the forward matrix again.
            matrix, wide = self._current_tensor(), tf.cast(upstream, self.dtype)
            return tf.cast(tf.sparse.sparse_dense_matmul(matrix, wide, True), upstream.dtype)

        return with_gradient(forward, x)

    def on_maps(self, maps: tf.Tensor, input_parts: int = 1, output_parts: int = 1) -> tf.Tensor:
        """Multiply each channel of `(batch, pixels, channels * input_parts)`. See `to_rows`."""
        pixels, channels = self.shape[0] // output_parts, maps.shape[2] // input_parts

        def stock(maps: tf.Tensor) -> tf.Tensor:
            return from_rows(self(to_rows(maps, input_parts)), pixels, channels, output_parts)

        def of_transpose(upstream: tf.Tensor) -> tf.Tensor:
            upstream.set_shape((None, pixels, channels * output_parts))
            return self.transposed.on_maps(upstream, output_parts, input_parts)

        if not (runs_natively(maps) and self.dtype == "float32"):
            return stock(maps)
        parts = input_parts, output_parts
        return _native.transform(stock, maps, self.compressed, parts, of_transpose)

    @cached_property
    def compressed(self) -> _native.CompressedRows:
        """The matrix as the native kernel takes it."""
        return _compressed(self._as_scipy())

    @cached_property
    def _tensor(self) -> tf.SparseTensor:
        rows, columns, _ = self._triplets()
        with tf.init_scope():
            indices = stack_columns([rows, columns], "int64")
            return tf.SparseTensor(indices, self.compressed.values, self.shape)

    def largest(self, x: tf.Tensor) -> tf.Tensor:
        """Return, for each row, the maximum of `x` over that row's entries, ignoring weights."""
        if is_portable():
            return self._portable(takes_maximum=True)(x)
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
        """Run a recurrence of several products, and pad, slice and cast its tensors only once.

        The caller must supply the gradient.

        Args:
            recurrence: Takes the function x -> A x and the inputs, and returns the outputs.
            inputs: Tensors of shape `(pixels, columns)`.
            count: The number of outputs.
            product: The implementation, as returned by `resolve`.
            channels: A known divisor of the number of columns. When that number is unknown at
                trace time, this decides whether to pad.
        """
        width = inputs[0].shape[1]
        is_export = current_export() is not None
        if is_export and product == "csr" and 0 < (width or 0) <= _CSR_COLUMN_MULTIPLE:
            product = "sparse_dense_matmul"  # It needs neither padding nor a conversion.
        needs_padding = product == "csr" and (width or channels) % _CSR_COLUMN_MULTIPLE != 0
        multiple = _CSR_COLUMN_MULTIPLE if needs_padding else 1

        def run(columns: list[tf.Tensor]) -> list[tf.Tensor]:
            multiply = self._multiplier(product)
            return run_padded(lambda padded: recurrence(multiply, padded), columns, multiple)

        cast_inputs = [tf.cast(x, self.dtype) for x in inputs]
        if not (is_export or product == "portable" or _native.in_forward_mode()):
            # An outer tape would differentiate the loop over slices, which TensorFlow cannot.
            cast_inputs = list(map(tf.stop_gradient, cast_inputs))
        if product == "sparse_dense_matmul":
            max_columns = max(1, MAX_PRODUCT_SIZE // self.entries)
            outputs = run_in_slices(run, cast_inputs, [self.shape[0]] * count, max_columns)
        else:
            outputs = run(cast_inputs)
        return [tf.cast(x, inputs[0].dtype) for x in outputs]

    def _multiplier(self, product: str) -> Multiply:
        if product == "portable":
            return self._portable(takes_maximum=False)
        if product == "gather":
            return self._multiply_by_gathers
        if product == "sparse_dense_matmul":
            tensor = self._current_tensor()
            return lambda x: tf.sparse.sparse_dense_matmul(tensor, x)
        matrix = once_per_graph(self, self._as_csr)
        return lambda x: tf.raw_ops.SparseMatrixMatMul(a=matrix, b=x)

    def _portable(self, takes_maximum: bool) -> Multiply:
        """Return the product for ONNX and LiteRT. A graph gets its tables only once."""
        graph = tf.compat.v1.get_default_graph()
        products = graph.deepsphere_products = getattr(graph, "deepsphere_products", {})
        if (key := (self, takes_maximum)) not in products:
            products[key] = portable_product(self._as_scipy(), takes_maximum)
        return products[key]

    def _as_scipy(self) -> sparse.csr_matrix:
        rows, columns, values = self._triplets()
        return sparse.csr_matrix((values, (rows, columns)), shape=self.shape)

    def _as_csr(self) -> tf.Tensor:
        tensor = self._current_tensor()
        return tf.raw_ops.SparseTensorToCSRSparseMatrix(
            indices=tensor.indices, values=tensor.values, dense_shape=tensor.dense_shape
        )

    def _current_tensor(self) -> tf.SparseTensor:
        """Return the matrix: a constant, or during an export a read of the SavedModel's copy."""
        export = current_export()
        if export is None:
            return self._expanded() if _native.is_tracing_stand_in() else self._tensor
        if self not in export.stored:
            rows, columns, values = self._triplets()
            with tf.init_scope():
                indices = compress_indices(rows, columns, export.scratch)
                export.stored[self] = indices, compress_values(values, export.scratch)
        indices, stored_values = export.stored[self]
        return tf.SparseTensor(indices.read(), stored_values.read(), self.shape)

    def _triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with tf.init_scope():
            if "_tensor" in vars(self):
                rows, columns = self._tensor.indices.numpy().T
                return rows, columns, self._tensor.values.numpy()
            starts, columns, values = (tensor.numpy() for tensor in self.compressed)
        return np.repeat(np.arange(self.shape[0]), np.diff(starts)), columns.astype(int), values

    def _expanded(self) -> tf.SparseTensor:
        """Return ops that expand `compressed`. A stand-in seldom runs, and so keeps no copy."""
        starts, columns, values = self.compressed
        count = columns.shape[0]
        rows = tf.cumsum(tf.math.bincount(starts[1:], minlength=count, maxlength=count))
        return tf.SparseTensor(tf.cast(tf.stack([rows, columns], 1), tf.int64), values, self.shape)

    @cached_property
    def _neighbour_table(self) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        """The matrix in the layout of the "gather" product: neighbours, weights and overflow.

        Neighbours are `(slots, rows)` and weights `(slots, rows, 1)`. A short row is padded with a
        neighbour of weight zero. The overflow has the rows, columns and values of the entries
        that got no slot. Indices are not int32, which a GPU keeps in host memory and would fetch
        at every step.
        """
        rows, columns, values = self._triplets()
        slot = np.arange(len(rows)) - np.searchsorted(rows, rows)
        occupancy = np.bincount(slot)[:_MAX_SLOTS]
        slot_count = max(1, int(np.sum(occupancy >= _MIN_SLOT_OCCUPANCY * self.shape[0])))
        neighbours = np.zeros((slot_count, self.shape[0]), np.uint32)
        neighbours[:, rows[slot == 0]] = columns[slot == 0]
        weights = np.zeros(neighbours.shape, self.dtype)
        fits = slot < slot_count
        neighbours[slot[fits], rows[fits]] = columns[fits]
        weights[slot[fits], rows[fits]] = values[fits]
        overflow = (
            rows[~fits].astype(np.uint32),
            columns[~fits].astype(np.uint32),
            values[~fits, None],
        )
        with tf.init_scope():
            return (
                tf.constant(neighbours),
                tf.constant(weights[..., None]),
                [tf.constant(array) for array in overflow],
            )

    def _multiply_by_gathers(self, x: tf.Tensor) -> tf.Tensor:
        neighbours, weights, (rows, columns, values) = self._neighbour_table
        index_type = tf.int32 if under_xla() else tf.int64
        slots = zip(tf.unstack(tf.cast(neighbours, index_type)), tf.unstack(weights), strict=True)
        total = tf.add_n([weight * tf.gather(x, index) for index, weight in slots])
        if rows.shape[0]:
            terms = values * tf.gather(x, tf.cast(columns, index_type))
            total += tf.math.unsorted_segment_sum(terms, tf.cast(rows, index_type), self.shape[0])
        if not under_xla():
            return total
        from tensorflow.compiler.tf2xla.python import xla

        # Fusing one product into the next would recompute it for every neighbour.
        return xla.optimization_barrier(total)[0]


def _compressed(matrix: sparse.csr_matrix) -> _native.CompressedRows:
    if max(matrix.nnz, *matrix.shape) > np.iinfo(np.int32).max:
        raise ValueError(
            f"A graph with {matrix.nnz} edges is too large for the native kernel. Use fewer "
            "neighbours, or set DEEPSPHERE_TF_NATIVE=0."
        )
    with tf.init_scope():
        return _native.CompressedRows(
            row_starts=_vector(matrix.indptr, "int32"),
            columns=_vector(matrix.indices, "int32"),
            values=_vector(matrix.data, "float32"),
        )


def _vector(array: np.ndarray, dtype: str) -> tf.Tensor:
    return tf.reshape(stack_columns([array], dtype), [-1])
