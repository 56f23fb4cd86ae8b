"""Sparse matrices in a SavedModel: compressed in its assets, and unpacked once at load time.

A GraphDef holds only 2 GB, and variables are not compressed. The sphere's symmetries repeat the
same values and the same differences between indices, so an entry compresses to about a byte.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tensorflow as tf

_FAST_COMPRESSION_BYTES = 2**26  # Larger data get zlib's fastest level.


class CompressedConstant(tf.saved_model.experimental.TrackableResource):
    """A tensor that is saved as a zlib asset and initialised at load time, like a lookup table.

    It is not a `tf.Variable`, because a distribution strategy would mirror that and then fail to
    initialise it. It is never destroyed, since a signature may outlive the loaded object.
    """

    def __init__(
        self,
        data: bytes,
        folder: Path,
        unpack: Callable[[tf.Tensor], tf.Tensor],
        spec: tf.TensorSpec,
    ) -> None:
        super().__init__()
        self._unpack, self._spec = unpack, spec
        self._name = f"{spec.name}_{hashlib.sha256(data).hexdigest()[:16]}"
        path = folder / f"{self._name}.zlib"
        path.write_bytes(zlib.compress(data, 1 if len(data) > _FAST_COMPRESSION_BYTES else 9))
        self._file = self._track_trackable(tf.saved_model.Asset(str(path)), "file")
        self._resource_handle = self._create_resource()

    def read(self) -> tf.Tensor:
        value = tf.raw_ops.ReadVariableOp(resource=self.resource_handle, dtype=self._spec.dtype)
        return tf.reshape(value, self._spec.shape)

    def _create_resource(self) -> tf.Tensor:
        spec = self._spec
        return tf.raw_ops.VarHandleOp(dtype=spec.dtype, shape=spec.shape, shared_name=self._name)

    def _initialize(self) -> tf.Operation:
        data = tf.io.decode_compressed(tf.io.read_file(self._file), "ZLIB")
        return tf.raw_ops.AssignVariableOp(resource=self.resource_handle, value=self._unpack(data))


def compress_indices(rows: np.ndarray, columns: np.ndarray, folder: Path) -> CompressedConstant:
    """Store a matrix's `(entries, 2)` indices as differences between consecutive entries."""

    def unpack(data: tf.Tensor) -> tf.Tensor:
        return tf.transpose(tf.cumsum(tf.reshape(_decode_integers(data), (2, -1)), axis=1))

    spec = tf.TensorSpec((len(rows), 2), tf.int64, "indices")
    return CompressedConstant(_delta_encode(rows) + _delta_encode(columns), folder, unpack, spec)


def compress_values(values: np.ndarray, folder: Path) -> CompressedConstant:
    """Store a matrix's values as delta-encoded indices into a table of the distinct values.

    The table is in order of first appearance, which keeps the differences small.
    """
    distinct, first_index, inverse = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first_index)
    codes = _delta_encode(np.argsort(order)[inverse])
    table = distinct[order].tobytes()
    spans = np.array([[0, len(codes)], [len(codes), len(table)]], np.int64)  # Start and length.
    spec = tf.TensorSpec(values.shape, values.dtype, "values")

    def unpack(data: tf.Tensor) -> tf.Tensor:
        code_bytes, table_bytes = (tf.strings.substr(data, *span) for span in spans)
        distinct_values = tf.io.decode_raw(table_bytes, spec.dtype)
        return tf.gather(distinct_values, tf.cumsum(_decode_integers(code_bytes)))

    return CompressedConstant(codes + table, folder, unpack, spec)


def _delta_encode(numbers: np.ndarray) -> bytes:
    return np.diff(numbers, prepend=0).astype("<i4").tobytes()


def _decode_integers(data: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.io.decode_raw(data, tf.int32), tf.int64)
