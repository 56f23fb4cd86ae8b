"""A user's own backbone, and a user's own job."""

import json
import runpy
import sys
from pathlib import Path

import keras
import numpy as np
import own_files
import pandas as pd
import pytest
import tensorflow as tf
import xarray
from helpers import ROOT
from msgspec.structs import replace

import deepsphere_tf as ds

NETS = """
import deepsphere_tf as ds

def pooling(maps, sampling):
    features = ds.layers.GraphConv(ds.Graph(sampling), 7, order=1, activation="relu")(maps)
    return ds.layers.AveragePool(sampling)(features), sampling.coarsen()
"""


@pytest.mark.slow
def test_a_backbone_trains_and_resumes_and_is_never_imported_again(command, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("my_nets.py").write_text(NETS)
    own_files.skies(Path("maps"), 40)
    train = ["train", "regress", "--source", "maps", "--data-dir", "tfds"]
    train += ["--set", "backbone=my_nets:pooling"]
    assert "`filters`" in command(*train, "--set", "filters=[4]", status=1)[1]
    command(*train, "--set", "epochs=1")
    out, err = command(*train, "--set", "epochs=2")
    assert "Resuming after epoch 1" in err and "Warning: the backbone" not in err
    assert ds.models.load("runs/regress").get_layer("embedding").output.shape == (None, 7)
    card = Path("runs/regress/MODEL_CARD.md").read_text()
    for text in "backbone=my_nets:pooling", "28 train", "T: no unit", out.splitlines()[-1]:
        assert text in card
    assert "order=" not in card

    Path("my_nets.py").write_text(NETS.replace("relu", "tanh") + "# Edited.")
    del sys.modules["my_nets"]
    assert "has been edited" in command(*train, "--set", "epochs=2", status=1)[1]

    del sys.modules["my_nets"]
    Path("my_nets.py").write_text("raise SystemExit('A stored run has executed code.')")
    row = json.loads(command("predict", "runs/regress", "maps/sky0.fits", "--json")[0])
    assert command("evaluate", "runs/regress", "--data-dir", "tfds")[0] == out
    command("export", "runs/regress")
    serve = tf.saved_model.load("serving/regress/1").signatures["serving_default"]
    (values,) = ds.io.formats.read("maps/sky0.fits", ds.Healpix(4)).values()
    served = serve(maps=values.astype("f4").reshape(1, -1, 1))["parameters"]
    assert served.numpy().ravel() == pytest.approx([row["L_bol"], row["L_bol_std"]], rel=1e-5)


@pytest.fixture
def events(tmp_path):
    fields, table = own_files.lows(12)
    fields.to_netcdf(tmp_path / "fields.nc")
    table.to_csv(tmp_path / "lows.csv")
    options = {"target": "lows.csv", "radius": "20deg", "nside": 4}
    places = {"source": tmp_path / "fields.nc", "data_dir": tmp_path / "tfds"}
    return ds.tasks.prepared(ds.tasks.builder("user_files/segment", options, **places))


def test_features_on_any_sampling_reach_each_pixel_and_others_are_refused(events):
    job, seen = ds.jobs.Segment.with_defaults(), []
    for coarse in ds.Healpix(4), ds.Healpix(1), ds.Equiangular(4, 8):

        def backbone(maps, sampling, coarse=coarse):
            seen.append(maps)
            return ds.layers.Resample(sampling, coarse)(maps), coarse

        model = job.network(events, backbone)
        assert model.output_shape == (None, 192, 2)
    inputs = np.concatenate([inputs for inputs, _ in job.data(events).batches("train")])
    pressure = keras.Model(model.input, seen[-1])(inputs).numpy()[..., 0]
    assert (pressure.mean(), pressure.std()) == pytest.approx((0, 1), abs=1e-3)

    refused = {
        "must return": lambda maps, sampling: maps,
        "sampling.coarsen": lambda maps, sampling: (ds.layers.MaxPool(sampling)(maps), sampling),
        "only classify or regress": lambda maps, _: (keras.ops.mean(maps, axis=1), None),
    }
    for message, backbone in refused.items():
        with pytest.raises(ValueError, match=message):
            job.network(events, backbone)


def test_a_targets_field_may_not_replace_what_the_data_stores(events):
    class Forgetful(ds.jobs.Target, frozen=True):
        memory: float = 0.0

    spec = replace(ds.jobs.Segment.spec(events), target=Forgetful())
    with pytest.raises(ValueError, match="Forgetful has a field `memory`"):
        spec.to_json()


def test_a_new_job_is_one_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keras.backend.clear_session()  # Layers get the names that they have in a new process.
    job = runpy.run_path(ROOT / "examples" / "global_mean.py")["GlobalMean"]
    fields, rng = own_files.weather(100), np.random.default_rng(0)
    warmth = xarray.DataArray(rng.normal(size=100), dims="time")
    noise = rng.normal(size=(2, *fields.msl.shape))
    fields["t"] = 280 + warmth + 0 * fields.msl + noise[0]
    fields["rain"] = (3 + warmth + 0 * fields.msl + noise[1]).assign_attrs(units="mm")
    fields["t"].attrs, fields["rain"].attrs = {"units": "K"}, {"units": "mm"}
    fields[["t", "rain"]].to_netcdf("fields.nc")
    settings = {"data.target": "rain", "data.nside": 2, "filters": [8], "order": 0, "epochs": 8}
    run = ds.tasks.train(job, source="fields.nc", data_dir="tfds", settings=settings)

    report = ds.tasks.Report.read(run)
    assert report.conclusion == "The model is better than its best baseline, constant."
    assert ds.models.metadata(run)["channels"] == ["t"] and " mm, with a 95%" in str(report)
    fields[["t"]].to_netcdf("new.nc")
    rows = ds.tasks.predict(run, "new.nc")
    assert pd.Series(3 + warmth).sub(rows.rain).std() < 0.5
