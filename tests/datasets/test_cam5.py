import collections
import json

import numpy as np
import pytest
import samples

from deepsphere_tf.datasets.cam5 import Cam5, synthetic
from deepsphere_tf.datasets.cam5.fields import CHANNELS, MEANS, SAMPLING, STDS, check_vertex_order


def examples(builder):
    builder.download_and_prepare()
    return {
        split: {e["name"].decode().removesuffix("-mesh"): e for e in data.as_numpy_iterator()}
        for split, data in builder.as_dataset().items()
    }


@pytest.mark.parametrize("config", ["ugscnn", "deepcam", "climatenet"])
def test_every_layout_gives_the_same_fields_and_splits_by_time(config, tmp_path):
    raw = samples.cam5_zip(tmp_path / "raw")
    for day, name in enumerate(samples.CAM5_NAMES):
        samples.write_cam5_h5(raw / f"{name}.h5", day)
        folder = raw / ("train" if day < 8 else "test")
        folder.mkdir(exist_ok=True)
        samples.cam5_dataset(day).to_netcdf(
            folder / f"{name}.nc", engine="h5netcdf" if day % 2 else "scipy"
        )
    splits = examples(Cam5(config=config, source=raw, data_dir=tmp_path / "data"))
    assert [sorted(splits[name]) for name in ("train", "validation", "test")] == [
        samples.CAM5_NAMES[:7],
        samples.CAM5_NAMES[7:8],
        samples.CAM5_NAMES[8:],
    ]
    fields, labels = samples.smooth_weather(SAMPLING.lat, SAMPLING.lon + 180, day=9)
    assert abs((splits["test"][samples.CAM5_NAMES[9]]["fields"] - fields.T) / STDS).max() < 2e-3
    assert np.mean(splits["test"][samples.CAM5_NAMES[9]]["labels"] == labels) > 0.995


def test_split_lists_decide_and_beam_gives_the_same_examples(tmp_path):
    raw = samples.cam5_zip(tmp_path / "raw")
    wanted = {
        "train": samples.CAM5_NAMES[5:],
        "validation": samples.CAM5_NAMES[:2],
        "test": samples.CAM5_NAMES[2:4],
    }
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
    raw = samples.cam5_zip(tmp_path / "raw", np.random.default_rng(0).permutation(10242))
    _, err = command("prepare", "cam5/ugscnn", "--source", raw, "--data-dir", "data", status=1)
    assert f"{samples.CAM5_NAMES[0]}-mesh.npz: the vertex order looks wrong" in err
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
