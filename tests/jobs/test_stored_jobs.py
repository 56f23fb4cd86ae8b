"""Runs and prepared data of the general jobs, as release 6fc5ee0 stored them."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import ROOT, noise
from portable import FORMATS, assert_run_converts

import deepsphere_tf as ds
from deepsphere_tf._support import checksums, digest, write_checksums

JOBS = ["classify", "regress", "segment", "forecast"]


@pytest.fixture
def stored(job, tmp_path, monkeypatch):
    """Unpacks a job's folder as if it had been made there, enters it, and gives its settings."""
    with tarfile.open(ROOT / "tests" / "data" / "jobs" / "6fc5ee0.tar.xz") as archive:
        members = [member for member in archive if member.name.startswith(job)]
        archive.extractall(tmp_path, members, filter="data")
    monkeypatch.chdir(tmp_path / job)
    for file in Path().rglob("*.json"):
        file.write_text(file.read_text().replace("ROOT", str(tmp_path)))
    run = Path("run")
    write_checksums(run, {name: digest(run / name) for name in checksums(run)})
    # The folder of prepared data is named for a digest of its source's path.
    options = json.loads((run / "config.json").read_text())["data"]
    data = ds.tasks.builder(f"user_files/{job}", options, source="files", data_dir="data", like={})
    (folder,) = Path("data/user_files").glob(f"{job}-*")
    for file in folder.rglob("*.json"):
        file.write_text(file.read_text().replace(folder.name, data.builder_config.name))
    folder.rename(Path(data.data_dir).parent)
    return json.loads(Path("settings.json").read_text())


def assert_same_scores(scores):
    for method, figures in json.loads(Path("run/metrics.json").read_text())["test"].items():
        assert {name: scores[method][name] for name in figures} == pytest.approx(figures, rel=1e-4)


@pytest.mark.parametrize("job", JOBS)
def test_a_stored_run_gives_the_same_answers_and_scores(job, stored):
    if Path("answers.csv").exists():
        rows, expected = ds.tasks.predict("run", "files"), pd.read_csv("answers.csv")
        pd.testing.assert_frame_equal(rows[list(expected)], expected, check_dtype=False, rtol=1e-4)
    else:
        rows = ds.tasks.predict("run", "files", output="new.nc")
        xarray.testing.assert_allclose(
            *map(xarray.load_dataset, ["new.nc", "answers.nc"]), atol=1e-5
        )
    assert not any(rows.warnings)
    assert_same_scores(ds.tasks.evaluate("run", data_dir="data"))


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_a_stored_run_goes_on_even_if_its_data_must_be_prepared_again(job, stored):
    """A run refuses to go on unless its examples have their stored digest, to the last bit."""
    shutil.rmtree("data")
    before = pd.read_csv("run/history.csv")
    ds.tasks.train(
        job, source="files", data_dir="data", output="run", settings=stored | {"epochs": 3}
    )
    after = pd.read_csv("run/history.csv")
    assert len(after) == 3 and np.allclose(after.loss[:2], before.loss)
    assert {"training_profile.json", "training_examples.npz"} <= checksums(Path("run")).keys()


@pytest.mark.parametrize("job", ["regress"])
def test_a_stored_run_recalls_its_examples_before_its_data_is_replaced(job, stored):
    pd.read_csv("files/labels.csv")[::-1][:-1].to_csv("files/labels.csv", index=False)
    ds.tasks.evaluate("run", data_dir="data", rebuild=True, split="train")
    with np.load("run/training_examples.npz") as examples:
        assert len(examples["names"]) == 17


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_a_stored_run_converts_to_onnx_and_litert(job, command, stored):
    layers = ds.models.load("run").layers
    scaling = next(layer for layer in layers if isinstance(layer, ds.layers.Standardize))
    maps = scaling.mean + scaling.std * noise(1, *scaling.input.shape[1:])
    if job == "regress":  # Its numbers are beyond float32.
        assert "no float64" in command("export", "run", "--format=litert", status=1)[1]
    assert_run_converts("run", ["onnx"] if job == "regress" else FORMATS, maps=maps)
