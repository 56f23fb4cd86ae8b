"""Reading and writing the files of a run."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepsphere_tf import _serving
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._runs._loss import LOSS
from deepsphere_tf._serving import METADATA, versions
from deepsphere_tf._support import (
    CHECKSUMS,
    read_json,
    replacing,
    verify_checksums,
    write_checksums,
    write_json,
)

if TYPE_CHECKING:
    import keras

CONFIG = "config.json"
MODEL = "model.keras"
METRICS = "metrics.json"
CHECKPOINT = "checkpoint.npz"


def latest_version(folder: Path) -> Path:
    found = versions(folder)
    if not found:
        raise FileNotFoundError(
            f"{folder} holds no SavedModel: its training has not finished. "
            "Repeat the `train` command to resume it."
        )
    return found[-1]


def verify(folder: Path) -> None:
    if (folder / CHECKSUMS).exists():
        verify_checksums(folder)


def recipe(folder: Path) -> Recipe:
    try:
        return Recipe(**read_json(folder / CONFIG))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{folder / CONFIG} is not the configuration of a run ({error})."
        ) from error


def metadata(folder: Path) -> dict[str, Any]:
    return read_json(latest_version(folder) / METADATA)


def load_model(file: Path) -> keras.Model:
    """Load a `.keras` file. Safe mode refuses any code that it holds."""
    import keras

    if not file.is_file():
        raise FileNotFoundError(f"{file}: no such file. If this is a run, it has not finished.")
    if not zipfile.is_zipfile(file):
        raise ValueError(f"{file} is truncated or damaged: expected a .keras archive.")
    return keras.saving.load_model(file, compile=False, safe_mode=True)


def save_model(model: keras.Model, folder: Path) -> None:
    (folder / CHECKSUMS).unlink(missing_ok=True)
    with replacing(folder / MODEL) as temporary:
        model.save(temporary)


def finish(
    folder: Path, served: keras.Model, description: dict[str, Any], metrics: dict[str, Any]
) -> None:
    """Add the SavedModel, the scores and the checksums to a folder that has its Keras model."""
    present = versions(folder)
    version = present[-1] if present else _serving.export(served, folder, description)
    write_json(folder / METRICS, metrics)
    files = [file for file in version.rglob("*") if file.is_file()]
    files += [folder / name for name in (CONFIG, LOSS, MODEL, METRICS)]
    write_checksums(folder, [file for file in files if file.exists()])
