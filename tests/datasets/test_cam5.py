import collections
import gzip
import json
import zipfile

import numpy as np
import pytest
import samples
from fuzzing import assert_survives

from deepsphere_tf.datasets.cam5 import Cam5, synthetic
from deepsphere_tf.datasets.cam5.fields import CHANNELS, MEANS, SAMPLING, STDS, check_vertex_order
from deepsphere_tf.datasets.cam5.sources import find_splits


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
    assert {split: sorted(names) for split, names in plain.items()} == wanted
    np.testing.assert_equal(on_beam, plain)


def test_a_wrong_vertex_order_stops_the_build_and_leaves_nothing(command, tmp_path):
    raw = samples.cam5_zip(tmp_path / "raw", np.random.default_rng(0).permutation(10242))
    _, err = command("prepare", "cam5/ugscnn", "--source", raw, "--data-dir", "data", status=1)
    assert f"{samples.CAM5_NAMES[0]}-mesh.npz: the vertex order looks wrong" in err
    assert not Cam5(config="ugscnn", data_dir=tmp_path / "data").is_prepared()


def fill(root, folder, days):
    """Files that differ from those of every other folder."""
    (root / folder).mkdir(parents=True, exist_ok=True)
    for day in days:
        (root / folder / f"{samples.CAM5_NAMES[day]}.h5").write_text(f"{folder} {day}")


def days_by_split(root):
    return {
        split: [int(source.name[-7:-5]) - 1 for source in sources]
        for split, sources in find_splits(root, ".h5").items()
    }


def write_lists(root, **days):
    for stem, numbers in days.items():
        (root / f"{stem}.txt").write_text(
            "".join(f"{samples.CAM5_NAMES[n]}-mesh.npz\n" for n in numbers)
        )


def test_an_ensemble_is_used_whole_and_split_by_date(tmp_path, capfd):
    for run in "run1", "deep/run2":
        fill(tmp_path, run, range(10))
    with zipfile.ZipFile(tmp_path / "run1.zip", "w") as archive:
        archive.writestr(f"{samples.CAM5_NAMES[0]}.h5", "run1 0")
    for name in "stats.h5", "test.txt", "old.tar":
        (tmp_path / name).write_text("no data")
    splits = find_splits(tmp_path, ".h5")
    assert [len({source.name for source in sources}) for sources in splits.values()] == [14, 2, 4]
    assert {source.name for source in splits["validation"]} == {
        f"{run}/{samples.CAM5_NAMES[7]}" for run in ("run1", "deep/run2")
    }
    err = capfd.readouterr().err
    assert "by date: test has the 4 files from 2106-01-09 on" in err
    assert all(name in err for name in ("stats.h5", "test.txt", "old.tar", "run1.zip:data"))


@pytest.mark.parametrize("way", ["deep", "zip", "link", "linked folder", "copy"])
def test_nothing_below_test_trains(way, tmp_path):
    fill(tmp_path, "a", range(1, 10))
    name = f"{samples.CAM5_NAMES[0]}.h5"
    if way == "zip":
        with zipfile.ZipFile(tmp_path / "Test.zip", "w") as archive:
            archive.writestr(f"train/{name}", "0")
    elif way == "linked folder":
        fill(tmp_path, "b", [0])
        (tmp_path / "test").symlink_to("b")
    else:
        fill(tmp_path, "TEST/2106/01", [0])
    if way == "link":
        (tmp_path / "a" / "data-2000-01-01-00-1.h5").symlink_to(tmp_path / "TEST/2106/01" / name)
    if way == "copy":
        (tmp_path / "a" / name).write_text("TEST/2106/01 0")
    assert days_by_split(tmp_path) == {"train": [*range(1, 9)], "validation": [9], "test": [0]}


def test_a_source_named_test_needs_splits_of_its_own(tmp_path):
    fill(tmp_path, "test/2106", range(5))
    with pytest.raises(ValueError, match="all lie in a test folder"):
        days_by_split(tmp_path / "test")
    fill(tmp_path, "test/test", [5])
    assert days_by_split(tmp_path / "test")["train"] == [0, 1, 2, 3]


def test_the_authors_lists_decide_unless_they_contradict(tmp_path, capfd):
    fill(tmp_path, "all", range(1, 6))
    fill(tmp_path, "test", [0])
    write_lists(tmp_path, train=[3, 4, 9], val=[2], test=[0, 1])
    assert days_by_split(tmp_path) == {"train": [3, 4], "validation": [2], "test": [0, 1]}
    err = capfd.readouterr().err
    assert samples.CAM5_NAMES[5] in err and samples.CAM5_NAMES[9] in err and "date" not in err
    for folder, days, message in [
        (".", {"train": [1, 3]}, "in two split lists"),
        (".", {"train": [0], "test": [1]}, "lies among the test files, but is listed for train"),
        ("all", {"val": [5]}, "val.txt and .*val.txt differ"),
    ]:
        write_lists(tmp_path / folder, **days)
        with pytest.raises(ValueError, match=message):
            days_by_split(tmp_path)


def test_zip_members_of_one_name_and_compressed_files_are_read(tmp_path):
    first, second, third = (f"{name}-mesh.npz" for name in samples.CAM5_NAMES[:3])
    with zipfile.ZipFile(tmp_path / "train.zip", "w") as archive, pytest.warns(UserWarning):
        for day in 0, 1:
            archive.writestr(first, samples.cam5_npz(day))
        archive.writestr(second, b"")
    (tmp_path / f"{third}.gz").write_bytes(gzip.compress(samples.cam5_npz(2), 1))
    splits = find_splits(tmp_path, ".npz")
    found = dict(e for source in splits["train"] + splits["test"] for e in source.examples())
    assert len(found) == 3
    for day, example in enumerate(found.values()):
        fields, _ = samples.smooth_weather(SAMPLING.lat, SAMPLING.lon + 180, day)
        np.testing.assert_array_equal(example["fields"], fields.T)


def test_damaged_split_lists(tmp_path):
    fill(tmp_path, "all", range(10))
    write_lists(tmp_path, train=range(6), val=[6, 7], test=[8, 9])
    assert_survives(lambda _: days_by_split(tmp_path), tmp_path / "train.txt", copies=30)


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
        eye = synthetic._add_vortex(fields, np.random.default_rng(seed), radius=5, core=1)
        assert (fields["PSL"][eye] < 0).all() and (fields["T500"][eye] > 0).all()
        # Anticlockwise means westward on the northern side.
        turn = -fields["U850"][eye] @ (SAMPLING.lat[eye] - SAMPLING.lat[eye].mean())
        sides.add((np.sign(SAMPLING.lat[eye].mean()), np.sign(turn)))
    assert sides == {(1, 1), (-1, -1)}


def test_a_name_that_is_not_utf8_is_spelled_out(tmp_path):
    for split in "train", "val", "test":
        (tmp_path / split).mkdir()
        (tmp_path / split / f"{split}-\udce9.npz").touch()
    assert [source.name for source in find_splits(tmp_path, ".npz")["test"]] == [r"test-\xe9"]


def test_simulated_data_refuses_a_source_but_is_rebuilt_if_it_recorded_one(tmp_path, monkeypatch):
    blank = np.zeros((SAMPLING.size, len(CHANNELS)), np.float32), np.zeros(SAMPLING.size)
    monkeypatch.setattr(synthetic, "simulate", lambda seed: blank)
    monkeypatch.setattr(Cam5, "examples_of", lambda self, make, items: make(items[0]))

    def simulated(**source):
        return Cam5(
            data_dir=tmp_path / "data", train_maps=1, validation_maps=1, test_maps=1, **source
        )

    for _ in "before it is prepared", "and after":
        with pytest.raises(ValueError, match="is simulated, and would not read the source"):
            simulated(source=tmp_path).download_and_prepare()
        (builder := simulated()).download_and_prepare()
    builder.metadata["source"] = str(tmp_path)
    assert builder.rebuilt().metadata["source"] is None
