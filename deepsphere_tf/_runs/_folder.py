"""Reading the files of a run."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepsphere_tf._recipes import Recipe
from deepsphere_tf._runs._loss import LOSS
from deepsphere_tf._serving import METADATA
from deepsphere_tf._support import CHECKSUMS, checksums, mismatches, read_json

if TYPE_CHECKING:
    import keras

CONFIG = "config.json"
DATA = "data.json"
MODEL = "model.keras"
SAVED_MODEL = "1"
METRICS = "metrics.json"
CHECKPOINT = "checkpoint.npz"


def saved_model(folder: Path) -> Path:
    if not (folder / SAVED_MODEL).is_dir():
        raise FileNotFoundError(
            f"{folder} holds no SavedModel: its training has not finished. "
            "Repeat the `train` command to resume it."
        )
    return folder / SAVED_MODEL


def verify(folder: Path) -> None:
    """Raise if a file has changed since the run was finished."""
    if not (folder / CHECKSUMS).exists():
        return
    advice = "Repeat its `train` command, restore it from a copy, or install the package again."
    listed = checksums(folder)
    for name in mismatches(folder, listed):
        state = "does not match its checksum" if (folder / name).is_file() else "is missing"
        raise OSError(f"{folder / name} {state} (see {CHECKSUMS}): the model is damaged. {advice}")
    if MODEL not in listed:
        raise OSError(f"{folder / CHECKSUMS} is damaged: it does not list {MODEL}. {advice}")


def own_files(folder: Path) -> list[Path]:
    """What the model and its further training depend on."""
    names = [CONFIG, DATA, MODEL, METRICS, CHECKPOINT, CHECKSUMS, LOSS]
    return [*(folder / name for name in names), *(folder / SAVED_MODEL).rglob("*")]


def recipe(folder: Path) -> Recipe:
    try:
        return Recipe(**read_json(folder / CONFIG))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{folder / CONFIG} is not the configuration of a run ({error})."
        ) from error


def source(folder: Path) -> str | None:
    """The files that a run was trained on. A pretrained model does not say."""
    return read_json(folder / DATA)["source"] if (folder / DATA).exists() else None


def metadata(folder: Path) -> dict[str, Any]:
    return read_json(saved_model(folder) / METADATA)


def load_model(file: Path) -> keras.Model:
    """Load a `.keras` file. Safe mode refuses any code that it holds."""
    import keras

    if not file.is_file():
        raise FileNotFoundError(f"{file}: no such file. If this is a run, it has not finished.")
    try:
        with zipfile.ZipFile(file) as archive:
            if member := archive.testzip():
                raise zipfile.BadZipFile(f"{member} fails its checksum")
    except Exception as error:  # Damage shows as almost any error.
        raise ValueError(
            f"{file} is truncated or damaged: expected a .keras archive ({error})."
        ) from error
    try:
        return keras.saving.load_model(file, compile=False, safe_mode=True)
    except Exception as error:
        # Keras quotes whole configurations, and ends with the cause.
        cause = str(error).rpartition("Exception encountered: ")[2].partition("Full object")[0]
        raise ValueError(f"{file} is no model that Keras can load here: {cause[:500]}") from error
