"""Gaps, versions and units. The netCDF library says which stored values are missing."""

import h5py
import healpy
import netCDF4
import numpy as np
import pytest
import xarray

import deepsphere_tf as ds

GLOBE = ds.Equiangular(4, 8)
COORDS = {"lat": GLOBE.lat[::8], "lon": GLOBE.lon[:8]}
PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
TYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]


def field(values, **attrs):
    return xarray.DataArray(np.resize(values, (4, 8)), COORDS, list(COORDS), "t", attrs)


def stored(path, kind, raw, attrs):
    with netCDF4.Dataset(path, "w") as file:
        for name, values in COORDS.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        variable = file.createVariable("t", kind, list(COORDS), fill_value=attrs.get("_FillValue"))
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        variable.set_auto_maskandscale(False)
        variable[:3] = np.resize(np.array(raw, kind), (3, 8))  # The last row is never written.


def every_reading(path):
    for decode in True, False:
        yield xarray.load_dataset(path, mask_and_scale=decode)["t"]
    with ds.io.grids.open_file(path, path.name) as file:
        yield file.field("t")


@pytest.mark.filterwarnings("ignore:variable 't' has multiple fill values")
@pytest.mark.parametrize(
    ("kind", "raw", "attrs"),
    [
        *((kind, [1, 2], {}) for kind in TYPES),
        *((kind, [1, 2], PACKED) for kind in ("i2", "i4", "f4")),
        ("i2", [1, -32767], {"_FillValue": -32768, **PACKED}),
        ("f4", [1, -9, -8], {"_FillValue": -9, "missing_value": np.float32(-8)}),
        ("f4", [280, -999, 150, 350, 351], {"valid_range": np.float32([150, 350])}),
        ("f8", [-1, 0, 5], {"valid_min": 0.0}),
        ("i4", [-1, 2, 3], {"valid_max": np.int32(2)}),
        ("i2", [-101, -100, 200, 201], {"valid_range": np.int16([-100, 200]), **PACKED}),
        ("i1", [1, -56, -5], {"_Unsigned": "true", "_FillValue": -1, "valid_max": np.int8(-6)}),
    ],
)
def test_stored_values_mean_what_the_netcdf_library_says(kind, raw, attrs, tmp_path):
    stored(tmp_path / "t.nc", kind, raw, attrs)
    with netCDF4.Dataset(tmp_path / "t.nc") as file:
        expected = file["t"][:].astype(float).filled(np.nan).ravel()
    if not attrs:  # netCDF4 fills unwritten bytes too, but only some of its versions mask them.
        expected[expected == netCDF4.default_fillvals[kind]] = np.nan
    assert np.isnan(expected[-8:]).all()
    for given in every_reading(tmp_path / "t.nc"):
        np.testing.assert_allclose(
            ds.io.from_grid(given, GLOBE, labels=False), expected, 1e-6, 1e-9
        )


@pytest.mark.parametrize(
    ("kind", "raw", "attrs"),
    [
        ("i2", [685, -20000], {"valid_range": np.float32([185, 280]), **PACKED}),
        ("f4", [280, 1e20], {"missing_value": 1e20}),
        ("f4", [280, -999.9], {"missing_value": "-999.9"}),
    ],
    ids=["a physical range", "a wider type", "text"],
)
def test_attributes_of_another_type_are_honoured(kind, raw, attrs, tmp_path):
    stored(tmp_path / "t.nc", kind, raw, attrs)
    with ds.io.grids.open_file(tmp_path / "t.nc", "t.nc") as file:
        values = ds.io.from_grid(file.field("t"), GLOBE)
    np.testing.assert_allclose(values[:24], [280, np.nan] * 12, 1e-6)


def test_a_range_that_was_left_behind_is_named():
    with pytest.warns(UserWarning, match="remove valid_range"):
        ds.io.from_grid(field([7.0, 8.0], valid_range=[150, 350]), GLOBE)


@pytest.mark.parametrize("gap", [np.nan, np.inf, healpy.UNSEEN, 9.96921e36, "masked"])
@pytest.mark.parametrize("labels", [False, True])
def test_no_gap_is_blended_in_either_direction(gap, labels):
    north, sky = GLOBE.lat > 0, ds.Healpix(8)
    values = (
        np.ma.array(5.0 - 4 * ~north, mask=north) if gap == "masked" else np.where(north, gap, 1)
    )
    back = ds.io.to_grid(values, GLOBE, [60, 5, -5, -60], [10], labels)
    np.testing.assert_allclose(back[:, 0], [np.nan, np.nan, 1, 1])
    onward = ds.io.from_grid(values.reshape(4, 8), sky, labels)
    assert np.isnan(onward[sky.lat > 1]).all() and np.allclose(onward[sky.lat < -1], 1)


def test_masked_labels_are_minus_one():
    labels = np.ma.array(np.full(32, 255, np.uint8), mask=GLOBE.lat > 0)
    assert ds.io.to_grid(labels, GLOBE, [60, -60], [10]).values.tolist() == [[-1], [255]]
    assert ds.io.from_grid(labels.reshape(4, 8), GLOBE).tolist() == [-1] * 16 + [255] * 16


def test_the_versions_of_era5_are_merged_unless_they_disagree():
    steps = [[1, np.nan], [2, 2], [np.nan, 3], [np.nan, np.nan]]
    given = xarray.DataArray(steps, {"expver": [1, 5]}, ["time", "expver"]) * field(1.0)
    np.testing.assert_allclose(ds.io.from_grid(given, GLOBE)[:, 9], [1, 2, 3, np.nan])
    given[1, 1, 0, 0] = 2.5
    with pytest.raises(ValueError, match=r"disagree: 2 and 2.5.*isel\(expver=0\)"):
        ds.io.from_grid(given, GLOBE)
    np.testing.assert_allclose(ds.io.from_grid(given.isel(expver=0), GLOBE)[:2, 9], [1, 2])


@pytest.mark.parametrize(
    ("spellings", "wanted", "ten"),
    [
        ("hPa|mb|mbar|millibars|HPA|hectopascal|100 Pa", "Pa", 1000),
        ("knots|kt|kts|Knots", "m/s", 5.144444),
        ("m s**-1|m s-1|ms-1|ms^-1|m.s-1|m s^-1|meters/second|m/sec|meter second-1", "m/s", 10),
        ("degC|deg C|C|Celsius|degrees_Celsius|°C|degree_C", "K", 283.15),
        ("degF", "K", 260.927778),
        ("Kelvin|degK|degrees K", "degC", -263.15),
        ("kg m-2|kg m**-2|kg/m^2|mm|kg/m²", "kg/m2", 10),
        ("cm|g cm-2", "kg/m2", 100),
        ("mm/day|mm d-1|kg m-2 day-1", "m/s", 0.01 / 86400),
        ("kg m-2 s-1|kg/m2/s|kg/m2s|kg/m^2s|mm s-1|1e-3 m s-1", "m/s", 0.01),
        ("gpdm|gpdam", "m", 100),
        ("mm/6hr", "mm/day", 40),
        ("m of water equivalent", "mm", 10000),
        ("m**2 s**-2|m2 s-2|m2/s2|J/kg", "m", 1.019716),
        ("gpm|metres", "m2 s-2", 98.0665),
        ("dam|gpdam", "m", 100),
        ("g/kg|g kg-1|1e-3", "kg/kg", 0.01),
        ("kg kg**-1|1|(0 - 1)", "kg/kg", 10),
        ("s**-1|1/s|s-1", "1e-5 s-1", 1e6),
    ],
)
def test_units_are_converted(spellings, wanted, ten):
    for units in spellings.split("|"):
        values = ds.io.from_grid(field(10, units=units), GLOBE, units=wanted)
        assert values == pytest.approx(ten, rel=1e-6, abs=0), units


@pytest.mark.parametrize(
    "units", ["K", "Pa s-1", "ms", "bananas", "", "9**9**9**9", "9^9^9^9", "(m", "0 m/s", "m/0"]
)
def test_other_units_are_refused(units):
    with pytest.raises(ValueError, match="Expected t .* m/s"):
        ds.io.from_grid(field(1.0, units=units), GLOBE, units="m/s")


def test_a_range_that_arithmetic_outdated_costs_no_value_unsaid(tmp_path):
    kelvin = np.linspace(250, 310, 32)
    air = field(kelvin, valid_range=[150, 350])
    with pytest.warns(UserWarning, match="range of t is ignored"):
        celsius = ds.io.from_grid(air.copy(data=air.values - 273), GLOBE)
    assert np.allclose(celsius, kelvin - 273)
    with pytest.warns(UserWarning, match="Some values of t.*remove valid_range"):
        raised = ds.io.from_grid(air.copy(data=air.values + 70), GLOBE)
    assert np.array_equal(np.isnan(raised), kelvin > 280)
    (air - 273).assign_attrs(air.attrs).to_netcdf(tmp_path / "t.nc")
    for reading in every_reading(tmp_path / "t.nc"):
        with pytest.warns(UserWarning, match="All values of t"):
            assert np.isnan(ds.io.from_grid(reading, GLOBE)).all()


@pytest.mark.parametrize(("text", "gaps"), [("0.f, 100.f", 16), ("0s 100s", 16), ("N/A", 0)])
def test_a_range_may_be_text(text, gaps):
    assert np.isnan(ds.io.from_grid(field([5, 101.0], valid_range=text), GLOBE)).sum() == gaps


def test_a_variable_of_another_library_is_refused(tmp_path):
    stored(tmp_path / "t.nc", "f4", [1, -9], {"_FillValue": -9})
    for library in netCDF4.Dataset, h5py.File:
        with library(tmp_path / "t.nc") as file, pytest.raises(ValueError, match="open_dataset"):
            ds.io.from_grid(file["t"], GLOBE)
