"""Checking that a folder may take a run, so that no other work is overwritten or taken for it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from deepsphere_tf import _runs
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._serving import MEANING
from deepsphere_tf._support import as_json, read_json, say
from deepsphere_tf.tasks import _provenance
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._own_networks import behaves_alike
from deepsphere_tf.tasks._task import Task

_ADVICE = "Choose another --output, or add --restart to set that run aside and train anew."
_FORMAT = 3
_RENEWED = ("label", "targets", "background")  # Other names in a model's metadata.


def as_begun(recipe: Recipe, folder: Path) -> Recipe:
    """Drop the options that a preset has gained since the run in a folder began."""
    if not (folder / _runs.CONFIG).exists():
        return recipe
    stored = _runs.recipe(folder)
    if (stored.task, stored.preset) != (recipe.task, recipe.preset):
        return recipe
    options = {name: value for name, value in recipe.options.items() if name in stored.options}
    data = {name: value for name, value in recipe.data.items() if name in stored.data}
    return dataclasses.replace(recipe, options=options, data=data)


def earlier_choices(task: Task, folder: Path) -> dict[str, Any]:
    """Return the settings that a run which is to be resumed chose for its data."""
    if not (task.automatic and (folder / _runs.CONFIG).exists() and has_weights(folder)):
        return {}
    stored = _runs.recipe(folder)
    if stored.task != task.recipe.task:
        return {}
    # An option that is newer than the run keeps its default.
    settings = vars(stored) | type(task)(stored).recipe.options
    return {name: settings[name] for name in task.automatic if name in settings}


def check_settings(folder: Path, task: Task, restart: bool) -> None:
    """Raise unless the folder is empty, or holds a run that can be resumed with these settings."""
    if not (folder / _runs.CONFIG).exists():
        if folder.is_file() or any(folder.glob("[!.]*")):
            raise FileExistsError(
                f"{folder} is not empty and holds no run. Choose another --output."
            )
        return
    if restart and (folder / _runs.CHECKPOINT).exists():
        return
    stored = _runs.recipe(folder)  # Another program's config.json is an error.
    if restart or not has_weights(folder):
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
    """Raise if the run that is to be resumed was trained on other examples."""
    if not has_weights(folder):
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


def check_network(folder: Path, probe: Callable[[], list[float]]) -> list[float]:
    """Raise if a user's backbone is not that of the run to resume. Return what to record of it."""
    now = probe()
    if not has_weights(folder):
        return now if behaves_alike(now, probe()) else []  # It may draw random numbers.
    stored = read_json(folder / _runs.DATA).get("network") if (folder / _runs.DATA).exists() else []
    if stored and not behaves_alike(stored, now):
        raise FileExistsError(
            f"{folder} holds a run of another network: yours has been edited since. Undo that to "
            f"resume the run. {_ADVICE}"
        )
    return now


def other_meaning(folder: Path, task: Task, data: Builder) -> str:
    """Say how the data's classes, channels or units differ from a finished model's, if they do."""
    if not (folder / _runs.SAVED_MODEL).exists():
        return ""
    stored, given = _runs.metadata(folder), as_json(task.describe(data))
    for key in MEANING:
        if key in stored and stored[key] != given.get(key):
            return (
                f"Expected the model's {key}, {_briefly(stored[key])}. "
                f"{data.data_dir} has {_briefly(given.get(key))}."
            )
    return task.input_difference(stored, given)


def withdraw_outdated_names(folder: Path, task: Task, data: Builder) -> None:
    """Have a finished run exported anew if its data has the same values under other names."""
    if not (folder / _runs.SAVED_MODEL).exists():
        return
    stored, given = _runs.metadata(folder), as_json(task.describe(data))
    if difference := other_meaning(folder, task, data):
        say(f"The data has the same values under other names, which the model takes. {difference}")
    if difference or any(stored.get(key) != given[key] for key in _RENEWED if key in given):
        _runs.withdraw_export(folder)


def is_own_data(folder: Path, data: Builder) -> bool:
    """Tell whether a run is known to have trained and validated on this data's examples."""
    return (
        (folder / _runs.DATA).exists()
        and {"train", "validation"} <= set(data.info.splits)
        and read_json(folder / _runs.DATA)["digest"] == _provenance.training_digest(data)
    )


def is_of_first_version(folder: Path) -> bool:
    """Tell whether a run was begun by version 0.1.0, which left no gap between the splits."""
    file = folder / _runs.DATA
    return has_weights(folder) and file.exists() and "format" not in read_json(file)


def record(folder: Path, task: Task, data: Builder, network: Sequence[float] = ()) -> None:
    """Write a run's settings, the digest of its data, any `check_network` result and its loss."""
    begun = has_weights(folder)
    config = read_json(folder / _runs.CONFIG) if begun else as_json(dataclasses.asdict(task.recipe))
    _runs.amend(folder, _runs.CONFIG, config | {"epochs": task.recipe.epochs})
    if not (begun and (folder / _runs.DATA).exists()):
        origin = {"dataset": data.info.full_name, "source": data.metadata.get("source")}
        contents = {"digest": _provenance.training_digest(data), "format": _FORMAT}
        _runs.amend(
            folder, _runs.DATA, origin | contents | ({"network": network} if network else {})
        )
    _runs.amend(folder, _runs.LOSS, _runs.loss_config(task.loss()))


def has_weights(folder: Path) -> bool:
    """Tell whether a folder holds a checkpoint or a model."""
    return any((folder / name).exists() for name in (_runs.CHECKPOINT, _runs.MODEL))


def _briefly(value: Any) -> str:
    if not isinstance(value, list):
        return str(value)
    return f"{len(value)} ({', '.join(map(str, value[:12]))}{', ...' if value[12:] else ''})"
