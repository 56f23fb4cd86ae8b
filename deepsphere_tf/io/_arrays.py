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
    """Read the single array of a `.npy` stream, allocating memory only as data arrives.

    `label` names the file in errors, and `limit` is the largest size in bytes. The array must hold
    numbers, or with `words` also Unicode strings.
    """
    try:
        shape, fortran, dtype = _read_header(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"{label}: it is not a valid NumPy .npy file ({error}).") from error
    allowed_kinds = "fiubU" if words else "fiub"
    if dtype.kind not in allowed_kinds:
        raise ValueError(
            f"{label}: the array holds {dtype}, not plain numbers. Save it as floats or integers."
        )
    size = math.prod(shape) * dtype.itemsize
    if size > limit or not all(0 <= length <= limit for length in shape):
        raise ValueError(
            f"{label}: its header claims the shape {shape}, which is invalid or exceeds the limit "
            f"of {limit / 2**30:g} GiB."
        )
    data = bytearray()
    while len(data) < size and (chunk := stream.read(min(2**24, size - len(data)))):
        data += chunk
    if len(data) < size:
        raise ValueError(f"{label} is truncated: it has {len(data)} of its {size} bytes of data.")
    # Reaching the end also makes a compressed stream compare its checksum.
    if stream.read(1):
        raise ValueError(
            f"{label} is damaged, or holds several arrays: more data follows the array of shape "
            f"{shape}. Save one array per file."
        )
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the array's shape, whether it is in Fortran order, and its dtype."""
    is_version_1 = np.lib.format.read_magic(stream)[0] == 1
    length = int.from_bytes(stream.read(2 if is_version_1 else 4), "little")
    if length > _MAX_HEADER_BYTES:
        raise ValueError(f"it claims a header of {length} bytes")
    header = length.to_bytes(4, "little") + stream.read(length)
    return np.lib.format.read_array_header_2_0(io.BytesIO(header))
