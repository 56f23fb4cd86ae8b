"""Baselines are scored at the points for which `predict` gives a value, and at no others."""

import numpy as np
import own_files
import pandas as pd
import pytest
import xarray

import deepsphere_tf as ds


def baseline_scores(job, source, **options):
    places = {"source": source, "data_dir": source.parent / "tfds"}
    builder = ds.tasks.prepared(ds.tasks.builder(f"user_files/{job.name}", options, **places))
    data = job.with_defaults().data(builder)
    methods = data.spec.target.baselines(data)
    return data.spec.target.score({"model": next(iter(methods.values())), **methods}, data, "test")[
        0
    ]


def test_a_station_that_did_not_report_gets_no_neighbours_forecast(tmp_path):
    rng, sites = np.random.default_rng(0), ds.Healpix(2)
    days = pd.date_range("2020-01-01", periods=40)
    values = rng.normal(0, 8, 48) + rng.normal(size=(40, 48))
    values[rng.random(values.shape) < 0.15] = np.nan
    places = {"lat": [*sites.lat] * 40, "lon": [*sites.lon] * 40}
    table = pd.DataFrame({"time": days.repeat(48), **places, "t": values.ravel()})
    table.dropna().to_csv(tmp_path / "in.csv", index=False)
    scores = baseline_scores(ds.jobs.Forecast, tmp_path / "in.csv", test="2020-02-01")
    expected = np.sqrt(np.nanmean(np.diff(values[31:], axis=0) ** 2))
    assert scores["persistence"]["t_rmse"] == pytest.approx(expected, rel=0.02)


def test_labels_in_the_gaps_of_the_inputs_do_not_count(tmp_path):
    fields, rng = own_files.weather(20), np.random.default_rng(0)
    is_gap = np.kron(rng.random((20, 19, 6)) < 0.3, np.ones(6)) > 0
    is_event = (rng.random(is_gap.shape) < 0.1) | is_gap
    fields["msl"] = fields.msl.where(~is_gap)
    fields.assign(label=(fields.msl.dims, is_event.astype("i2"))).to_netcdf(tmp_path / "in.nc")
    scores = baseline_scores(ds.jobs.Segment, tmp_path / "in.nc", test=0.2)
    assert scores["commonest"]["accuracy"] == pytest.approx(0.9, abs=0.02)


def test_a_targets_maps_are_written_on_the_files_own_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own_files.weather(2).to_netcdf("in.nc")
    sphere, height = ds.Healpix(16), ds.jobs.Channel("height", "m")
    with ds.jobs.InputFile.open("in.nc", ds.networks.unet(sphere, 1, 1, [2])) as file:
        path = file.write("heights", [height], [sphere.xyz[:, 2:] * n for n in (1, 2)])
    written = xarray.load_dataset(path).height
    assert path.name == "in_heights.nc" and written.units == "m"
    assert abs(written[1] - 2 * np.sin(np.radians(written.lat))).max() < 0.02


def test_labels_that_depend_only_on_the_place_have_a_baseline_that_knows_it(tmp_path):
    fields = own_files.weather(20)
    fields["msl"] += np.random.default_rng(0).normal(0, 1e4, fields.msl.shape).astype("f4")
    fields["label"] = ((0 * fields.msl + fields.lat) > 35).astype("i2")
    fields.to_netcdf(tmp_path / "in.nc")
    scores = baseline_scores(ds.jobs.Segment, tmp_path / "in.nc", test=0.2)
    assert scores["climatology"]["average_precision"] > 0.98
    assert scores["linear"]["average_precision"] < 0.5
