import collections
import json
import zipfile

import numpy as np
import pytest
import samples
import xarray

import deepsphere_tf as ds
from deepsphere_tf.datasets.cam5 import Cam5, synthetic
from deepsphere_tf.datasets.cam5.fields import CHANNELS, MEANS, SAMPLING, STDS, check_vertex_order
from deepsphere_tf.models.climate.architectures import encoder_decoder

NAMES = [f"data-2106-01-{day + 1:02d}-00-1" for day in range(10)]


def examples(builder):
    builder.download_and_prepare()
    return {
        split: {e["name"].decode().removesuffix("-mesh"): e for e in data.as_numpy_iterator()}
        for split, data in builder.as_dataset().items()
    }


def write_zip(folder, order=slice(None)):
    folder.mkdir()
    with zipfile.ZipFile(folder / "climate_sphere_l5.zip", "w") as archive:
        for day, name in enumerate(NAMES):
            archive.writestr(f"data_5_all/{name}-mesh.npz", samples.cam5_npz(day, order))
    return folder


@pytest.mark.parametrize("config", ["ugscnn", "deepcam", "climatenet"])
def test_every_layout_gives_the_same_fields_and_splits_by_time(config, tmp_path):
    raw = write_zip(tmp_path / "raw")
    for day, name in enumerate(NAMES):
        samples.write_cam5_h5(raw / f"{name}.h5", day)
        folder = raw / ("train" if day < 8 else "test")
        folder.mkdir(exist_ok=True)
        samples.cam5_dataset(day).to_netcdf(
            folder / f"{name}.nc", engine="h5netcdf" if day % 2 else "scipy"
        )
    splits = examples(Cam5(config=config, source=raw, data_dir=tmp_path / "data"))
    assert [sorted(splits[name]) for name in ("train", "validation", "test")] == [
        NAMES[:7],
        NAMES[7:8],
        NAMES[8:],
    ]
    fields, labels = samples.smooth_weather(SAMPLING.lat, SAMPLING.lon + 180, day=9)
    assert abs((splits["test"][NAMES[9]]["fields"] - fields.T) / STDS).max() < 2e-3
    assert np.mean(splits["test"][NAMES[9]]["labels"] == labels) > 0.995


def test_split_lists_decide_and_beam_gives_the_same_examples(tmp_path):
    raw = write_zip(tmp_path / "raw")
    wanted = {"train": NAMES[5:], "validation": NAMES[:2], "test": NAMES[2:4]}
    for stem, names in zip(["train", "val", "test"], wanted.values(), strict=True):
        lines = "".join(f"data\\{name.upper()}-mesh.npz\r\n\r\n" for name in names)
        (raw / f"{stem}_split.txt").write_text(f"File names\r\n{lines}", "utf-16")
    plain, on_beam = (
        examples(Cam5(config="ugscnn", source=raw, data_dir=tmp_path / str(b), beam=b))
        for b in (False, True)
    )
    assert {split: sorted(own) for split, own in plain.items()} == wanted
    np.testing.assert_equal(on_beam, plain)


def test_a_wrong_vertex_order_stops_the_build_and_leaves_nothing(command, tmp_path):
    raw = write_zip(tmp_path / "raw", np.random.default_rng(0).permutation(10242))
    _, err = command("prepare", "cam5/ugscnn", "--source", raw, "--data-dir", "data", status=1)
    assert f"{NAMES[0]}-mesh.npz: the vertex order looks wrong" in err
    assert not Cam5(config="ugscnn", data_dir=tmp_path / "data").is_prepared()


def test_statistics_are_the_published_ones(real_data):
    published = json.loads((real_data / "climate" / "cam5_stats.json").read_text())
    assert [list(CHANNELS), MEANS.tolist(), STDS.tolist()] == [
        published[key] for key in ("channels", "mean", "std")
    ]


def test_synthetic_weather_has_the_published_statistics_and_shares():
    fields, labels = map(
        np.array, zip(*(synthetic.simulate([n, 9]) for n in range(50)), strict=True)
    )
    assert abs((fields.mean(axis=(0, 1), dtype=float) - MEANS) / STDS).max() < 0.1
    assert fields.std(axis=(0, 1), dtype=float) / STDS == pytest.approx(1, abs=0.15)
    assert (np.bincount(labels.ravel()) / labels.size)[1:] == pytest.approx([0.001, 0.022], rel=0.2)
    assert fields[..., [0, 5, 10]].min() >= 0
    check_vertex_order(fields[0], "synthetic")


def test_cyclones_are_warm_lows_that_turn_with_the_earth():
    sides = set()
    for seed in range(6):
        fields = collections.defaultdict(float)
        eye = synthetic._vortex(fields, np.random.default_rng(seed), radius=5, core=1)
        assert (fields["PSL"][eye] < 0).all() and (fields["T500"][eye] > 0).all()
        # Anticlockwise means westward on the northern side.
        turn = -fields["U850"][eye] @ (SAMPLING.lat[eye] - SAMPLING.lat[eye].mean())
        sides.add((np.sign(SAMPLING.lat[eye].mean()), np.sign(turn)))
    assert sides == {(1, 1), (-1, -1)}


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
        write_zip(tmp_path / "raw"),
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
