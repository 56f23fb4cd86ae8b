"""HEALPix maps in plain arrays: those of HDF5 and `.npz` files, and stacks of many skies."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._arrays import MAX_ARRAY_BYTES, NpyFile
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._sky import SkyMaps, unknown_ordering
from deepsphere_tf.io._skies import is_whole_sky, kept_by_mask
from deepsphere_tf.samplings import Healpix

_ENDINGS = ".h5", ".hdf5", ".npz"
_POSITIONS = r"(?i)(.*/)?(lat|lon|latitudes?|longitudes?)"
_MIN_PIXELS = 48  # Twelve numbers are more likely to be months.
_MAX_CHANNELS = 1024


@dataclasses.dataclass(frozen=True)
class _Array:
    """An array in a file, which is read whole or one row at a time."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[int | None], np.ndarray]
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)


class SkyArrays(SkyMaps):
    """One sky or a stack of them. Of a stack, only one is in memory at a time."""

    def __init__(
        self, path: Path, arrays: list[_Array], ordering: str, mask: str, stacked: bool
    ) -> None:
        sizes = [_pixels_in(array.shape, stacked) for array in arrays]
        ranks = [
            (size and is_stack_of_skies(a.shape), size)
            for a, size in zip(arrays, sizes, strict=True)
        ]
        if not (pixels := max(ranks, default=(False, 0))[1]):
            shapes = ", ".join(str(array.shape) for array in arrays) or "none"
            raise ValueError(f"{path}: expected an array of 12 * nside^2 pixels. It has {shapes}.")
        self._arrays = [array for array, size in zip(arrays, sizes, strict=True) if size == pixels]
        self.unused = tuple(
            a.name for a, size in zip(arrays, sizes, strict=True) if 0 < size != pixels
        )
        self._pixels = pixels
        self._is_stack = stacked or any(len(array.shape) == 3 for array in self._arrays)
        with grids.naming(str(path)):
            self.steps = self._count_steps()
        nest = _is_nested(self._arrays, ordering, path)
        with grids.naming(str(path)):
            sky = Healpix(math.isqrt(pixels // 12), nest)
            columns = [(name, array) for array in self._arrays for name in self._names(array)]
            if len(columns) > _MAX_CHANNELS or len(columns) * pixels * 4 > MAX_ARRAY_BYTES:
                raise ValueError(
                    f"it has {len(columns)} maps of {pixels} pixels, and a sky may have at most "
                    f"{_MAX_CHANNELS} channels and 16 GiB. If they are examples, give the array "
                    "a last axis of length 1."
                )
        self._kept = kept_by_mask(mask, sky) if mask else None
        self._sky_at = functools.lru_cache(maxsize=1)(self._read_sky)
        units = [str(array.attrs.get("units", "")) for _, array in columns]
        super().__init__(self._sky_at(0), sky, [name for name, _ in columns], units)
        if self._is_stack:
            self.members = list(map(str, range(self.steps)))
            self.endings = ".npy", ".npz"

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        return self._sky_at(step)[:, self._columns[channel.name]]

    def _count_steps(self) -> int:
        if not self._is_stack:
            return 1
        rows = {array.shape[0] for array in self._arrays if len(array.shape) > 1}
        if len(rows) > 1 or any(array.shape[0] == 0 for array in self._arrays):
            shapes = ", ".join(f"{array.name} {array.shape}" for array in self._arrays)
            raise ValueError(f"expected the same examples in each array. Received {shapes}.")
        return min(rows, default=1)

    def _shape_of_one(self, array: _Array) -> tuple[int, ...]:
        return array.shape[1:] if self._is_stack and len(array.shape) > 1 else array.shape

    def _names(self, array: _Array) -> list[str]:
        count = math.prod(self._shape_of_one(array)) // self._pixels
        if not array.name or count == 1:
            return [array.name] * count
        return [f"{array.name}_{n}" for n in range(count)]

    def _read_sky(self, step: int) -> np.ndarray:
        columns = []
        for array in self._arrays:
            is_row = self._shape_of_one(array) != array.shape
            values = grids.decoded(np.ma.asarray(array.read(step if is_row else None)))
            values = values.reshape(len(values), -1)
            columns.append(values if len(values) == self._pixels else values.T)
        sky = np.concatenate(columns, axis=1)
        if self._kept is not None:
            sky[~self._kept] = np.nan
        return sky


def holds_skies(path: Path) -> bool:
    """Tell whether an HDF5 or `.npz` file has whole skies, and no coordinates of a grid."""
    if not (path.is_file() and archives.single(path).suffix in _ENDINGS):
        return False
    status = path.stat()
    return _holds_skies(path.absolute(), status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=4096)
def _holds_skies(path: Path, *version: int) -> bool:
    try:
        with _arrays_in(path) as arrays:
            is_placed = any(re.fullmatch(_POSITIONS, array.name) for array in arrays if array.shape)
            is_netcdf = any("DIMENSION_LIST" in array.attrs for array in arrays)
            return not (is_netcdf or is_placed) and any(_pixels_in(a.shape) for a in arrays)
    except (OSError, ValueError, ImportError):
        # Opening it will say what is wrong. No other format does that for a `.npz` file.
        return archives.single(path).suffix == ".npz"


@contextlib.contextmanager
def open_sky_arrays(
    path: Path, ordering: str = "", mask: str = "", stacked: bool = False
) -> Iterator[SkyArrays]:
    """Open the skies of a file. With `stacked`, the rows of a table are examples, not channels."""
    with _arrays_in(path) as arrays:
        yield SkyArrays(path, arrays, ordering, mask, stacked)


def is_sky_length(length: int) -> bool:
    """Tell whether an axis of a plain array is taken for the pixels of a whole sky."""
    return length >= _MIN_PIXELS and is_whole_sky(length)


def is_stack_of_skies(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and _pixels_in(shape) > 0


def _pixels_in(shape: tuple[int, ...], stacked: bool = False) -> int:
    """Return the length of the axis that is a whole sky, or 0.

    The sky's axis must be by far the longer, since a grid may also have 192 or 768 rows.
    """
    if not (0 < len(shape) <= 3 and all(shape)):
        return 0
    *channels, pixels = sorted(shape[1:] if len(shape) == 3 or (stacked and shape[1:]) else shape)
    return pixels if is_sky_length(pixels) and pixels > 3 * math.prod(channels) else 0


def _is_nested(arrays: list[_Array], ordering: str, path: Path) -> bool:
    stated = set()
    for array in arrays:
        attrs = {key.lower(): str(value).lower() for key, value in array.attrs.items()}
        if word := attrs.get("ordering") or attrs.get("nest"):
            stated.add("nest" in word or word in ("true", "1"))
    if len(stated) > 1:
        raise ValueError(f"{path}: some of its arrays are RING, and others are NESTED.")
    if not (stated or ordering):
        raise unknown_ordering(path)
    return stated.pop() if stated else ordering == "nested"


@contextlib.contextmanager
def _arrays_in(path: Path) -> Iterator[list[_Array]]:
    """Yield a file's arrays of numbers. None is read yet."""
    label, suffix = str(path), archives.single(path).suffix
    with grids.seekable(path) as stream, contextlib.ExitStack() as stack:
        if suffix == ".npy":
            file = NpyFile(stream, stream.seek(0, 2), label)
            arrays = [_Array("", file.shape, file.read)]
        else:
            with grids.parsing(label):
                arrays = list((_in_npz if suffix == ".npz" else _in_hdf5)(stream, label, stack))
        yield arrays


def _in_npz(stream: IO[bytes], label: str, stack: contextlib.ExitStack) -> Iterator[_Array]:
    archive = stack.enter_context(zipfile.ZipFile(stream))
    entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
    is_unnamed = [entry.filename for entry in entries] == ["arr_0.npy"]  # NumPy's default name.
    for entry in entries:
        file = NpyFile(stack.enter_context(archive.open(entry)), entry.file_size, label)
        name = "" if is_unnamed else entry.filename.removesuffix(".npy")
        if file.holds_numbers:
            yield _Array(name, file.shape, _naming_damage(file.read, label))


def _in_hdf5(stream: IO[bytes], label: str, stack: contextlib.ExitStack) -> Iterator[_Array]:
    h5py, found = optional_module("h5py", "climate"), list[tuple[str, Any]]()
    file = stack.enter_context(h5py.File(grids.checked_for_hdf5(stream), "r"))
    file.visititems(lambda name, item: found.append((name, item)))
    # Bin 10 comes after bin 9.
    found.sort(key=lambda pair: re.sub(r"\d+", lambda digits: digits[0].zfill(20), pair[0]))
    for name, data in found:
        if isinstance(data, h5py.Dataset) and data.dtype.kind in "fiub" and data.shape:
            attrs = {
                key: owner.attrs[key] if key != "DIMENSION_LIST" else None
                for owner in (file, data.parent, data)
                for key in owner.attrs
                if key.lower() in ("ordering", "nest", "units", "dimension_list")
            }
            attrs = {k: v.decode() if isinstance(v, bytes) else v for k, v in attrs.items()}
            read = functools.partial(_read_hdf5, name, data)
            yield _Array(name, data.shape, _naming_damage(read, label), attrs)


def _read_hdf5(name: str, data: Any, row: int | None) -> np.ndarray:
    if not row:
        grids.check_storage(name, data, data.shape, {})
    return data[()] if row is None else data[row]


def _naming_damage(read: Callable[[int | None], np.ndarray], label: str) -> Callable:
    def guarded(row: int | None) -> np.ndarray:
        with grids.parsing(label):
            return read(row)

    return guarded
