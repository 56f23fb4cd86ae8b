"""`regress` on noiseless skies: fresh noise, band powers, and the joint posterior."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import python
from portable import assert_run_converts
from scipy import stats

import deepsphere_tf as ds
from deepsphere_tf.jobs._inference._checks import credible_levels, score_numbers

SKY, NOISE = ds.Healpix(8), 0.5


def two_bins(folder, count):
    """White maps with a correlation and an amplitude. Returns the labels and the maps."""
    rng = np.random.default_rng(0)
    labels = pd.DataFrame(rng.uniform([0.2, 1], [0.8, 1.5], (count, 2)), columns=["r", "size"])
    (a, b), (r, size) = rng.normal(size=(2, count, SKY.size)), labels.values.T[..., None]
    maps = size[..., None] * np.stack([a, r * a + np.sqrt(1 - r * r) * b], axis=2)
    for n, values in enumerate(maps):
        for number in 1, 2:
            ds.io.write_healpix(f"{folder}/sky{n}_bin{number}.fits", values[:, number - 1], SKY)
    labels.assign(file=[f"sky{n}" for n in range(count)]).to_csv(
        f"{folder}/labels.csv", index=False
    )
    return labels, maps


def test_training_gets_new_noise_and_testing_keeps_its_own(tmp_path):
    two_bins(tmp_path / "maps", 24)
    options = {"source": tmp_path / "maps", "data_dir": tmp_path / "tfds", "noise": [0.5, 2]}
    data = ds.tasks.prepared(ds.tasks.builder("user_files/regress", **options))
    job = ds.jobs.Regress.with_defaults()
    job.recipe = dataclasses.replace(job.recipe, batch_size=1)

    def by_label(split, epoch):
        maps, labels = map(np.concatenate, zip(*job.batches(data, split, epoch), strict=True))
        return maps[labels[:, 0].argsort()]

    change = by_label("train", 0) - by_label("train", 1)
    assert change.std(axis=(0, 1)) == pytest.approx(np.sqrt(2) * np.array([0.5, 2]), rel=0.05)
    assert np.array_equal(by_label("test", None), by_label("test", None))
    assert by_label("test", None)[..., 1].std() > 2


def test_the_checks_tell_a_true_posterior_from_one_without_its_correlation():
    factor = np.array([[1, 0], [-0.9, np.sqrt(0.19)]])
    truth = np.random.default_rng(0).normal(size=(2000, 2)) @ factor.T
    outputs = {
        name: np.tile(np.column_stack([[1, 1], [0, 0], rows]), (2000, 1, 1, 1))
        for name, rows in {"model": factor, "narrow": np.eye(2) * 0.19**0.25}.items()
    }
    scores, _ = score_numbers(truth, outputs, ["a", "b"], "test")
    assert scores["model"]["figure_of_merit"] == pytest.approx(0.19**-0.5, rel=0.06)
    assert scores["model"]["coverage_68"] == pytest.approx(0.68, abs=0.03)
    assert scores["model"]["coverage_95"] == pytest.approx(0.95, abs=0.015)
    assert scores["narrow"]["coverage_95"] < 0.8
    halves = np.repeat(outputs["model"][:5], 2, axis=1) * [0.5, 1, 1, 1]
    exact = stats.chi2(2).cdf(np.sum(np.linalg.solve(factor, truth[:5].T) ** 2, axis=0))
    assert credible_levels(halves, truth[:5]) == pytest.approx(exact, abs=0.05)


@pytest.mark.slow
def test_from_noiseless_bins_to_a_posterior_as_narrow_as_the_likelihoods(command):
    labels, maps = two_bins("maps", 260)
    settings = [f"data.noise={NOISE}", "data.test=0.3", "epochs=1", "filters=[4]"]
    command(
        "train", "regress", "--source=maps", "--data-dir=tfds", *(f"--set={s}" for s in settings)
    )
    scores = json.loads(Path("runs/regress/metrics.json").read_text())["test"]

    # Here the sample covariance, less the noise, gives the maximum of the likelihood.
    noisy = maps + np.random.default_rng(1).normal(0, NOISE, maps.shape)
    variances = np.mean(noisy**2, axis=(1, 2)) - NOISE**2
    best = np.column_stack([noisy.prod(axis=2).mean(axis=1) / variances, np.sqrt(variances)])
    # The multipoles below 3 nside are three quarters of a white map's modes.
    figure = 0.75 * np.linalg.det(np.cov((best - labels.values).T)) ** -0.5
    for method in "model", "spectra":
        assert 0.8 < scores[method]["figure_of_merit"] / figure < 1.3
        assert 0.5 < scores[method]["coverage_68"] < 0.85

    for number in 1, 2:
        ds.io.write_healpix(f"seen_bin{number}.fits", noisy[0, :, number - 1], SKY)
    words = [
        "seen_bin2.fits",
        "seen_bin1.fits",
        "--samples=20000",
        "--summaries",
        "--plot=seen.png",
    ]
    row = json.loads(python("-m", "deepsphere_tf", "predict", "runs/regress", *words, "--json"))
    assert (
        abs(row["r"] - best[0, 0]) / 2
        < row["r_std"]
        == pytest.approx(row["covariance"][0][0] ** 0.5)
    )
    chain = np.loadtxt(row["samples"])
    assert np.cov(chain[:, 2:].T) == pytest.approx(np.array(row["covariance"]), abs=3e-5)
    names = Path(row["samples"]).with_suffix(".paramnames").read_text().split()[::2]
    assert names == ["r", "size"] and Path("seen.png").exists()

    command("export", "runs/regress")
    serve = tf.saved_model.load("serving/regress/1").signatures["posterior"]
    served = serve(maps=np.float32(noisy[:1]))
    for name in "covariance", "summaries":
        assert served[name].numpy()[0] == pytest.approx(np.array(row[name]), rel=1e-3, abs=1e-7)
    assert_run_converts("runs/regress", maps=noisy)
