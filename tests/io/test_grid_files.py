"""Files that the netCDF library wrote: whole, cut, damaged, and claiming too much."""

import gzip

import grid_samples
import h5netcdf
import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from fuzzing import assert_survives, capped

import deepsphere_tf as ds

grids = ds.io.grids
CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
GLOBE = ds.Equiangular(3, 5)
VALUES = np.arange(60).reshape(4, 3, 5)


def write(path, kind, records=("time", "t"), group=None):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "A sample"
        file.createDimension("time", None if records else 4)
        for name, values in ("lat", GLOBE.lat[::5]), ("lon", GLOBE.lon[:5]):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        if records != ("t",):
            file.createVariable("time", "f8", "time")[:] = np.arange(4)
        owner = file.createGroup(group) if group else file
        variable = owner.createVariable("t", "i2", ("time", "lat", "lon"))
        variable.scale_factor, variable.units = 0.5, "K"
        variable[:] = VALUES
    return path


def on_sampling(file, name, sampling, steps=slice(None)):
    series = grids.Series({name: file.field(name)}, file.label)
    with grids.naming(file.label):
        return series.read(name, steps, grids.onto_sampling(series.grids[name], sampling))


def read(path):
    with grids.open_file(path, path.name) as file:
        return [on_sampling(file, "T", GLOBE)]


@pytest.mark.parametrize("kind", [*CLASSIC, "NETCDF4_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("records", [(), ("t",), ("time", "t")])
def test_every_format_is_read_in_any_part(kind, records, tmp_path, monkeypatch):
    path = write(tmp_path / "a.nc", kind, records)
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert np.allclose(read(tmp_path / "a.nc.gz"), VALUES.reshape(4, 15))
    monkeypatch.setattr("deepsphere_tf.io._grids._classic._BLOCK_BYTES", 16)
    with grids.open_file(path, "a.nc") as file:
        for key in np.s_[:], np.s_[2], np.s_[1::2, ::-1, 3], np.s_[4:]:
            assert np.array_equal(file.field("t")[key], 2 * VALUES[key])


def test_groups_are_searched_and_inherit_their_coordinates(tmp_path):
    path = write(tmp_path / "a.nc", "NETCDF4", group="model/surface")
    assert np.allclose(read(path), VALUES.reshape(4, 15))
    with netCDF4.Dataset(path, "a") as file:
        file.createGroup("other").createVariable("t", "f4", ("lat", "lon"))
    with pytest.raises(ValueError, match="a.nc.*model/surface/t, other/t"):
        read(path)


@pytest.mark.parametrize("kind", [*CLASSIC, "NETCDF4"])
@pytest.mark.parametrize("records", [(), ("time", "t")])
def test_a_truncated_file_is_never_read_as_zeros(kind, records, tmp_path):
    whole = write(tmp_path / "a.nc", kind, records).read_bytes()
    for length in 0, 3, 40, len(whole) // 2, len(whole) - 3:
        (tmp_path / "a.nc").write_bytes(whole[:length])
        with pytest.raises(OSError, match="a.nc is truncated"):
            read(tmp_path / "a.nc")


def test_records_that_the_header_does_not_count(tmp_path):
    whole = write(tmp_path / "a.nc", CLASSIC[0]).read_bytes()
    (tmp_path / "a.nc").write_bytes(whole[:4] + b"\xff" * 4 + whole[8:])
    assert np.allclose(read(tmp_path / "a.nc"), VALUES.reshape(4, 15))
    (tmp_path / "a.nc").write_bytes(whole[:7] + b"\2" + whole[8:])
    with pytest.warns(UserWarning, match="counts 2 records, but there is room for 4"):
        read(tmp_path / "a.nc")


def test_a_variable_that_ends_before_its_dimension_is_missing_there(tmp_path):
    with netCDF4.Dataset(write(tmp_path / "a.nc", "NETCDF4"), "a") as file:
        file["time"][4] = 4
    (values,) = read(tmp_path / "a.nc")
    assert np.allclose(values[:4], VALUES.reshape(4, 15)) and np.isnan(values[4]).all()


@pytest.mark.parametrize(
    ("times", "rows", "fill", "cause"),
    [(10**9, 3, -1, "claims"), (1, 10**9, -1, "claims"), (2, 3, None, "not all of t")],
)
def test_what_was_never_written_is_not_believed(times, rows, fill, cause, tmp_path):
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"time": times, "lat": rows, "lon": 5}
        file.create_variable("lat", ("lat",), "f8", chunks=(3,))[:3] = GLOBE.lat[::5]
        file.create_variable("lon", ("lon",), data=GLOBE.lon[:5])
        file.create_variable("t", ("time", "lat", "lon"), "f4", chunks=(1, 3, 5), fillvalue=fill)
        file["t"][0, :3] = 1
    with capped(), pytest.raises((ValueError, OSError), match=f"a.nc.*{cause}"):
        read(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"GRIB\0\0\0\2", "GRIB"),
        (b"\x0e\x03\x13\x01", "HDF4"),
        (b"PK\3\4", "zip"),
        (b"<!DOCTYPE html>", "web page"),
    ],
)
def test_other_formats_are_named(start, name, tmp_path):
    path = tmp_path / "a.nc"
    path.write_bytes(start + bytes(100))
    with pytest.raises(ValueError, match=f"a.nc.*Received.*{name}"):
        read(path)


@pytest.mark.parametrize("kind", CLASSIC)
def test_damaged_classic_files(kind, tmp_path):
    assert_survives(read, write(tmp_path / "a.nc", kind))


def test_damaged_gzipped_files(tmp_path):
    whole = write(tmp_path / "a.nc", CLASSIC[0]).read_bytes()
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(whole, mtime=0))
    assert_survives(read, tmp_path / "a.nc.gz", exact=True)


def test_damaged_netcdf4_files(tmp_path):
    assert_survives(read, write(tmp_path / "a.nc", "NETCDF4"), copies=30)


def test_a_zeroed_heap_does_not_hang_hdf5(tmp_path):
    whole = write(tmp_path / "a.nc", "NETCDF4").read_bytes()
    at = whole.index(b"GCOL") + 16
    (tmp_path / "a.nc").write_bytes(whole[:at] + bytes(64) + whole[at + 64 :])
    with pytest.raises(OSError, match="a.nc is truncated, damaged"):
        read(tmp_path / "a.nc")


def test_odd_variables_that_are_not_used_do_no_harm(tmp_path):
    """Each of these would stop `xarray.open_groups`, or make it take gigabytes."""
    with netCDF4.Dataset(write(tmp_path / "a.nc", "NETCDF4"), "a") as file:
        file.createVariable("ragged", file.createVLType("i4", "list"), "lat")
        file.createDimension("height", 2)
        file.createVariable("height", "f4")
        file.createVariable("profile", "f4", ("height",))
        file.createDimension("report", 10**9)
        file.createVariable("report", "f8", ("report",), chunksizes=[1000])
    with capped():
        assert np.allclose(read(tmp_path / "a.nc"), VALUES.reshape(4, 15))


def test_values_in_other_files_are_not_opened(tmp_path):
    (tmp_path / "other.bin").write_bytes(bytes(60))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("t", (3, 5), "f4", external=[(tmp_path / "other.bin", 0, 60)])
    with pytest.raises(OSError, match="a.h5.*t are in other files"):
        read(tmp_path / "a.h5")


def test_the_channels_of_a_zarr_store_are_in_a_fixed_order(tmp_path):
    variables = {name: grid_samples.field() for name in "hcfadbge"}
    xarray.Dataset(variables).to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert list(ds.io.formats.read(tmp_path / "a.zarr", GLOBE)) == sorted(variables)


def test_real_files_are_read_as_xarray_reads_them(real_data):
    for name, variable in ("era5/fields.nc", "msl"), ("gfs_wind.nc", "u10"):
        path, sky = real_data / "climate" / name, ds.Healpix(8)
        expected = ds.io.from_grid(xarray.load_dataset(path)[variable][-3:], sky)
        with grids.open_file(path, name) as file:
            values = on_sampling(file, variable, sky, slice(-3, None))
        assert np.isfinite(values).all() and np.allclose(values, expected, atol=1e-4)
