"""netCDF-4 and plain HDF5 through xarray's h5netcdf engine, with the checks that it lacks."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import io
import math
import struct
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._grids._stored import Box, StoredVariable, box_shape

_MAX_CHUNK_BYTES = 2**30


def open_hdf5(stream: IO[bytes]) -> Any:
    """Open a stream as an `h5netcdf.File`."""
    checked = checked_for_hdf5(stream)
    # Let h5py find any damage at the root: a half-opened h5netcdf file fails again when freed.
    with optional_module("h5py", "climate").File(checked, "r") as file:
        file.attrs.get("_nc3_strict")
    h5netcdf = optional_module("h5netcdf", "climate")
    return h5netcdf.File(checked, "r", phony_dims="sort", decode_vlen_strings=True)


def checked_for_hdf5(stream: IO[bytes]) -> io.RawIOBase:
    """Wrap a stream, so that damage on which HDF5 would hang raises instead."""
    return _HeapCheckingStream(stream)


def hdf5_variables(group: Any, prefix: str = "") -> Iterator[tuple[str, StoredVariable]]:
    """Yield the path and the variable for all that is in an h5netcdf group or below it.

    This asks the engine's store. `xarray.open_groups` would load every axis and every string
    before their sizes are checked, and would refuse a file for one odd variable that is not used.
    """
    store = optional_module("xarray", "climate").backends.H5NetCDFStore(group, mode="r")
    with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
        variables = store.get_variables()
    for name, variable in variables.items():
        stored = StoredVariable.from_xarray(variable)
        data = group.variables[name]._h5ds  # noqa: SLF001  # Only h5py tells how it is stored.
        if data.shape != stored.shape and stored.dtype.kind in "fiu":
            stored = dataclasses.replace(stored, read=functools.partial(_read_padded, data))
        check = functools.partial(check_storage, prefix + name, data, stored.shape, stored.attrs)
        yield prefix + name, dataclasses.replace(stored, check=check)
    for name, subgroup in group.groups.items():
        yield from hdf5_variables(subgroup, f"{prefix}{name}/")


def hdf5_text_attributes(group: Any) -> dict[str, str]:
    """Return a group's attributes that are text. Skip those of a type that h5py cannot read."""
    texts = {}
    for key in group.attrs:
        with contextlib.suppress(OSError, TypeError):
            value = group.attrs[key]
            if isinstance(value, str | bytes):
                texts[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return texts


class _HeapCheckingStream(io.RawIOBase):
    """A stream that checks each global heap as it is read. HDF5 hangs on an entry of length 0."""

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

    def _check_heap(self, position: int, end: int) -> None:
        while position + 16 <= end:
            self.seek(position)
            number, size = struct.unpack("<H6xQ", self._stream.read(16))
            position += 16 + size + -size % 8 if number else size  # Entry 0 is the free space.
            if position > end or not (number or size):
                raise OSError("its heap of names and dimensions is garbled")


def _read_padded(data: Any, box: Box) -> np.ndarray:
    """Read a variable that ends before its unlimited dimension. h5netcdf would load all of it."""
    written = data[box]
    values = np.full(box_shape(box), data.fillvalue, data.dtype.newbyteorder("="))
    values[tuple(map(slice, written.shape))] = written
    return values


def check_storage(name: str, data: Any, shape: tuple[int, ...], attrs: dict[str, Any]) -> None:
    """Raise if an h5py data set lies in other files, cannot be unpacked, or is partly unwritten."""
    if data.is_virtual or data.external:
        raise OSError(f"the values of {name} are in other files, which are not opened")
    if not shape or not all(shape):
        return
    is_complete = data.id.get_storage_size() > 0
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
        chunks = math.prod(-(-n // chunk) for n, chunk in zip(shape, data.chunks, strict=True))
        is_complete = data.id.get_num_chunks() >= chunks and data.shape == shape
    if not is_complete and data.dtype.kind in "fiu":
        # Where nothing was written, HDF5 gives its fill value, which is 0 unless one was set.
        declared = [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
        if data.fillvalue == 0 and not any(np.any(fill == 0) for fill in declared):
            raise EOFError(f"not all of {name}, of the shape {shape}, was written")
