"""Sparse matrices in a SavedModel: compressed in its assets, and unpacked once as it is loaded.

A graph holds only 2 GB, and variables are not compressed. The sphere's symmetries repeat the same
values and the same steps from one index to the next, so an entry takes about a byte.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tensorflow as tf

_QUICKLY_ABOVE = 2**26  # Bytes.


class Unpacked(tf.saved_model.experimental.TrackableResource):
    """A constant that every loader fills in, as it does a lookup table.

    It is no `tf.Variable`: a strategy would mirror that, and then could not fill it. Nothing
    destroys it, since a signature may outlive the object that it was loaded with.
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
        path.write_bytes(zlib.compress(data, 1 if len(data) > _QUICKLY_ABOVE else 9))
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


def stored_indices(rows: np.ndarray, columns: np.ndarray, folder: Path) -> Unpacked:
    def unpack(data: tf.Tensor) -> tf.Tensor:
        return tf.transpose(tf.cumsum(tf.reshape(_numbers(data), (2, -1)), axis=1))

    spec = tf.TensorSpec((len(rows), 2), tf.int64, "indices")
    return Unpacked(_steps(rows) + _steps(columns), folder, unpack, spec)


def stored_values(values: np.ndarray, folder: Path) -> Unpacked:
    """Each distinct value once, in the order in which they appear, after their places."""
    distinct, first, which = np.unique(values, return_index=True, return_inverse=True)
    order, spec = np.argsort(first), tf.TensorSpec(values.shape, values.dtype, "values")
    places, table = _steps(np.argsort(order)[which]), distinct[order].tobytes()
    spans = np.array([[0, len(places)], [len(places), len(table)]], np.int64)

    def unpack(data: tf.Tensor) -> tf.Tensor:
        steps, known = (tf.strings.substr(data, *span) for span in spans)
        return tf.gather(tf.io.decode_raw(known, spec.dtype), tf.cumsum(_numbers(steps)))

    return Unpacked(places + table, folder, unpack, spec)


def _steps(numbers: np.ndarray) -> bytes:
    return np.diff(numbers, prepend=0).astype("<i4").tobytes()


def _numbers(data: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.io.decode_raw(data, tf.int32), tf.int64)
