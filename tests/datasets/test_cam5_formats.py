import io

import h5py
import healpy
import numpy as np
import pytest
import samples
import xarray
from fuzzing import assert_survives, capped

from deepsphere_tf.datasets.cam5 import formats
from deepsphere_tf.datasets.cam5.fields import CHANNELS, SAMPLING, STDS

FIELDS, LABELS = samples.smooth_weather(SAMPLING.lat, SAMPLING.lon + 180)


def read(path):
    weather = formats.read(path, path.suffix, path.name)
    return weather.fields, weather.labels


def through_netcdf(dataset):
    weather = formats.read(io.BytesIO(dataset.to_netcdf(engine="scipy")), ".nc", "a.nc")
    return weather.fields, weather.labels


def error(fields):
    return np.nanmax(abs((fields - FIELDS.T) / STDS))


def test_channels_are_converted_to_the_models_units():
    dataset = samples.cam5_dataset()
    for name, units, factor, offset in [
        ("PS", "hPa", 0.01, 0),
        ("U850", "knots", 3600 / 1852, 0),
        ("TMQ", "cm", 0.1, 0),
        ("TS", "degC", 1, -273.15),
        ("PRECT", "mm/day", 86_400_000, 0),
        ("Z200", "m**2 s**-2", 9.80665, 0),
        ("QREFHT", "g kg-1", 1000, 0),
    ]:
        dataset[name] = (dataset[name] * factor + offset).assign_attrs(units=units)
    assert error(through_netcdf(dataset)[0]) < 2e-3


@pytest.mark.parametrize(
    ("name", "units"), [("PRECT", "m"), ("Z200", "kg m-2"), ("U850", "kg m-2 s-1"), ("PS", "?")]
)
def test_units_of_something_else_are_refused(name, units):
    dataset = samples.cam5_dataset()
    dataset[name].attrs["units"] = units
    with pytest.raises(ValueError, match=f"a.nc: Expected {name} in units"):
        through_netcdf(dataset)


def test_unstructured_output_with_its_positions_as_variables():
    lat, lon = healpy.pix2ang(32, np.arange(12288), lonlat=True)[::-1]
    variables = zip(
        [*CHANNELS, "lat", "lon"], [*samples.smooth_weather(lat, lon)[0], lat, lon], strict=True
    )
    fields, _ = through_netcdf(
        xarray.Dataset({name: ("ncol", values) for name, values in variables})
    )
    assert np.isfinite(fields).all() and error(fields) < 2e-3


def test_a_zarr_store_is_not_taken_for_an_archive(tmp_path):
    (tmp_path / "a.npz").mkdir()
    (tmp_path / "a.npz" / "zarr.json").touch()
    with pytest.raises(ValueError, match="a.npz.*Received Zarr"):
        read(tmp_path / "a.npz")


def test_a_channel_on_several_levels_is_no_series():
    dataset = samples.cam5_dataset()
    dataset["T500"] = dataset["T500"].expand_dims(lev=2)
    with pytest.raises(ValueError, match="a.nc: expected T500 on one level.*along lev"):
        through_netcdf(dataset)


@pytest.mark.parametrize("gap", [healpy.UNSEEN, 9.96921e36])
@pytest.mark.parametrize("suffix", [".npz", ".h5", ".nc"])
def test_gaps_are_missing_in_every_layout(suffix, gap, tmp_path):
    path, dataset = tmp_path / f"a{suffix}", samples.cam5_dataset()
    dataset = dataset.where(dataset.lat < 0, gap)
    if suffix == ".npz":
        one_hot = np.eye(3)[LABELS].T
        data, labels = (np.where(SAMPLING.lat < 0, array, gap) for array in (FIELDS, one_hot))
        np.savez(path, data=data, labels=labels)
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:  # As MLPerf lays it out.
            file["climate/data"] = np.stack([dataset[name][0] for name in CHANNELS], axis=-1)
            file["climate/labels_0"] = np.int16(
                np.where(dataset.lat < 0, dataset["LABELS"][0].T, -32767).T
            )
    else:
        dataset.to_netcdf(path, engine="h5netcdf")
    (fields,), (labels,) = read(path)
    north, south = SAMPLING.lat > 0.1, SAMPLING.lat < -0.1
    assert np.isnan(fields[north]).all() and np.isfinite(fields[south]).all()
    assert error(fields) < 0.02 and set(labels[north]) == {-1} and set(labels[south]) == {0}


def test_a_small_file_cannot_claim_a_long_series(tmp_path):
    tiny = samples.cam5_dataset().isel(time=0, lat=[0, 95], lon=[0, 72]).drop_vars("time")
    tiny["TMQ"] = tiny["TMQ"].expand_dims(time=10**5)
    tiny.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"TMQ": {"zlib": True}})
    with capped(), pytest.raises(ValueError, match="a.nc.*claims 100000 steps"):
        read(tmp_path / "a.nc")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_damaged_npz_files(save, tmp_path):
    save(tmp_path / "a.npz", data=FIELDS.round(), labels=np.eye(3, dtype=np.uint8)[LABELS].T)
    assert_survives(read, tmp_path / "a.npz", exact=True, copies=30)


def test_damaged_h5_files(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data, labels = samples.smooth_weather(np.linspace(-90, 90, 5)[:, None], np.arange(8) * 45)
        file["climate/data"], file["climate/labels"] = data, labels
    assert_survives(read, tmp_path / "a.h5", copies=15)


def test_a_channel_must_be_on_the_level_that_it_is_named_for():
    def with_level(value, units):
        dataset = samples.cam5_dataset().assign_coords(height=((), 2.0, {"units": "m"}))
        dataset["T500"] = dataset["T500"].expand_dims(plev=[value])
        dataset.plev.attrs["units"] = units
        return through_netcdf(dataset)[0]

    assert error(with_level(50000.0, "Pa")) < 2e-3
    for value, units in (500.0, "Pa"), (850.0, "hPa"), (500.0, "m"):
        with pytest.raises(ValueError, match=f"T500 at 500 hPa.*{value:g} {units}"):
            with_level(value, units)
