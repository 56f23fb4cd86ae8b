"""A user's task and builder: installed with entry points, or just defined."""

import dataclasses
import json
import os
import shutil
import sys
from typing import Literal

import keras
import numpy as np
import pytest
import tensorflow_datasets as tfds
from helpers import ROOT, noise, python

import deepsphere_tf as ds
from deepsphere_tf import _recipes

SPHERE = ds.Healpix(2)


@pytest.mark.slow
def test_the_example_package_trains_and_predicts_once_installed(tmp_path):
    source = shutil.copytree(ROOT / "examples" / "own_task", tmp_path / "source")
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"]
    python("-m", "pip", "install", *flags, source)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site"), "TFDS_DATA_DIR": "data"}

    def command(*words):
        return python("-m", "deepsphere_tf", *words, cwd=tmp_path, env=environment)

    assert "count_spots: from hot_spots:CountSpots" in command("list")
    command("train", "count_spots", "--set", "learning_rate=0.02", "--set", "filters=[8]")
    run = tmp_path / "runs" / "count_spots"
    # One to eight spots have a variance of 5.25.
    assert json.loads((run / "metrics.json").read_text())["test"]["model"]["loss"] < 1

    sphere = ds.Healpix(8)
    spots = np.exp(50 * (sphere.xyz @ sphere.xyz[[0, 200, 400, 600]].T - 1)).sum(axis=1)
    np.save(tmp_path / "four.npy", spots + 0.1 * noise(sphere.size))
    (count,) = json.loads(command("predict", run, "four.npy", "--json"))["outputs"]
    assert count == pytest.approx(4, abs=1)

    # Without the package, the model still loads, and the rest says what is missing.
    assert ds.models.load(run).loss == "mse"
    with pytest.raises(ValueError, match="hot_spots:CountSpots.*Install its package"):
        ds.tasks.evaluate(run)


@dataclasses.dataclass
class SignsConfig(tfds.core.BuilderConfig):
    size: int = 40


class Signs(ds.tasks.Builder):
    BUILDER_CONFIGS = [SignsConfig(name="plain")]  # noqa: RUF012

    def _info(self):
        maps = tfds.features.Tensor(shape=(SPHERE.size, 1), dtype=np.float32)
        label = tfds.features.ClassLabel(names=["cold", "warm"])
        return self.make_info({"maps": maps, "label": label, "number": np.int64})

    def _split_generators(self, dl_manager):
        names = ["train", "validation", "test"]
        return {name: self._generate_examples(1000 * n) for n, name in enumerate(names)}

    def _generate_examples(self, first):
        for n in range(first, first + self.builder_config.size):
            yield n, {"maps": noise(48, 1, seed=n) + n % 2 * 2 - 1, "label": n % 2, "number": n}


class Warmth(ds.tasks.Task):
    presets = {"quick": {"epochs": 3, "batch_size": 4, "learning_rate": 0.1}}  # noqa: RUF012

    @dataclasses.dataclass(frozen=True)
    class Options:
        units: int = 2
        rate: float = 0.0
        pool: Literal["mean", "max"] = "mean"

    def network(self, data):
        return keras.Sequential(
            [ds.layers.GlobalAveragePool(SPHERE), keras.layers.Dense(self.options.units, "softmax")]
        )

    def pair(self, example, seed, training):
        return example["maps"], example["label"]

    def loss(self):
        return ds.losses.MaskedCrossentropy(label_smoothing=0.01)

    def metrics(self):
        return [ds.metrics.ClassAccuracy(2, name="accuracy")]


def test_from_python_without_a_package(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = ds.tasks.train(Warmth, Signs(data_dir="data", size=24), settings={"rate": 1})
    config = json.loads((run / "config.json").read_text())
    assert (config["dataset"], config["data"]) == ("signs/plain", {"size": 24})
    assert config["options"] == {"units": 2, "rate": 1.0, "pool": "mean"}
    scores = ds.tasks.evaluate(run, data_dir="data")
    assert scores == json.loads((run / "metrics.json").read_text())["test"]
    assert scores["model"]["accuracy"] == 1
    assert ds.models.metadata(run)["classes"] == ["cold", "warm"]
    assert ds.models.load(run).loss.label_smoothing == 0.01

    np.save("warm.npy", np.ones(48))
    np.save("short.npy", np.ones(47))
    rows = ds.tasks.predict(run, ["warm.npy", "short.npy"], output="rows.csv")
    assert rows["input"].tolist() == ["warm.npy"] and rows["outputs"][0][1] > 0.8
    assert "(48, 1)" in rows.attrs["failed"]["short.npy"] and (tmp_path / "rows.csv").exists()
    with pytest.raises(ValueError, match="short.npy"):
        ds.tasks.predict(run, "short.npy")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"unit": 3}, "Did you mean 'units'"),
        ({"units": 2.5}, "`units` to be a value like 2"),
        ({"units": True}, "`units` to be a value like 2"),
        ({"pool": "maxi"}, "Did you mean 'max'"),
        ({"learning_rate": "fast"}, "`learning_rate` to be a value like"),
    ],
)
def test_options_are_checked_before_any_work(settings, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ds.tasks.train(Warmth, Signs(data_dir=tmp_path), settings=settings, output=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_each_epoch_has_its_own_repeatable_order(tmp_path):
    data = ds.tasks.prepared(Signs(data_dir=tmp_path))

    def order(epoch, seed=0):
        task = Warmth(_recipes.Recipe("warmth", "", "", "", seed=seed))
        pairs = task.examples_with_pairs(data, "train", epoch)
        return [int(example["number"]) for example, _ in pairs]

    orders = [order(None), order(0), order(1), order(0, seed=1)]
    assert all(sorted(own) == list(range(40)) for own in orders)
    assert len(set(map(tuple, orders))) == 4 and order(1) == orders[2]


def test_the_first_epochs_mix_up_each_with_a_seed_of_its_own():
    recipes = [_recipes.Recipe("warmth", "", "", "", epochs=60, seed=seed) for seed in (0, 1)]
    for share, count in (0, 0), (0.01, 0), (0.8, 48), (1, 60):
        assert [n for n in (None, *range(60)) if recipes[0].in_first(share, n)] == [*range(count)]
    # The published weights came from these.
    assert [recipe.mixup_seed(n) for recipe in recipes for n in range(60)] == [*range(120)]


def test_a_stored_name_imports_nothing(tmp_path):
    run = shutil.copytree(ds.models.saved_model_path("ghcn_tmax").parent, tmp_path / "run")
    (run / "SHA256SUMS").unlink()
    config = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(config | {"task": "tabnanny:NannyNag"}))
    with pytest.raises(ValueError, match="Install its package"):
        ds.tasks.evaluate(run)
    assert "tabnanny" not in sys.modules
