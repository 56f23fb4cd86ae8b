"""A variable that is still in its file, and errors that name that file."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from deepsphere_tf._support import optional_module

if TYPE_CHECKING:
    import xarray

MAX_POINTS = 2**26  # Of a grid in a file. CAM5's has under 2**20.


@dataclasses.dataclass(frozen=True)
class Stored:
    """What a format says of a variable."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    read: Callable[[tuple[range, ...]], np.ndarray]
    """The values in a box that is not empty."""
    check: Callable[[], None] = lambda: None
    """Raises if the values cannot be trusted."""

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def as_text(self) -> Stored:
        """Rows of characters as one string each, which is how some models state their times."""
        if self.dtype != "S1" or len(self.shape) != 2 or not 0 < self.shape[1] < 256:
            return self

        def read(box: tuple[range, ...]) -> np.ndarray:
            rows = self.read((*box, range(self.shape[1])))
            return np.array([row.tobytes().decode().strip(" \0") for row in rows], object)

        return Stored(self.dims[:1], self.shape[:1], np.dtype(object), {}, read, self.check)

    def lazy(self, label: str) -> xarray.Variable:
        """Not decoded. Only what is indexed is read."""
        xarray = optional_module("xarray", "climate")
        data = xarray.core.indexing.LazilyIndexedArray(_backend_array()(self, label))
        return xarray.Variable(self.dims, data, self.attrs, {"dtype": self.dtype})


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """Put the file's name before our own refusals."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(label):
            raise
        raise ValueError(f"{label}: {error}") from error


@contextlib.contextmanager
def parsing(label: str) -> Iterator[None]:
    """Around a parser, which meets damage with errors of every type."""
    try:
        yield
    except ImportError:
        raise
    except Exception as error:
        raise OSError(f"{label} is truncated, damaged or of another format ({error}).") from error


@functools.cache
def _backend_array() -> type:
    xarray = optional_module("xarray", "climate")
    indexing = xarray.core.indexing

    class Array(xarray.backends.BackendArray):  # type: ignore[name-defined]
        def __init__(self, stored: Stored, label: str) -> None:
            self.shape, self.dtype = stored.shape, stored.dtype
            self._read, self._label = stored.read, label

        def __deepcopy__(self, memo: dict) -> Array:
            return self

        def __getitem__(self, key: Any) -> np.ndarray:
            support = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, support, self._basic)

        def _basic(self, key: tuple) -> np.ndarray:
            sides = [range(length)[part] for length, part in zip(self.shape, key, strict=True)]
            shape = [len(side) for side in sides if isinstance(side, range)]
            box = tuple(s if isinstance(s, range) else range(s, s + 1) for s in sides)
            with parsing(self._label):
                return self._read(box).reshape(shape) if all(box) else np.empty(shape, self.dtype)

    return Array
