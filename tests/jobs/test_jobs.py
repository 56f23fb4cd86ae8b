"""The general jobs learn what is there to learn, and answer in the files' own terms."""

import json
from pathlib import Path

import numpy as np
import own_files
import pandas as pd
import pytest
import xarray

import deepsphere_tf as ds
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._augmentation import mirror_signs

SMALL = ["--data-dir", "tfds", "--set", "order=1"]
BY_PIXEL = ["--set", "epochs=12", "--set", "batch_size=2", "--set", "filters=[8]", *SMALL]


def scores(run):
    return json.loads(Path(run, "metrics.json").read_text())["test"]


def test_regress_gives_numbers_of_any_size_with_honest_deviations(command):
    table = own_files.skies(Path("maps"), 200)
    words = ["train", "regress", "--source", "maps", "--set", "epochs=12", *SMALL]
    _, err = command(*words)
    assert "data.nside=4" in err and "positions=none" in err and "epochs=" not in err
    found = scores("runs/regress")
    assert found["model"]["L_bol_rmse"] < 0.5 * found["mean"]["L_bol_rmse"]
    assert Path("runs/regress/errors.png").exists()

    out, _ = command("predict", "runs/regress", "maps", "--json")
    rows = pd.DataFrame(map(json.loads, out.splitlines())).set_index("input")
    rows = rows.loc[[f"maps/{name}" for name in table.file]]
    assert list(rows) == ["L_bol", "L_bol_std", "covariance", "warnings"]
    # An estimate at the edge of the labels may stray beyond it.
    assert len(told := rows.warnings.sum()) <= 2 and all("the prediction" in x for x in told)
    assert 0.6 < np.std((rows.L_bol.values - table.L_bol.values) / rows.L_bol_std.values) < 1.4

    out, _ = command("evaluate", "runs/regress", "--data-dir", "tfds", "--json")
    assert json.loads(out)["model"] == pytest.approx(found["model"])
    own_files.skies(Path("finer"), 4, nside=8)
    others = ["--source", "finer", "--set", "data.test=1", "--data-dir", "tfds", "--json"]
    assert [*json.loads(command("evaluate", "runs/regress", *others)[0])] == ["model", "spectra"]


def test_classify_learns_and_names_its_classes(command):
    table = own_files.skies(Path("maps"), 120)
    table = table[abs(table.L_bol - 2e44) > 0.3e44]
    table = table.assign(label=np.where(table.L_bol > 2e44, "bright", "faint"))
    table.to_csv("maps/labels.csv", index=False)
    settings = ["--set", "epochs=12", "--set", "batch_size=4", "--set", "filters=[8]", *SMALL]
    out, _ = command("train", "classify", "--source", "maps", *settings)
    assert scores("runs/classify")["model"]["accuracy"] > 0.8
    assert out.splitlines()[-1].endswith("its best baseline, spectra.")
    rows = ds.tasks.predict("runs/classify", [f"maps/{name}" for name in table.file])
    assert np.mean(rows.label.values == table.label.values) > 0.9


def test_a_sky_is_told_its_positions_only_if_they_matter(tmp_path):
    rng, sky = np.random.default_rng(0), ds.Healpix(2)
    for n in range(60):
        values = rng.normal(size=48) + 3 * (sky.xyz @ [(-1) ** n, 0, 0] > 0.5)
        ds.io.write_healpix(tmp_path / "maps" / "ab"[n % 2] / f"{n}.fits", values, sky)
    task = ds.tasks.task_of(ds._recipes.resolve("classify"))
    data = ds.tasks.builder(task.recipe.dataset, source=tmp_path / "maps", data_dir=tmp_path / "d")
    chosen = task.choices(ds.tasks.prepared(data), {}, devices=4)
    assert chosen["positions"] == "both" and chosen["batch_size"] == 8


@pytest.mark.slow
def test_forecast_rolls_forward_on_the_files_own_grid_and_unit(command):
    own_files.weather(60).drop_isel(time=[9]).to_netcdf("fields.nc")
    command("train", "forecast", "--source", "fields.nc", "--set", "data.lead=12h", *BY_PIXEL)
    found = scores("runs/forecast")
    assert found["model"]["msl_rmse"] < 0.45 * found["persistence"]["msl_rmse"]
    # Scores are taken on the file's grid, by the area of its cells.
    truth = xarray.load_dataset("fields.nc").msl
    edges = np.radians(np.clip([own_files.LAT + 5, own_files.LAT - 5], -90, 90))
    areas = xarray.DataArray(np.sin(edges[0]) - np.sin(edges[1]), dims="lat")
    squares = (truth - truth.shift(time=2))[-4:] ** 2
    expected = float(squares.weighted(areas).mean()) ** 0.5
    assert found["persistence"]["msl_rmse"] == pytest.approx(expected, rel=1e-4)
    command("predict", "runs/forecast", "fields.nc", "--output", "all.nc")
    squares = (xarray.load_dataset("all.nc").msl - truth)[-7:] ** 2
    expected = float(squares.weighted(areas).mean()) ** 0.5
    assert found["model"]["msl_rmse"] == pytest.approx(expected, rel=1e-3)

    lat, lon = np.linspace(-88, 88, 23), np.arange(-180, 180, 8.0)
    new = own_files.weather(3, lat, lon).rename(lat="latitude")
    new["msl"] = (new.msl / 100).assign_attrs(units="hPa")
    for n in range(3):
        new.isel(time=[n]).to_netcdf(f"new{n}.nc")
    new.to_netcdf("new.nc")
    command("predict", "runs/forecast", "new.nc", "--steps", "3", "--output", "out.nc")
    rolled = xarray.load_dataset("out.nc").msl
    assert rolled.dims == ("time", "latitude", "lon") and rolled.units == "hPa"
    assert np.array_equal(rolled.time, pd.date_range("2026-01-26", periods=3, freq="12h"))
    exact = own_files.wave(lat[:, None], lon, np.array([24, 36, 48])[:, None, None]) / 100
    assert (rolled - exact).std() < 0.45 * (new.msl[-1].values - exact).std()
    command("predict", "runs/forecast", "new2.nc", "new0.nc", "new1.nc")
    assert np.allclose(xarray.load_dataset("new2_forecast.nc").msl[0], rolled[0], atol=1e-3)
    assert "does better with 5 maps" in command("predict", "runs/forecast", "new2.nc")[1]

    new.to_zarr("in/new.zarr", consolidated=False)
    replacing = "predict", "runs/forecast", "in", "--output", "in/new.zarr"
    assert "is an input" in command(*replacing, status=1)[1]
    own_files.weather().isel(time=slice(None, None, 4)).to_netcdf("daily.nc")
    daily = "evaluate", "runs/forecast", "--source", "daily.nc", "--data-dir", "tfds"
    assert "Expected the model's lead" in command(*daily, "--set", "data.lead=1d", status=1)[1]


@pytest.mark.slow
def test_segment_finds_events_and_a_later_run_starts_from_it(command):
    fields, events = own_files.lows()
    fields.to_netcdf("fields.nc")
    events.to_csv("lows.csv")
    data = ["--source", "fields.nc", "--set", "data.target=lows.csv", "--set", "data.radius=12deg"]
    command("train", "segment", *data, *BY_PIXEL)
    assert (first := scores("runs/segment")["model"]["average_precision"]) > 0.85

    fields, events = own_files.lows(2, seed=1)
    fields.where(fields.lat > -70).to_netcdf("new.nc")
    assert "it has gaps" in command("predict", "runs/segment", "new.nc", "--plot", "map.png")[1]
    answer = xarray.load_dataset("new_labels.nc")
    place = {name: xarray.DataArray(events[name]) for name in events}
    assert (answer.label.sel(place, method="nearest") == 1).all() and answer.label.mean() < 0.1
    assert np.array_equal(answer.probability.isnull(), fields.msl.where(fields.lat > -70).isnull())

    tuning = ["--set", "from=runs/segment", "--set", "epochs=1", "--set", "learning_rate=1e-6"]
    command("train", "segment", *data, *tuning, "--data-dir", "tfds", "--output", "tuned")
    assert scores("tuned")["model"]["average_precision"] == pytest.approx(first, abs=0.03)


@pytest.mark.slow
def test_segment_starts_from_a_forecast_of_several_channels(command):
    fields, events = own_files.lows(20)
    fields.assign(square=(fields.msl - 101_000) ** 2).to_netcdf("fields.nc")
    events.to_csv("lows.csv")
    data = ["--source", "fields.nc", "--data-dir", "tfds", "--set", "epochs=1"]
    command("train", "forecast", *data, "--set", "filters=[4]", "--set", "order=0")
    lows = ["--set", "data.target=lows.csv", "--set", "data.radius=12deg"]
    command("train", "segment", *data, *lows, "--set", "from=runs/forecast")
    assert scores("runs/segment")["linear"]["average_precision"] > 0.6


def test_mirrored_weather_keeps_its_laws():
    """The vorticity of the mirrored wind is the mirrored vorticity, and so for the divergence."""
    sphere = ds.Healpix(8)
    x, y, z = sphere.xyz.T
    wind = (np.c_[x * z + y, y * y + z] * np.sqrt(1 - z * z)[:, None]).astype("float32")
    derivatives = ds.layers.Divergence(ds.Graph(sphere, 20))
    channels = [*(maps.Channel(n, spin=1) for n in "ab"), maps.Channel("d"), maps.Channel("vo850")]
    layout = maps.Layout("grid", sphere.get_config(), tuple(channels))
    fields = np.c_[wind, derivatives(wind[None])[0]]
    mirrored = ds.jobs.swap_hemispheres(fields, sphere, mirror_signs(layout)).numpy()
    assert np.allclose(derivatives(mirrored[None, :, :2])[0], mirrored[:, 2:], atol=0.05)
    assert abs(mirrored[:, 0] - wind[:, 0]).max() > 0.5


def test_estimates_are_calibrated_on_errors_that_they_have_not_seen():
    rng, layer = np.random.default_rng(0), ds.layers.Estimates([1e40, 0], [1e39, 1e-40])
    features = rng.normal(size=(4000, 1)).astype("float32")
    layer(features)
    layer.set_weights([np.array([[[0, 1], [0, 1]]]), np.zeros((2, 2))])
    spread = np.c_[3e39 * np.exp(features / np.float64(2)), np.full(4000, 5e-41)]
    layer.calibrate(rng.normal([1e40, 0], spread), layer(features))
    assert np.allclose(layer(features)[..., 1], spread, rtol=0.05, atol=0)


def test_the_loss_of_estimates_is_least_at_the_truth():
    truth = np.random.default_rng(0).normal(5e40, 2e40, (20_000, 1))
    truth[::7] = np.nan
    loss = ds.losses.EstimateError(1e40, dtype="float64")
    tried = [(5, 2), (5, 1.9), (5, 2.1), (5.2, 2), (4.8, 2)]
    losses = [loss(truth, np.tile(np.multiply(own, 1e40), (20_000, 1, 1))) for own in tried]
    assert np.argmin(losses) == 0
    scaled = ds.losses.MaskedMeanSquaredError(scales=[1e-20, 2])
    assert scaled(np.zeros((1, 2)), np.array([[1e-20, 6]])).numpy() == pytest.approx(5)


def write_boxes(is_turned):
    """Turned boxes are long or flat. The others are all long, and either stand or lie."""
    import trimesh

    rng = np.random.default_rng(0)
    for n in range(40):
        sides = [(1, 1, 3), (3, 3, 1) if is_turned else (3, 1, 1)][n % 2] * rng.uniform(0.8, 1.2, 3)
        turn = trimesh.transformations.random_rotation_matrix(rng.random(3)) if is_turned else None
        Path(f"boxes/{'ab'[n % 2]}").mkdir(parents=True, exist_ok=True)
        trimesh.creation.box(sides, turn).export(f"boxes/{'ab'[n % 2]}/{n}.stl")


TRAIN_ON_BOXES = ["train", "classify", "--source", "boxes", *SMALL]
TRAIN_ON_BOXES += ["--set", "data.nside=4", "--set", "data.views=1"]


@pytest.mark.slow
@pytest.mark.parametrize("is_turned", [True, False])
def test_meshes_get_an_equivariant_network_unless_their_orientation_matters(command, is_turned):
    write_boxes(is_turned)
    _, err = command(*TRAIN_ON_BOXES, "--set", "epochs=1")
    assert f"equivariant={str(is_turned).lower()}" in err
    assert ("HarmonicBlocks" in ds.models.load("runs/classify").to_json()) == is_turned


@pytest.mark.slow
def test_a_run_from_before_the_equivariant_option_goes_on_without_it(command):
    write_boxes(is_turned=True)
    command(*TRAIN_ON_BOXES, "--set", "epochs=1", "--set", "equivariant=false")
    config = json.loads((path := Path("runs/classify/config.json")).read_text())
    del config["options"]["equivariant"]
    path.write_text(json.dumps(config))
    _, err = command(*TRAIN_ON_BOXES, "--set", "epochs=2")
    assert "Resuming after epoch 1" in err and "equivariant=true" not in err
