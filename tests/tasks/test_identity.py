"""Prepared data knows its source, and a run its data. Neither passes for another."""

import json
import os
import shutil

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import noise
from tiny_task import MapFolder, Tiny, write_maps

import deepsphere_tf as ds
from deepsphere_tf._support import locked
from deepsphere_tf._training import _monitor
from deepsphere_tf.tasks import prepared


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    source = write_maps(folder / "raw")
    ds.tasks.train(Tiny, source=source, data_dir=folder / "data", output=folder / "run")
    return folder


@pytest.fixture
def here(finished, tmp_path, monkeypatch):
    """A copy of the source, the data and the run."""
    monkeypatch.chdir(shutil.copytree(finished, tmp_path, dirs_exist_ok=True))
    return tmp_path


def train(**options):
    return ds.tasks.train(Tiny, **{"source": "raw", "data_dir": "data", "output": "run"} | options)


def contents(folder):
    return {f.relative_to(folder): f.read_bytes() for f in folder.rglob("[!.]*") if f.is_file()}


def assert_served_is_the_keras_model(run):
    serve = tf.saved_model.load(str(ds.models.saved_model_path(run))).signatures["serving_default"]
    (answer,) = serve(maps=noise(2, 12, 1)).values()
    assert np.allclose(answer, ds.models.load(run)(noise(2, 12, 1)), atol=1e-6)


def rewritten(file):
    times = file.stat()
    np.save(file, np.load(file) + 1)
    os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: write_maps(raw, ["hot"]), "new: hot/0.npy and 5 more"),
        (lambda raw: (raw / "cold" / "0.npy").unlink(), "gone: cold/0.npy"),
        (lambda raw: rewritten(raw / "warm" / "3.npy"), "changed: warm/3.npy"),
    ],
)
def test_a_changed_source_is_refused_until_it_is_rebuilt(change, message, command, tmp_path):
    words = ["prepare", "map_folder", "--data-dir", "raw/data"]
    command(*words, "--source", write_maps(tmp_path / "raw"))
    (tmp_path / "raw" / "cold" / "1.npy").touch()
    assert not command(*words, "--source", "raw")[1]
    change(tmp_path / "raw")
    _, err = command(*words, "--source", "raw", status=1)
    assert message in err and "--rebuild" in err and message in command(*words)[1]
    out, _ = command(*words, "--rebuild")
    assert f"{len(list(tmp_path.glob('raw/*/[0-3].npy')))} train" in out
    assert not command(*words, "--source", "raw")[1]


def test_a_rebuild_that_fails_keeps_the_data(here):
    before = contents(here / "data")
    (here / "raw" / "warm" / "0.npy").write_text("damaged")
    with pytest.raises(ValueError):
        prepared(MapFolder(source="raw", data_dir="data"), rebuild=True)
    assert contents(here / "data") == before


def test_a_repeat_on_the_same_examples_changes_nothing(here):
    before = contents(here / "run")
    train(data_dir="elsewhere")
    assert contents(here / "run") == before


def test_other_data_is_refused_and_a_restart_keeps_the_old_run(here):
    before = contents(here / "run")
    rewritten(here / "raw" / "cold" / "2.npy")
    with pytest.raises(FileExistsError, match="other data.*--restart"):
        train(rebuild=True)
    train(restart=True)
    assert contents(here / "run.replaced-1") == before != contents(here / "run")


def test_other_classes_are_refused_even_by_a_run_that_records_no_data(here):
    other = {"source": write_maps(here / "other", ["dry", "wet"]), "data_dir": "other_data"}
    with pytest.raises(ValueError, match=r"classes, 2 \(cold, warm\).*\(dry, wet\)"):
        ds.tasks.evaluate("run", **other)
    (here / "run" / "data.json").unlink()
    with pytest.raises(FileExistsError, match="other data"):
        train(**other)


def test_a_finished_run_takes_more_epochs(here):
    first = pd.read_csv("run/history.csv")
    run = train(settings={"epochs": 3})
    assert pd.read_csv("run/history.csv")[:1].equals(first)
    assert json.loads((run / "metrics.json").read_text())["best_epoch"] == 3
    assert_served_is_the_keras_model(run)
    with pytest.raises(ValueError, match="already trained for 3 epochs"):
        train(settings={"epochs": 2})
    assert json.loads((run / "config.json").read_text())["epochs"] == 3


@pytest.mark.parametrize("name", ["1/saved_model.pb", "model.keras", "SHA256SUMS", "loss.json"])
def test_damage_is_refused_and_then_mended_from_the_checkpoint(name, here):
    file = here / "run" / name
    file.write_bytes(cut := file.read_bytes()[:100])
    with pytest.raises((OSError, ValueError), match="damaged"):
        ds.models.load("run")
    assert_served_is_the_keras_model(train())
    kept = [file.read_bytes() for file in here.glob("run/model.unchecked*")]
    assert kept == [cut] * (name == "model.keras")


def test_a_second_writer_is_refused(here):
    before = contents(here / "run")
    with locked(here / "run"), pytest.raises(OSError, match="Another process"):
        train(settings={"epochs": 2}, restart=True)
    assert contents(here / "run") == before


def test_a_name_of_both_a_run_and_a_zoo_model_is_refused(here):
    (here / "run").rename("ghcn_tmax")
    with pytest.raises(ValueError, match=r"zoo:ghcn_tmax .* \./ghcn_tmax"):
        ds.models.metadata("ghcn_tmax")
    assert "stations" in ds.models.metadata("zoo:ghcn_tmax")
    assert "classes" in ds.models.metadata("./ghcn_tmax")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monitor": "val_los"}, "Did you mean 'val_loss'"),
        ({"monitor": "val_accuracy"}, "one of val_loss"),
        ({"data.flip": "False"}, "`flip` to be a value like false"),
        ({"data.scale": "big"}, "`scale` to be a value like 1.0"),
        ({"data.source": "raw"}, "'source' is not an option"),
        ({"weight_decay": -1}, "0 or more"),
    ],
)
def test_settings_are_checked_before_any_work(settings, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        train(settings=settings, source=None)
    assert not list(tmp_path.iterdir())


def test_a_monitor_of_no_output_is_refused_before_the_first_epoch(here):
    with pytest.raises(ValueError, match="Did you mean 'val_loss'"):
        train(settings={"monitor": "vall_loss"}, output="new")
    assert not (here / "new").exists()


def test_which_way_is_better_is_never_guessed():
    def best(monitor):
        return _monitor.best_epoch([{monitor.rpartition(":")[2]: x} for x in (2, 1, 3)], monitor)

    assert list(map(best, ["val_mean_absolute_error", "min:val_auc", "val_auc"])) == [1, 1, 2]
    with pytest.raises(ValueError, match="monitor=max:val_skill"):
        best("val_skill")


def test_predict_replaces_no_input_under_any_name(here):
    os.link("raw/cold/0.npy", "hard.csv")
    (here / "soft.csv").symlink_to("raw/cold/0.npy")
    for output in "hard.csv", "soft.csv", "raw/../raw/cold/0.npy", "run/model.keras":
        with pytest.raises(ValueError, match="is an input"):
            ds.tasks.predict("run", "raw/cold/0.npy", output=output)


def test_an_odd_name_or_any_error_costs_one_row_at_most(here, command, monkeypatch):
    names = [os.fsdecode(b"caf\xe9.npy"), "a\x1b[2Jb.npy", "bad\x07.npy"]
    for name in names:
        shutil.copy("raw/cold/0.npy", name)
    answer = Tiny.answer
    monkeypatch.setattr(
        Tiny, "answer", lambda self, path, r: {}[1] if "bad" in path.name else answer(self, path, r)
    )
    out, err = command("predict", "run", *names, status=1)
    assert "caf\\xe9.npy" in out and "a\\x1b[2Jb.npy" in out and "bad\\x07.npy: KeyError" in err
    command("predict", "run", *names[:2], "--output", "rows.csv")
    assert len(pd.read_csv("rows.csv")) == 2
    out, _ = command("predict", "run", *names[:2], "--json")
    assert [json.loads(line)["input"] for line in out.splitlines()] == names[:2]


def test_a_changed_network_is_stored_and_served_as_it_is_scored(here, monkeypatch):
    layers = [ds.layers.GlobalAveragePool(ds.Healpix(1)), keras.layers.Dense(2, "sigmoid")]
    monkeypatch.setattr(
        Tiny, "network", lambda *_: keras.models.clone_model(keras.Sequential(layers))
    )
    assert_served_is_the_keras_model(train())
    assert ds.models.load("run").layers[-1].layers[-1].activation is keras.activations.sigmoid


def test_a_rebuild_keeps_the_builders_options(here):
    again = MapFolder(source="raw", data_dir="data", scale=2).rebuilt()
    assert (again.dataset, again.options, again.is_prepared()) == (
        "map_folder/plain",
        {"scale": 2},
        True,
    )


class TwoHeads(Tiny):
    def network(self, data):
        maps = keras.Input((12, 1))
        mean = ds.layers.GlobalAveragePool(ds.Healpix(1))(maps)
        return keras.Model(maps, [keras.layers.Dense(1, "sigmoid", name=n)(mean) for n in "ab"])

    def pair(self, example, seed, training):
        return example["maps"], (example["label"], 1 - example["label"])

    def loss(self):
        return ["binary_crossentropy"] * 2

    def metrics(self):
        return [[keras.metrics.AUC()], []]


def test_a_metric_that_keras_numbers_is_monitored_and_every_output_is_answered(here):
    run = ds.tasks.train(TwoHeads, data_dir="data", settings={"monitor": "val_a_auc"})
    assert "a_auc" in json.loads((run / "metrics.json").read_text())["test"]["model"]
    columns = list(ds.tasks.predict(run, "raw/cold/0.npy"))
    assert columns == ["input", "outputs_0", "outputs_1", "warnings"]
