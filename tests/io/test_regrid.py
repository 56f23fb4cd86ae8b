import healpy
import numpy as np
import pytest
import xarray
from helpers import SAMPLINGS

import deepsphere_tf as ds

SPHERE = ds.Icosahedral(3)


def exact(lat, lon):
    return np.cos(np.radians(lat)) * np.sin(np.radians(lon) + 1) + np.sin(np.radians(lat))


def field(lat, lon, names=("lat", "lon")):
    return xarray.DataArray(
        exact(lat[:, None], lon), dict(zip(names, (lat, lon), strict=True)), names
    )


@pytest.mark.parametrize(
    "lat", [np.linspace(-90, 90, 91), np.linspace(89, -89, 90)], ids=["with poles", "descending"]
)
@pytest.mark.parametrize(
    "lon",
    [np.arange(0, 360, 2), np.arange(-179, 180, 2), np.arange(-180, 181, 2)],
    ids=["0", "-179", "both ends"],
)
@pytest.mark.parametrize("names", [("lat", "lon"), ("latitude", "Longitude")])
def test_every_convention_gives_the_same_values(lat, lon, names):
    stacked = field(lat, lon, names).expand_dims(time=2).transpose(names[1], "time", names[0])
    assert np.allclose(
        ds.io.from_grid(stacked, SPHERE, average=False),
        [exact(SPHERE.lat, SPHERE.lon)] * 2,
        atol=1e-3,
    )


@pytest.mark.parametrize("fill", [-999.0, 9.96921e36, np.nan])
def test_fill_values_are_missing_and_never_mixed_in(fill):
    ones = xarray.ones_like(field(np.linspace(-90, 90, 46), np.arange(0, 360, 4)))
    ocean = ones.where(ones.lat < 20, fill).assign_attrs(_FillValue=-999.0)
    values = ds.io.from_grid(ocean, SPHERE)
    assert np.allclose(values[SPHERE.lat < 19.9], 1) and np.isnan(values[SPHERE.lat > 20.1]).all()


@pytest.mark.parametrize("west", [-30, 150])
@pytest.mark.parametrize(("average", "error"), [(False, 1e-3), (True, 0.06)])
def test_a_regional_grid_is_not_extended(west, average, error):
    values = ds.io.from_grid(
        field(np.arange(0, 41.0), (np.arange(61.0) + west + 180) % 360 - 180),
        SPHERE,
        average=average,
    )
    inside = (abs(SPHERE.lat - 20) < 20.0001) & ((SPHERE.lon - west + 1e-4) % 360 < 60.0002)
    assert np.array_equal(np.isfinite(values), inside)
    assert np.allclose(values[inside], exact(SPHERE.lat, SPHERE.lon)[inside], atol=error)


def test_labels_are_never_averaged():
    lat, lon = np.linspace(-89, 89, 90), np.arange(0, 360, 2)
    labels = (field(lat, lon) > 0).astype(int) * 2
    decoded = labels.astype(float)
    decoded.encoding["dtype"] = np.dtype("int64")
    sampled = ds.io.from_grid(labels, SPHERE)
    assert set(sampled) == set(ds.io.from_grid(decoded, SPHERE)) == {0, 2}
    back = ds.io.to_grid(sampled, SPHERE, lat, lon)
    assert set(back.values.flat) == {0, 2} and (back == labels).mean() > 0.95


@pytest.mark.parametrize("name", SAMPLINGS)
def test_back_to_a_grid_from_any_sampling(name):
    sampling, lat, lon = SAMPLINGS[name], np.linspace(90, -90, 19), np.arange(-180, 180, 10)
    grid = ds.io.to_grid([exact(sampling.lat, sampling.lon)], sampling, lat, lon)
    assert grid.dims[1:] == ("lat", "lon") and abs(grid[0] - field(lat, lon)).mean() < 0.13
    assert bool(grid.isnull().any()) == (name == "partial")


def test_a_field_without_latitudes_is_explained():
    with pytest.raises(ValueError, match="lat or latitude"):
        ds.io.from_grid(xarray.DataArray(np.ones((3, 3)), dims=["y", "x"]), SPHERE)


LAT, LON = np.linspace(-90, 90, 37), np.arange(72) * 5.0
TRUTH = exact(SPHERE.lat, SPHERE.lon)


def at_points(lat, lon, dims):
    return xarray.DataArray(exact(lat, lon), {"lat": (dims, lat), "lon": (dims, lon)}, dims)


def true_positions(rlat, rlon, pole_lat=39.25, pole_lon=-162.0):
    """By spherical trigonometry, as COSMO's manual gives it."""
    phi, lam, pole = np.radians(rlat), np.radians(rlon), np.radians(pole_lat)
    lat = np.arcsin(np.sin(phi) * np.sin(pole) + np.cos(phi) * np.cos(lam) * np.cos(pole))
    across = np.sin(pole) * np.cos(phi) * np.cos(lam) - np.cos(pole) * np.sin(phi)
    return np.degrees(lat), pole_lon + 180 + np.degrees(
        np.arctan2(np.cos(phi) * np.sin(lam), across)
    )


def rotated(spin=0.0):
    rlat, rlon = np.linspace(-20, 20, 21), np.linspace(-30, 30, 31)
    mapping = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
        "north_pole_grid_longitude": spin,
    }
    coords = {
        "rlat": ("rlat", rlat, {"standard_name": "grid_latitude"}),
        "rlon": ("rlon", rlon + spin, {"standard_name": "grid_longitude"}),
        "rotated_pole": ((), 0, mapping),
    }
    values = exact(*true_positions(rlat[:, None], rlon))
    return xarray.DataArray(values, coords, ["rlat", "rlon"], "t", {"grid_mapping": "rotated_pole"})


@pytest.mark.parametrize(
    ("north", "east", "factor"),
    [
        ({"standard_name": "latitude"}, {"standard_name": "longitude"}, 1),
        ({"units": "degrees_north"}, {"units": "degree_E"}, 1),
        ({"units": "degrees_north"}, {"units": "degrees_west", "standard_name": "longitude"}, 1),
        ({"axis": "Y", "units": "degrees"}, {"axis": "X", "units": "degrees"}, 1),
        ({"axis": "Y", "units": "radians"}, {"axis": "X", "units": "rad"}, np.pi / 180),
    ],
)
def test_axes_are_found_by_their_attributes(north, east, factor):
    lon = -LON if "west" in east.get("units", "") else LON
    coords = {"j": ("j", LAT * factor, north), "i": ("i", lon * factor, east)}
    given = xarray.DataArray(exact(LAT[:, None], LON), coords, ["j", "i"]).T
    assert abs(ds.io.from_grid(given, SPHERE) - TRUTH).max() < 3e-3


def test_radians_without_units_are_not_taken_for_degrees():
    given = field(LAT, LON).assign_coords(lat=np.radians(LAT), lon=np.radians(LON))
    with pytest.raises(ValueError, match="Set their `units`"):
        ds.io.from_grid(given, SPHERE)
    given.lat.attrs["units"] = given.lon.attrs["units"] = "radians"
    assert abs(ds.io.from_grid(given, SPHERE) - TRUTH).max() < 3e-3


@pytest.mark.parametrize("dropped", [[-2], [0], [50, 51], [3, 90, 170]])
def test_a_global_grid_with_uneven_steps_is_global(dropped):
    given = field(np.linspace(-89, 89, 90), np.delete(np.arange(-180, 180.1, 2), dropped))
    sky = ds.Healpix(32)
    assert abs(ds.io.from_grid(given, sky) - exact(sky.lat, sky.lon)).max() < 2e-3


def test_the_space_between_two_regions_is_missing():
    values = ds.io.from_grid(field(LAT[abs(LAT) >= 30], LON[LON % 180 <= 60]), SPHERE)
    inside = (abs(SPHERE.lat) > 29.999) & ((SPHERE.lon + 1e-3) % 180 < 60.002)
    assert np.array_equal(np.isfinite(values), inside)


@pytest.mark.parametrize("spin", [0.0, 25.0])
def test_a_rotated_grid_lands_where_it_belongs(spin):
    given, sky = rotated(spin), ds.Healpix(16)
    values = ds.io.from_grid(given, sky)
    assert np.nanmax(abs(values - exact(sky.lat, sky.lon))) < 1e-3
    area = np.radians(60) * 2 * np.sin(np.radians(20))
    assert sky.areas[np.isfinite(values)].sum() == pytest.approx(area, rel=0.03)
    np.testing.assert_equal(ds.io.from_grid(given.rename(rlat="lat", rlon="lon"), sky), values)
    back = ds.io.to_grid(exact(sky.lat, sky.lon), sky, like=given)
    xarray.testing.assert_allclose(back, given, atol=5e-3)
    np.testing.assert_allclose(ds.io.from_grid(back, sky), values, atol=5e-3)
    with pytest.raises(ValueError, match="rotated grid"):
        ds.io.to_grid(values, sky, given.rlat, given.rlon)


def test_the_advice_for_rotated_grids_leads_to_the_right_place(tmp_path):
    right = ds.io.from_grid(rotated(), SPHERE)
    rotated().reset_coords().to_netcdf(tmp_path / "t.nc")
    with pytest.raises(ValueError, match="decode_coords='all'"):
        ds.io.from_grid(xarray.load_dataset(tmp_path / "t.nc")["t"], SPHERE)
    attached = xarray.load_dataset(tmp_path / "t.nc", decode_coords="all")["t"]
    np.testing.assert_equal(ds.io.from_grid(attached, SPHERE), right)

    bare = attached.rename(rlat="lat", rlon="lon")
    bare.lat.attrs, bare.lon.attrs = {}, {}
    with pytest.raises(ValueError, match="may be true or rotated"):
        ds.io.from_grid(bare, SPHERE)
    bare.lat.attrs["standard_name"] = "grid_latitude"
    bare.lon.attrs["standard_name"] = "grid_longitude"
    np.testing.assert_equal(ds.io.from_grid(bare, SPHERE), right)


def test_a_curvilinear_grid_covers_its_region_and_no_more():
    lat, lon = true_positions(rotated().rlat.values[:, None], rotated().rlon.values)
    given, sky = at_points(lat, lon, ("y", "x")), ds.Healpix(32)
    values = ds.io.from_grid(given, sky)
    assert np.nanmax(abs(values - exact(sky.lat, sky.lon))) < 1e-3
    assert np.sum(np.isnan(values) != np.isnan(ds.io.from_grid(rotated(), sky))) < 5
    repeated = xarray.concat([given, given], "Time", coords="all")
    np.testing.assert_equal(ds.io.from_grid(repeated, sky), [values, values])
    for back in (
        ds.io.to_grid(exact(sky.lat, sky.lon), sky, lat, lon),
        ds.io.to_grid(exact(sky.lat, sky.lon), sky, like=given),
    ):
        xarray.testing.assert_allclose(back, given, atol=2e-3)


@pytest.mark.parametrize("layout", ["healpix", "random", "rows"])
def test_unstructured_grids_go_there_and_back(layout):
    rng = np.random.default_rng(0)
    lat, lon = {
        "healpix": (ds.Healpix(16).lat, ds.Healpix(16).lon),
        "random": (np.degrees(np.arcsin(rng.uniform(-1, 1, 4000))), rng.uniform(0, 360, 4000)),
        "rows": (LAT.repeat(len(LON)), np.tile(LON, len(LAT))),
    }[layout]
    given = at_points(lat, lon, ("ncol",))
    assert abs(ds.io.from_grid(given, SPHERE) - TRUTH).max() < 0.01
    xarray.testing.assert_allclose(
        ds.io.to_grid(TRUTH, SPHERE, given.lat, given.lon), given, atol=0.01
    )
    loose = given.rename("T").reset_coords()
    with pytest.raises(ValueError, match="set_coords"):
        ds.io.from_grid(loose["T"], SPHERE)
    assert abs(ds.io.from_grid(loose.set_coords(["lat", "lon"])["T"], SPHERE) - TRUTH).max() < 0.01


@pytest.mark.parametrize("how", ["absent", "no position", "no value"])
def test_a_continent_among_unstructured_points_stays_empty(how):
    source = ds.Healpix(16)
    given, land = at_points(source.lat.copy(), source.lon, ("ncol",)), source.xyz[:, 0] > 0.8
    given = {
        "absent": given[~land],
        "no position": given.assign_coords(lat=given.lat.where(~land, 9.96921e36)),
        "no value": given.where(~land),
    }[how]
    values = ds.io.from_grid(given, SPHERE)
    assert np.isnan(values[SPHERE.xyz[:, 0] > 0.85]).all()
    assert abs(values - TRUTH)[SPHERE.xyz[:, 0] < 0.75].max() < 0.01


def test_a_staggered_model_names_the_coordinates_of_each_field():
    lat, lon = np.broadcast_arrays(LAT[:, None], LON)
    given = at_points(lat, lon, ("y", "x")).rename(lat="TLAT", lon="TLONG")
    given = given.assign_coords(ULAT=-given.TLAT, ULONG=given.TLONG + 90)
    with pytest.raises(ValueError, match="TLAT, ULAT"):
        ds.io.from_grid(given, SPHERE)
    given.encoding["coordinates"] = "TLONG TLAT"
    assert abs(ds.io.from_grid(given, SPHERE) - TRUTH).max() < 0.01


def test_a_panorama_is_laid_out_as_the_equiangular_sampling():
    globe = ds.Equiangular(18, 36)
    image = np.random.default_rng(0).integers(0, 256, (18, 36, 3), np.uint8)
    expected = image.reshape(-1, 3).T
    assert np.allclose(ds.io.from_grid(image, globe), expected, atol=1e-3)
    assert np.allclose(ds.io.from_grid(np.moveaxis(image, -1, 0) * 1.0, globe), expected)
    assert ds.io.from_grid(image, SPHERE).dtype == np.float32
    assert np.array_equal(ds.io.from_grid(image[..., 0], globe), expected[0])
    assert ds.io.from_grid(np.stack([image] * 5), SPHERE).shape == (5, 3, SPHERE.size)


def test_arrays_that_may_be_no_panorama_need_their_coordinates():
    values = exact(LAT[:, None], LON)
    for doubtful in (
        values,
        values.T,
        np.ones((9, 18, 36)),
        np.ones(7),
        field(LAT, LON).to_dataset(name="t"),
    ):
        with pytest.raises(ValueError, match="DataArray"):
            ds.io.from_grid(doubtful, SPHERE)
    assert abs(ds.io.from_grid(values, SPHERE, lat=LAT, lon=LON) - TRUTH).max() < 3e-3


@pytest.mark.parametrize("flat", [False, True], ids=["rectilinear", "unstructured"])
def test_a_fine_grid_is_averaged_as_healpy_degrades_it(flat):
    fine, sky = ds.Healpix(32), ds.Healpix(4)
    noise = np.random.default_rng(0).normal(size=fine.size)
    given = at_points(fine.lat, fine.lon, ("ncol",)).copy(data=noise)
    if not flat:
        given = ds.io.to_grid(
            noise, fine, np.linspace(-90, 90, 361), np.arange(720) / 2, labels=True
        )
    expected = healpy.ud_grade(noise, 4, order_in="NESTED")
    assert abs(ds.io.from_grid(given, sky) - expected).std() < 0.2 * expected.std()
    assert ds.io.from_grid(given, sky, average=False).std() > 4 * expected.std()


def test_averages_weigh_by_area_and_stations_are_points():
    lat, lon = np.arange(-89.5, 90), np.arange(360.0)
    caps = xarray.zeros_like(field(lat, lon)) + (abs(lat) > 60)[:, None]
    halves = ds.io.from_grid(caps, ds.Equiangular(2, 1))
    assert halves == pytest.approx(1 - np.sin(np.radians(60)), abs=1e-6)
    assert ds.io.from_grid(caps, ds.Points([61, 59], [0, 0])) == pytest.approx([1, 0])


def test_most_of_a_pixel_decides_its_label_and_whether_it_is_missing():
    lat, lon, sky = np.arange(-89.5, 90), np.arange(360.0), ds.Healpix(4)
    draws = field(lat, lon).copy(data=np.random.default_rng(0).random((180, 360)))
    labels = xarray.where(draws < 0.6, 7, xarray.where(draws < 0.8, 0, 100))
    assert set(ds.io.from_grid(labels, sky)) == {7}
    assert ds.io.from_grid(labels.where(draws < 0.6, 1e36), sky) == pytest.approx(7)
    assert np.isnan(ds.io.from_grid(labels.where(draws < 0.3), sky)).all()


def test_the_way_back_keeps_times_and_names():
    times = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
    given = field(LAT, LON, ("latitude", "longitude")).expand_dims(valid_time=times)
    back = ds.io.to_grid(ds.io.from_grid(given, SPHERE), SPHERE, like=given)
    xarray.testing.assert_allclose(back, given, atol=0.01)


def test_blocks_give_what_one_read_gives(monkeypatch):
    given = field(LAT, LON) * xarray.DataArray(np.arange(15).reshape(3, 5), dims=["time", "level"])
    whole = ds.io.from_grid(given, SPHERE)
    monkeypatch.setattr("deepsphere_tf.io._grids._regrid._BLOCK", 6000)
    assert np.array_equal(ds.io.from_grid(given, SPHERE), whole) and whole.shape[:2] == (3, 5)
