"""Our tasks and data sets, found by their folders, and other packages', by their entry points."""

import tomllib
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

from deepsphere_tf._recipes._recipe import Recipe, changed, from_preset, parse_changes
from deepsphere_tf._support import folders_with, one_of

TASK_GROUP = "deepsphere_tf.tasks"
DATASET_GROUP = "deepsphere_tf.datasets"


def installed(group: str) -> dict[str, metadata.EntryPoint]:
    """What other packages offer, by name. Nothing is imported."""
    return {entry.name: entry for entry in metadata.entry_points(group=group)}


def dataset_folders() -> dict[str, Path]:
    """Our data sets. TFDS stores the module `builder` of each in what it prepares."""
    return {folder.name: folder for folder in folders_with("datasets", "builder.py")}


def dataset_names() -> list[str]:
    return list({**dataset_folders(), **installed(DATASET_GROUP)})


def model_names() -> list[str]:
    """All that can be trained by name. Where names collide, ours counts."""
    return list({**presets(), **installed(TASK_GROUP)})


def presets() -> dict[str, dict[str, dict[str, Any]]]:
    """The settings of each preset of each of our models, with its `task`."""
    found: dict[str, dict[str, dict[str, Any]]] = {}
    for folder, file in _task_files().items():
        for model, table in file["models"].items():
            shared = {**file.get("defaults", {}), **table}
            shared["task"] = f"{folder}.{shared['task']}"
            found[model] = {name: {**shared, **own} for name, own in shared.pop("presets").items()}
    return found


def resolve(model: str, preset: str | None = None, changes: Iterable[str] = ()) -> Recipe:
    """A preset of one of our models, with `KEY=VALUE` changes applied."""
    known = presets()
    choices = known[one_of("the model", model, known)]
    (task,) = {settings.pop("task") for settings in choices.values()}
    return changed(from_preset(model, task, choices, preset), parse_changes(changes))


def predict_flags() -> dict[str, dict[str, str]]:
    """The flags that each task folder adds to `predict`, with their meanings."""
    return {folder: file.get("predict", {}) for folder, file in _task_files().items()}


def _task_files() -> dict[str, dict[str, Any]]:
    return {
        folder.name: tomllib.loads((folder / "task.toml").read_text(encoding="utf-8"))
        for folder in folders_with("models", "task.toml")
    }
