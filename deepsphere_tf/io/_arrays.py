"""NumPy files, read without trusting their headers."""

import functools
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
    shape, fortran, dtype = _checked_header(stream, label)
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


class NpyFile:
    """The array in a seekable `.npy` stream of `size` bytes, which can be read row by row."""

    def __init__(self, stream: IO[bytes], size: int, label: str) -> None:
        stream.seek(0)
        self.shape, self._is_fortran, self._dtype = _checked_header(stream, label)
        self._stream, self._start, self._label = stream, stream.tell(), label
        self.holds_numbers = self._dtype.kind in "fiub"
        needed = self._start + math.prod(self.shape) * self._dtype.itemsize
        if self.holds_numbers and size < needed:
            raise ValueError(f"{label} is truncated: it has {size} of its {needed} bytes.")

    def read(self, row: int | None = None) -> np.ndarray:
        """Read the whole array, or one entry along its first axis."""
        if row is None or not self.holds_numbers or self._is_fortran:
            return self._whole if row is None else self._whole[row]
        length = math.prod(self.shape[1:]) * self._dtype.itemsize
        self._stream.seek(self._start + row * length)
        return np.frombuffer(self._stream.read(length), self._dtype).reshape(self.shape[1:])

    @functools.cached_property
    def _whole(self) -> np.ndarray:
        self._stream.seek(0)
        return read_npy(self._stream, self._label)


def npy_shape(stream: IO[bytes], label: str) -> tuple[int, ...]:
    """Return the shape that the header of a `.npy` stream states."""
    return _checked_header(stream, label)[0]


def _checked_header(stream: IO[bytes], label: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        return _read_header(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"{label}: it is not a valid NumPy .npy file ({error}).") from error


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the array's shape, whether it is in Fortran order, and its dtype."""
    is_version_1 = np.lib.format.read_magic(stream)[0] == 1
    length = int.from_bytes(stream.read(2 if is_version_1 else 4), "little")
    if length > _MAX_HEADER_BYTES:
        raise ValueError(f"it claims a header of {length} bytes")
    header = length.to_bytes(4, "little") + stream.read(length)
    return np.lib.format.read_array_header_2_0(io.BytesIO(header))
