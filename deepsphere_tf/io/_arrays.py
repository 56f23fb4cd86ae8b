"""NumPy files, read without trusting their headers."""

import io
import math
import tokenize
from typing import IO

import numpy as np

MAX_ARRAY_BYTES = 2**34
_MAX_HEADER_BYTES = 2**16


def read_npy(
    stream: IO[bytes], label: str, limit: int = MAX_ARRAY_BYTES, words: bool = False
) -> np.ndarray:
    """The one array of numbers in a `.npy` stream. Memory is taken only as data arrives."""
    try:
        shape, fortran, dtype = _header(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"{label}: expected a NumPy .npy array ({error}).") from error
    if dtype.kind not in "fiub" + "U" * words:
        raise ValueError(f"{label}: expected an array of plain numbers. Received {dtype}.")
    size = math.prod(shape) * dtype.itemsize
    if size > limit or not all(0 <= length <= limit for length in shape):
        raise ValueError(
            f"{label}: expected an array of at most {limit / 2**30:g} GiB. Its header claims the "
            f"shape {shape}."
        )
    data = bytearray()
    while len(data) < size and (chunk := stream.read(min(2**24, size - len(data)))):
        data += chunk
    if len(data) < size:
        raise ValueError(f"{label} is truncated: it has {len(data)} of its {size} bytes of data.")
    # Reaching the end also makes a compressed stream compare its checksum.
    if stream.read(1):
        raise ValueError(
            f"{label} is damaged, or holds several arrays: more follows the one of shape {shape}."
        )
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first_version = np.lib.format.read_magic(stream)[0] == 1
    length = int.from_bytes(stream.read(2 if first_version else 4), "little")
    if length > _MAX_HEADER_BYTES:
        raise ValueError(f"it claims a header of {length} bytes")
    header = length.to_bytes(4, "little") + stream.read(length)
    return np.lib.format.read_array_header_2_0(io.BytesIO(header))
