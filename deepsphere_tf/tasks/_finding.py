"""From names to tasks and prepared data sets: ours, an installed package's, or imported ones."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import io
import re
import time
from collections.abc import Iterator, Mapping
from importlib.metadata import EntryPoint
from typing import Any

import tensorflow_datasets as tfds

from deepsphere_tf import _recipes
from deepsphere_tf._recipes import DATASET_GROUP, TASK_GROUP, Recipe
from deepsphere_tf._support import one_of, say
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._task import Task


def first_recipe(task: str | type[Task], preset: str | None) -> tuple[Recipe, dict[str, Any]]:
    """The recipe of a preset and the settings that it names, for a model's name or a class."""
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
    presets = {key: {"dataset": kind.dataset or name, **own} for key, own in kind.presets.items()}
    recipe = _recipes.from_preset(name, _identity(kind), presets, preset)
    return recipe, presets[recipe.preset]


def task_of(recipe: Recipe) -> Task:
    """The task that a recipe names. A stored name never imports a module of its own choice."""
    if ":" not in recipe.task:
        known = {own["task"] for model in _recipes.presets().values() for own in model.values()}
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
    """The builder for `dataset` or `dataset/configuration`, with a user's options."""
    dataset, _, config = name.partition("/")
    if taken := sorted(inspect.signature(Builder.__init__).parameters.keys() & (options or {})):
        raise ValueError(f"Expected options of {dataset}. Received {taken[0]!r}, which is none.")
    return _builder_class(dataset)(config=config or None, **places, **options or {})


def prepared(data: Builder, wait: bool = False, rebuild: bool = False) -> Builder:
    """The builder with its data on disk. With `wait`, another process is to prepare it."""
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
            say(re.sub(r"\x1b\[[01]m", "", text).strip())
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
    """Oldest first, so that a class that a notebook defines again replaces the earlier one."""
    for kind in base.__subclasses__():
        yield kind
        yield from _descendants(kind)


def _identity(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _package(name: str) -> str:
    return name.partition(":")[0].partition(".")[0]
