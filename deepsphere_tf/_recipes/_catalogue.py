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
    """Return other packages' entry points in a group, by name, without importing them."""
    return {entry.name: entry for entry in metadata.entry_points(group=group)}


def dataset_folders() -> dict[str, Path]:
    """Return the folder of each of our data sets. Prepared data names its module `builder`."""
    return {folder.name: folder for folder in folders_with("datasets", "builder.py")}


def dataset_names() -> list[str]:
    """Return the names that `prepare` takes: ours, and then those of installed packages."""
    return list({**dataset_folders(), **installed(DATASET_GROUP)})


def model_names() -> list[str]:
    """Return the names that `train` takes: ours, and then those of installed packages."""
    return list({**presets(), **installed(TASK_GROUP)})


def presets() -> dict[str, dict[str, dict[str, Any]]]:
    """Return the settings of each preset of each of our models, with its `task`."""
    by_model: dict[str, dict[str, dict[str, Any]]] = {}
    for folder, file in _task_files().items():
        for model, table in file["models"].items():
            shared = {**file.get("defaults", {}), **table}
            shared["task"] = f"{folder}.{shared['task']}"
            named = shared.pop("presets")
            by_model[model] = {name: shared | settings for name, settings in named.items()}
    return by_model


def resolve(model: str, preset: str | None = None, changes: Iterable[str] = ()) -> Recipe:
    """Return the recipe of a preset of one of our models, with `KEY=VALUE` changes applied."""
    known = presets()
    choices = known[one_of("the model", model, known)]
    (task,) = {settings.pop("task") for settings in choices.values()}
    return changed(from_preset(model, task, choices, preset), parse_changes(changes))


def predict_flags(table: str = "predict") -> dict[str, dict[str, str]]:
    """Return the flags that each task folder adds to `predict`, with their meanings.

    Those in the table `switches` take no value.
    """
    return {folder: file.get(table, {}) for folder, file in _task_files().items()}


def _task_files() -> dict[str, dict[str, Any]]:
    return {
        folder.name: tomllib.loads((folder / "task.toml").read_text(encoding="utf-8"))
        for folder in folders_with("models", "task.toml")
    }
