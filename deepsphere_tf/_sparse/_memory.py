"""Hand large arrays to TensorFlow without a second copy."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

_ALIGNMENT = 64  # TensorFlow copies an array unless its address is a multiple of this.


def stack_columns(columns: Sequence[np.ndarray], dtype: str) -> tf.Tensor:
    """Stack 1-D arrays into an eager tensor of shape `(length, len(columns))`.

    NumPy allocates the memory, because its huge pages fill much faster than TensorFlow's.
    """
    size = len(columns) * len(columns[0]) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    table = buffer[start : start + size].view(dtype).reshape(-1, len(columns))
    np.stack(columns, axis=1, out=table)
    return tf.raw_ops.Identity(input=table)  # `tf.constant` would copy it twice.
