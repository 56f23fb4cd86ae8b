"""Training survives, repeats, and gives the same weights on several devices."""

import json
import shutil
import signal
import subprocess
import sys
import time
import types

import isolated
import numpy as np
import pandas as pd
import pytest
import samples
import tensorflow as tf
from helpers import ROOT, python

import deepsphere_tf as ds
from deepsphere_tf._cli import main
from deepsphere_tf._training import _loop
from deepsphere_tf.datasets.convergence_maps import ConvergenceMaps
from deepsphere_tf.models.cosmo import Cosmology

EPOCHS = 3
SETTINGS = [
    "data.nside=8",
    "data.patch_order=1",
    "data.train_skies=2",
    "filters=[4, 4]",
    "batch_size=10",
    f"epochs={EPOCHS}",
]
TWO_DEVICES = (
    "import sys, tensorflow as tf; from deepsphere_tf._cli import main;"
    "cpu, = tf.config.list_physical_devices('CPU');"
    "tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2);"
    "sys.exit(main(sys.argv[1:]))"
)


def train_words(data, output, *more, model="cosmo_lognormal", settings=SETTINGS):
    changes = [word for setting in [*settings, *more] for word in ("--set", setting)]
    return ["train", model, "--data-dir", str(data), "--output", str(output), *changes]


def weights(run):
    return np.concatenate([w.ravel() for w in ds.models.load(run).get_weights()])


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The folder of an undisturbed run on one device, and of its data."""
    folder = tmp_path_factory.mktemp("training")
    assert main(train_words(folder / "data", folder / "run")) == 0
    return folder / "run", folder / "data"


def test_a_run_has_its_configuration_logs_and_curve(reference):
    run, _ = reference
    assert json.loads((run / "config.json").read_text())["options"]["filters"] == [4, 4]
    history = pd.read_csv(run / "history.csv")
    assert history["epoch"].tolist() == [1, 2, 3] and (run / "learning_curve.png").exists()
    (events,) = (run / "tensorboard").iterdir()
    logged = [
        v.simple_value
        for e in tf.compat.v1.train.summary_iterator(str(events))
        for v in e.summary.value
        if v.tag == "loss"
    ]
    assert logged == pytest.approx(history["loss"].tolist())


@pytest.mark.parametrize(("monitor", "best"), [("val_accuracy", 2), ("val_loss", 1)])
@pytest.mark.slow
def test_the_best_epoch_by_the_monitor_gives_the_weights(
    monitor, best, reference, command, tmp_path, monkeypatch
):
    by_epoch, one_epoch = [], _loop._one_epoch

    def staged(job, trainee, epoch, verbose):
        logs = one_epoch(job, trainee, epoch, verbose)
        by_epoch.append(np.concatenate(trainee.get_weights(), axis=None))
        return logs | {"val_accuracy": [0.6, 0.9, 0.7][epoch], "val_loss": [0.1, 0.3, 0.2][epoch]}

    monkeypatch.setattr(_loop, "_one_epoch", staged)
    command(*train_words(reference[1], "run", f"monitor={monitor}"))
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["best_epoch"] == best
    matches = [np.array_equal(weights(tmp_path / "run"), own) for own in by_epoch]
    assert matches == [epoch == best for epoch in (1, 2, 3)]


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:900] + b"?" * 400 + b[1300:]]
)
def test_a_damaged_checkpoint_is_named_and_kept(damage, reference, command, tmp_path):
    checkpoint = shutil.copytree(reference[0], tmp_path / "run") / "checkpoint.npz"
    checkpoint.write_bytes(damaged := damage(checkpoint.read_bytes()))
    _, err = command(*train_words(reference[1], "run"), status=1)
    assert "checkpoint.npz is not a whole checkpoint" in err and checkpoint.read_bytes() == damaged


@pytest.mark.slow
def test_after_kill_9_the_same_command_resumes_to_the_same_weights(reference, command, tmp_path):
    words = train_words(reference[1], tmp_path / "run")
    # The process kills itself as the second epoch begins.
    code = (
        "import os, sys; from deepsphere_tf import _cli;"
        "from deepsphere_tf._training import _loop as t; run = t._one_epoch;"
        "t._one_epoch = lambda *a, **k: os.kill(os.getpid(), 9) if a[2] else run(*a, **k);"
        "_cli.main(sys.argv[1:])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code, *words], capture_output=True).returncode
        == -signal.SIGKILL
    )
    assert "Resuming after epoch 1 of 3" in command(*words)[1]
    assert np.array_equal(weights(tmp_path / "run"), weights(reference[0]))
    assert len(pd.read_csv(tmp_path / "run" / "history.csv")) == EPOCHS


@pytest.mark.slow
def test_another_seed_differs_and_never_overwrites_a_run(reference, command, tmp_path):
    run, data = reference
    assert "other settings (seed)" in command(*train_words(data, run, "seed=1"), status=1)[1]
    assert "not empty" in command(*train_words(data, data), status=1)[1]
    command(*train_words(data, "other", "seed=1"))
    assert not np.allclose(weights(tmp_path / "other"), weights(run), atol=1e-2)


def test_nan_stops_the_run_and_keeps_the_last_good_weights(
    reference, command, tmp_path, monkeypatch
):
    batches = Cosmology.batches

    def poisoned(self, data, split, epoch=None):
        found = batches(self, data, split, epoch)
        return found.map(lambda maps, labels: (maps * np.inf, labels)) if epoch == 1 else found

    monkeypatch.setattr(Cosmology, "batches", poisoned)
    _, err = command(*train_words(reference[1], "run"), status=1)
    assert "NaN or infinite in epoch 2" in err and np.isfinite(weights(tmp_path / "run")).all()
    assert len(pd.read_csv(tmp_path / "run" / "history.csv")) == 1


@pytest.mark.slow
def test_two_devices_give_the_weights_of_one(command, tmp_path):
    """On the shapes task, whose triplet loss and batch norm both span the global batch."""
    options = {
        "model": "shapes_modelnet10",
        "settings": [
            "data.resolution=4",
            "filters=[4, 4]",
            "batch_size=8",
            "epochs=2",
            "optimizer=sgd",
        ],
    }
    command(
        *train_words("data", "one", **options), "--source", samples.mesh_folder(tmp_path / "raw")
    )
    python("-c", TWO_DEVICES, *train_words("data", "two", **options), cwd=tmp_path)
    one, two = weights(tmp_path / "one"), weights(tmp_path / "two")
    assert np.allclose(one, two, atol=1e-4) and not np.array_equal(one, two)


@pytest.mark.slow
def test_two_workers_give_the_weights_of_one_and_only_the_chief_writes(reference, tmp_path):
    if not isolated.possible():
        pytest.skip("needs a network namespace, to keep the workers' ports on loopback")
    words = train_words(reference[1], tmp_path / "worker{worker}")
    python(isolated.__file__, sys.executable, ROOT / "tests" / "two_workers.py", *words)
    assert not (tmp_path / "worker1").exists()
    assert np.allclose(weights(tmp_path / "worker0"), weights(reference[0]), atol=1e-4)
    ours, theirs = (
        pd.read_csv(run / "history.csv") for run in (tmp_path / "worker0", reference[0])
    )
    assert np.allclose(
        ours[["loss", "val_loss", "val_accuracy"]],
        theirs[["loss", "val_loss", "val_accuracy"]],
        atol=1e-4,
    )


@pytest.mark.slow
def test_a_killed_prepare_does_not_pass_for_finished(tmp_path):
    words = [
        "prepare",
        "convergence_maps",
        "--data-dir",
        tmp_path,
        "--set",
        "nside=8",
        "--set",
        "test_skies=2000",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "deepsphere_tf", *map(str, words)], stderr=subprocess.DEVNULL
    ) as process:
        deadline = time.monotonic() + 120
        while not list(tmp_path.rglob("*tfrecord*")) and time.monotonic() < deadline:
            time.sleep(0.1)
        process.kill()
    assert list(tmp_path.rglob("*tfrecord*"))
    assert not ConvergenceMaps(data_dir=tmp_path, nside=8, test_skies=2000).is_prepared()


@pytest.mark.slow
def test_xla_changes_only_the_rounding(command, tmp_path, monkeypatch):
    compiled, one_epoch = [], _loop._one_epoch
    monkeypatch.setattr(
        _loop,
        "_one_epoch",
        lambda *a, **k: compiled.append(a[1].jit_compile) or one_epoch(*a, **k),
    )
    for run, flag in ("plain", "--no-jit-compile"), ("xla", "--jit-compile"):
        command(*train_words("data", run, "epochs=1", "optimizer=sgd", "learning_rate=0.5"), flag)
    assert compiled == [False, True]
    assert np.allclose(weights(tmp_path / "xla"), weights(tmp_path / "plain"), atol=1e-4)


@pytest.mark.slow
def test_a_run_from_before_an_option_existed_goes_on_without_it(reference, command, tmp_path):
    words = [*train_words(reference[1], "run", "epochs=1", "k=8"), "--preset", "paper"]
    command(*words, "--set", "normalized=false")
    config = json.loads((tmp_path / "run" / "config.json").read_text())
    del config["options"]["normalized"]
    (tmp_path / "run" / "config.json").write_text(json.dumps(config))
    for _ in range(2):
        assert "Resuming after epoch 1" in command(*words)[1]
    assert "other settings" in command(*words, "--set", "normalized=true", status=1)[1]
    command(*words, "--output", "new")
    graphs = [
        ds.models.load(run).get_layer("classifier").layers[1].graph for run in ("./run", "./new")
    ]
    assert [graph.normalized for graph in graphs] == [False, True]


def test_a_metric_does_not_take_the_name_of_a_column_of_the_history():
    figures = {"loss": [1.0], "epoch": [2.0], "seconds": [-3.0]}
    trainee = types.SimpleNamespace(fit=lambda *_, **__: types.SimpleNamespace(history=figures))
    job = types.SimpleNamespace(batches=lambda *_: None)
    logs = _loop._one_epoch(job, trainee, 0, verbose=False)
    assert logs.pop("seconds") >= 0 and logs == {"loss": 1, "epoch_2": 2, "seconds_2": -3}
