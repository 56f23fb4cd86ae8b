"""The folder of a trained model. A pretrained model and a user's run have the same files."""

from __future__ import annotations

import dataclasses
import errno
import shutil
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepsphere_tf._files import (
    CHECKSUMS,
    read_json,
    replacing,
    verify_checksums,
    write_checksums,
    write_json,
)
from deepsphere_tf._recipes import Recipe, later_options

if TYPE_CHECKING:
    import keras

CONFIG = "config.json"
MODEL = "model.keras"
METRICS = "metrics.json"
METADATA = "assets.extra/metadata.json"


def versions(folder: Path) -> list[Path]:
    """The SavedModel versions in a folder, oldest first."""
    numbered = [
        entry for entry in folder.iterdir() if entry.name.isascii() and entry.name.isdigit()
    ]
    return sorted(numbered, key=lambda entry: int(entry.name))


def add_version(folder: Path, write: Callable[[Path], object]) -> Path:
    """Have `write` fill a new folder, then give that the next version number."""
    folder.mkdir(parents=True, exist_ok=True)
    # TF Serving passes over folders whose name is not a number.
    staging = folder / f".incomplete-{uuid.uuid4().hex}"
    try:
        write(staging)
        while True:
            taken = versions(folder)
            try:
                return staging.rename(folder / str(int(taken[-1].name) + 1 if taken else 1))
            except OSError as error:
                # A rename never replaces a folder with files: another export took this number.
                if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                    raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)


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
    """The run's recipe, with every option that its task has today."""
    stored = stored_recipe(folder)
    return dataclasses.replace(stored, options=stored.options | later_options(stored))


def stored_recipe(folder: Path) -> Recipe:
    try:
        return Recipe(**read_json(folder / CONFIG))
    except TypeError as error:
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
    from deepsphere_tf._export import export

    version = versions(folder)[-1] if versions(folder) else export(served, folder, description)
    write_json(folder / METRICS, metrics)
    files = [file for file in version.rglob("*") if file.is_file()]
    write_checksums(folder, [*files, *(folder / name for name in (CONFIG, MODEL, METRICS))])
