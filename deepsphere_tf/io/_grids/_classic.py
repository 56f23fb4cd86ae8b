"""netCDF's classic, 64-bit offset and CDF-5 formats.

The netCDF library reads a truncated file as zeros. SciPy's reader lacks CDF-5, and holds or maps
the whole file.
"""

from __future__ import annotations

import functools
import math
import warnings
from typing import IO, Any

import numpy as np

from deepsphere_tf.io._grids._stored import Stored

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_BLOCK_BYTES = 2**22


def classic_variables(stream: IO[bytes], size: int, label: str) -> dict[str, Stored]:
    """Every variable, once it is certain that the file holds all its values."""
    header = _Header(stream, size)
    records = header.count()
    dimensions = [(header.text(), header.count()) for _ in header.entries(_DIMENSIONS)]
    header.attributes()
    entries = [header.variable(dimensions) for _ in header.entries(_VARIABLES)]

    # Variables whose first length is 0 are interleaved, a record of each at a time.
    slabs = [_bytes(shape[1:], dtype) for _, _, shape, _, dtype, _ in entries if shape[:1] == (0,)]
    record = slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))
    first = min((start for _, _, shape, *_, start in entries if shape[:1] == (0,)), default=size)
    held = (size - first) // record if record else 0
    if records == 2 ** (8 * header.width) - 1:  # A writer that could not go back to count.
        records = max(0, math.ceil((size - first) / record)) if record else 0
    elif held > records:
        warnings.warn(
            f"{label}: its header counts {records} records, but there is room for {held}. It may "
            "not have been closed. Only those that are counted are read.",
            stacklevel=2,
        )

    variables, header_end = {}, stream.tell()
    for name, dims, shape, attrs, dtype, start in entries:
        strides = [_bytes(shape[n + 1 :], dtype) for n in range(len(shape))]
        if shape[:1] == (0,):
            shape, strides[0] = (records, *shape[1:]), record
        end = start + _span(shape, strides, dtype)
        if all(shape) and not header_end <= start < end <= size:
            raise EOFError(f"{name} needs the bytes {start} to {end}, and the file has {size}")
        read = functools.partial(_read, stream, start, strides, dtype)
        variables[name] = Stored(dims, shape, dtype, attrs, read)
    return variables


class _Header:
    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size = stream, size
        version = self._take(4)[3]
        if version not in (1, 2, 5):
            raise OSError(f"expected version 1, 2 or 5 of classic netCDF, and received {version}")
        self.width, self._offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def count(self, width: int | None = None) -> int:
        return int.from_bytes(self._take(width or self.width))

    def text(self) -> str:
        return self._take(self.count()).decode(errors="replace")

    def entries(self, tag: int) -> range:
        found, count = self.count(4), self.count()
        if found != tag and (found or count):
            raise OSError(f"expected the tag {tag} in its header, and received {found}")
        return range(self._fitting(count, 2 * self.width))

    def attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {}
        for _ in self.entries(_ATTRIBUTES):
            name, dtype = self.text(), self._type()
            data = self._take(self.count() * dtype.itemsize)
            if dtype.kind == "S":
                attributes[name] = data.decode(errors="replace").rstrip("\0")
            else:
                numbers = np.frombuffer(data, dtype.newbyteorder(">")).astype(dtype)
                attributes[name] = numbers[0] if len(numbers) == 1 else numbers
        return attributes

    def variable(self, dimensions: list[tuple[str, int]]) -> tuple:
        name, rank = self.text(), self.count()
        if rank > 32:
            raise OSError(f"{name} claims {rank} dimensions")
        own = [dimensions[self.count()] for _ in range(rank)]
        dims, shape = tuple(dim for dim, _ in own), tuple(length for _, length in own)
        attrs, dtype = self.attributes(), self._type()
        claimed, start = self.count(), self.count(self._offset_width)
        needed = _bytes(shape[1:] if shape[:1] == (0,) else shape, dtype)
        if not needed or (needed < 2**31 and claimed not in (0, needed, _padded(needed))):
            raise OSError(f"{name} has the shape {shape}, but {claimed} bytes")
        return name, dims, shape, attrs, dtype, start

    def _type(self) -> np.dtype:
        if (code := self.count(4)) not in _TYPES:
            raise OSError(f"its header names the unknown type {code}")
        return np.dtype(_TYPES[code])

    def _take(self, count: int) -> bytes:
        return self._stream.read(self._fitting(_padded(count), 1))[:count]

    def _fitting(self, count: int, each: int) -> int:
        if count * each > self._size - self._stream.tell():
            raise EOFError("its header runs past the end of the file")
        return count


def _read(
    stream: IO[bytes], start: int, strides: list[int], dtype: np.dtype, box: tuple[range, ...]
) -> np.ndarray:
    values = np.empty([len(side) for side in box], dtype)
    start += sum(side.start * stride for side, stride in zip(box, strides, strict=True))
    strides = [side.step * stride for side, stride in zip(box, strides, strict=True)]
    pending = [(values, start)]
    while pending:
        part, start = pending.pop()
        if (span := _span(part.shape, strides, dtype)) <= _BLOCK_BYTES:
            stream.seek(start)
            part[...] = np.ndarray(
                part.shape, dtype.newbyteorder(">"), stream.read(span), 0, strides
            )
        else:
            axis = next(n for n, length in enumerate(part.shape) if length > 1)
            low, high = np.array_split(part, 2, axis)
            pending += [(high, start + low.shape[axis] * strides[axis]), (low, start)]
    return values


def _span(shape: tuple[int, ...], strides: list[int], dtype: np.dtype) -> int:
    return dtype.itemsize + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))


def _bytes(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * dtype.itemsize


def _padded(count: int) -> int:
    return count + -count % 4
