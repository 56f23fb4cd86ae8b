"""Opening files of gridded fields, without trusting their headers."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import os
import posixpath
import shutil
import tempfile
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from deepsphere_tf._support import optional_module
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io._grids._axes import find_grid, is_time, position_role, role
from deepsphere_tf.io._grids._classic import classic_contents
from deepsphere_tf.io._grids._conventions import as_cf, with_zeros_as_values
from deepsphere_tf.io._grids._engines import dataset_variables, open_dataset
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._hdf5 import hdf5_text_attributes, hdf5_variables, open_hdf5
from deepsphere_tf.io._grids._healpix import is_healpix_coordinate
from deepsphere_tf.io._grids._levels import is_scalar_level, is_vertical
from deepsphere_tf.io._grids._stored import MAX_POINTS, StoredVariable, parsing
from deepsphere_tf.io._grids._zarr import is_zarr

if TYPE_CHECKING:
    import xarray

_ALWAYS_ALLOWED_BYTES = 2**27  # A file of any size may claim this much.
_MAX_COMPRESSION_RATIO = 2000  # zlib reaches 1032.
_OTHER_FORMATS = {
    b"GRIB": "GRIB. Only the general jobs read that",
    b"\x0e\x03\x13\x01": "HDF4. Convert it to netCDF-4",
    b"PK\x03\x04": "a zip archive. Unpack it, and name the files in it",
    b"\x1f\x8b": "gzipped data. Unpack it, or add .gz to its name",
    b"<": "a web page or other markup. Its download may have failed",
    b"netcdf ": "CDL, the text of ncdump. Convert it with ncgen",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
}

Size = int | Callable[[int], int] | None


class GridFile:
    """An open file's variables in all its groups, by their paths, such as `forecast/msl`.

    `size` is the file's size in bytes, or None if its variables need not be checked against that.
    For a store it is a function, which stops counting once it has reached its argument.
    """

    def __init__(
        self,
        variables: dict[str, StoredVariable],
        attrs: Mapping[str, Any],
        size: Size,
        label: str,
    ) -> None:
        self.label, self.attrs, self._size = label, attrs, size
        self.is_assembled = False
        """Whether its fields come from several sets, whose times may differ."""
        self.without_grid: dict[str, str] = {}
        """The variables that `gridded` has left out, each with the reason."""
        with parsing(label):
            variables = as_cf(variables, attrs)
        self._variables = {path: v.with_characters_joined() for path, v in variables.items()}
        self._fields: list[tuple[xarray.DataArray, Grid]] | None = None
        self._opened: dict[str, xarray.Variable] = {}
        listed = " ".join(str(v.attrs.get("coordinates", "")) for v in variables.values()).split()
        # A level that some variables list as their coordinate is theirs alone.
        self._shared_levels = [
            path
            for path, stored in variables.items()
            if is_scalar_level(name := posixpath.basename(path), stored)
            and name not in map(posixpath.basename, listed)
        ]

    @classmethod
    def from_dataset(cls, dataset: xarray.Dataset, label: str, size: Size = None) -> GridFile:
        """Wrap a data set, whether xarray has decoded it or not. Its fields are not read yet."""
        with parsing(label):
            return cls(dataset_variables(dataset), dataset.attrs, size, label)

    def find(self, name: str) -> str | None:
        """Return the path of a variable in any group and letter case, or None if it is absent."""
        paths = [p for p in self._variables if f"/{p}".lower().endswith(f"/{name}".lower())]
        if len(paths) > 1 and name not in paths:
            raise ValueError(
                f"{self.label}: several variables are named {name}: {', '.join(paths)}. Keep one."
            )
        return name if name in paths else next(iter(paths), None)

    def field(self, name: str) -> xarray.DataArray:
        """Return a variable with its coordinates, neither read nor decoded yet."""
        if (path := self.find(name)) is None:
            raise ValueError(
                f"{self.label}: it has no variable {name}, only {', '.join(self._variables)}."
            )
        variable = self._variable(path)
        coords = {key: self._variable(p) for key, p in self._coordinate_paths(path).items()}
        with parsing(self.label):
            field = optional_module("xarray", "climate").DataArray(variable, coords, name=name)
        field.encoding = variable.encoding
        return field

    def gridded(self) -> list[tuple[xarray.DataArray, Grid]]:
        """Return each numeric variable that lies on a grid and is no coordinate, with its grid."""
        if not self.has_grid():
            reason = "It has no variable but coordinates."
            if self.without_grid:  # The variable with the most dimensions is the likeliest field.
                ranks = {path: len(self._variables[path].dims) for path in self.without_grid}
                reason = self.without_grid[max(reversed(ranks), key=ranks.__getitem__)]
            raise ValueError(f"{self.label}: expected a variable on a grid. {reason}")
        return list(self._fields or ())

    def has_grid(self) -> bool:
        """Tell whether `gridded` finds any variable."""
        if self._fields is None:
            self._fields = list(self._find_fields())
        return bool(self._fields)

    def with_fields(self, fields: list[tuple[xarray.DataArray, Grid]]) -> GridFile:
        """Return a file like this one, whose `gridded` gives fields of several sets or files."""
        other = copy.copy(self)
        vars(other).update(_fields=fields, is_assembled=True)
        return other

    def with_variables(self, further: Mapping[str, StoredVariable]) -> GridFile:
        return GridFile({**self._variables, **further}, self.attrs, self._size, self.label)

    def shapes(self) -> list[dict[str, int]]:
        """Return the sizes of each variable's dimensions."""
        return [stored.sizes for stored in self._variables.values()]

    def positions(self) -> list[tuple[StoredVariable, StoredVariable]]:
        """Read each pair of variables with the latitudes and the longitudes of single points."""
        found: dict[tuple, StoredVariable] = {}
        for path, stored in self._variables.items():
            if kind := position_role(posixpath.basename(path), stored):
                attrs = stored.attrs | {"standard_name": kind}
                values = self._variable(path).values
                found.setdefault((kind, stored.dims), StoredVariable.of(stored.dims, values, attrs))
        return [
            (lat, found["longitude", dims])
            for (kind, dims), lat in found.items()
            if kind == "latitude" and ("longitude", dims) in found
        ]

    def _find_fields(self) -> Iterator[tuple[xarray.DataArray, Grid]]:
        attrs = [stored.attrs for stored in self._variables.values()]
        coordinates = " ".join(f"{a.get('bounds', '')} {a.get('coordinates', '')}" for a in attrs)
        for path, stored in self._variables.items():
            name = posixpath.basename(path)
            is_coordinate = role(name, stored) or name in (*coordinates.split(), *stored.dims)
            is_coordinate = is_coordinate or is_healpix_coordinate(stored)
            if stored.dtype.kind in "fiub" and stored.dims and not is_coordinate:
                field = self.field(path)
                try:
                    grid = find_grid(field)
                except ValueError as error:
                    self.without_grid[path] = str(error)
                    continue
                if (points := math.prod(grid.shape)) > MAX_POINTS:
                    raise ValueError(f"{self.label}: it claims {points} points, over {MAX_POINTS}.")
                yield field, grid

    def along(self, dim: str | None) -> list[xarray.DataArray]:
        """Return each numeric variable that has this one dimension, and is no coordinate."""
        fields = [
            self.field(path)
            for path, stored in self._variables.items()
            if stored.dims == (dim,) and stored.dtype.kind in "fiub"
        ]
        return [f for f in fields if f.name != dim and not is_time(str(f.name), f)]

    def bounds(self, coords: Mapping[str, xarray.Variable]) -> dict[str, xarray.Variable]:
        """Return the variables that these coordinates name as the bounds of their cells."""
        names = [str(c.attrs["bounds"]) for c in coords.values() if "bounds" in c.attrs]
        return {n: self._variable(path) for n in names if (path := self.find(n))}

    def check_claim(self, what: str, count: int) -> None:
        """Raise if `count` bytes, which `what` needs, are more than this file could unpack to."""
        needed = -((_ALWAYS_ALLOWED_BYTES - count) // _MAX_COMPRESSION_RATIO)
        if self._size is None or needed <= 0:
            return
        if (size := self._size(needed) if callable(self._size) else self._size) < needed:
            raise ValueError(
                f"{self.label}: its header claims {what}, which takes {count / 2**30:.3g} GiB. "
                f"A file of {size} bytes cannot hold that: it is damaged or unfinished."
            )

    def _coordinate_paths(self, path: str) -> dict[str, str]:
        """Return the path of each of a field's coordinates, by name.

        These are the variables that it names, and the axes, positions and times in its scope.
        A field with no level among them gets any that the file states in a scalar variable.
        """
        field, paths = self._variables[path], {}
        named = " ".join(str(field.attrs.get(key, "")) for key in ("coordinates", "grid_mapping"))
        names = [posixpath.basename(word.rstrip(":")) for word in named.split()]
        # Of several with one name, that in the closest group comes last, and so wins.
        for other in sorted(self._variables, key=lambda p: (_is_in_scope(path, p), p.count("/"))):
            stored, name = self._variables[other], posixpath.basename(other)
            implied = stored.dims == (name,) or position_role(name, stored) or is_time(name, stored)
            has_own_mapping = "grid_mapping" in field.attrs and "grid_mapping_name" in stored.attrs
            implied = implied or (is_healpix_coordinate(stored) and not has_own_mapping)
            wanted = name in names or (implied and _is_in_scope(path, other))
            if wanted and other != path and stored.sizes.items() <= field.sizes.items():
                paths[name] = other
        own = (types.SimpleNamespace(name=n, attrs=self._variables[paths[n]].attrs) for n in paths)
        if self._shared_levels and not any(map(is_vertical, own)):
            for other in self._shared_levels:
                fits = self._variables[other].sizes.items() <= field.sizes.items()
                if fits and other != path and _is_in_scope(path, other):
                    paths[posixpath.basename(other)] = other
        return paths

    def _variable(self, path: str) -> xarray.Variable:
        if path not in self._opened:
            stored = self._variables[path]
            what = f"the shape {stored.shape} for {path}"
            self.check_claim(what, math.prod(stored.shape) * stored.dtype.itemsize)
            # Axes and positions are read whole, and fields a step at a time.
            is_position = len(stored.shape) == 1 or position_role(posixpath.basename(path), stored)
            if is_position and math.prod(stored.shape[-2:]) > MAX_POINTS:
                raise ValueError(f"{self.label}: it claims {what}, over {MAX_POINTS} points.")
            with parsing(self.label):
                stored.check()
                self._opened[path] = stored.to_xarray(self.label)
        return self._opened[path]


@contextlib.contextmanager
def open_file(source: Path | IO[bytes], label: str) -> Iterator[GridFile]:
    """Open netCDF, HDF5 or Zarr, recognised by its contents. For other formats, say what to do."""
    if isinstance(source, Path) and is_zarr(source):
        with open_with_engine(source, "zarr", label) as file:
            yield file
        return
    with seekable(source) as stream, contextlib.ExitStack() as stack:
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        start = stream.read(64)
        stream.seek(0)
        for signature, title in _OTHER_FORMATS.items():
            if start.startswith(signature):
                raise ValueError(f"{label}: expected netCDF or HDF5. Received {title}.")
        with parsing(label):
            if start.startswith(b"CDF"):
                variables, attrs = classic_contents(stream, size, label)
            else:
                root = stack.enter_context(open_hdf5(stream))
                variables, attrs = dict(hdf5_variables(root)), hdf5_text_attributes(root)
        yield GridFile(variables, attrs, size, label)


@contextlib.contextmanager
def open_with_engine(path: Path, engine: str, label: str) -> Iterator[GridFile]:
    """Open a file or a store with one of xarray's engines."""
    with parsing(label):
        dataset = open_dataset(path, engine)
    with dataset:
        with parsing(label):
            variables = dataset_variables(dataset)
        if engine == "zarr" and (path / ".zgroup").exists():
            variables = with_zeros_as_values(variables, label)
        yield GridFile(variables, dataset.attrs, size_of(path), label)


def size_of(path: Path) -> Size:
    """Return a file's size, or for a store a function that counts its bytes up to a limit."""

    def up_to(limit: int) -> int:
        total = 0
        for folder, _, names in os.walk(path):
            for name in names:
                if (total := total + Path(folder, name).stat().st_size) >= limit:
                    return total
        return total

    return functools.cache(up_to) if path.is_dir() else path.stat().st_size


@contextlib.contextmanager
def unpacked_path(path: Path) -> Iterator[Path]:
    """Yield the path itself, or for a compressed file that of an unpacked temporary copy."""
    if path.is_dir() or not (member := archives.single(path)).compression:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, member.path.name)
        with member.open() as packed, copy.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        yield copy


@contextlib.contextmanager
def seekable(source: Path | IO[bytes]) -> Iterator[IO[bytes]]:
    """Open a file's bytes. A compressed file is unpacked to a temporary one, which checks it."""
    if not isinstance(source, Path):
        yield source
    elif is_zarr(source):
        raise ValueError(
            f"{source}: expected a file. Received Zarr. Convert it: "
            "xarray.open_dataset(PATH, engine='zarr').to_netcdf('converted.nc')."
        )
    elif not (member := archives.single(source)).compression:
        with source.open("rb") as stream:
            yield stream
    else:
        with tempfile.TemporaryFile() as unpacked:
            with member.open() as packed:
                shutil.copyfileobj(packed, unpacked)
            yield unpacked


def _is_in_scope(path: str, other: str) -> bool:
    """Tell whether the variable `other` is in the group of `path`, or in one that encloses it."""
    return path.startswith(other[: other.rfind("/") + 1])
