"""Reading the files of a run."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from deepsphere_tf._recipes import Recipe
from deepsphere_tf._runs._loss import LOSS
from deepsphere_tf._serving import METADATA, require_self_contained
from deepsphere_tf._support import (
    CHECKSUMS,
    checksums,
    folders_with,
    mismatches,
    read_json,
    require_inside,
)

CONFIG = "config.json"
DATA = "data.json"
MODEL = "model.keras"
SAVED_MODEL = "1"
METRICS = "metrics.json"
CHECKPOINT = "checkpoint.npz"
PROFILE = "training_profile.json"  # Optional: statistics of the training data.
EXAMPLES = "training_examples.npz"  # Optional: which examples the run trained on.


def saved_model(folder: Path) -> Path:
    """Return the folder of a run's SavedModel, or raise if the run has not finished."""
    if not (folder / SAVED_MODEL).is_dir():
        raise FileNotFoundError(
            f"{folder} holds no SavedModel: its training has not finished. "
            "Repeat the `train` command to resume it."
        )
    return folder / SAVED_MODEL


def servable(folder: Path) -> Path:
    """Return the SavedModel for a loader to run, after checking that it names no other files."""
    version = saved_model(folder)
    if not _is_in_zoo(folder):
        require_self_contained(version)
    return version


def listed_files(folder: Path) -> dict[str, str]:
    """Return the checksums by file name. A list that is absent or damaged vouches for nothing."""
    try:
        return checksums(folder)
    except (OSError, ValueError):
        return {}


def _require_confined(folder: Path) -> None:
    """Raise if a file that loading the run may read lies outside its folder, or is no plain file.

    Other entries, such as a user's link to their data, are never opened and may lead anywhere.
    """
    if not _is_in_zoo(folder):  # Some installers link each file of a package to their cache.
        require_inside(
            folder, CHECKSUMS, CONFIG, DATA, EXAMPLES, LOSS, METRICS, MODEL, PROFILE, SAVED_MODEL
        )
        require_inside(folder, *listed_files(folder))


def _is_in_zoo(folder: Path) -> bool:
    return folder.parent in [task / "pretrained" for task in folders_with("models", "task.toml")]


def verify(folder: Path) -> None:
    """Raise if the run reaches outside its folder, or a file has changed since it was finished."""
    _require_confined(folder)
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
    """Return the files that the model and its further training depend on."""
    names = [CONFIG, DATA, MODEL, METRICS, CHECKPOINT, CHECKSUMS, LOSS, PROFILE, EXAMPLES]
    return [*(folder / name for name in names), *(folder / SAVED_MODEL).rglob("*")]


def recipe(folder: Path) -> Recipe:
    """Read a run's settings. Resuming begins here, so this also checks the run's other files."""
    _require_confined(folder)
    try:
        return Recipe(**read_json(folder / CONFIG))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{folder / CONFIG} is not the configuration of a run ({error})."
        ) from error


def source(folder: Path) -> str | None:
    """Return the path of the files that a run trained on, or None for a pretrained model."""
    return read_json(folder / DATA)["source"] if (folder / DATA).exists() else None


def metadata(folder: Path) -> dict[str, Any]:
    """Read what a finished run's SavedModel says of its inputs and outputs."""
    return read_json(saved_model(folder) / METADATA)
