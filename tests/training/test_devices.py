"""What the commands say and compile on a machine with a GPU, which is imitated."""

from pathlib import Path

import keras
import pytest
import tensorflow as tf
from helpers import noise

import deepsphere_tf as ds
from deepsphere_tf import _training
from deepsphere_tf._training import _devices


@pytest.fixture
def compiled(monkeypatch):
    """The functions that are to be compiled by XLA, while Keras sees a GPU."""
    devices, function, names = tf.config.list_physical_devices, tf.function, []
    gpu = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")

    def noting(func=None, **options):
        if options.pop("jit_compile", None):
            names.append(func.__name__)
        return function(func, **options)

    monkeypatch.setattr(
        tf.config, "list_physical_devices", lambda kind=None: devices(kind) + [gpu] * (not kind)
    )
    monkeypatch.setattr(tf, "function", noting)
    return names


def test_only_what_is_asked_for_is_compiled(command, compiled):
    for n in range(24):
        ds.io.write_healpix(
            f"maps/{'ab'[n % 2]}/{n}.fits", n % 2 + noise(48, seed=n), ds.Healpix(2)
        )
    settings = ["--set=epochs=1", "--set=filters=[2]", "--set=order=1", "--data-dir=tfds"]
    _, said = command("train", "classify", "--source=maps", *settings, "--no-jit-compile")
    assert "Training on the CPU, with the native kernel" in said
    command("predict", "runs/classify", "maps/a/0.fits")
    command("evaluate", "runs/classify", "--data-dir=tfds")
    assert not compiled
    command("predict", "runs/classify", "maps/a/0.fits", "--jit-compile")
    assert compiled and keras.Sequential().jit_compile


def test_many_maps_are_compiled_as_keras_chooses(compiled):
    for choice, maps, expected in (None, 999, False), (None, 1000, True), (False, 10**6, False):
        with _training.compiling(choice, maps):
            assert keras.Sequential().jit_compile == expected


@pytest.mark.parametrize(
    ("vendor", "kind", "visible", "warns"),
    [
        ("0x10de", "0x030200", "0", True),
        ("0x10de", "0x030200", "-1", False),
        ("0x10de", "0x020000", "0", False),  # A network card.
        ("0x8086", "0x030000", "0", False),
    ],
)
def test_a_card_that_tensorflow_cannot_use_is_named(
    vendor, kind, visible, warns, tmp_path, monkeypatch
):
    (card := Path(tmp_path, "0000:01:00.0")).mkdir()
    (card / "vendor").write_text(f"{vendor}\n"), (card / "class").write_text(f"{kind}\n")
    monkeypatch.setattr(_devices, "_PCI_DEVICES", tmp_path)
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: [])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert ("deepsphere-tf[gpu]" in (_training.unused_card_warning() or "")) == warns
