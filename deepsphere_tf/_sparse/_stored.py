"""Sparse matrices in a SavedModel: compressed on disk, and unpacked once as it is loaded."""

from __future__ import annotations

import zlib

import numpy as np
import tensorflow as tf

_CHUNK = 2**24  # The most numbers that are compressed together.


class StoredMatrix(tf.saved_model.experimental.TrackableResource):
    """Every loader initialises a resource, as it does a lookup table, once variables are restored.

    All is in variables, as a graph holds only 2 GB. It compresses well since a sphere's symmetries
    repeat the same values, and the same steps from one index to the next.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        super().__init__()
        distinct, first, which = np.unique(values, return_index=True, return_inverse=True)
        by_appearance = np.argsort(first)
        places = rows, columns, np.argsort(by_appearance)[which]
        self._count = len(values)
        self._distinct = tf.Variable(distinct[by_appearance], False, name="distinct")
        self._steps = tf.Variable(list(map(_compressed, places)), False, name="steps")
        self._indices = tf.Variable(np.zeros((0, 2), "int64"), False, shape=(None, 2))
        self._values = tf.Variable(values[:0], False, shape=(None,))
        for name in "_distinct", "_steps", "_indices", "_values":
            self._track_trackable(getattr(self, name), name)

    def entries(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The indices and the values, for a traced function."""
        return self._indices.value(), self._values.value()

    def _create_resource(self) -> tf.Tensor:
        return tf.raw_ops.VarHandleOp(dtype=tf.int32, shape=[])  # Required, and never read.

    def _initialize(self) -> None:
        steps = tf.io.decode_raw(tf.io.decode_compressed(self._steps, "ZLIB"), tf.int32)
        places = tf.cumsum(tf.reshape(tf.cast(steps, tf.int64), (3, -1))[:, : self._count], axis=1)
        self._indices.assign(tf.transpose(places[:2]))
        self._values.assign(tf.gather(self._distinct, places[2]))


def _compressed(numbers: np.ndarray) -> list[bytes]:
    """The steps between them, in chunks of one length."""
    chunks = 1 + len(numbers) // _CHUNK
    steps = np.pad(np.diff(numbers, prepend=0).astype("<i4"), (0, chunks - len(numbers) % chunks))
    return [zlib.compress(chunk, 6 if chunks == 1 else 1) for chunk in np.split(steps, chunks)]
