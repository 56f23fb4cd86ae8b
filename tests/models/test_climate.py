import errno
import gzip
import io
import json
import tracemalloc
import types

import numpy as np
import pytest
import samples
import xarray

import deepsphere_tf as ds
from deepsphere_tf.datasets.cam5 import synthetic
from deepsphere_tf.datasets.cam5.fields import CHANNELS, SAMPLING
from deepsphere_tf.io._grids import _writer
from deepsphere_tf.models.climate.architectures import encoder_decoder
from deepsphere_tf.models.climate.files import segment_file
from deepsphere_tf.tasks import Request


@pytest.mark.parametrize(
    ("architecture", "millions"), [("jiang", 0.4), ("original", 7.7), ("wider", 30.7)]
)
def test_architectures_follow_the_papers_lists(architecture, millions):
    model = encoder_decoder(architecture)
    assert model.output_shape == (None, 10242, 3)
    assert model.count_params() / 1e6 == pytest.approx(millions, abs=0.1)


@pytest.mark.slow
def test_the_papers_recipe_trains_on_the_papers_files(command, tmp_path):
    small = ["epochs=1", "batch_size=7", "architecture=jiang", "order=0"]
    command(
        "train",
        "climate_cam5",
        "--preset",
        "paper_weighted",
        "--source",
        samples.cam5_zip(tmp_path / "raw"),
        "--data-dir",
        "data",
        "--output",
        "run",
        *(w for s in small for w in ("--set", s)),
    )
    assert (
        0
        < json.loads((tmp_path / "run" / "metrics.json").read_text())["test"]["model"]["AP_AR"]
        <= 1
    )
    assert "warning" not in ds.models.metadata(tmp_path / "run")


def test_published_model_finds_storms_on_the_inputs_own_grid(command, tmp_path):
    fields, labels = synthetic.simulate([3, 9])
    lat, lon = np.linspace(90, -90, 361), np.arange(-180, 180, 0.5)
    grid = ds.io.to_grid(fields.T, SAMPLING, lat, lon - 180).values
    dataset = xarray.Dataset(
        {n: (["latitude", "longitude"], v) for n, v in zip(CHANNELS, grid, strict=True)},
        {"latitude": lat, "longitude": lon},
    )
    dataset.transpose().to_netcdf(tmp_path / "day.nc", engine="h5netcdf")
    _, err = command(
        "predict", "climate_synthetic", "day.nc", "--output", "masks.nc", "--plot", "masks.png"
    )
    assert "never seen real CAM5 data" in err and (tmp_path / "masks.png").exists()
    masks, truth = (
        xarray.load_dataset(tmp_path / "masks.nc"),
        ds.io.to_grid(labels, SAMPLING, lat, lon - 180).values,
    )
    assert masks["mask"].dims == ("latitude", "longitude") and np.array_equal(
        masks["latitude"], lat
    )
    assert (
        np.allclose(masks["probability"].sum("class"), 1, atol=1e-4)
        and "scientific use" in masks.attrs["warning"]
    )
    found = masks["mask"].values > 0
    assert np.sum(found & (truth > 0)) > 0.6 * np.sum(found | (truth > 0))


def test_predict_takes_every_format_and_names_a_missing_channel(command, tmp_path):
    (tmp_path / "a.npz").write_bytes(samples.cam5_npz())
    samples.write_cam5_h5(tmp_path / "b.h5")
    xarray.concat([samples.cam5_dataset(0), samples.cam5_dataset(1)], "time").to_netcdf(
        tmp_path / "c.nc", engine="h5netcdf"
    )
    samples.cam5_dataset().drop_vars("T200").to_netcdf(tmp_path / "d.nc", engine="h5netcdf")
    out, err = command(
        "predict", "climate_synthetic", "a.npz", "b.h5", "c.nc", "d.nc", "--json", status=1
    )
    assert "d.nc" in err and "Missing: T200" in err
    written = [
        xarray.load_dataset(json.loads(line)["output"], decode_times=False)
        for line in out.splitlines()
    ]
    assert [masks["mask"].shape for masks in written] == [(10242,), (96, 144), (2, 96, 144)]
    assert (
        written[2]["time"].values.tolist() == [0.5, 1.5]
        and written[2]["time"].attrs["calendar"] == "noleap"
    )


def moisture_model(fields):
    """A river wherever there is more water vapour than usual."""
    return np.eye(3, dtype=np.float32)[2 * (fields[..., 0] > CHANNELS["TMQ"][1])]


def answered(path, predict=moisture_model):
    model = types.SimpleNamespace(name="moisture", predict_on_batch=predict)
    return segment_file(path, Request(model, {}, [path], path.with_name("out.nc")))["output"]


def coarse(days):
    steps = [samples.cam5_dataset(day).isel(lat=np.s_[::5], lon=np.s_[::4]) for day in days]
    return xarray.concat(steps, "time").drop_vars("LABELS")


@pytest.mark.parametrize(
    "layout", ["series", "one valid_time", "scalar", "text", "expver", "ncol", "rotated"]
)
def test_answers_keep_the_inputs_times_and_coordinates(layout, tmp_path):
    given = coarse(range(18 if layout == "series" else 2))
    given["time"].attrs.update(calendar="360_day", bounds="time_bnds")
    if layout == "one valid_time":
        given = given.isel(time=[1]).rename(time="valid_time", lat="latitude", lon="longitude")
    elif layout == "text":
        given = given.assign_coords(Times=("time", ["2000-01-01_00", "2000-01-01_06"]))
    elif layout == "scalar":
        given = given.isel(time=1)
    elif layout == "ncol":
        given = given.stack(ncol=["lat", "lon"]).reset_index("ncol")
    elif layout == "rotated":
        pole = {"grid_north_pole_latitude": 30.0, "grid_north_pole_longitude": 10.0}
        mapping = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}
        given = given.rename(lat="rlat", lon="rlon").assign_coords(pole=mapping)
        for name in CHANNELS:
            given[name].attrs["grid_mapping"] = "pole"
    expected = given["TMQ"]
    if layout == "expver":
        given = given.where(given.time == xarray.DataArray([0.5, 1.5], {"expver": [1, 5]}))
    time = given["valid_time" if "valid_time" in given else "time"]
    given["time_bnds"] = (*time.dims, "nv"), np.add.outer(time.values, [-0.5, 0.5])
    (tmp_path / "in.nc.gz").write_bytes(gzip.compress(given.to_netcdf(engine="scipy"), 1))

    masks = xarray.load_dataset(answered(tmp_path / "in.nc.gz"), decode_times=False)
    assert masks["mask"].dims == expected.dims and set(masks["mask"].coords) == set(expected.coords)
    for name in (*expected.coords, "time_bnds"):
        assert masks[name].variable.identical(given[name].variable)
    clear = abs(expected.values - CHANNELS["TMQ"][1]) > 1
    assert np.array_equal(
        masks["mask"].values[clear], 2 * (expected.values > CHANNELS["TMQ"][1])[clear]
    )


def test_a_longer_series_takes_no_more_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("deepsphere_tf.datasets.cam5.formats._STEPS_AT_ONCE", 1)
    held = {}

    def noting(fields):
        held[steps] = tracemalloc.get_traced_memory()[0]
        return moisture_model(fields)

    for steps in 1, 2, 8:  # The first fills the caches.
        series = xarray.concat([samples.cam5_dataset()] * steps, "time")
        series.to_netcdf(tmp_path / "in.nc", engine="scipy")
        tracemalloc.start()
        answered(tmp_path / "in.nc", noting)
        tracemalloc.stop()
    assert held[8] - held[2] < 6 * 80_000  # A step has 940 kB of input and 180 kB of output.


def test_a_refusal_at_the_last_step_leaves_no_output(tmp_path):
    given = coarse(range(2))
    given["T200"][:] = np.nan
    given.to_netcdf(tmp_path / "in.nc", engine="scipy")
    with pytest.raises(ValueError, match="in.nc.*Without any value: T200"):
        answered(tmp_path / "in.nc")
    assert [file.name for file in tmp_path.iterdir()] == ["in.nc"]


@pytest.mark.parametrize("room", [0.1, 0.6, 0.99])
def test_a_full_disk_is_an_error_that_keeps_the_earlier_output(room, tmp_path, monkeypatch):
    coarse(range(2)).to_netcdf(tmp_path / "in.nc", engine="scipy")
    answered(tmp_path / "in.nc")
    earlier = (tmp_path / "out.nc").read_bytes()

    class Full(io.FileIO):
        def write(self, data):
            if (left := int(room * len(earlier)) - self.tell()) <= 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[:left])

    monkeypatch.setattr(
        _writer, "_DeferredErrorFile", type("OnFullDisk", (_writer._DeferredErrorFile, Full), {})
    )
    with pytest.raises(OSError, match="out.nc"):
        answered(tmp_path / "in.nc")
    assert (tmp_path / "out.nc").read_bytes() == earlier and len(list(tmp_path.iterdir())) == 2
