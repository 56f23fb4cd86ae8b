"""Hand large arrays to TensorFlow without a second copy."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

_ALIGNMENT = 64  # TensorFlow copies an array that starts anywhere else.


def side_by_side(columns: Sequence[np.ndarray], dtype: str) -> tf.Tensor:
    """An eager tensor of these columns, in NumPy's memory, whose huge pages fill much faster."""
    size = len(columns) * len(columns[0]) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    table = room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(-1, len(columns))
    np.stack(columns, axis=1, out=table)
    return tf.raw_ops.Identity(input=table)  # `tf.constant` would copy it twice.
