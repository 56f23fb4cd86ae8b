"""Writing a series to netCDF-4, a step at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import io
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module, replacing, say, unique_names
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._series import Steps


@dataclasses.dataclass(frozen=True)
class Output:
    """A variable to write. `dims` are those between the steps and the grid."""

    dtype: type
    attrs: dict[str, Any]
    dims: tuple[str, ...] = ()
    deviation_of: str = ""
    """The output whose standard deviation it is, if it is one."""

    def deviation(self, name: str, long_name: str) -> Output:
        """Return the output for the standard deviation of this one, whose name is `name`."""
        attrs = {"long_name": long_name}
        if "units" in self.attrs:
            attrs["units"] = self.attrs["units"]
        if "standard_name" in self.attrs:
            attrs["standard_name"] = f"{self.attrs['standard_name']} standard_error"
        return dataclasses.replace(self, attrs=attrs, deviation_of=name)


@contextlib.contextmanager
def writing(
    path: Path,
    outputs: Mapping[str, Output],
    grid: Grid,
    steps: Steps,
    extras: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> Iterator[Callable[[int, Mapping[str, np.ndarray]], None]]:
    """Create a netCDF file, and yield a function `write(step, values_by_name)` that fills it.

    The file appears only when the block ends without error.

    `extras` are further variables to copy: the coordinates of the outputs' `dims`, and bounds.
    An output that is named like one of these, a coordinate or another output gets a number.
    """
    xarray, h5netcdf = (optional_module(name, "climate") for name in ("xarray", "h5netcdf"))
    coords = {**steps.coords, **grid.coords}
    step_sizes = {steps.dim: steps.count} if steps.dim else {}
    if steps.members is not None:
        coords[str(steps.members.dims[0])] = steps.members
        step_sizes = {str(steps.members.dims[0]): steps.members.size, **step_sizes}
    header = xarray.Dataset({**coords, **extras}, attrs=attrs).copy()
    for variable in header.variables.values():
        variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
        if variable.attrs.get("bounds") not in header.variables:
            variable.attrs.pop("bounds", None)
    sizes = {**header.sizes, **step_sizes, **dict(zip(grid.dims, grid.shape, strict=True))}
    position_attrs = dict(grid.attrs)
    if auxiliary := [name for name in coords if name not in sizes]:
        position_attrs["coordinates"] = " ".join(auxiliary)
    # Zarr keeps each variable in a folder, and some file systems ignore letter case.
    unique = unique_names(outputs, map(str, [*header.variables, *sizes]), str.casefold)
    stored_as = dict(zip(outputs, unique, strict=True))
    for name in outputs:
        if stored_as[name] != name:
            say(f"The name {name} is taken, so that output is written as {stored_as[name]}.")

    with (
        replacing(path) as temporary,
        _DeferredErrorFile(temporary, "w+") as stream,
        h5netcdf.File(stream, "w") as file,
    ):
        header.dump_to_store(xarray.backends.H5NetCDFStore(file, mode="w"))
        file.dimensions.update({d: n for d, n in sizes.items() if d not in file.dimensions})
        for name, output in outputs.items():
            dims = (*step_sizes, *output.dims, *grid.dims)
            title = {} if stored_as[name] == name else {"long_name": name}
            file.create_variable(
                stored_as[name],
                dims,
                output.dtype,
                fillvalue=np.nan if np.dtype(output.dtype).kind == "f" else None,
                chunks=tuple(sizes[dim] if dim in grid.dims else 1 for dim in dims),
                compression="gzip",
                shuffle=True,
            ).attrs.update({**title, **output.attrs, **position_attrs})
        variables = {name: file[stored_as[name]] for name in outputs}

        def write(step: int, values: Mapping[str, np.ndarray]) -> None:
            place = tuple(map(int, np.unravel_index(step, [*step_sizes.values()] or [1])))
            for name, array in values.items():
                variables[name][place if step_sizes else ...] = array
            stream.report()

        yield write


class _DeferredErrorFile(io.FileIO):
    """A file that defers write errors until `report`, since HDF5 crashes on a full disk.

    Until then it keeps in memory what it could not write, for HDF5 may read that back.
    """

    _failure: OSError | None = None
    _unwritten: tuple[tuple[int, bytes], ...] = ()

    def write(self, data: Any) -> int:
        start, whole = self.tell(), memoryview(data).cast("B")
        with self._deferring_errors():
            rest = whole
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        if self._failure:
            self._unwritten += ((start, bytes(whole)),)
            self.seek(start + len(whole))
        return len(data)

    def readinto(self, buffer: Any) -> int | None:
        if not self._unwritten:
            return super().readinto(buffer)
        start, whole = self.tell(), memoryview(buffer).cast("B")
        whole[:] = bytes(len(whole))
        super().readinto(whole)
        for offset, data in self._unwritten:
            first, last = max(start, offset), min(start + len(whole), offset + len(data))
            if first < last:
                whole[first - start : last - start] = data[first - offset : last - offset]
        self.seek(start + len(whole))
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._deferring_errors():
            super().truncate(size)
        return size or 0

    def report(self) -> None:
        if self._failure:
            raise self._failure

    def __exit__(self, *_: object) -> None:
        self.close()
        self.report()

    @contextlib.contextmanager
    def _deferring_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = OSError(*error.args)  # Its traceback would hold on to HDF5's buffer.
