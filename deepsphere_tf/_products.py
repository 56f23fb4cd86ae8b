"""Polynomials of a graph's rescaled Laplacian, applied to tensors whose first axis is pixels.

A filter is y = sum_k p_k(L) x W_k. There are two ways to compute it: list the terms p_k(L) x and
then mix the channels, or mix first and sum by Clenshaw's recurrence. The sparse products run on the
inputs in the first and on the outputs in the second. L is symmetric, so each way is the other's
gradient.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
from scipy import sparse

from deepsphere_tf.graphs import Graph

PRODUCTS = ("auto", "csr", "gather", "sparse_dense_matmul")

# A GPU refuses a product whose non-zeros times columns do not fit an int32.
MAX_PRODUCT_SIZE = 2**31 - 1

# The CPU kernel takes columns eight at a time, and is three times slower on a remainder.
_PACKET = 8

# From 32 MB on, malloc takes fresh pages for every tensor, which costs more than filling them.
# So the widest tensors are cut into pieces, which also stay in the cache.
_PIECE_BYTES = 16 * 2**20
_MAX_PIECES = 8
_USUAL_BATCH = 16  # Assumed while the batch size is unknown.

Multiply = Callable[[tf.Tensor], tf.Tensor]
Recurrence = Callable[[Multiply, list[tf.Tensor]], list[tf.Tensor]]

_EXPORTED: contextvars.ContextVar[dict[Laplacian, list[tf.Variable]] | None] = (
    contextvars.ContextVar("exported", default=None)
)


@contextlib.contextmanager
def exporting() -> Iterator[None]:
    """Trace for a SavedModel: Laplacians go into variables, as a graph holds only 2 GB."""
    token = _EXPORTED.set({})
    try:
        yield
    finally:
        _EXPORTED.reset(token)


class Laplacian:
    """A graph's rescaled Laplacian as a `tf.SparseTensor`. Get one from `Laplacian.of`."""

    _shared: ClassVar[weakref.WeakValueDictionary[tuple[Graph, str], Laplacian]] = (
        weakref.WeakValueDictionary()
    )

    @classmethod
    def of(cls, graph: Graph, dtype: str) -> Laplacian:
        """The one copy that all layers on `graph` share."""
        return cls._shared.get((graph, dtype)) or cls._shared.setdefault(
            (graph, dtype), cls(graph, dtype)
        )

    def __init__(self, graph: Graph, dtype: str) -> None:
        self.size = graph.sampling.size
        self.dtype = dtype
        scale = 2 / graph.max_eigenvalue
        matrix = graph._take_laplacian()
        values = np.multiply(
            matrix.data, scale, out=np.empty(matrix.nnz, dtype), casting="same_kind"
        )
        matrix = sparse.csr_matrix((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        matrix = (matrix - sparse.identity(self.size, dtype, format="csr")).tocoo(copy=False)
        del values
        self.entries = max(1, matrix.nnz)
        with tf.init_scope():
            values = tf.constant(matrix.data)
            indices = np.stack([matrix.row, matrix.col], axis=1)
            del matrix
            indices = tf.constant(indices)
            self._tensor = tf.SparseTensor(tf.cast(indices, tf.int64), values, [self.size] * 2)

    def multiplier(self, product: str) -> Multiply:
        """The function x -> L x, for `(pixels, columns)` tensors."""
        if product == "gather":
            return self._by_gathers
        tensor = self._current_tensor()
        if product == "sparse_dense_matmul":
            return lambda x: tf.sparse.sparse_dense_matmul(tensor, x)
        matrix = tf.raw_ops.SparseTensorToCSRSparseMatrix(
            indices=tensor.indices, values=tensor.values, dense_shape=[self.size] * 2
        )
        return lambda x: tf.raw_ops.SparseMatrixMatMul(a=matrix, b=x)

    def _current_tensor(self) -> tf.SparseTensor:
        exported = _EXPORTED.get()
        if exported is None:
            return self._tensor
        if self not in exported:
            with tf.init_scope():
                compact = tf.cast(
                    self._tensor.indices, "uint16" if self.size <= 2**16 else "uint32"
                )
                exported[self] = [
                    tf.Variable(compact, trainable=False, name="laplacian_indices"),
                    tf.Variable(self._tensor.values, trainable=False, name="laplacian_values"),
                ]
        indices, values = exported[self]
        return tf.SparseTensor(tf.cast(indices, tf.int64), values.value(), [self.size] * 2)

    @cached_property
    def _slots(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Neighbours and weights, `(slots, pixels)`; short rows are filled with zero weights.

        Not int32, which a GPU keeps in host memory and would fetch at every step.
        """
        with tf.init_scope():
            rows, columns = self._tensor.indices.numpy().T
            slot = np.arange(len(rows)) - np.searchsorted(rows, rows)
            neighbours = np.tile(np.arange(self.size, dtype="uint32"), (slot.max(initial=0) + 1, 1))
            weights = np.zeros(neighbours.shape, self.dtype)
            neighbours[slot, rows], weights[slot, rows] = columns, self._tensor.values.numpy()
            return tf.constant(neighbours), tf.constant(weights[..., None])

    def _by_gathers(self, x: tf.Tensor) -> tf.Tensor:
        neighbours, weights = self._slots
        neighbours = tf.unstack(tf.cast(neighbours, tf.int32 if under_xla() else tf.int64))
        weights = tf.unstack(weights)
        total = tf.add_n([w * tf.gather(x, n) for n, w in zip(neighbours, weights, strict=True)])
        if not under_xla():
            return total
        from tensorflow.compiler.tf2xla.python import xla

        # Fusing one product into the next would recompute it for every neighbour.
        return xla.optimization_barrier(total)[0]


def under_xla() -> bool:
    """Whether the function being traced will be compiled."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def resolve(product: str) -> str:
    """The product to use here. XLA has no sparse kernel, and TF Serving has no XLA."""
    if under_xla():
        return "gather"
    if product == "auto" or (product == "gather" and _EXPORTED.get() is not None):
        return "csr"
    return product


@dataclasses.dataclass(frozen=True)
class Polynomials:
    """The first `terms` Chebyshev polynomials of a Laplacian, or else its powers."""

    laplacian: Laplacian
    terms: int
    chebyshev: bool
    product: str

    def filter(self, x: tf.Tensor, kernel: tf.Tensor, in_pieces: bool) -> list[tf.Tensor]:
        """Filter `(pixels * batch, channels)` with a kernel `(terms, channels, filters)`.

        With `in_pieces`, a large result comes in several equal runs of a multiple of four pixels.
        That pays only for a caller that shrinks them before it joins them.
        """
        if kernel.shape[2] < kernel.shape[1]:
            return [self._mix_first(x, kernel)]
        return self._terms_first(x, kernel, self._pieces(x, kernel) if in_pieces else 1)

    def _terms_first(self, x: tf.Tensor, kernel: tf.Tensor, pieces: int) -> list[tf.Tensor]:
        def forward(x: tf.Tensor, kernel: tf.Tensor) -> tuple:
            bases = self._bases(x, pieces)

            def gradient(*upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                pairs = zip(self._differentiable(bases, x), upstream, strict=True)
                by_kernel = tf.add_n([tf.matmul(z, dy, transpose_a=True) for z, dy in pairs])
                by_input = self._mix_first(
                    tf.concat(upstream, 0), tf.linalg.matrix_transpose(kernel)
                )
                return by_input, tf.reshape(by_kernel, kernel.shape)

            return [
                tf.matmul(z, tf.reshape(kernel, (-1, kernel.shape[2]))) for z in bases
            ], gradient

        return tf.nest.flatten(with_gradient(forward, x, kernel))

    def _mix_first(self, x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        def forward(x: tf.Tensor, kernel: tf.Tensor) -> tuple:
            def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                (basis,) = self._differentiable(self._bases(upstream, 1), upstream)
                by_input = tf.matmul(basis, tf.concat(tf.unstack(kernel), 1), transpose_b=True)
                return by_input, tf.stack(
                    tf.split(tf.matmul(x, basis, transpose_a=True), self.terms, 1)
                )

            parts = [tf.matmul(x, matrix) for matrix in tf.unstack(kernel)]
            return self._apply(self._clenshaw, parts, 1)[0], gradient

        return with_gradient(forward, x, kernel)

    def _bases(self, x: tf.Tensor, pieces: int) -> list[tf.Tensor]:
        """The terms side by side, `(pixels * batch, terms * channels)`, cut into pieces."""
        terms = [x, *self._apply(self._higher_terms, [x], self.terms - 1)]
        # Only a split into wide rows shares the memory, and does not copy it.
        by_piece = zip(
            *(tf.split(tf.reshape(term, (pieces, -1)), pieces) for term in terms), strict=True
        )
        if x.shape[1] == 1:
            # Interleaving single numbers is slow, and this transpose is folded into the product.
            return [tf.transpose(tf.concat(piece, axis=0)) for piece in by_piece]
        return [
            tf.concat([tf.reshape(term, (-1, x.shape[1])) for term in piece], 1)
            for piece in by_piece
        ]

    def _differentiable(self, bases: list[tf.Tensor], x: tf.Tensor) -> list[tf.Tensor]:
        """The same bases, known to depend on `x`. Only second derivatives need that."""

        def gradient(*upstream: tf.Tensor) -> tf.Tensor:
            pick_term = tf.stack(tf.split(tf.eye(bases[0].shape[1], dtype=x.dtype), self.terms, 1))
            return self._mix_first(tf.concat(upstream, 0), pick_term)

        return tf.nest.flatten(
            with_gradient(lambda _: (list(map(tf.stop_gradient, bases)), gradient), x)
        )

    def _pieces(self, x: tf.Tensor, kernel: tf.Tensor) -> int:
        rows = x.shape[0] or self.laplacian.size * _USUAL_BATCH
        size = rows * max(self.terms * kernel.shape[1], kernel.shape[2]) * x.dtype.size
        pieces = 1
        while (
            size > pieces * _PIECE_BYTES
            and pieces < _MAX_PIECES
            and self.laplacian.size % (8 * pieces) == 0
        ):
            pieces *= 2
        return 1 if self.product == "gather" else pieces

    def _higher_terms(self, multiply: Multiply, given: list[tf.Tensor]) -> list[tf.Tensor]:
        terms = [given[0], multiply(given[0])]
        while len(terms) < self.terms:
            image = multiply(terms[-1])
            terms.append(2 * image - terms[-2] if self.chebyshev else image)
        return terms[1:]

    def _clenshaw(self, multiply: Multiply, parts: list[tf.Tensor]) -> list[tf.Tensor]:
        total, before = parts[-1], None
        for degree in reversed(range(self.terms - 1)):
            image = multiply(total)
            image = (2 * image if self.chebyshev and degree else image) + parts[degree]
            if self.chebyshev and before is not None:
                image -= before
            total, before = image, total
        return [total]

    def _apply(
        self, recurrence: Recurrence, inputs: list[tf.Tensor], count: int
    ) -> list[tf.Tensor]:
        """Run a recurrence with all the batch's channels as columns, in at least float32."""
        laplacian, dtype, channels = self.laplacian, inputs[0].dtype, inputs[0].shape[1]
        limit = max(1, MAX_PRODUCT_SIZE // laplacian.entries)
        packet = _PACKET if self.product == "csr" and limit >= _PACKET else 1

        def run(columns: list[tf.Tensor]) -> list[tf.Tensor]:
            multiply = laplacian.multiplier(self.product)
            if packet == 1:
                return recurrence(multiply, columns)
            width = _width(columns[0])
            outputs = recurrence(multiply, [_widen(x, width + -width % packet) for x in columns])
            return [tf.slice(x, [0, 0], [-1, width]) for x in outputs]

        flat = [tf.cast(tf.reshape(x, (laplacian.size, -1)), laplacian.dtype) for x in inputs]
        if self.product == "gather":
            outputs = run(flat)
        else:
            outputs = _in_slices(run, flat, count, limit - limit % packet)
        return [tf.cast(tf.reshape(x, (-1, channels)), dtype) for x in outputs]


def with_gradient(function: Callable[..., tuple], *inputs: tf.Tensor) -> Any:
    """Call a function that returns its value and its gradient function."""
    if _EXPORTED.get() is not None:
        return function(*inputs)[0]
    return tf.custom_gradient(function)(*inputs)


def _width(x: tf.Tensor) -> int | tf.Tensor:
    return tf.shape(x)[1] if x.shape[1] is None else x.shape[1]


def _widen(x: tf.Tensor, width: int | tf.Tensor) -> tf.Tensor:
    return tf.pad(x, [[0, 0], [0, width - _width(x)]])


def _in_slices(
    run: Callable[[list[tf.Tensor]], list[tf.Tensor]],
    inputs: list[tf.Tensor],
    count: int,
    limit: int,
) -> list[tf.Tensor]:
    """Call `run`, which treats columns independently, on at most `limit` columns at a time."""
    pixels, width = inputs[0].shape[0], _width(inputs[0])

    def sliced() -> list[tf.Tensor]:
        slices = (width + limit - 1) // limit
        each = (width + slices - 1) // slices
        stacks = [tf.reshape(_widen(x, slices * each), (pixels, slices, each)) for x in inputs]
        outputs = tf.map_fn(
            run,
            [tf.transpose(stack, (1, 0, 2)) for stack in stacks],
            fn_output_signature=[inputs[0].dtype] * count,
            parallel_iterations=1,
        )
        return [tf.reshape(tf.transpose(x, (1, 0, 2)), (pixels, -1))[:, :width] for x in outputs]

    if isinstance(width, int):
        return run(inputs) if width <= limit else sliced()
    return tf.nest.flatten(tf.cond(width <= limit, lambda: run(inputs), sliced))
