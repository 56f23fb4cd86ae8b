"""The cyclone task: what it varies in training, what it finds in files, and its centres."""

import json

import numpy as np
import own_files
import pandas as pd
import pytest
import tensorflow as tf
import xarray
from sklearn.metrics import average_precision_score

import deepsphere_tf as ds
from deepsphere_tf.io import maps
from deepsphere_tf.io._maps._channels import to_unit
from deepsphere_tf.models.cyclones import fields
from deepsphere_tf.models.cyclones.centres import RADIUS, Centres
from deepsphere_tf.models.cyclones.variations import Variations
from deepsphere_tf.samplings import to_xyz

SPHERE = ds.Healpix(32)


def test_a_varied_cyclone_keeps_its_label_its_latitude_and_its_sense():
    closeness = SPHERE.xyz @ to_xyz(60, 20)
    low = np.exp((closeness - 1) / 0.005)
    given = tf.constant(np.c_[1e5 - 3000 * low, 1e-4 * low], "float32"), 1 * (low > 0.5)
    vary, places, dropped = Variations(SPHERE), [], 0
    for seed in range(24):
        inputs, labels = (x.numpy() for x in vary(*given, tf.constant([seed, 0])))
        deepest = inputs[:, 0].argmin()
        places.append((SPHERE.lat[deepest], SPHERE.lon[deepest]))
        depth = np.median(inputs[:, 0]) - inputs[:, 0]
        assert np.mean((depth > depth.max() / 2)[labels > 0]) > 0.8 and 1600 < depth.max() < 5300
        dropped += np.isnan(inputs[:, 1]).all()
        assert not inputs[deepest, 1] * places[-1][0] < 0
    lat, lon = np.transpose(places)
    assert abs(abs(lat) - 60).max() < 1.5 and lat.min() < 0 < lat.max() and np.ptp(lon) > 250
    assert 2 < dropped < 12


def test_centres_are_those_of_the_discs():
    true = to_xyz(np.array([70, 70, -35]), np.array([359, 30, 180]))
    found, _ = Centres(SPHERE)(0.9 * (SPHERE.xyz @ true.T > np.cos(RADIUS)).any(axis=1))
    assert len(found) == 3 and (6371 * np.arccos((true @ found.T).max(axis=1))).max() < 80


@pytest.mark.parametrize(
    ("level", "names", "expected"),
    [
        ([500, 850], ("slp", "vor"), "vor_850"),
        ([500], ("PSL", "vo"), ""),
        ([85000], ("msl", "zeta"), "zeta"),
    ],
)
def test_the_fields_are_found_by_their_usual_names(level, names, expected, tmp_path):
    pressure = (own_files.weather(1).msl / 100).drop_attrs(deep=False)
    vorticity = xarray.DataArray(np.ones(len(level)), {"plev": level}) * pressure
    xarray.Dataset(dict(zip(names, (pressure, vorticity), strict=True))).to_netcdf(
        tmp_path / "a.nc"
    )
    with maps.open_maps([tmp_path / "a.nc"]) as file:
        assert fields.variables(file) == [names[0], expected]
        fields.settle_pressure_unit(file, names[0])
        assert file.values([maps.Channel(names[0], "Pa")], 0).mean() == pytest.approx(101_000, 1e-4)


def test_a_made_up_low_is_found_on_another_grid_from_the_pressure_alone(command):
    lat, lon = np.arange(-89.5, 90, 1.5), np.arange(-180, 180, 1.5)
    closeness = to_xyz(*np.meshgrid(lat, lon, indexing="ij")) @ to_xyz(-48, 179)
    slp = ("y", "x"), 1012 - 25 * np.exp((closeness - 1) / 0.008), {"units": "hPa"}
    places = {
        "y": ("y", lat, {"units": "degrees_north"}),
        "x": ("x", lon, {"units": "degrees_east"}),
    }
    xarray.Dataset({"slp": slp}, places).to_netcdf("a.nc")
    out, _ = command("predict", "cyclones_era5", "a.nc", "--output", "b.nc", "--json")
    (centre,) = map(json.loads, out.splitlines())
    assert (centre["lat"], centre["lon"] % 360) == pytest.approx((-48, 179), abs=1)
    found = xarray.load_dataset("b.nc").probability
    assert found.dims == ("y", "x") and found.values[closeness > np.cos(RADIUS / 2)].min() > 0.5
    assert found.values[closeness < np.cos(2 * RADIUS)].max() < 0.3


@pytest.mark.slow
def test_the_cards_scores_on_the_files_own_grid(real_data, tmp_path):
    era5 = real_data / "climate" / "era5"
    february = xarray.open_dataset(era5 / "fields.nc").sel(valid_time="2026-02")
    february.to_netcdf(tmp_path / "a.nc")
    rows = ds.tasks.predict("cyclones_era5", [tmp_path / "a.nc"], output=tmp_path / "b.nc")
    found = xarray.load_dataset(tmp_path / "b.nc").probability
    grid = to_xyz(*np.meshgrid(found.latitude, found.longitude, indexing="ij")).reshape(-1, 3)
    tracked, labels, right, seen = (
        pd.read_csv(era5 / "cyclones.csv", parse_dates=["time"]),
        [],
        [],
        [],
    )
    for time in found.valid_time.values:
        true, ours = (t[pd.to_datetime(t.time) == time] for t in (tracked, rows))
        true, ours = (to_xyz(t.lat.values, t.lon.values) for t in (true, ours))
        labels += [*(grid @ true.T > np.cos(RADIUS)).any(axis=1)]
        near = ours @ true.T > np.cos(300 / 6371)
        right, seen = [*right, *near.any(axis=1)], [*seen, *near.any(axis=0)]
    areas = np.tile(np.hypot(grid[:, 0], grid[:, 1]), len(found))
    precision = average_precision_score(labels, found.values.ravel(), sample_weight=areas)
    assert precision == pytest.approx(0.816, abs=0.002)
    assert (np.mean(right), np.mean(seen)) == pytest.approx((0.84, 0.70), abs=0.01)


def test_each_file_gets_its_own_answer_and_surface_pressure_none(command):
    stormy = own_files.lows(1)[0]
    stormy.to_netcdf("b.nc")
    (0 * stormy + 101_300).rename(msl="slp").to_netcdf("a.nc")
    stormy.where(stormy.lat != 30, 60_000).rename(msl="psl").to_netcdf("c.nc")
    rows = ds.tasks.predict("cyclones_era5", ["a.nc", "b.nc", "c.nc"])
    assert set(rows.input) == {"b.nc"} and "at the surface" in rows.attrs["failed"]["c.nc"]
    assert xarray.load_dataset("a_cyclones.nc").probability.max() < 0.3


@pytest.mark.parametrize(("unit", "factor"), [("/s", 1), ("10-5 s-1", 1e-5), ("x10^-5 /s", 1e-5)])
def test_spellings_of_vorticity(unit, factor):
    assert to_unit("vo", unit, "s**-1") == pytest.approx((factor, 0))
