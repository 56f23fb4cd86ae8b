"""netCDF-4 and plain HDF5, through h5netcdf."""

from __future__ import annotations

import functools
import io
import math
import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._grids._stored import Stored

_MAX_CHUNK_BYTES = 2**30


def open_hdf5(stream: IO[bytes]) -> Any:
    guarded = _Guarded(stream)
    # Meet damage at the root first: an h5netcdf file that it cuts short fails again when freed.
    with optional_module("h5py", "climate").File(guarded, "r") as file:
        file.attrs.get("_nc3_strict")
    return optional_module("h5netcdf", "climate").File(guarded, "r", phony_dims="sort")


def hdf5_variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Stored]]:
    """Those of an h5netcdf group and of the groups in it, by their paths."""
    for name, variable in group.variables.items():
        data = variable._h5ds  # noqa: SLF001  # h5netcdf tells nothing of how values are stored.
        is_text = optional_module("h5py", "climate").check_string_dtype(data.dtype)
        dtype = (
            np.dtype(object) if is_text and data.dtype == object else data.dtype.newbyteorder("=")
        )
        attrs = {
            key: value.decode(errors="replace") if isinstance(value, bytes) else value
            for key, value in variable.attrs.items()
        }
        shape, read = variable.shape, functools.partial(_read, data, dtype)
        check = functools.partial(_check, prefix + name, data, shape, attrs)
        yield prefix + name, Stored(variable.dimensions, shape, dtype, attrs, read, check)
    for name, inner in group.groups.items():
        yield from hdf5_variables(inner, f"{prefix}{name}/")


class _Guarded(io.RawIOBase):
    """Checks each global heap as HDF5 reads it: an entry of no length would loop it for ever."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start, data = self._stream.tell(), self._stream.read(len(buffer))
        if data.startswith(b"GCOL\1"):
            self._check_heap(start + 16, start + int.from_bytes(data[8:16], "little"))
            self.seek(start + len(data))
        memoryview(buffer).cast("B")[: len(data)] = data
        return len(data)

    def _check_heap(self, at: int, end: int) -> None:
        while at + 16 <= end:
            self.seek(at)
            number, size = struct.unpack("<H6xQ", self._stream.read(16))
            at += 16 + size + -size % 8 if number else size  # Entry 0 is the free space.
            if at > end or not (number or size):
                raise OSError("its heap of names and dimensions is garbled")


def _read(data: Any, dtype: np.dtype, box: tuple[range, ...]) -> np.ndarray:
    key = tuple(slice(side.start, side.stop, side.step) for side in box)
    values = np.asarray((data.asstr() if dtype.kind == "O" else data)[key], dtype)
    # A variable may end before its unlimited dimension does.
    lacking = [(0, len(side) - length) for side, length in zip(box, values.shape, strict=True)]
    return np.pad(values, lacking, constant_values=data.fillvalue) if np.any(lacking) else values


def _check(name: str, data: Any, shape: tuple[int, ...], attrs: dict[str, Any]) -> None:
    if data.is_virtual or data.external:
        raise OSError(f"the values of {name} are in other files, which are not opened")
    if not shape or not all(shape):
        return
    whole = data.id.get_storage_size() > 0
    if data.chunks:
        if math.prod(data.chunks) * data.dtype.itemsize > _MAX_CHUNK_BYTES:
            raise OSError(f"{name} claims chunks of the shape {data.chunks}, which is over 1 GiB")
        settings = data.id.get_create_plist()
        for code, *_, title in map(settings.get_filter, range(settings.get_nfilters())):
            if not optional_module("h5py", "climate").h5z.filter_avail(code):
                raise OSError(
                    f"{name} is compressed with {title.decode(errors='replace')!r}, HDF5's filter "
                    f"{code}: set HDF5_PLUGIN_PATH to a folder that has it, or save it with zlib"
                )
        needed = math.prod(-(-n // chunk) for n, chunk in zip(shape, data.chunks, strict=True))
        whole = data.id.get_num_chunks() >= needed and data.shape == shape
    if not whole and data.dtype.kind in "fiu":
        # Where nothing was written, HDF5 gives its fill value, which is 0 unless one was set.
        declared = [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
        if data.fillvalue == 0 and not any(np.any(own == 0) for own in declared):
            raise EOFError(f"not all of {name}, of the shape {shape}, was written")
