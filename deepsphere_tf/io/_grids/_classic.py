"""netCDF's classic, 64-bit offset and CDF-5 formats.

No engine of xarray can replace this. The netCDF library reads a truncated file as zeros, so the
header has to be parsed for the check in any case. SciPy's reader lacks CDF-5, finds no records in
a streamed file, garbles names that are not ASCII, and holds or maps the whole file.
"""

from __future__ import annotations

import functools
import math
import warnings
from typing import IO, Any, NamedTuple

import numpy as np

from deepsphere_tf.io._grids._stored import Box, StoredVariable, box_shape

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_BLOCK_BYTES = 2**22


def classic_contents(
    stream: IO[bytes], size: int, label: str
) -> tuple[dict[str, StoredVariable], dict[str, Any]]:
    """Return the variables and the global attributes. Raise unless the file holds all values."""
    header = _Header(stream, size)
    records = header.integer()
    dimensions = [(header.text(), header.integer()) for _ in header.entries(_DIMENSIONS)]
    global_attrs = header.attributes()
    entries = [header.variable(dimensions) for _ in header.entries(_VARIABLES)]

    # The variables along the unlimited dimension are interleaved, one step of each in a record.
    interleaved = [entry for entry in entries if entry.shape[:1] == (0,)]
    step_bytes = [_byte_count(entry.shape[1:], entry.dtype) for entry in interleaved]
    record_bytes = step_bytes[0] if len(step_bytes) == 1 else sum(map(_padded, step_bytes))
    first_record = min((entry.start for entry in interleaved), default=size)
    room = (size - first_record) / record_bytes if record_bytes else 0
    if records == 2 ** (8 * header.width) - 1:  # Its writer streamed it, and could not count.
        records = max(0, math.ceil(room))
    elif math.floor(room) > records:
        warnings.warn(
            f"{label}: its header counts {records} records, but there is room for "
            f"{math.floor(room)}. It may not have been closed. Only the counted records are read.",
            stacklevel=2,
        )

    variables, header_end = {}, stream.tell()
    for name, dims, shape, attrs, dtype, start in entries:
        strides = [_byte_count(shape[n + 1 :], dtype) for n in range(len(shape))]
        if shape[:1] == (0,):
            shape, strides[0] = (records, *shape[1:]), record_bytes
        end = start + _byte_span(shape, strides, dtype)
        if all(shape) and not header_end <= start < end <= size:
            raise EOFError(f"{name} needs the bytes {start} to {end}, and the file has {size}")
        read = functools.partial(_read_box, stream, start, strides, dtype)
        variables[name] = StoredVariable(dims, shape, dtype, attrs, read)
    return variables, global_attrs


class _Entry(NamedTuple):
    """What the header says of a variable. The unlimited dimension has the length 0."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    dtype: np.dtype
    start: int


class _Header:
    """A reader of the header's items, in the order in which they are stored."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size = stream, size
        version = self._take(4)[3]
        if version not in (1, 2, 5):
            raise OSError(f"expected version 1, 2 or 5 of classic netCDF, and received {version}")
        self.width, self._offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def integer(self, width: int | None = None) -> int:
        return int.from_bytes(self._take(width or self.width))

    def text(self) -> str:
        return self._take(self.integer()).decode(errors="replace")

    def entries(self, tag: int) -> range:
        stored_tag, count = self.integer(4), self.integer()
        if stored_tag != tag and (stored_tag or count):
            raise OSError(f"expected the tag {tag} in its header, and received {stored_tag}")
        return range(self._checked_count(count, 2 * self.width))

    def attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {}
        for _ in self.entries(_ATTRIBUTES):
            name, dtype = self.text(), self._type()
            data = self._take(self.integer() * dtype.itemsize)
            if dtype.kind == "S":
                attributes[name] = data.decode(errors="replace").rstrip("\0")
            else:
                numbers = np.frombuffer(data, dtype.newbyteorder(">")).astype(dtype)
                attributes[name] = numbers[0] if len(numbers) == 1 else numbers
        return attributes

    def variable(self, dimensions: list[tuple[str, int]]) -> _Entry:
        name, rank = self.text(), self.integer()
        if rank > 32:
            raise OSError(f"{name} claims {rank} dimensions")
        axes = [dimensions[self.integer()] for _ in range(rank)]
        dims, shape = tuple(dim for dim, _ in axes), tuple(length for _, length in axes)
        attrs, dtype = self.attributes(), self._type()
        claimed, start = self.integer(), self.integer(self._offset_width)
        needed = _byte_count(shape[1:] if shape[:1] == (0,) else shape, dtype)
        if not needed or (needed < 2**31 and claimed not in (0, needed, _padded(needed))):
            raise OSError(f"{name} has the shape {shape}, but {claimed} bytes")
        return _Entry(name, dims, shape, attrs, dtype, start)

    def _type(self) -> np.dtype:
        if (code := self.integer(4)) not in _TYPES:
            raise OSError(f"its header names the unknown type {code}")
        return np.dtype(_TYPES[code])

    def _take(self, count: int) -> bytes:
        return self._stream.read(self._checked_count(_padded(count), 1))[:count]

    def _checked_count(self, count: int, item_bytes: int) -> int:
        """Return `count`, after checking that the file has room for that many items."""
        if count * item_bytes > self._size - self._stream.tell():
            raise EOFError("its header runs past the end of the file")
        return count


def _read_box(
    stream: IO[bytes], start: int, strides: list[int], dtype: np.dtype, box: Box
) -> np.ndarray:
    """Read a box of values, halving it until each part spans few enough bytes of the file."""
    values = np.empty(box_shape(box), dtype)
    start += sum(side.start * stride for side, stride in zip(box, strides, strict=True))
    strides = [side.step * stride for side, stride in zip(box, strides, strict=True)]
    pending = [(values, start)]
    while pending:
        part, start = pending.pop()
        if (span := _byte_span(part.shape, strides, dtype)) <= _BLOCK_BYTES:
            stream.seek(start)
            part[...] = np.ndarray(
                part.shape, dtype.newbyteorder(">"), stream.read(span), 0, strides
            )
        else:
            axis = next(n for n, length in enumerate(part.shape) if length > 1)
            low, high = np.array_split(part, 2, axis)
            pending += [(high, start + low.shape[axis] * strides[axis]), (low, start)]
    return values


def _byte_span(shape: tuple[int, ...], strides: list[int], dtype: np.dtype) -> int:
    """Return the distance from the first byte of a strided array to the end of its last value."""
    return dtype.itemsize + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))


def _byte_count(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * dtype.itemsize


def _padded(count: int) -> int:
    return count + -count % 4
