"""Whether a folder may take a run, so that no other work is overwritten or passed off as it."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

from deepsphere_tf import _runs
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._serving import MEANING
from deepsphere_tf._support import as_json, read_json, say
from deepsphere_tf.tasks import _provenance
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._task import Task

_ADVICE = "Choose another --output, or add --restart to set that run aside and train anew."


def as_begun(recipe: Recipe, folder: Path) -> Recipe:
    """A run goes on as it began, even if its preset has since chosen a new option."""
    if not (folder / _runs.CONFIG).exists():
        return recipe
    stored = _runs.recipe(folder)
    if (stored.task, stored.preset) != (recipe.task, recipe.preset):
        return recipe
    options = {name: value for name, value in recipe.options.items() if name in stored.options}
    return dataclasses.replace(recipe, options=options)


def earlier_choices(task: Task, folder: Path) -> dict[str, Any]:
    """What a run that is to go on chose from its data."""
    if not (task.automatic and (folder / _runs.CONFIG).exists() and _has_weights(folder)):
        return {}
    stored = _runs.recipe(folder)
    settings = vars(stored) | stored.options if stored.task == task.recipe.task else {}
    return {name: settings[name] for name in task.automatic if name in settings}


def check_settings(folder: Path, task: Task, restart: bool) -> None:
    """The folder must be empty or hold a run. One that is to go on must have these settings."""
    if not (folder / _runs.CONFIG).exists():
        if folder.is_file() or any(folder.glob("[!.]*")):
            raise FileExistsError(
                f"{folder} is not empty and holds no run. Choose another --output."
            )
        return
    if restart and (folder / _runs.CHECKPOINT).exists():
        return
    stored = _runs.recipe(folder)  # Another program's config.json is an error.
    if restart or not _has_weights(folder):
        return
    earlier = type(task)(stored).recipe if stored.task == task.recipe.task else stored
    changed = [
        name
        for name, value in as_json(dataclasses.asdict(task.recipe)).items()
        if name != "epochs" and value != getattr(earlier, name)
    ]
    if changed:
        raise FileExistsError(
            f"{folder} holds a run with other settings ({', '.join(changed)}). Repeat its command "
            f"to resume it. {_ADVICE}"
        )
    if not (folder / _runs.CHECKPOINT).exists():
        raise FileExistsError(f"{folder} holds a model, but no checkpoint to go on from. {_ADVICE}")


def check_data(folder: Path, task: Task, data: Builder) -> None:
    """A run that is to go on must have been trained on these examples."""
    if not _has_weights(folder):
        return
    if (folder / _runs.DATA).exists():
        stored = read_json(folder / _runs.DATA)
        if stored["digest"] != _provenance.training_digest(data):
            raise FileExistsError(
                f"{folder} holds a run on other data ({stored['dataset']}, from "
                f"{stored['source'] or 'no source'}) than that in {data.data_dir}. {_ADVICE}"
            )
    elif difference := other_meaning(folder, task, data):
        raise FileExistsError(f"{folder} holds a run on other data. {difference} {_ADVICE}")
    else:
        say(f"{folder} does not say which data it was trained on. Taking it to be {data.data_dir}.")


def other_meaning(folder: Path, task: Task, data: Builder) -> str:
    """How the data's classes or units differ from those of a finished model, or nothing."""
    if not (folder / _runs.SAVED_MODEL).exists():
        return ""
    own, given = _runs.metadata(folder), as_json(task.describe(data))
    for key in MEANING:
        if key in own and own[key] != given.get(key):
            return (
                f"Expected the model's {key}, {_briefly(own[key])}. "
                f"{data.data_dir} has {_briefly(given.get(key))}."
            )
    return ""


def record(folder: Path, task: Task, data: Builder) -> None:
    begun = _has_weights(folder)
    config = read_json(folder / _runs.CONFIG) if begun else as_json(dataclasses.asdict(task.recipe))
    _runs.amend(folder, _runs.CONFIG, config | {"epochs": task.recipe.epochs})
    if not (begun and (folder / _runs.DATA).exists()):
        origin = {"dataset": data.info.full_name, "source": data.metadata.get("source")}
        _runs.amend(folder, _runs.DATA, origin | {"digest": _provenance.training_digest(data)})
    _runs.amend(folder, _runs.LOSS, _runs.loss_config(task.loss()))


def _has_weights(folder: Path) -> bool:
    return any((folder / name).exists() for name in (_runs.CHECKPOINT, _runs.MODEL))


def _briefly(value: Any) -> str:
    if not isinstance(value, list):
        return str(value)
    return f"{len(value)} ({', '.join(map(str, value[:12]))}{', ...' if value[12:] else ''})"
