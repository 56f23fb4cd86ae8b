"""Writing a series to netCDF-4, a step at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import io
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module, replacing
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._series import Steps


@dataclasses.dataclass(frozen=True)
class Output:
    """A variable to write. `dims` are those between the steps and the grid."""

    dtype: type
    attrs: dict[str, Any]
    dims: tuple[str, ...] = ()


@contextlib.contextmanager
def writing(
    path: Path,
    outputs: Mapping[str, Output],
    grid: Grid,
    steps: Steps,
    extras: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> Iterator[Callable[[int, Mapping[str, np.ndarray]], None]]:
    """Yield `write(step, values by name)`. The file appears when the block ends without error.

    `extras` are further variables to copy: the coordinates of the outputs' `dims`, and bounds.
    """
    xarray, h5netcdf = (optional_module(name, "climate") for name in ("xarray", "h5netcdf"))
    coords = {**steps.coords, **grid.coords}
    frame = xarray.Dataset({**coords, **extras}, attrs=attrs).copy()
    for variable in frame.variables.values():
        variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
        if variable.attrs.get("bounds") not in frame.variables:
            variable.attrs.pop("bounds", None)
    leading = {steps.dim: steps.count} if steps.dim else {}
    sizes = {**frame.sizes, **leading, **dict(zip(grid.dims, grid.shape, strict=True))}
    located = dict(grid.attrs)
    if auxiliary := [name for name in coords if name not in sizes]:
        located["coordinates"] = " ".join(auxiliary)

    with (
        replacing(path) as temporary,
        _Patient(temporary, "w+") as stream,
        h5netcdf.File(stream, "w") as file,
    ):
        frame.dump_to_store(xarray.backends.H5NetCDFStore(file, mode="w"))
        file.dimensions.update({d: n for d, n in sizes.items() if d not in file.dimensions})
        for name, output in outputs.items():
            dims = (*leading, *output.dims, *grid.dims)
            file.create_variable(
                name,
                dims,
                output.dtype,
                fillvalue=np.nan if np.dtype(output.dtype).kind == "f" else None,
                chunks=tuple(sizes[dim] if dim in grid.dims else 1 for dim in dims),
                compression="gzip",
                shuffle=True,
            ).attrs.update({**output.attrs, **located})
        variables = {name: file[name] for name in outputs}

        def write(step: int, values: Mapping[str, np.ndarray]) -> None:
            for name, own in values.items():
                variables[name][step if steps.dim else ...] = own
            stream.report()

        yield write


class _Patient(io.FileIO):
    """Keeps a full disk from HDF5, which would crash on it, and raises the error when asked."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        with self._noting():
            while rest:
                rest = rest[super().write(rest) :]
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        with self._noting():
            super().truncate(size)
        return size or 0

    def report(self) -> None:
        if self._failure:
            raise self._failure

    def __exit__(self, *_: object) -> None:
        self.close()
        self.report()

    @contextlib.contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = OSError(*error.args)  # Its traceback would hold on to HDF5's buffer.
