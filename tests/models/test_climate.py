import json

import numpy as np
import pytest
import samples
import xarray

import deepsphere_tf as ds
from deepsphere_tf.datasets.cam5 import synthetic
from deepsphere_tf.datasets.cam5.fields import CHANNELS, SAMPLING
from deepsphere_tf.models.climate.architectures import encoder_decoder


@pytest.mark.parametrize(
    ("architecture", "millions"), [("jiang", 0.4), ("original", 7.7), ("wider", 30.7)]
)
def test_architectures_follow_the_papers_lists(architecture, millions):
    model = encoder_decoder(architecture)
    assert model.output_shape == (None, 10242, 3)
    assert model.count_params() / 1e6 == pytest.approx(millions, abs=0.1)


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
