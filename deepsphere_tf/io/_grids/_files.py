"""Opening netCDF, HDF5 or Zarr, without trusting its header."""

from __future__ import annotations

import contextlib
import math
import os
import posixpath
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING

from deepsphere_tf._support import optional_module
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io._grids._axes import find_grid, is_time, role
from deepsphere_tf.io._grids._classic import classic_variables
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._hdf5 import hdf5_variables, open_hdf5
from deepsphere_tf.io._grids._stored import MAX_POINTS, Stored, parsing
from deepsphere_tf.io._grids._zarr import is_zarr, zarr_variables

if TYPE_CHECKING:
    import xarray

_FREE_BYTES = 2**27  # What a file of any size may claim.
_BEST_COMPRESSION = 2000  # zlib reaches 1032.
_CONVERT = "Convert it: xarray.open_dataset(PATH, engine='{}').to_netcdf('converted.nc')"
_OTHER_FORMATS = {
    b"GRIB": f"GRIB. {_CONVERT.format('cfgrib')}",
    b"\x0e\x03\x13\x01": "HDF4. Convert it to netCDF-4",
    b"PK\x03\x04": "a zip archive. Unpack it, and name the files in it",
    b"\x1f\x8b": "gzipped data. Unpack it, or add .gz to its name",
    b"<": "a web page or other markup. Its download may have failed",
    b"netcdf ": "CDL, the text of ncdump. Convert it with ncgen",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
}


class GridFile:
    """The variables of all groups, by their paths, such as `forecast/msl`."""

    def __init__(self, variables: dict[str, Stored], size: int, label: str) -> None:
        self.label, self._size = label, size
        self._variables = {path: stored.as_text() for path, stored in variables.items()}
        self._opened: dict[str, xarray.Variable] = {}

    def find(self, name: str) -> str | None:
        """The path of a variable, in whichever group and letter case."""
        paths = [p for p in self._variables if f"/{p}".lower().endswith(f"/{name}".lower())]
        if len(paths) > 1 and name not in paths:
            raise ValueError(
                f"{self.label}: expected one variable {name}. Received {', '.join(paths)}."
            )
        return name if name in paths else next(iter(paths), None)

    def field(self, name: str) -> xarray.DataArray:
        """A variable with its coordinates, neither decoded nor read yet."""
        if (path := self.find(name)) is None:
            raise ValueError(
                f"{self.label}: expected a variable {name}. Received {', '.join(self._variables)}."
            )
        variable = self._variable(path)
        coords = {short: self._variable(own) for short, own in self._coordinates(path).items()}
        with parsing(self.label):
            field = optional_module("xarray", "climate").DataArray(variable, coords, name=name)
        field.encoding = variable.encoding
        return field

    def gridded(self) -> list[tuple[xarray.DataArray, Grid]]:
        """Each variable of numbers that lies on a grid and is no coordinate, with that grid."""
        attrs = [stored.attrs for stored in self._variables.values()]
        coordinates = " ".join(f"{a.get('bounds', '')} {a.get('coordinates', '')}" for a in attrs)
        found, refusal = [], "It has no variable but coordinates."
        for path, stored in self._variables.items():
            name = posixpath.basename(path)
            aside = role(name, stored) or name in (*coordinates.split(), *stored.dims)
            if stored.dtype.kind in "fiub" and stored.dims and not aside:
                field = self.field(path)
                try:
                    grid = find_grid(field)
                except ValueError as error:
                    refusal = str(error)
                    continue
                if (points := math.prod(grid.shape)) > MAX_POINTS:
                    raise ValueError(f"{self.label}: it claims {points} points, over {MAX_POINTS}.")
                found.append((field, grid))
        if not found:
            raise ValueError(f"{self.label}: expected a variable on a grid. {refusal}")
        return found

    def bounds(self, coords: Mapping[str, xarray.Variable]) -> dict[str, xarray.Variable]:
        """The variables that coordinates name as the bounds of their cells."""
        names = [str(c.attrs["bounds"]) for c in coords.values() if "bounds" in c.attrs]
        return {n: self._variable(path) for n in names if (path := self.find(n))}

    def check_claim(self, what: str, count: int) -> None:
        """Refuse to make more bytes of this file than any compression could have put in it."""
        if count > _FREE_BYTES + _BEST_COMPRESSION * self._size:
            raise ValueError(
                f"{self.label}: its header claims {what}, which takes {count / 2**30:.3g} GiB. "
                f"A file of {self._size} bytes cannot hold that: it is damaged or unfinished."
            )

    def _coordinates(self, path: str) -> dict[str, str]:
        """The paths of what it names, and of the axes, positions and times that its group sees."""
        field, found = self._variables[path], {}
        named = " ".join(str(field.attrs.get(key, "")) for key in ("coordinates", "grid_mapping"))
        names = [posixpath.basename(word.rstrip(":")) for word in named.split()]
        # The closest comes last, and prevails.
        for other in sorted(self._variables, key=lambda p: (_sees(path, p), p.count("/"))):
            stored, name = self._variables[other], posixpath.basename(other)
            implied = stored.dims == (name,) or role(name, stored) or is_time(name, stored)
            wanted = name in names or (implied and _sees(path, other))
            if wanted and other != path and stored.sizes.items() <= field.sizes.items():
                found[name] = other
        return found

    def _variable(self, path: str) -> xarray.Variable:
        if path not in self._opened:
            stored = self._variables[path]
            what = f"the shape {stored.shape} for {path}"
            self.check_claim(what, math.prod(stored.shape) * stored.dtype.itemsize)
            # Axes and positions are read whole, and fields a step at a time.
            is_position = len(stored.shape) == 1 or role(posixpath.basename(path), stored)
            if is_position and math.prod(stored.shape[-2:]) > MAX_POINTS:
                raise ValueError(f"{self.label}: it claims {what}, over {MAX_POINTS} points.")
            with parsing(self.label):
                stored.check()
                self._opened[path] = stored.lazy(self.label)
        return self._opened[path]


@contextlib.contextmanager
def open_file(source: Path | IO[bytes], label: str) -> Iterator[GridFile]:
    """Open netCDF, HDF5 or Zarr, told by its contents. Other formats are named."""
    if isinstance(source, Path) and is_zarr(source):
        with parsing(label):
            size = sum(part.stat().st_size for part in source.rglob("*"))
            variables = dict(zarr_variables(source))
        yield GridFile(variables, size, label)
        return
    with seekable(source) as stream, contextlib.ExitStack() as stack:
        size, _, start = stream.seek(0, os.SEEK_END), stream.seek(0), stream.read(64)
        stream.seek(0)
        for signature, title in _OTHER_FORMATS.items():
            if start.startswith(signature):
                raise ValueError(f"{label}: expected netCDF or HDF5. Received {title}.")
        with parsing(label):
            if start.startswith(b"CDF"):
                variables = classic_variables(stream, size, label)
            else:
                variables = dict(hdf5_variables(stack.enter_context(open_hdf5(stream))))
        yield GridFile(variables, size, label)


@contextlib.contextmanager
def seekable(source: Path | IO[bytes]) -> Iterator[IO[bytes]]:
    """A file's bytes. A compressed one is unpacked to a temporary file, and so checked whole."""
    if not isinstance(source, Path):
        yield source
    elif is_zarr(source):
        raise ValueError(f"{source}: expected a file. Received Zarr. {_CONVERT.format('zarr')}.")
    elif not (member := archives.single(source)).compression:
        with source.open("rb") as stream:
            yield stream
    else:
        with tempfile.TemporaryFile() as unpacked:
            with member.open() as packed:
                shutil.copyfileobj(packed, unpacked)
            yield unpacked


def _sees(path: str, other: str) -> bool:
    """Whether `other` is in the group of `path`, or in one around it."""
    return path.startswith(other[: other.rfind("/") + 1])
