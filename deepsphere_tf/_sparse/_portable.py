"""The sparse product for ONNX and LiteRT, which have only dense ops."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import sparse

from deepsphere_tf._sparse._converters import traced_format

_MIN_DENSITY_FOR_MATMUL = 1 / 24
_MAX_DENSE_ENTRIES = 2**22
# LiteRT is fastest with a gather for each slot. ONNX Runtime is not, and its converter is slow on
# so many ops. A gather of several slots takes that many times the memory of its input.
_MAX_UNROLLED_SLOTS, _SLOTS_PER_GATHER, _MAX_GATHERS = 48, 14, 8
_MAX_PADDING = 1.5  # Rows share a table unless that makes it this much larger than their entries.


@dataclasses.dataclass(frozen=True)
class _Table:
    """Some rows, padded to one length. Slot n holds the n-th entry of each."""

    columns: list[tf.Tensor]
    """Each is `(rows,)` for one slot, or `(rows, slots)` for several."""
    weights: list[tf.Tensor]
    """Each is `(rows, 1)`, or `(rows, 1, slots)`. Rows without entries have none."""

    def combined(self, x: tf.Tensor, takes_maximum: bool) -> tf.Tensor:
        terms = [tf.gather(x, columns) for columns in self.columns]
        if not self.weights:  # LiteRT's converter would mistreat a product with zeros.
            return tf.zeros_like(terms[0])
        if terms[0].shape.rank == 2:
            if takes_maximum:
                return functools.reduce(tf.maximum, terms)
            return functools.reduce(operator.add, map(operator.mul, terms, self.weights))
        if takes_maximum:
            return functools.reduce(tf.maximum, (tf.reduce_max(term, axis=1) for term in terms))
        return tf.squeeze(functools.reduce(operator.add, map(tf.matmul, self.weights, terms)), 1)


def portable_product(matrix: sparse.csr_matrix, takes_maximum: bool = False) -> Callable:
    """Return the function x -> matrix @ x, with its constants in the graph that is being traced.

    With `takes_maximum`, it gives each row's largest value of x, whatever the weights.
    """
    size = matrix.shape[0] * matrix.shape[1]
    is_dense = matrix.nnz > _MIN_DENSITY_FOR_MATMUL * size and size <= _MAX_DENSE_ENTRIES
    if is_dense and not takes_maximum:
        # A batch of one product, because LiteRT's converter crashes on the plain one.
        dense = tf.constant(matrix.toarray()[None])
        return lambda x: tf.squeeze(tf.matmul(dense, tf.expand_dims(x, 0)), 0)
    groups = _rows_of_like_length(np.diff(matrix.indptr))
    tables = [_table(matrix[rows]) for rows in groups]
    places = tf.constant(np.argsort(np.concatenate(groups)), tf.int32)

    def product(x: tf.Tensor) -> tf.Tensor:
        parts = [table.combined(x, takes_maximum) for table in tables]
        return tf.gather(tf.concat(parts, 0), places) if parts[1:] else parts[0]

    return product


def _rows_of_like_length(lengths: np.ndarray) -> list[np.ndarray]:
    """Split the rows into a few groups, the longest rows first, so that padding wastes little."""
    remaining, groups = np.argsort(-lengths, kind="stable"), []
    while len(remaining):
        entries = np.cumsum(np.maximum(lengths[remaining], 1))
        padded = entries[0] * np.arange(1, len(remaining) + 1)
        count = np.flatnonzero(padded <= _MAX_PADDING * entries)[-1] + 1
        groups.append(np.sort(remaining[:count]))
        remaining = remaining[count:]
    return groups


def _table(rows: sparse.csr_matrix) -> _Table:
    """Pad each row by repeating its last column, with a weight of zero."""
    if not rows.nnz:
        return _Table([tf.zeros(rows.shape[0], tf.int32)], [])
    lengths = np.diff(rows.indptr)[:, None]
    slots = np.arange(lengths.max())
    entries = np.where(lengths, rows.indptr[:-1, None] + np.minimum(slots, lengths - 1), rows.nnz)
    columns = np.append(rows.indices, 0).astype(np.int32)[entries]
    weights = np.append(rows.data, rows.dtype.type(0))[entries] * (slots < lengths)
    if traced_format() == "litert" and len(slots) <= _MAX_UNROLLED_SLOTS:
        return _Table([*map(tf.constant, columns.T)], [*map(tf.constant, weights.T[..., None])])
    parts = np.array_split(slots, min(_MAX_GATHERS, -(-len(slots) // _SLOTS_PER_GATHER)))
    return _Table(
        [tf.constant(columns[:, part]) for part in parts],
        [tf.constant(weights[:, None, part]) for part in parts],
    )
