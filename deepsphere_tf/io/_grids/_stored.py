"""Variables that are read from their file on demand, and errors that name that file."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from deepsphere_tf._support import optional_module

if TYPE_CHECKING:
    import xarray

MAX_POINTS = 2**26  # The largest grid that a file may hold. CAM5's has under 2**20 points.

Box = tuple[slice, ...]
"""A part of an array: for each axis, a slice with a start, a stop and a positive step."""

# xarray moves these from the attributes to the encoding when it decodes a variable.
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_REFERENCES = ("coordinates", "grid_mapping", "bounds", "cell_measures")


@dataclasses.dataclass(frozen=True)
class StoredVariable:
    """A variable whose values are still in its file."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    read: Callable[[Box], np.ndarray]
    """Reads the values in a box that is not empty."""
    check: Callable[[], None] = lambda: None
    """Raises if the values cannot be trusted. It runs only for variables that are used."""
    encoding: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """How the values were packed, if xarray has already unpacked them."""

    @classmethod
    def from_xarray(cls, variable: xarray.Variable) -> StoredVariable:
        """Wrap a variable of any engine, decoded or not, without reading it."""
        encoding = {key: value for key, value in variable.encoding.items() if value is not None}
        attrs = {key: encoding[key] for key in _REFERENCES if key in encoding}
        for key, value in variable.attrs.items():
            attrs[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
        is_unpacked = any(key in encoding for key in _PACKING)
        packing = {k: v for k, v in encoding.items() if is_unpacked and k in (*_PACKING, "dtype")}
        dtype = variable.dtype.newbyteorder("=") if variable.dtype.kind in "fiu" else variable.dtype

        def read(box: Box) -> np.ndarray:
            return np.asarray(variable[box].values, dtype)

        dims = tuple(map(str, variable.dims))
        return cls(dims, variable.shape, dtype, attrs, read, encoding=packing)

    @classmethod
    def of(cls, dims: tuple[str, ...], values: Any, attrs: Mapping[str, Any]) -> StoredVariable:
        """Wrap values that are in memory."""
        values = np.asarray(values)
        return cls(dims, values.shape, values.dtype, dict(attrs), values.__getitem__)

    def whole(self) -> np.ndarray:
        """Read all the values, as they are stored."""
        return self.read(tuple(slice(0, length, 1) for length in self.shape))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def with_characters_joined(self) -> StoredVariable:
        """Turn each row of a character array into a string. WRF stores its times that way."""
        if self.dtype != "S1" or len(self.shape) != 2 or not 0 < self.shape[1] < 256:
            return self

        def read(box: Box) -> np.ndarray:
            rows = self.read((*box, slice(0, self.shape[1], 1)))
            return np.array([row.tobytes().decode().strip(" \0") for row in rows], object)

        return StoredVariable(self.dims[:1], self.shape[:1], np.dtype(object), {}, read, self.check)

    def to_xarray(self, label: str) -> xarray.Variable:
        """Return a variable that reads only what is indexed, and names `label` if that fails."""
        xarray = optional_module("xarray", "climate")
        data = xarray.core.indexing.LazilyIndexedArray(_backend_array_class()(self, label))
        encoding = {"dtype": self.dtype, "source": label, **self.encoding}
        return xarray.Variable(self.dims, data, self.attrs, encoding)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(len(range(side.start, side.stop, side.step)) for side in box)


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError` that the block raises."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(label):
            raise
        raise ValueError(f"{label}: {error}") from error


@contextlib.contextmanager
def parsing(label: str) -> Iterator[None]:
    """Turn any error of a parser into an `OSError` that calls the named file damaged."""
    try:
        yield
    except ImportError:
        raise
    except Exception as error:
        raise OSError(f"{label} is truncated, damaged or of another format ({error}).") from error


@functools.cache
def _backend_array_class() -> type:
    """Define the class at first use, since its base needs xarray, which is optional."""
    xarray = optional_module("xarray", "climate")
    indexing = xarray.core.indexing

    class Array(xarray.backends.BackendArray):  # type: ignore[name-defined]
        def __init__(self, stored: StoredVariable, label: str) -> None:
            self.shape, self.dtype = stored.shape, stored.dtype
            self._read, self._label = stored.read, label

        def __deepcopy__(self, memo: dict) -> Array:
            return self

        def __getitem__(self, key: Any) -> np.ndarray:
            support = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, support, self._read_basic)

        def _read_basic(self, key: tuple[int | slice, ...]) -> np.ndarray:
            box, shape = [], []
            for length, part in zip(self.shape, key, strict=True):
                indices = range(length)[part]
                if isinstance(indices, range):
                    box.append(slice(indices.start, indices.stop, indices.step))
                    shape.append(len(indices))
                else:
                    box.append(slice(indices, indices + 1, 1))
            if 0 in shape:
                return np.empty(shape, self.dtype)
            with parsing(self._label):
                return self._read(tuple(box)).reshape(shape)

    return Array
