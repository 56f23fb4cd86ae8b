"""Small netCDF files whose values say which variable and level they are."""

import contextlib

import numpy as np
import xarray

import deepsphere_tf as ds
from deepsphere_tf.io import grids, maps

LAT, LON = np.arange(-75.0, 90, 30), np.arange(0.0, 360, 30)
SPHERE = ds.Healpix(2)


def field(value=1.0, **attrs):
    return xarray.DataArray(np.full((6, 12), float(value)), {"lat": LAT, "lon": LON}, attrs=attrs)


def on_levels(levels, unit, axis="level", **attrs):
    """Return a field whose value is the number of its level."""
    coordinate = xarray.DataArray(levels, dims=axis, attrs={"units": unit} if unit else {})
    values = xarray.DataArray(np.array(levels, float), {axis: coordinate}) * field()
    return values.assign_attrs(attrs).assign_coords({axis: coordinate})


@contextlib.contextmanager
def opened(folder, variables, **attrs):
    xarray.Dataset(variables, attrs=attrs).to_netcdf(folder / "a.nc", engine="h5netcdf")
    with maps.open_maps([folder / "a.nc"]) as file:
        yield file


def layout(*channels, kind="grid"):
    return maps.Layout(kind, SPHERE.get_config(), channels)


def answers(values, points, **options):
    """Return one step of outputs, each with one value everywhere."""
    outputs = dict.fromkeys(values, grids.Output(np.float32, {}))
    step = {name: np.full(points, value, float) for name, value in values.items()}
    return maps.Answers(outputs, [0], iter([step]), **options)
