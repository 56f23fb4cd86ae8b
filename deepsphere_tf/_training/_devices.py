"""Where a model computes, and whether XLA compiles it."""

from __future__ import annotations

import collections
import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import keras
import tensorflow as tf

from deepsphere_tf import _native, _sparse

_MIN_MAPS_TO_COMPILE = 1000  # Compiling takes seconds, which fewer maps do not win back.
_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"


@contextlib.contextmanager
def compiling(jit_compile: bool | None, maps: int | None = None) -> Iterator[None]:
    """Decide whether XLA compiles the models that are loaded or made within a block.

    With None, Keras decides, unless the block is for only a few `maps`. Keras asks each model that
    was never compiled, and a task makes many of those, so the question itself is replaced.
    """
    if jit_compile is None and (maps is None or maps >= _MIN_MAPS_TO_COMPILE):
        yield
        return
    name = "_resolve_auto_jit_compile"
    original = getattr(keras.Model, name)
    setattr(keras.Model, name, lambda _: bool(jit_compile))
    try:
        yield
    finally:
        setattr(keras.Model, name, original)


def describe_devices() -> str:
    """Name the devices that TensorFlow uses, as in "the CPU" or "2 GPUs (NVIDIA A100)"."""
    names = collections.Counter(
        tf.config.experimental.get_device_details(gpu).get("device_name", "of unknown make")
        for gpu in tf.config.get_visible_devices("GPU")
    )
    if not names:
        return "the CPU"
    return f"{'one GPU' if names.total() == 1 else f'{names.total()} GPUs'} ({', '.join(names)})"


def describe_path(is_compiled: bool) -> str:
    """Name what computes the graph convolutions."""
    if is_compiled:
        return "gathers, compiled by XLA"
    if _sparse.has_native_kernel():
        return f"the native kernel ({_native.instruction_set()})"
    if _sparse.resolve("auto") == "gather":
        return "gathers, so that results repeat"
    return "TensorFlow's sparse products"


def unused_card_warning() -> str | None:
    """Return a warning if the machine has an NVIDIA card, but TensorFlow has found no GPU."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden or tf.config.list_physical_devices("GPU") or not _has_nvidia_card():
        return None
    return (
        "This machine has an NVIDIA card, but TensorFlow cannot use it. Install CUDA's libraries "
        'with pip install "deepsphere-tf[gpu]", and see whether `nvidia-smi` finds the driver.'
    )


def _has_nvidia_card() -> bool:
    if Path("/dev/dxg").exists():  # Linux under Windows does not list the card itself.
        return shutil.which("nvidia-smi") is not None
    for device in _PCI_DEVICES.glob("*"):
        with contextlib.suppress(OSError):
            vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
            if vendor.startswith(_NVIDIA) and kind.startswith(_DISPLAY_CLASS):
                return True
    return False
