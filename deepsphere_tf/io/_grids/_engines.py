"""Opening files with xarray's engines, and taking the variables from any `xarray.Dataset`."""

from __future__ import annotations

import contextlib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._grids._stored import StoredVariable

if TYPE_CHECKING:
    import xarray

# These must not be chosen by guessing: netCDF, HDF5 and Zarr have to pass our checks.
_XARRAYS_OWN_ENGINES = ("netcdf4", "h5netcdf", "scipy", "zarr", "pydap", "store")


def find_engine(path: Path) -> str | None:
    """Return the name of an installed third-party xarray backend that can open a file."""
    try:
        engines = optional_module("xarray", "climate").backends.list_engines()
    except ImportError:
        return None
    for name, backend in engines.items():
        if name not in _XARRAYS_OWN_ENGINES:
            # One backend's failure to guess must not keep a folder from being listed.
            with contextlib.suppress(Exception):
                if backend.guess_can_open(str(path)):
                    return name
    return None


def open_dataset(path: Path, engine: str) -> xarray.Dataset:
    """Open a file lazily, and leave its values as they are stored."""
    if engine == "zarr":
        optional_module("zarr", "climate")
    options = {"consolidated": False} if engine == "zarr" else {}
    with warnings.catch_warnings(action="ignore"):
        dataset = optional_module("xarray", "climate").open_dataset(
            path, engine=engine, decode_cf=False, cache=False, **options
        )
    # Zarr lists its variables in another order each time, and the channels would follow it.
    return dataset[sorted(dataset.variables)] if engine == "zarr" else dataset


def dataset_variables(dataset: xarray.Dataset) -> dict[str, StoredVariable]:
    """Return a data set's variables as a netCDF file would hold them.

    Dates become numbers with CF's units, and each field lists its coordinates in an attribute.
    """
    auxiliary = [name for name in dataset.coords if name not in dataset.dims]
    variables = {}
    for name, variable in dataset.variables.items():
        is_coordinate = name in dataset.coords
        if is_coordinate and _holds_times(variable):
            variable = _encode_times(variable)
        stored = variables[str(name)] = StoredVariable.from_xarray(variable)
        attached = [c for c in auxiliary if set(dataset.variables[c].dims) <= set(variable.dims)]
        if attached and not is_coordinate:
            stored.attrs.setdefault("coordinates", " ".join(map(str, attached)))
    return variables


def _holds_times(variable: xarray.Variable) -> bool:
    """Tell whether a variable holds NumPy's dates or durations, or cftime's dates."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(0,) * variable.ndim].values.item(), "calendar")
    return variable.dtype.kind in "Mm"


def _encode_times(variable: xarray.Variable) -> xarray.Variable:
    variable = variable.to_base_variable().compute()
    variable.encoding = {k: v for k, v in variable.encoding.items() if k in ("units", "calendar")}
    variable.attrs = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}
    with warnings.catch_warnings(action="ignore"):  # It warns when it has to choose finer units.
        return optional_module("xarray", "climate").conventions.encode_cf_variable(variable)
