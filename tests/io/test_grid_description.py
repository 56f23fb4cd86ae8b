"""True positions win over nominal axes, and what describes a grid is not data."""

import healpy
import numpy as np
import pytest
import xarray
from grid_samples import LAT, LON, field, layout, opened

import deepsphere_tf as ds
from deepsphere_tf.io import maps

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
SPHERE = ds.Healpix(4)


def truth(lat, lon):
    return healpy.ang2vec(np.ravel(lon), np.ravel(lat), lonlat=True) @ [1, 0, 1]


def chosen_by_default(file):
    return [name for name, channel in file.channels.items() if not channel.auxiliary]


@pytest.mark.parametrize(
    ("axes", "axis_attrs", "tables", "table_attrs"),
    [
        (("row", "column"), (NORTH, EAST), ("lats", "lons"), (NORTH, EAST)),
        (("lat", "lon"), ({}, {}), ("geolat", "geolon"), ({}, {})),
        (("lat", "lon"), (NORTH, EAST), ("lat2d", "lon2d"), ({}, {})),
        (("y", "x"), [{"axis": a, "units": "degrees"} for a in "YX"], ("lat", "lon"), ({}, {})),
    ],
)
def test_true_positions_win_over_nominal_axes(axes, axis_attrs, tables, table_attrs, tmp_path):
    cube, dims = ds.CubedSphere(12), ("face", *axes)
    lat, lon = cube.lat.reshape(6, 12, 12), cube.lon.reshape(6, 12, 12)
    variables = {"air": (dims, truth(lat, lon).reshape(lat.shape))}
    for n, positions in enumerate([lat, lon]):
        variables[axes[n]] = axes[n], np.linspace(-41, 41, 12), axis_attrs[n]
        variables[tables[n]] = dims, positions, table_attrs[n]
    expected = truth(SPHERE.lat, SPHERE.lon)
    air = xarray.Dataset(variables).set_coords(tables).air
    assert np.allclose(ds.io.from_grid(air, SPHERE), expected, atol=0.03)
    with opened(tmp_path, variables) as file:
        assert chosen_by_default(file) == ["air"] and file.steps == 1
        assert np.allclose(file.read(SPHERE, [file.channels["air"]], 0)[:, 0], expected, atol=0.05)


def test_tables_that_repeat_the_axes_leave_the_grid_rectilinear(tmp_path):
    lon, lat = np.meshgrid((LON + 180) % 360 - 180, LAT)
    series = field().expand_dims(time=2)
    variables = {"t": series, "lat2d": field().copy(data=lat), "lon2d": field().copy(data=lon)}
    with opened(tmp_path, variables) as file:
        assert file.grid.rectilinear and chosen_by_default(file) == ["t"]
        (channel,) = file.matched(layout(maps.Channel("lat2d")))
        assert np.array_equal(file.values([channel], 0)[:, 0], lat.ravel())
    origins = {"from_y": series.assign_attrs(NORTH), "from_x": series.assign_attrs(EAST)}
    with opened(tmp_path, {"t": series, **origins}) as file:
        assert file.grid.rectilinear


def test_what_describes_the_grid_is_read_only_by_name(tmp_path):
    time = {"time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]")}
    variables = {
        "cell_size": field(7).expand_dims(time),
        "t": field(cell_measures="area: cell_size").expand_dims(time),
        "area": field().expand_dims(time),
        "orography": field(),
        "mask": field(),
        "a": field(standard_name="cell_area"),
        "lat_vertices": field().expand_dims(corner=4, axis=2),
        "time_bnds": (("time", "nv"), np.zeros((2, 2))),
        **{name: field() for name in ("areacella", "weights", "ANGLE", "tmask", "e1t")},
    }
    with opened(tmp_path, variables) as file:
        assert chosen_by_default(file) == ["t", "area", "orography", "mask"] and file.steps == 2
        assert file.values(file.matched(layout(maps.Channel("cell_size"))), 1).mean() == 7
    with opened(tmp_path, {"area": field()}) as file:
        assert chosen_by_default(file) == ["area"]


def test_the_numbers_and_positions_of_pixels_are_no_data(tmp_path):
    names = ["PHI", "IPIX", "RA", "DEC"]
    healpy.write_map(tmp_path / "a.fits", np.ones((4, 48)), column_names=names, dtype=np.float32)
    with maps.open_maps([tmp_path / "a.fits"]) as file:
        assert chosen_by_default(file) == ["PHI"] and list(file.channels) == names
