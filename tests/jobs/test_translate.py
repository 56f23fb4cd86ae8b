"""`translate`: its linear methods against dense algebra and healpy, and the job from end to end."""

import json
from pathlib import Path

import healpy
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import xarray
from helpers import noise, python
from portable import assert_run_converts

import deepsphere_tf as ds
from deepsphere_tf.jobs._translation import _filter, _holes, _kriging, _patterns, _ridge
from deepsphere_tf.jobs._translation._fitting import Fit
from deepsphere_tf.jobs._translation._problem import Problem

GRID = ds.LatLon(np.r_[84:-85:-12], np.r_[-180:180:15])
SMALL = {"epochs": 1, "filters": [4], "directions": "none"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(tmp_path / "tfds"))


def matern(sampling, length):
    distances = np.sqrt(np.maximum(2 - 2 * sampling.xyz @ sampling.xyz.T, 0)) / length
    return (1 + distances) * np.exp(-distances)


def draws(covariance, count, seed=0):
    factor = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(covariance)))
    return noise(count, len(factor), seed=seed) @ factor.T


def series(count=96):
    """Monthly temperatures with a seasonal cycle, and missing land."""
    months = pd.date_range("2001-01-01", periods=count, freq="MS")
    cycle = np.outer(np.cos(2 * np.pi * months.month / 12), 8 * GRID.xyz[:, 2])
    values = 285 + cycle + draws(matern(GRID, 0.5), count)
    values[:, (GRID.lat > 20) & (GRID.lon > 270)] = np.nan
    coords = {"time": months, "lat": GRID.latitudes, "lon": GRID.longitudes}
    return xarray.DataArray(values.reshape(-1, 15, 24), coords, name="sst", attrs={"units": "K"})


def block_means(field, side):
    areas = field.notnull() * GRID.areas.reshape(15, 24)
    sums = (x.coarsen(lat=side, lon=side, boundary="pad").sum() for x in (field * areas, areas))
    return (next(sums) / next(sums)).rename(field.name).assign_attrs(field.attrs)


def prepared(source, **options):
    data = ds.tasks.prepared(ds.tasks.builder("user_files/translate", source=source, **options))
    return ds.jobs.Translate.with_defaults().data(data)


def test_kriging_and_the_patterns_give_the_conditional_mean():
    sky, correlation = ds.Healpix(5, nest=False), _kriging.Correlation(0.6, nugget=1e-3)
    covariance, seen = matern(sky, 0.6), sky.xyz[:, 0] < 0.6
    values = draws(covariance, 2001).astype("f4")
    among = covariance[np.ix_(seen, seen)] + 1e-3 * np.eye(seen.sum())
    exact = covariance[np.ix_(~seen, seen)] @ np.linalg.solve(among, values[0, seen])
    kriging = _kriging.Kriging(sky, sky, correlation, np.ones(sky.size))
    kriged = kriging(np.where(seen, values[0], np.nan), ~seen)
    np.testing.assert_allclose(kriged[~seen], exact, atol=1e-3)

    given = [(x * seen)[None, :, None].astype("f4") for x in (values[0], 1)]
    layer = _patterns.fitted_patterns(
        values[1:, :, None],
        sky,
        {0: correlation},
        lambda target, pixels: pixels,
        lambda layer: np.std(layer(given)[0, :, 0].numpy()[~seen] - exact),
    )
    filled = tf.function(layer, jit_compile=True)(given).numpy()[0, ~seen, 0]
    assert np.std(filled - exact) < 0.25 * exact.std()


def test_the_ridge_finds_weights_that_change_with_latitude_and_place():
    features = noise(400, GRID.size, 3)
    weights = np.column_stack([noise(GRID.size, seed=1), np.sign(GRID.lat), 0 * GRID.lat + 2])
    targets = np.sum(features * weights, axis=2, keepdims=True)
    splits = [[(features[part], targets[part])] for part in (slice(300), slice(300, 400))]
    regression = _ridge.Regression(GRID, splits, np.ones((GRID.size, 1), bool), local_count=1)
    new = noise(5, GRID.size, 3, seed=2)
    errors = regression.layer(3, "ridge")([new])[..., 0] - np.sum(new * weights, axis=2)
    assert np.std(errors) < 0.12


def test_healpy_stands_in_for_the_harmonic_layers():
    sky, spins = ds.Healpix(4, pixels=np.arange(20, 150)), (1, 1, 0, 2, 2)
    maps, transform = noise(1, sky.size, 5), _filter._Healpy(sky, spins)
    coefficients = ds.layers.HarmonicAnalysis(sky, spins=spins)(maps).numpy()
    np.testing.assert_allclose(transform.analysed(maps), coefficients, atol=1e-5)
    expected = ds.layers.HarmonicSynthesis(sky, spins)(coefficients)[0]
    np.testing.assert_allclose(transform.mapped(coefficients[0]), expected, atol=1e-4)


def test_holes_hide_their_share_and_change_from_epoch_to_epoch():
    sky, diameters = ds.Healpix(32), tuple(np.radians([9, 27]))
    scored = _holes.random_holes(sky, 0.5, diameters, 8, None)
    assert scored.mean(axis=1) == pytest.approx(0.5, abs=0.015)
    assert (scored != _holes.random_holes(sky, 0.5, diameters, 8, 0)).mean() > 0.3
    (one,) = _holes.random_holes(sky, 1e-6, (np.radians(20),) * 2, 1, None)
    assert one.mean() == pytest.approx((1 - np.cos(np.radians(10))) / 2, rel=0.1)


def test_coarse_inputs_are_means_by_area_from_a_fine_or_a_coarse_file():
    fine = series(12)
    fine.to_netcdf("fine.nc")
    block_means(fine, 4).to_netcdf("coarse.nc")
    data, expected = prepared("fine.nc", coarsen=4), block_means(fine, 4)[0].values.reshape(-1, 1)
    with data.files() as files:
        for name in "fine.nc", "coarse.nc":
            inputs = files.inputs(ds.jobs.Item((Path(name),), name))
            np.testing.assert_allclose(inputs, expected, atol=1e-4)
    assert data.spec.target.layout.sampling == GRID


def test_a_target_on_another_grid_of_the_same_file_is_no_input():
    fine = series(12)
    coarse = block_means(fine, 3).rename(lat="y", lon="x").rename("wide")
    coarse.y.attrs["units"], coarse.x.attrs["units"] = "degrees_north", "degrees_east"
    xarray.merge([fine, coarse]).to_netcdf("both.nc")
    spec = prepared("both.nc", target="SST").spec
    assert (spec.inputs.names, spec.sampling.size) == (["wide"], 40)
    assert (spec.target.layout.names, spec.target.layout.sampling) == (["sst"], GRID)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "not clear what to predict.*data.coarsen"),
        ({"target": "sst", "inputs": "sst,ice"}, "expected inputs other than"),
        ({"target": "sat"}, "data.target.*sat"),
        ({"target": "./later.nc"}, "no file there has the name or a time of an input"),
        ({"gaps": "others"}, "all these maps have the same gaps"),
        ({"gaps": 50}, "share that random holes hide"),
        ({"gaps": 0.3, "holes": "1000"}, "with their units"),
        ({"noise": 1, "holes": "9deg"}, "would not use data.holes"),
        ({"coarsen": 1}, "data.coarsen"),
    ],
)
def test_what_cannot_be_learned_is_refused(options, message):
    sst = series(24)
    xarray.merge([sst, (sst**2).rename("ice")]).isel(time=slice(12)).to_netcdf("sea.nc")
    sst[12:].to_netcdf("later.nc")
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        prepared("sea.nc", **options)


def linear_model(source, **options):
    data = prepared(source, **options)
    return Fit(Problem(data, data.spec.target.layout)).parts.of_clock().predict_on_batch


def test_plain_means_in_another_unit_are_kept_and_a_constant_input_may_differ():
    fine = series(24)[:, :14]
    fine.to_netcdf("fine.nc")
    coarse = fine.coarsen(lat=2, lon=2).mean() - 273.15
    height = coarse[0].drop_vars("time").copy(data=1000 * noise(7, 12))
    xarray.Dataset({"l3": coarse.assign_attrs(units="degC"), "height": height}).to_netcdf("in.nc")
    model, clock = (
        linear_model("in.nc", target="./fine.nc"),
        np.zeros((1, 1, len(ds.layers.series.TERMS)), "f4"),
    )
    inputs = np.stack([coarse[-1], height], axis=2).reshape(1, -1, 2).astype("f4")

    found = model([inputs, clock])[0, :, 0, 0]

    means = fine[0].copy(data=found.reshape(14, 24)).coarsen(lat=2, lon=2).mean()
    np.testing.assert_allclose(means, coarse[-1] + 273.15, atol=1e-3)
    inputs[..., 1] += 10 * noise(84, seed=1)
    np.testing.assert_allclose(model([inputs, clock])[0, :, 0, 0], found, atol=1e-3)


@pytest.mark.slow
def test_mass_mapping_nears_the_exact_wiener_filter():
    sky, degrees, sigma = ds.Healpix(8, nest=False), np.arange(17), 0.25
    seen, power = (sky.lat < 10) & (noise(sky.size) < 0.5), 0.01 * (degrees > 1)

    def simulated():
        modes = healpy.synalm(power)
        shear = healpy.alm2map_spin([-modes, 0 * modes], 8, 2, 16)
        return np.where(seen, [*shear, healpy.alm2map(modes, 8)], np.nan).T

    np.random.seed(0)
    for n in range(100):
        ds.io.write_healpix(f"maps/{n}.fits", simulated(), sky, ["gamma1", "gamma2", "kappa"])
    settings = {"data.target": "kappa", "data.noise": sigma, "data.test": 0.3}
    run = ds.tasks.train("translate", source="maps", settings=SMALL | settings)
    scores = ds.tasks.Report.read(run)

    rows = np.array([simulated()[seen] for _ in range(6000)])
    shear, kappa = rows[..., :2].reshape(6000, -1), rows[..., 2]
    among = shear.T @ shear / 6000 + sigma**2 * np.eye(shear.shape[1])
    wiener = np.linalg.solve(among, shear.T @ kappa / 6000)
    noisy = shear + sigma * noise(*shear.shape)
    least = np.std(noisy @ wiener - kappa)
    assert 0.97 < scores["model"]["kappa_rmse"] / least < 1.06

    def kaiser_squires(observed):
        maps = np.zeros((2, sky.size))
        maps[:, seen] = observed.reshape(-1, 2).T
        gains = -power / (power + sigma**2 * sky.areas[0])
        return healpy.alm2map(healpy.almxfl(healpy.map2alm_spin(maps, 2, 16)[0], gains), 8)[seen]

    usual = np.std([*map(kaiser_squires, noisy[:300])] - kappa[:300])
    assert 0.85 < scores["filter"]["kappa_rmse"] / usual < 1.02
    assert scores["model"]["kappa_rmse"] < 0.95 * scores["filter"]["kappa_rmse"]
    assert 0.62 < scores["model"]["kappa_within_std"] < 0.74
    # For the least squared error, the share of the power is the square of the correlation.
    correlation, share = (
        next(value for name, value in scores["model"].items() if f"_{figure}_l1-" in name)
        for figure in ("correlation", "power")
    )
    assert 0.6 < correlation < 1 and share == pytest.approx(correlation**2, abs=0.15)

    observed = np.full((sky.size, 2), np.nan)
    observed[seen] = noisy[0].reshape(-1, 2)
    ds.io.write_healpix("seen.fits", observed, sky, ["gamma1", "gamma2"])
    python("-m", "deepsphere_tf", "predict", run, "seen.fits", "--plot=seen.png")
    values, written = ds.io.read_healpix("seen_translated.fits")
    assert (list(written.names), written.nest) == (["kappa", "kappa_std"], False)
    assert np.array_equal(~np.isnan(values[:, 0]), seen) and Path("seen.png").exists()
    assert np.std(values[seen, 0] - noisy[0] @ wiener) < 0.4 * least
    assert_run_converts(run, maps=observed[None, healpy.nest2ring(8, np.arange(sky.size))])


@pytest.mark.slow
def test_downscaling_from_a_second_folder_keeps_the_coarse_means():
    fine = series()
    coarse = block_means(fine, 3)
    for folder in "coarse", "fine":
        Path(folder).mkdir()
    coarse.to_netcdf("coarse/all.nc")
    # The targets are cut at other times, and lack one.
    fine[40:].to_netcdf("fine/a.nc")
    fine[1:40].to_netcdf("fine/b.nc")
    settings = SMALL | {"data.target": "./fine"}
    run = ds.tasks.train("translate", source="coarse", settings=settings, jit_compile=True)
    scores = {method: row["sst_rmse"] for method, row in ds.tasks.Report.read(run).items()}
    assert max(scores["model"], scores["interpolation"]) < 0.3 * scores["climatology"]

    (coarse[-9:] - 273.15).assign_attrs(units="degC").to_netcdf("new.nc")
    assert ds.tasks.predict(run, "new.nc", output="out.nc").warnings[0] == []
    out = xarray.load_dataset("out.nc")
    xarray.testing.assert_allclose(block_means(out.sst, 3), coarse[-9:], atol=2e-3, rtol=0)
    assert out.sst_std.units == "K" and out.sst.isnull().equals(fine[-9:].isnull())
    within = (abs(out.sst - fine) < out.sst_std).where(out.sst.notnull())
    assert 0.6 < within.mean() < 0.76

    serve = tf.saved_model.load(run / "1").signatures["dated"]
    answer = serve(maps=np.float32(coarse[-1]).reshape(1, -1, 1), time=np.float32([[12, 1, 0]]))
    expected = np.stack([out.sst[-1], out.sst_std[-1]], axis=2).reshape(-1, 2)
    np.testing.assert_allclose(answer["fields"][0, :, 0], expected, atol=2e-3)


@pytest.mark.slow
def test_gaps_are_learned_from_maps_that_all_have_some():
    whole = series()
    clouds = draws(matern(GRID, 0.2), len(whole), seed=1).reshape(whole.shape) > 0.7
    whole.where(~clouds).to_netcdf("cloudy.nc")
    first = ds.tasks.train("translate", source="cloudy.nc", settings=SMALL, output="first")
    run = ds.tasks.train("translate", source="cloudy.nc", settings={"from": "first", "epochs": 1})
    assert json.loads((first / "1/assets.extra/metadata.json").read_text())["restores"] == ["gaps"]

    assert ds.tasks.predict(run, "cloudy.nc", output="filled.nc").warnings[0] == []
    out, cloudy = xarray.load_dataset("filled.nc"), xarray.load_dataarray("cloudy.nc")
    is_seen = cloudy.notnull().values
    assert np.array_equal(out.sst.values[is_seen], np.float32(cloudy)[is_seen])
    assert not out.sst_std.values[is_seen].any() and out.sst.isnull().equals(whole.isnull())
    errors = (out.sst - whole).where(clouds)[-14:]
    assert errors.std() < 0.4 and out.sst_std.where(clouds).min() > 0
    assert_run_converts(run, maps=cloudy.values[-1].reshape(1, -1, 1), time=[[12, 1, 0]])
