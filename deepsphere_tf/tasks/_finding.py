"""From names to tasks and prepared data sets: ours, an installed package's, or imported ones."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib
import inspect
import io
import re
import time
from collections.abc import Iterator, Mapping
from importlib.metadata import EntryPoint
from pathlib import Path
from typing import Any

import tensorflow_datasets as tfds

from deepsphere_tf import _recipes
from deepsphere_tf._recipes import DATASET_GROUP, TASK_GROUP, Recipe
from deepsphere_tf._support import StrPath, one_of, say
from deepsphere_tf.tasks import _claiming
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._task import Task


def first_recipe(task: str | type[Task], preset: str | None) -> tuple[Recipe, dict[str, Any]]:
    """Return the recipe of a model's or a class's preset, and the settings that it names."""
    if isinstance(task, str):
        name = one_of("the model", task, _recipes.model_names())
        if name in _recipes.presets():
            recipe = _recipes.resolve(name, preset)
            return recipe, _recipes.presets()[name][recipe.preset]
        kind = _loaded(_recipes.installed(TASK_GROUP)[name], Task)
    elif isinstance(task, type) and issubclass(task, Task):
        name, kind = tfds.core.naming.camelcase_to_snakecase(task.__name__), task
    else:
        raise TypeError(f"Expected a model's name or a subclass of Task. Received {task!r}.")
    presets = {key: {"dataset": kind.dataset or name, **kind.presets[key]} for key in kind.presets}
    recipe = _recipes.from_preset(name, _identity(kind), presets, preset)
    return recipe, presets[recipe.preset]


def task_of(recipe: Recipe) -> Task:
    """Return the task that a recipe names. A stored name cannot make it import a module."""
    if ":" not in recipe.task:
        known = {
            preset["task"] for model in _recipes.presets().values() for preset in model.values()
        }
        folder, name = one_of("the task", recipe.task, sorted(known)).split(".")
        return getattr(importlib.import_module(f"deepsphere_tf.models.{folder}"), name)(recipe)
    for entry in _recipes.installed(TASK_GROUP).values():
        if _package(entry.module) == _package(recipe.task):
            _loaded(entry, Task)
    imported = {_identity(kind): kind for kind in _descendants(Task)}
    if recipe.task not in imported:
        raise ValueError(
            f"Expected the task {recipe.task}, which trained {recipe.model}. Install its package "
            f"with an entry point in the group {TASK_GROUP}, or import it first in Python."
        )
    return imported[recipe.task](recipe)


def builder(name: str, options: Mapping[str, Any] | None = None, **places: Any) -> Builder:
    """Return the builder for `dataset` or `dataset/configuration`, with a user's options."""
    dataset, _, config = name.partition("/")
    if taken := sorted(inspect.signature(Builder.__init__).parameters.keys() & (options or {})):
        raise ValueError(f"{taken[0]!r} is not an option of {dataset}. See its README for them.")
    return _builder_class(dataset)(config=config or None, **places, **options or {})


def with_data(recipe: Recipe, data: Builder | None) -> Recipe:
    """Return the recipe with the name of a given builder, so that `evaluate` can make it again."""
    if data is None:
        return recipe
    if not isinstance(data, Builder):
        raise TypeError(f"`data` must be an instance of ds.tasks.Builder. Received {data!r}.")
    return dataclasses.replace(recipe, dataset=data.dataset, data=data.options)


def builder_for(
    task: Task,
    data: Builder | None,
    source: StrPath | None,
    data_dir: StrPath | None,
    run: Path | None,
    rebuild: bool = False,
    scoring: bool = True,
) -> Builder:
    """Return `data`, or else the builder with which to score or to resume a `run`, or start one."""
    if data is not None:
        if source is not None or data_dir is not None:
            raise ValueError("With `data`, give `source` and `data_dir` to the builder itself.")
        return data
    recipe = task.recipe
    places = {"data_dir": data_dir, **task.builder_arguments(source, run if scoring else None)}
    data = builder(recipe.dataset, recipe.data, **places)
    if not (run and task.earlier_data_options and _claiming.is_of_first_version(run)):
        return data
    # The run's own splits are in the data that its version prepared, and must else be made again.
    as_earlier = builder(recipe.dataset, {**task.earlier_data_options, **recipe.data}, **places)
    is_intact = data.is_prepared() and not rebuild and _claiming.is_own_data(run, data)
    return data if is_intact and not as_earlier.is_prepared() else as_earlier


def prepared(data: Builder, wait: bool = False, rebuild: bool = False) -> Builder:
    """Return the builder with its data on disk. With `wait`, another process prepares it."""
    if wait and not data.is_prepared():
        say(f"Waiting for the chief to prepare {data.data_dir}, which all workers must see.")
        while not data.is_prepared():
            time.sleep(1)
        data.info.read_from_directory(data.data_dir)
    tfds.disable_progress_bar()  # The builders show their own, which also suits a log file.
    with contextlib.redirect_stdout(_Notices()):
        if rebuild:
            return data.rebuilt()
        data.download_and_prepare()
    return data


class _Notices(io.TextIOBase):
    """TFDS prints its progress in bold on standard output, which is for results."""

    def write(self, text: str) -> int:
        if text.strip():
            plain = re.sub(r"\x1b\[[01]m", "", text).strip()
            say(
                re.sub(
                    r"^Downloading and preparing dataset .*\) to ", "Preparing the data in ", plain
                )
            )
        return len(text)


def _builder_class(name: str) -> type[Builder]:
    if name in _recipes.dataset_folders():
        importlib.import_module(f"deepsphere_tf.datasets.{name}")
        return tfds.builder_cls(name)
    if entry := _recipes.installed(DATASET_GROUP).get(name):
        return _loaded(entry, Builder)
    imported: dict[str, Any] = {
        kind.name: kind for kind in _descendants(Builder) if not kind.__abstractmethods__
    }
    return imported[one_of("the data set", name, {*_recipes.dataset_names(), *imported})]


def _loaded(entry: EntryPoint, base: type) -> Any:
    what = f"The entry point {entry.name} = {entry.value!r} in the group {entry.group}"
    try:
        kind = entry.load()
    except (ImportError, AttributeError) as error:
        raise ValueError(f"{what} cannot be loaded: {error}.") from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise ValueError(f"{what} must name a subclass of ds.tasks.{base.__name__}.")
    return kind


def _descendants(base: Any) -> Iterator[Any]:
    """Yield all subclasses, oldest first, so that one that a notebook defines again prevails."""
    for kind in base.__subclasses__():
        yield kind
        yield from _descendants(kind)


def _identity(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _package(name: str) -> str:
    return name.partition(":")[0].partition(".")[0]
