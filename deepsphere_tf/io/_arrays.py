"""NumPy files, read without trusting their headers."""

import math
from typing import IO

import numpy as np

MAX_ARRAY_BYTES = 2**34


def read_npy(stream: IO[bytes], label: str, limit: int = MAX_ARRAY_BYTES) -> np.ndarray:
    """An array of numbers from a `.npy` stream. Memory is taken only as data arrives."""
    readers = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
    try:
        shape, fortran, dtype = readers[np.lib.format.read_magic(stream)[0]](stream)
    except (ValueError, KeyError) as error:
        raise ValueError(f"{label}: expected a NumPy .npy array ({error}).") from error
    if dtype.kind not in "fiub":
        raise ValueError(f"{label}: expected an array of plain numbers. Received {dtype}.")
    size = math.prod(shape) * dtype.itemsize
    if size > limit:
        raise ValueError(
            f"{label}: expected an array of at most {limit / 2**30:g} GiB. Its header claims the "
            f"shape {shape}."
        )
    data = bytearray()
    while len(data) < size and (chunk := stream.read(min(2**24, size - len(data)))):
        data += chunk
    if len(data) < size:
        raise ValueError(f"{label} is truncated: it has {len(data)} of its {size} bytes of data.")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
