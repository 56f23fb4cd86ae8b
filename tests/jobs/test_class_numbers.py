"""Each class of `segment` keeps its pixels, however the files number or spell it."""

import numpy as np
import own_files
import pandas as pd
import pytest

import deepsphere_tf as ds

SITES = ds.Healpix(2)


def shares_of(source, **options):
    places = {"source": source, "data_dir": source.parent / "tfds"}
    data = ds.tasks.prepared(ds.tasks.builder("user_files/segment", options, **places))
    target = ds.jobs.Segment.spec(data).target
    return dict(zip(target.classes, target.shares, strict=True))


def write_stations(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"lat": SITES.lat, "lon": SITES.lon, **columns}).to_csv(path, index=False)


def with_flags(labels, meanings):
    values = list(range(len(meanings.split())))
    return labels.astype("i2").assign_attrs(flag_values=values, flag_meanings=meanings)


def test_files_of_labels_may_number_their_classes_differently(tmp_path):
    (tmp_path / "in" / "masks").mkdir(parents=True)
    fields = own_files.weather(12)
    for n in range(12):
        day = fields.isel(time=[n])
        day.to_netcdf(tmp_path / "in" / f"{n}.nc")
        is_fire = (0 * day.msl + day.lon) < 90
        mask = with_flags(is_fire, "none fire") if n % 2 else with_flags(~is_fire, "fire none")
        mask.to_dataset(name="mask").to_netcdf(tmp_path / "in" / "masks" / f"{n}.nc")
    shares = shares_of(tmp_path / "in", target="masks")
    assert shares == pytest.approx({"fire": 0.25, "none": 0.75}, abs=0.03)


def test_tables_of_labels_may_each_lack_a_class(tmp_path):
    rng = np.random.default_rng(0)
    for n in range(12):
        write_stations(tmp_path / "in" / f"{n}.csv", heat=rng.normal(size=48))
        labels = ["none", "none", "none", "smoke" if n % 2 else "fire"] * 12
        write_stations(tmp_path / "in" / "masks" / f"{n}.csv", label=labels)
    shares = shares_of(tmp_path / "in", target="masks")
    assert set(shares) == {"fire", "none", "smoke"}
    assert shares["none"] == pytest.approx(0.75, abs=0.03)


def test_merged_spellings_keep_the_pixels_of_both(tmp_path):
    fields = own_files.weather(20)
    quarters = (0 * fields.msl + fields.lon) // 90
    fields["label"] = with_flags(quarters.where(quarters < 3, 0), "none Fire fire")
    fields.to_netcdf(tmp_path / "in.nc")
    assert list(shares_of(tmp_path / "in.nc").values()) == pytest.approx([0.5, 0.5], abs=0.03)


def test_scored_files_may_lack_a_class_and_are_warned_of_a_known_group(tmp_path, capfd):
    rng = np.random.default_rng(0)
    for folder, words in ("old", ["fire", "none", "smoke"]), ("new", ["none", "none", "smoke"]):
        names = [f"{n}.csv" for n in range(12)]
        for name in names:
            write_stations(tmp_path / folder / name, heat=rng.normal(size=48), label=words * 16)
        groups = pd.DataFrame({"file": names, "group": [f"sky{n // 2}" for n in range(12)]})
        groups.to_csv(tmp_path / folder / "labels.csv", index=False)
    tiny = {"epochs": 1, "filters": [2], "order": 0, "directions": "none", "positions": "none"}
    places = {"data_dir": tmp_path / "tfds", "output": tmp_path / "run"}
    run = ds.tasks.train("segment", source=tmp_path / "old", settings=tiny, **places)
    others = {"source": tmp_path / "new", "data_dir": tmp_path / "tfds"}
    scores = ds.tasks.evaluate(run, settings={"data.test": 1}, **others)["model"]
    assert "fire_average_precision" not in scores and scores["none_average_precision"] > 0.5
    assert "have a group with the name of one on which the model trained" in capfd.readouterr().err
