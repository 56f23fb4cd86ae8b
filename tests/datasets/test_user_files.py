"""The builder behind the general jobs: what is an example, its target, and its split."""

import shutil

import healpy
import numpy as np
import own_files
import pytest
import samples
from PIL import Image

import deepsphere_tf as ds
from deepsphere_tf.io import maps


def sampling_of(metadata):
    return maps.Layout.from_config(metadata["layout"]).sampling


@pytest.mark.parametrize("beam", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_numbers_keep_their_digits_and_groups_stay_together(prepare, tmp_path, beam):
    table = own_files.skies(tmp_path / "maps", group=np.arange(24) // 3)
    splits, found = prepare("regress", tmp_path / "maps", beam=beam)
    assert [len(splits[name]) for name in ("train", "validation", "test")] == [18, 3, 3]
    for examples in splits.values():
        rows = table.set_index("file").loc[[name.partition(":")[0] for name in examples]]
        assert (rows.groupby("group").size() == 3).all()
        assert np.allclose([e["target"].item() for e in examples.values()], rows.L_bol, 1e-14, 0)
    values = np.array([example["maps"] for example in splits["train"].values()], np.float64)
    assert found["statistics"]["std"] == pytest.approx([np.nanstd(values)], rel=1e-6, abs=0)
    name, example = next(iter(splits["test"].items()))
    sky = healpy.read_map(tmp_path / "maps" / name.partition(":")[0], nest=True)
    assert np.array_equal(np.nan_to_num(example["maps"][:, 0], nan=healpy.UNSEEN), sky)


def test_folders_give_classes_and_splits_and_every_class_is_in_each(prepare, tmp_path, capfd):
    own_files.skies(tmp_path / "all", 44)
    for n in range(44):
        folder = tmp_path / "maps" / ("test" if n >= 40 else "train") / ("rare" if n % 5 else "9")
        folder.mkdir(parents=True, exist_ok=True)
        shutil.move(tmp_path / "all" / f"sky{n}.fits", folder)
    (tmp_path / "maps" / "notes.txt").write_text("Simulated.")
    splits, found = prepare("classify", tmp_path / "maps")
    assert found["classes"] == ["9", "rare"] and "notes.txt" in capfd.readouterr().err
    assert all(name.startswith("test/") for name in splits["test"]) and len(splits["test"]) == 4
    for examples in splits.values():
        assert {e["target"].item() for e in examples.values()} == {0, 1}
        assert all(("rare" in name) == e["target"].item() for name, e in examples.items())


def test_a_forecast_never_spans_a_gap_or_two_splits(prepare, tmp_path):
    fields = own_files.weather().drop_isel(time=[10])
    fields.msl[20] = np.nan
    (tmp_path / "in").mkdir()
    for name, span in ("b.nc", slice(15)), ("a.nc", slice(15, None)):
        fields.isel(time=span).to_netcdf(tmp_path / "in" / name)
    options = {"lead": "12h", "history": 3, "test": "2026-02-02", "gap": 0}
    splits, found = prepare("forecast", tmp_path / "in", **options)
    sphere, start = sampling_of(found), np.datetime64("2026-01-25T00")
    steps = {}
    for split, examples in splits.items():
        for name, example in examples.items():
            step = int((np.datetime64(name[5:]) - start) / np.timedelta64(6, "h"))
            steps.setdefault(split, set()).add(step)
            frames = np.hstack([example["maps"], example["target"]]).T
            for shift, frame in zip([0, -1, -2, 2, 1], frames, strict=False):
                exact = own_files.wave(sphere.lat, sphere.lon, 6 * (step + shift))
                # Step 10 is absent. Step 21 is there, but has no values.
                wanted = step + shift
                if wanted < 0 or wanted in (10, 21):
                    assert np.isnan(frame).all()
                else:
                    assert abs(frame - exact).max() < 30
    assert steps["train"] == {*range(24)} - {8, 10, 19, 21}
    assert (steps["validation"], steps["test"]) == ({*range(26, 30)}, {*range(32, 38)})


def test_events_label_what_lies_within_their_radius(prepare, tmp_path):
    fields, events = own_files.lows(10)
    fields.to_netcdf(tmp_path / "fields.nc")
    events = events.assign(time=events.time.dt.date, hour=events.time.dt.hour)
    events.assign(label=["deep", "shallow", "deep"] * 10)[:-1].to_csv(tmp_path / "lows.csv")
    splits, found = prepare("segment", tmp_path / "fields.nc", target="lows.csv", radius="1500km")
    assert found["classes"] == ["background", "deep", "shallow"]
    labels, sphere = splits["train"]["fields.nc:2026-01-25T06:00:00"]["target"], sampling_of(found)
    centres = healpy.ang2vec(events.lon[3:6].values, events.lat[3:6].values, lonlat=True)
    discs = [healpy.query_disc(sphere.nside, centre, 1500 / 6371, nest=True) for centre in centres]
    assert set(np.flatnonzero(labels)) == set(np.concatenate(discs))
    assert labels[sphere.nearest(centres), 0].tolist() == [1, 2, 1]


def test_clouds_and_meshes_share_their_shells(prepare, tmp_path):
    for n, (name, mesh) in enumerate(list(samples.furniture().items())[:2] * 3):
        (folder := tmp_path / "in" / name).mkdir(parents=True, exist_ok=True)
        if n < 2:
            mesh.export(folder / "0.obj")
        else:
            np.savetxt(folder / f"{n}.xyz", mesh.sample(500))
    splits, found = prepare("classify", tmp_path / "in", views=1)
    cloud = ds.io.read_cloud(next(tmp_path.glob("in/*/2.xyz")))
    (stored,) = (e["maps"] for own in splits.values() for name, e in own.items() if "2.xyz" in name)
    assert np.array_equal(stored, ds.io.project_cloud(cloud, sampling_of(found)))


def test_panoramas_find_their_labels_in_a_folder(prepare, tmp_path):
    for folder in "views", "masks":
        (tmp_path / "in" / folder).mkdir(parents=True)
    for n in range(4):
        mask = np.zeros((16, 32), np.uint8)
        mask[: 2 * n + 2] = 7
        Image.fromarray(30 * mask).save(tmp_path / "in" / "views" / f"{n}.jpg")
        Image.fromarray(mask).convert("P").save(tmp_path / "in" / "masks" / f"{n}.png")
    splits, found = prepare("segment", tmp_path / "in", target="masks")
    labels = {name: e["target"][:, 0] for own in splits.values() for name, e in own.items()}
    assert found["values"] == [0, 7] and len(labels) == 4
    lat = sampling_of(found).lat
    assert np.array_equal(labels["views/3.jpg:0"][lat != 0], 7 * (lat > 0)[lat != 0])


def test_a_fine_patch_keeps_its_resolution_and_each_source_its_own_data(prepare, tmp_path):
    for nside in 256, 512:
        for n in range(6):
            patch = ds.Healpix(nside, pixels=np.arange(100) + 10 * n)
            ds.io.write_healpix(tmp_path / f"{nside}/c{n % 2}/{n}.fits", patch.lat + n, patch)
        sampling = sampling_of(prepare("classify", tmp_path / str(nside))[1])
        assert sampling == ds.Healpix(nside, pixels=np.arange(152))


@pytest.mark.parametrize(
    ("job", "rows", "options", "message"),
    [
        ("regress", "file,a\nsky0.fits,1\nsky9.fits,2\n", {}, "line 3.*no such file"),
        ("regress", "file,a\nsky0.fits,1\nsky0,2\n", {}, "line 3.*listed twice"),
        ("regress", "file,a,note\nsky0.fits,1,good\n", {}, "line 2.*data.target"),
        ("regress", "file,a,split\nsky0.fits,1,tset\n", {}, "line 2.*train, validation or test"),
        ("classify", "file,label\nsky0.fits,a\nsky1.fits,a\n", {}, "two classes"),
        ("classify", "file,label\nsky0.fits,a\n", {"nside": 8}, "nside=8 or finer"),
        ("classify", "file,label\nsky0.fits,a\n", {"inputs": "Q"}, "to be one of T"),
        ("forecast", "file\nsky0.fits\n", {}, "expected dates"),
        ("segment", "file\nsky0.fits\n", {}, "where the labels are"),
    ],
)
def test_mistakes_are_named(job, rows, options, message, prepare, tmp_path):
    own_files.skies(tmp_path / "maps", 2)
    (tmp_path / "maps" / "labels.csv").write_text(rows)
    with pytest.raises(ValueError, match=message):
        prepare(job, tmp_path / "maps", **options)


def test_a_group_follows_its_marked_member_and_everything_can_be_test(prepare, tmp_path):
    marks = {"group": np.arange(24) // 3, "split": ["test", *[""] * 23]}
    own_files.skies(tmp_path / "maps", **marks)
    splits, _ = prepare("regress", tmp_path / "maps")
    assert sorted(splits["test"]) == [f"sky{n}.fits:0" for n in range(3)]
    assert len(prepare("regress", tmp_path / "maps", test=1)[0]["test"]) == 24


def test_a_table_of_stations_has_its_own_splits_and_words_as_labels(prepare, tmp_path):
    rows = [
        f"2026-01-{day:02d},{10 * n},{40 * n},{n + day},{'wet' if n > day % 3 else 'dry'},"
        f"{'test' if day < 3 else ''}"
        for day in range(1, 10)
        for n in range(day == 1, 5)
    ]
    (tmp_path / "a.csv").write_text("\n".join(["date,lat,lon,rain,label,split", *rows, ""]))
    splits, found = prepare("segment", tmp_path / "a.csv")
    assert found["classes"] == ["dry", "wet"] and len(splits["test"]) == 2
    labels = splits["test"]["a.csv:2026-01-01T00:00:00"]["target"][:, 0]
    assert np.array_equal(labels, [np.nan, 0, 1, 1, 1], equal_nan=True)


def test_a_file_of_labels_is_matched_by_time(prepare, tmp_path):
    fields = own_files.weather(8)
    (tmp_path / "in" / "truth").mkdir(parents=True)
    fields.to_netcdf(tmp_path / "in" / "a.nc")
    labels = (0 * fields.msl + fields.time // 6).astype("i1")
    labels[::-1].to_dataset(name="kind").to_netcdf(tmp_path / "in" / "truth" / "a.nc")
    splits, _ = prepare("segment", tmp_path / "in", target="truth")
    assert (splits["train"]["a.nc:2026-01-25T12:00:00"]["target"] == 2).all()
    labels.where(labels < 7, -1).to_dataset(name="kind").to_netcdf(tmp_path / "in/truth/a.nc")
    with pytest.raises(ValueError, match="no example has both inputs and targets"):
        prepare("segment", tmp_path / "in", target="truth", nside=2)


def test_a_height_and_a_depth_do_not_mix_behind_a_file_without_a_level(prepare, tmp_path):
    fields = own_files.weather(12).rename(msl="field")
    for n, positive in enumerate([None, "up", "down"]):
        part = fields.isel(time=slice(4 * n, 4 * n + 4))
        if positive:
            part = part.assign_coords(z=((), 2.0, {"units": "m", "positive": positive}))
        (tmp_path / "in").mkdir(exist_ok=True)
        part.to_netcdf(tmp_path / "in" / f"{n}.nc")
    with pytest.raises(ValueError, match="level"):
        prepare("forecast", tmp_path / "in")
