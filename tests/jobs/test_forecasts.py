"""Forecasts start from the classical methods, which are checked against plain NumPy."""

import json
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import xarray
from portable import assert_run_converts

import deepsphere_tf as ds
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._timing import as_times, timing_for
from deepsphere_tf.layers import series

LAT, LON = np.arange(-75.0, 76, 30), np.arange(0.0, 360, 30)
AREAS = np.cos(np.radians(LAT))[:, None] * np.ones(12)
XYZ = ds.samplings.to_xyz(LAT[:, None], LON)
DIMS = "time", "lat", "lon"


def fields(times, **variables):
    variables = {name: (DIMS, values.astype("f4")) for name, values in variables.items()}
    return xarray.Dataset(variables, {"time": times, "lat": LAT, "lon": LON})


def red_noise(shape, memory, rng):
    values = rng.normal(size=shape)
    for n in range(1, len(values)):
        values[n] = memory * values[n - 1] + np.sqrt(1 - memory**2) * values[n]
    return values


def rmse(errors):
    errors = np.asarray(errors)
    return np.sqrt(np.nansum(errors**2 * AREAS) / np.sum(~np.isnan(errors) * AREAS))


def untrained(name, source, **options):
    """Return a job, its data, and a model whose network has learned nothing yet."""
    settings = {"filters": [2], "order": 0, "directions": "none"}
    job = ds.tasks.task_of(ds._recipes.changed(ds._recipes.resolve(name), settings))
    places = {"source": source, "data_dir": source.parent / "tfds"}
    data = ds.tasks.prepared(ds.tasks.builder(f"user_files/{name}", options, **places))
    return job, data, job.network(data)


def test_monthly_baselines_match_numpy_on_the_files_grid_and_maps_alone_tell_the_month(tmp_path):
    rng, months = np.random.default_rng(0), np.arange(240)
    times = [cftime.Datetime360Day(1950 + n // 12, 1 + n % 12, 16) for n in months]
    # Each cell has a cycle of its own, and so detail that the model's pixels lose.
    sst = 290 + 3 * rng.normal(size=(12, 6, 12))[months % 12] + red_noise((240, 6, 12), 0.8, rng)
    sst[:, 2, 3:6] = np.nan
    fields(times, sst=sst).to_netcdf(tmp_path / "sst.nc")
    dates = {"validation": "1964-01-01", "test": "1967-01-01", "gap": 0}
    job, data, model = untrained("forecast", tmp_path / "sst.nc", lead="2months", **dates)
    scores = job.assess(model, data, "test")[0]

    anomalies = sst - sst[:168].reshape(14, 12, 6, 12).mean(axis=0)[months % 12]
    now, later = anomalies[204:-2], anomalies[206:]
    expected = {
        "persistence": rmse(sst[206:] - sst[204:-2]),
        "climatology": rmse(later),
        "damped_persistence": rmse(later - 0.64 * now),
        "linear": rmse(later - 0.64 * now),
    }
    assert {name: scores[name]["sst_rmse"] for name in expected} == pytest.approx(expected, 0.025)
    correlation = np.nansum(now * later * AREAS) / np.sqrt(
        np.nansum(now**2 * AREAS) * np.nansum(later**2 * AREAS)
    )
    assert scores["damped_persistence"]["sst_acc"] == pytest.approx(correlation, abs=0.02)
    assert scores["model"]["sst_rmse"] == pytest.approx(scores["linear"]["sst_rmse"], 1e-6)

    examples, inputs, _ = next(job.stream(data, "test"))
    time = as_times(name.decode().partition(":")[2] for name in examples["id"])
    dated = tf.function(ds.jobs.Forecast.dated(model), jit_compile=True)
    told = dated({"maps": inputs, "time": time})["forecast"]
    assert inputs.shape[2] == 12
    np.testing.assert_allclose(tf.function(model, jit_compile=True)(inputs), told, atol=1e-3)
    assert np.isnan(
        dated({"maps": inputs, "time": time + np.float32([1950, 0, 0])})["forecast"][..., 0]
    ).all()
    with pytest.raises(ValueError, match="holds the climate of its own pixels"):
        ds.networks.transfer(model, ds.Healpix(ds.layers.input_sampling(model).nside, nest=False))


def test_an_hourly_series_gets_its_daily_cycle_and_hears_from_far_away(tmp_path, capsys):
    rng, hours = np.random.default_rng(0), np.arange(360)
    sun = np.cos(np.radians(15 * hours[:, None, None] + LON)) * AREAS
    # What happens in the north now happens in the south two hours later.
    source = rng.normal(size=362)[:, None, None]
    weather = np.where(LAT[:, None] > 0, source[2:], source[:-2]) * XYZ[..., 2] ** 2
    noise = 0.1 * rng.normal(size=(360, 6, 12))
    times = pd.date_range("2020-02-20", periods=360, freq="h")
    fields(times, t=280 + 5 * sun + weather + noise).to_netcdf(tmp_path / "t.nc")
    job, data, model = untrained("forecast", tmp_path / "t.nc", lead="2h")
    scores = job.assess(model, data, "test")[0]
    assert model.input_shape[2] == 25
    assert "t has a daily cycle of" in capsys.readouterr().err
    last = slice(-data.info.splits["test"].num_examples, None)
    assert scores["climatology"]["t_rmse"] == pytest.approx(rmse((weather + noise)[last]), 0.05)
    unforeseeable = weather * (LAT[:, None] > 0) + noise
    assert scores["linear"]["t_rmse"] < 1.1 * rmse(unforeseeable[last])
    assert scores["damped_persistence"]["t_rmse"] > 1.25 * rmse(unforeseeable[last])


def test_a_trend_does_not_run_away_and_an_absent_time_is_an_empty_map(tmp_path):
    rng, days = np.random.default_rng(3), np.arange(150)[:, None, None]
    seasons = 15 * XYZ[..., 2] * np.cos(2 * np.pi * (days - 20) / 365)
    times = pd.date_range("2021-01-01", periods=150)
    series = fields(times, t=270 - seasons + red_noise((150, 6, 12), 0.7, rng))
    series.to_netcdf(tmp_path / "t.nc")
    job, data, model = untrained("forecast", tmp_path / "t.nc")
    lags = model.get_layer("linear").array("lags")
    lags.assign(lags + 0.05)  # Each anomaly now grows.

    def forecasts(name, fields):
        fields.to_netcdf(tmp_path / name)
        places = {"inputs": [tmp_path / name], "output": tmp_path / f"from_{name}"}
        job.predict(ds.tasks.Request(model, job.describe(data), options={"steps": 100}, **places))
        return xarray.load_dataset(places["output"]).t

    absent = forecasts("absent.nc", series.drop_isel(time=[-2]))
    assert abs(absent - 270).max() < 50
    empty = forecasts("empty.nc", series.where(series.time != times[-2]))
    assert np.allclose(absent[0], empty[0], atol=1e-4)


def test_the_network_is_told_the_suns_height():
    """At these places and times, the sun is at the zenith, on the horizon, or 23 degrees down."""
    places = ds.Points(lat=[23.4, 0, 0, -90], lon=[90, -90, 0, 0])
    times = as_times(["2021-06-21T06:00:00", "2021-03-20T18:00:00"])
    arrays = {"mean": [0], "std": [1], "gains": [1], "constants": np.zeros((4, 0))}
    layer = series.NetworkInputs(arrays | {"xyz": places.xyz}, season=False, hour=True)
    clock = timing_for("standard", maps.Lead(seconds=3600)).clock(times)
    zeros = np.zeros((2, 4, 1), "f4")
    sines = layer([zeros, zeros, zeros[..., None], clock]).numpy()[:, :, -3]
    assert np.allclose(sines[[0, 1, 1, 0], [0, 1, 2, 3]], [1, 1, 0, -0.4], atol=0.05)


@pytest.mark.parametrize(
    ("times", "lead", "expected"),
    [
        ("2003-12-16T12 2004-01-16T12", "1month", "2004-02-15T12"),
        ("2003-01-31T00 2003-02-28T00", "1month", "2003-03-31T00"),
        ("2003-01-28T00 2003-02-28T00", "1month", "2003-03-28T00"),
        ("2003-02-14T00 2003-03-15T00 2004-01-15T00", "1month", "2004-02-14T00"),
        ("2003-02-28T00 2003-03-31T00 2004-01-31T00", "1month", "2004-02-29T00"),
        ("2003-11-01T00 2003-12-01T00", "3months", "2004-03-01T00"),
    ],
)
def test_a_monthly_series_goes_on_in_its_own_style(times, lead, expected):
    times = [f"{time}:00:00" for time in times.split()]
    dates = maps.SeriesDates(times, "standard", maps.Lead(months=1))
    assert dates.after(times[-1], maps.Lead.parse(lead)) == f"{expected}:00:00"


@pytest.mark.slow
def test_forcings_constants_and_a_rollout_from_training_to_serving(command):
    """`rain` needs the size of `u`, which no linear forecast has, and `pump`, known in advance."""
    rng, count = np.random.default_rng(0), 200
    u = np.einsum("tk,yxk->tyx", red_noise((count + 1, 3), 0.9, rng), XYZ)
    pump = rng.normal(size=count)
    noise = np.einsum("tk,yxk->tyx", 0.2 * rng.normal(size=(count, 3)), XYZ)
    rain = 2 * abs(u[:-1]) + pump[:, None, None] + noise
    edges = pd.date_range("1990-01-01", periods=count + 1, freq="MS")
    truth = fields(edges[:-1] + (edges[1:] - edges[:-1]) / 2, rain=rain, u=u[1:])
    truth["pump"], truth.rain.attrs = ("time", pump), {"units": "mm", "long_name": "Rainfall"}
    Path("in").mkdir()
    truth.to_netcdf("in/series.nc", encoding={"time": {"units": "hours since 1900-01-01"}})
    fine = {"lat": np.linspace(-85, 85, 18), "lon": np.arange(36) * 10.0}
    xarray.Dataset({"height": (DIMS[1:], rng.random((18, 36)))}, fine).to_netcdf("in/fixed.nc")
    settings = "data.target=rain data.forcings=pump data.history=2 rollout=2 epochs=6 batch_size=4"
    settings += " filters=[8] order=0 directions=none augmented=0.3"
    words = [f"--set={setting}" for setting in settings.split()]
    _, said = command("train", "forecast", "--source=in", "--data-dir=tfds", *words)
    assert "pump: no unit, spin 0, known in advance" in said and "height: constant" in said
    scores = ds.tasks.Report.read("runs/forecast")
    assert scores["linear"]["rain_rmse"] < 0.75 * scores["damped_persistence"]["rain_rmse"]
    assert scores["model"]["rain_rmse"] < 0.9 * scores["linear"]["rain_rmse"]

    rows = ds.tasks.predict("runs/forecast", "in", output="all.nc")
    assert "lacks pump a lead later" in rows.warnings[0][0]
    forecasts = xarray.load_dataset("all.nc")
    assert list(forecasts) == ["rain", "rain_std"] and forecasts.rain.long_name == "Rainfall"
    assert forecasts.time.encoding["units"] == "hours since 1900-01-01"
    assert np.array_equal(forecasts.time, truth.time[1:])
    assert np.array_equal(forecasts.issued, truth.time[:-1])
    errors = (forecasts.rain - truth.rain)[-29:]
    assert rmse(errors) == pytest.approx(scores["model"]["rain_rmse"], rel=1e-3)
    within = np.mean((abs(errors) <= forecasts.rain_std[-29:]) * AREAS) / AREAS.mean()
    assert 0.55 < within < 0.8 and within == pytest.approx(scores["model"]["rain_within_std"], 0.01)

    with pytest.raises(ValueError, match="must know pump in advance, and has none for 2006-09-16"):
        ds.tasks.predict("runs/forecast", "in/series.nc", steps=1)
    past = truth.time <= truth.time[-5]
    truth.assign(truth[["rain", "u"]].where(past)).to_netcdf("ahead.nc")
    said = command("predict", "runs/forecast", "ahead.nc", "--steps=4", "--output=rolled.nc")[1]
    assert "no values of rain at 4 steps" in said
    rolled = xarray.load_dataset("rolled.nc")
    np.testing.assert_allclose(rolled.rain[0], forecasts.rain[-4], atol=1e-4)

    served = tf.saved_model.load("runs/forecast/1").signatures
    sphere = ds.Healpix(ds.models.metadata("runs/forecast")["sampling"]["nside"])
    on_pixels = [ds.io.from_grid(truth[name], sphere) for name in ("rain", "u")]
    values = np.float32(np.dstack([*on_pixels, np.outer(pump, np.ones(sphere.size))]))
    starts = np.arange(140, count - 4)
    state = np.dstack([values[starts], values[starts - 1]])
    assert np.isfinite(served["serving_default"](maps=state)["forecast"]).all()
    for n, std in enumerate(ds.io.from_grid(rolled.rain_std, sphere)):
        time, later = [[1 + month % 12, 16, 12] for month in starts + n], values[starts + n + 1]
        answer = served["dated"](maps=state, time=np.float32(time), forcings=later[:, :, 2:])
        state = answer["forecast"].numpy()
        assert np.allclose(state[:, :, 2], later[:, :, 2], atol=1e-5)
        written = ds.io.from_grid(rolled.rain[n], sphere)
        assert np.std(state[-1, :, 0] - written) < 0.15 * written.std() + 0.1
        assert 0.58 < np.mean(abs(state[:, :, 0] - later[:, :, 0]) <= std) < 0.8
    assert_run_converts("runs/forecast", maps=state, time=time, forcings=later[:, :, 2:])
    assert answer["forecast_std"].shape == (len(starts), sphere.size, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forcings": "t", "target": "t"}, "in data.target and in data.forcings"),
        ({"forcings": "t"}, "leaves no variable to forecast"),
        ({"forcings": "co2"}, "co2"),
        ({"forcings": "later.nc"}, "later.nc: it has no constant field"),
    ],
)
def test_forcings_that_cannot_be_are_refused(options, message, prepare, tmp_path):
    values = np.random.default_rng(0).normal(size=(30, 6, 12))
    for name in "t.nc", "later.nc":
        fields(pd.date_range("2000", periods=30), t=values).to_netcdf(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        prepare("forecast", tmp_path / "t.nc", **options)


def test_a_dated_regress_starts_from_the_cycles_and_is_scored_against_them(command):
    rng, months = np.random.default_rng(0), np.arange(243)
    index, season = red_noise(243, 0.9, rng), 4 * np.sin(2 * np.pi * months / 12)
    sst = index[:, None, None] * XYZ[..., 0] + 5 * season[:, None, None] * XYZ[..., 2]
    sst += 0.05 * rng.normal(size=sst.shape) + np.roll(season, 3)[:, None, None] * XYZ[..., 1]
    times, label = pd.date_range("1980", periods=240, freq="MS"), (index + season)[3:]
    Path("in").mkdir()
    fields(times, sst=sst[:240]).to_netcdf("in/sst.nc")
    pd.DataFrame({"file": "sst.nc", "time": times, "nino": label}).to_csv(
        "in/labels.csv", index=False
    )
    settings = "data.lead=3months data.gap=0 epochs=1 filters=[2] order=0 directions=none"
    words = [f"--set={setting}" for setting in settings.split()]
    command("train", "regress", "--source=in", "--data-dir=tfds", *words)
    scores = {name: row["nino_rmse"] for name, row in ds.tasks.Report.read("runs/regress").items()}
    assert scores["persistence"] == pytest.approx(
        np.sqrt(np.mean((label[-36:] - label[-39:-3]) ** 2))
    )
    best = np.sqrt(np.mean((index[-36:] - 0.9**3 * index[-39:-3]) ** 2))
    for method in "model", "linear", "damped_persistence":
        assert scores[method] == pytest.approx(best, rel=0.2)
    assert 1.05 * scores["linear"] < scores["climatology"] < 0.5 * scores["mean"]

    rows = ds.tasks.predict("runs/regress", "in/sst.nc")
    assert np.sqrt(np.mean((rows.nino - label)[-36:] ** 2)) == pytest.approx(scores["model"], 1e-4)
    fields(times, sst=sst[:240]).isel(time=-1, drop=True).to_netcdf("undated.nc")
    out, said = command("predict", "runs/regress", "undated.nc", "--json")
    assert "inferred" in said and json.loads(out)["nino"] == pytest.approx(rows.nino.iloc[-1], 1e-4)
    assert "dated" in ds.models.metadata("runs/regress")["signatures"]
