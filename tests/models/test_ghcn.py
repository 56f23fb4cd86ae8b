import json

import numpy as np
import pandas as pd
import pytest
import samples

import deepsphere_tf as ds

IDS, TENTHS = samples.weather()
FIRST = {element: values[0] for element, values in TENTHS.items()}
DATE_FLAGS = [
    word for key, day in samples.GHCN_DATES.items() for word in ("--set", f"data.{key}={day}")
]


def degrees(tenths):
    return np.where(tenths == -9999, np.nan, tenths / 10).astype("float32")


@pytest.mark.parametrize(
    ("model", "preset"),
    [
        ("ghcn_tmax", "paper"),
        ("ghcn_day_from_temperature", "paper"),
        ("ghcn_day_from_precipitation", "published"),
    ],
)
@pytest.mark.slow
def test_from_raw_files_to_an_answer(model, preset, command, tmp_path, splits_read):
    raw = samples.ghcn_folder(tmp_path / "raw")
    small = ["--set", "epochs=1", "--set", "batch_size=8", "--set", "filters=[4]"]
    command(
        "train",
        model,
        "--preset",
        preset,
        "--source",
        raw,
        "--data-dir",
        "data",
        *small,
        *DATE_FLAGS,
    )
    run = tmp_path / "runs" / model
    splits_read.clear()
    command("evaluate", run, "--data-dir", "data", "--split", "validation")
    assert [name for name in splits_read if name != "validation"] == ["train"]
    scores = json.loads(command("evaluate", run, "--data-dir", "data", "--json")[0])
    assert scores == json.loads((run / "metrics.json").read_text())["test"]
    others = ["--source", raw, "--set", "data.min_coverage=0.5", "--data-dir", "others"]
    listing = raw / "ghcnd-stations.txt"
    listing.write_text(samples.station_list(IDS[::-1]))
    assert "the model's stations" in command("evaluate", run, *others, status=1)[1]
    if model == "ghcn_tmax":
        windows = np.lib.stride_tricks.sliding_window_view(
            degrees(TENTHS["TMAX"])[:, 45:], 6, axis=1
        )
        whole = windows[np.isfinite(windows).all(axis=2)]
        assert scores["persistence"]["mse"] == pytest.approx(
            np.mean((whole[:, 5] - whole[:, 4]) ** 2)
        )
    out, _ = command(
        "predict",
        run,
        raw,
        "--start",
        "2018-09-29",
        "--end",
        "2018-09-30",
        "--json",
        "--plot",
        "map.png",
    )
    assert (
        len(out.splitlines()) == (24 if model == "ghcn_tmax" else 2)
        and (tmp_path / "map.png").exists()
    )


def test_published_forecast_matches_stations_by_id(command, tmp_path):
    stations = ds.models.metadata("ghcn_tmax")["stations"]
    chosen, history = [9000, 17, 9001], np.full((1, len(stations), 5), np.nan, "float32")
    text = samples.long_csv("ZZZ00000000", FIRST)
    for n, station in enumerate(chosen):
        text += samples.long_csv(stations[station], {"TMAX": TENTHS["TMAX"][n]})
        history[0, station] = degrees(TENTHS["TMAX"][n, 5:10])
    (tmp_path / "2018.csv").write_text(text)
    _, err = command(
        "predict", "ghcn_tmax", "2018.csv", "--start", "2018-08-11", "--output", "out.csv"
    )
    assert (
        "3 of the model's 11091" in err
        and "11088 are absent" in err
        and "1 in the files are unknown" in err
        and "under 50% of the model's stations" in err
    )
    table = pd.read_csv(tmp_path / "out.csv", index_col="station")
    assert list(table) == ["date", "tmax", "warnings"] and set(table["date"]) == {"2018-08-11"}
    assert table["warnings"].str.startswith("under 50% of the model's stations").all()
    expected = ds.models.load("ghcn_tmax")(history).numpy()[0, chosen, 0]
    assert table.loc[[stations[n] for n in chosen], "tmax"].tolist() == pytest.approx(
        expected, abs=0.01
    )
    assert abs(expected - np.nanmean(history[0, chosen], axis=1)).max() < 8


def test_a_day_from_a_few_stations_comes_with_a_warning(command, tmp_path):
    station = ds.models.metadata("ghcn_day_from_temperature")["stations"][0]
    (tmp_path / "a.csv").write_text(samples.long_csv(station, FIRST))
    _, err = command("predict", "ghcn_day_from_temperature", "a.csv", "--start", "2018-08-02")
    assert "Warning: under 70% of the model's stations" in err


def test_a_repeated_forecast_goes_on_past_a_bad_file_and_its_own_answers(command, tmp_path):
    good, bad = ds.models.metadata("ghcn_tmax")["stations"][:2]
    (folder := tmp_path / "in").mkdir()
    (folder / "good.csv").write_text(samples.long_csv(good, {"TMAX": np.array([200, 220, 210])}))
    (folder / "bad.csv").write_text(samples.long_csv(bad, FIRST)[:-7])
    options = {"start": "1950-01-01", "end": "2049-01-01", "units": "celsius"}
    rows = ds.tasks.predict("ghcn_tmax", folder, output=folder / "out.csv", **options)
    assert set(rows["station"]) == {good} and list(rows.attrs["failed"]) == [
        str(folder / "bad.csv")
    ]
    assert rows["date"].tolist() == [f"2018-08-0{day}" for day in range(2, 9)]
    first = (folder / "out.csv").read_text()
    flags = [f"--{name}={value}" for name, value in options.items()]
    _, err = command("predict", "ghcn_tmax", "in", *flags, "--output", "in/out.csv", status=1)
    assert "error: in/bad.csv" in err and "Wrote 7 rows" in err
    assert (folder / "out.csv").read_text() == first


@pytest.mark.slow
def test_published_forecast_meets_its_target_on_real_data(real_data, command):
    scores = json.loads(
        command(
            "evaluate", "ghcn_tmax", "--source", real_data / "ghcn", "--data-dir", "data", "--json"
        )[0]
    )
    assert scores["model"]["station_days"] == 1_430_591
    assert scores["persistence"]["mse"] == pytest.approx(19.85, abs=0.01)
    assert scores["model"]["mse"] <= 8.1
