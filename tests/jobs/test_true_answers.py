"""Scores that do not flatter, and answers under the right names."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import own_files
import pandas as pd
import pytest
from sklearn import metrics

import deepsphere_tf as ds
from deepsphere_tf.jobs._targets._background import background_classes

TINY = {"epochs": 1, "filters": [2], "order": 0, "directions": "none", "positions": "none"}


def rmse_of(run, files, truth):
    return np.sqrt(np.mean((ds.tasks.predict(run, files).mass - truth) ** 2))


def test_a_run_keeps_its_names_apart_and_never_scores_what_it_has_seen(command, capfd):
    table = own_files.skies(Path("maps"), 40, nside=2)
    table = table.assign(mass_std=table.L_bol / 1e44, mass=table.L_bol / 1e41).drop(columns="L_bol")
    table[:30].to_csv("maps/labels.csv", index=False, header=["file", "mass", "mass_std"])
    places = {"source": "maps", "data_dir": "tfds"}
    run = ds.tasks.train("regress", settings=TINY, **places)
    assert "T: no unit, spin 0" in capfd.readouterr().err
    data = ds.tasks.builder("user_files/regress", **places)
    held_out = [
        name.decode()[:-2]
        for name in data.as_dataset("test").map(lambda e: e["id"]).as_numpy_iterator()
    ]

    # The header had its names the wrong way round.
    table[:30].to_csv("maps/labels.csv", index=False)
    ds.tasks.train("regress", settings=TINY, rebuild=True, **places)
    row = json.loads(command("predict", run, "maps/sky0.fits", "--json")[0])
    assert list(row) == [
        "input",
        "mass_std",
        "mass_std_std",
        "mass",
        "mass_std_2",
        "covariance",
        "warnings",
    ]
    assert 1 < row["mass_std"] < 3 and 1000 < row["mass"] < 3000 and row["warnings"] == []

    values, sky = ds.io.read_healpix("maps/sky0.fits")
    ds.io.write_healpix("loud.fits", 30 * values, sky, ["T"])
    _, err = command("predict", run, "loud.fits", "maps/sky0.fits", "--output", "rows.csv")
    warned = pd.read_csv("rows.csv", keep_default_na=False).warnings
    assert "T has a standard deviation" in warned[0] and warned[1] == ""
    assert "Warning: loud.fits: T has a standard deviation" in err

    # Ten more files divide all anew.
    table.to_csv("maps/labels.csv", index=False)
    unseen = table.set_index("file").loc[[*held_out, *table.file[30:]]]
    expected = rmse_of(run, [f"maps/{name}" for name in unseen.index], unseen.mass.values)
    scores = ds.tasks.evaluate(run, data_dir="tfds", rebuild=True)
    assert scores["model"]["mass_rmse"] == pytest.approx(expected, rel=1e-5)

    Path("other").mkdir()
    for name in table.file:
        values, sky = ds.io.read_healpix(f"maps/{name}")
        ds.io.write_healpix(f"other/x{name}", values.astype("f8"), sky, ["T"])
    table.assign(file="x" + table.file).to_csv("other/labels.csv", index=False)
    others = {"source": "other", "data_dir": "tfds", "settings": {"data.test": 1}}
    assert ds.tasks.evaluate(run, **others)["model"]["mass_rmse"] == pytest.approx(
        expected, rel=1e-5
    )
    seen = table[~table.file.isin(unseen.index)]
    seen.assign(file="x" + seen.file).to_csv("other/labels.csv", index=False)
    with pytest.raises(ValueError, match=f"has learned from all {len(seen)} examples"):
        ds.tasks.evaluate(run, rebuild=True, **others)

    with pytest.raises(ValueError, match="`evaluate` would not use `order`"):
        ds.tasks.evaluate(run, data_dir="tfds", settings={"order": 2})
    shutil.rmtree("tfds")
    with pytest.raises(ValueError, match="would not use `order`: the network is that of `from`"):
        ds.tasks.train("regress", output="next", settings={"from": str(run), "order": 0}, **places)


def test_segment_scores_the_rare_class_whatever_its_name(command):
    rng, sphere = np.random.default_rng(0), ds.Healpix(2)
    days = pd.date_range("2020-01-01", periods=40).strftime("%Y-%m-%d")
    table = pd.DataFrame(
        {"time": days.repeat(48), "lat": [*sphere.lat] * 40, "lon": [*sphere.lon] * 40}
    )
    table["heat"] = rng.normal(size=len(table))
    table["label"] = np.where(table.heat + rng.normal(size=len(table)) > 1.5, "fire", "none")
    table.to_csv("stations.csv", index=False)
    settings = [
        f"--set={key}={value}" for key, value in (TINY | {"epochs": 6, "batch_size": 2}).items()
    ]
    _, err = command("train", "segment", "--source", "stations.csv", "--data-dir", "d", *settings)
    assert re.search(r"data.background=none\n", err) and "data.gap=1d" in err
    scores = json.loads(Path("runs/segment/metrics.json").read_text())["test"]

    test = table[table.time >= days[34]]
    test.drop(columns="label").to_csv("new.csv", index=False)
    command("predict", "runs/segment", "new.csv", "--output", "out.csv")
    answer, is_fire = pd.read_csv("out.csv"), test.label.values == "fire"
    weights = np.tile(ds.Points(sphere.lat, sphere.lon).areas, 6)
    expected = {
        "iou": metrics.jaccard_score(is_fire, answer.label == "fire", sample_weight=weights),
        "average_precision": metrics.average_precision_score(
            is_fire, answer.probability, sample_weight=weights
        ),
    }
    for figure, value in expected.items():
        assert scores["model"][figure] == scores["model"][f"fire_{figure}"]
        assert scores["model"][figure] == pytest.approx(value, abs=2e-3) and value > 0
    assert scores["commonest"]["iou"] == 0 and scores["commonest"]["none_iou"] > 0.8


@pytest.mark.parametrize(
    ("given", "classes", "shares", "expected"),
    [
        (None, ["fire", "none"], [0.05, 0.95], ["none"]),
        (None, ["ice", "ocean"], [0.1, 0.9], ["ocean"]),
        (None, ["0", "1"], [0.03, 0.97], ["1"]),
        (None, ["0", "1"], [0.4, 0.6], ["0"]),
        (None, ["floor", "sky", "wall"], [0.3, 0.3, 0.4], []),
        ("none", ["ice", "ocean"], [0.1, 0.9], []),
        ([], ["fire", "none"], [0.05, 0.95], []),
        ("Sky,10", ["floor", "sky", "wall"], [0.3, 0.3, 0.4], ["floor", "sky"]),
    ],
)
def test_the_background_is_the_named_or_the_evident_class(given, classes, shares, expected):
    assert background_classes(given, classes, range(10, 10 + len(classes)), shares) == expected
