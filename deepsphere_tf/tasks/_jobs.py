"""`train` and `evaluate`, which the commands of those names call."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np

from deepsphere_tf import _recipes, _runs, _training
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._support import StrPath, as_json, locked, one_of, save_figure, say
from deepsphere_tf.tasks import _claiming
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._finding import builder, first_recipe, prepared, task_of
from deepsphere_tf.tasks._task import Scores, Task


def train(
    task: str | type[Task],
    data: Builder | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    preset: str | None = None,
    output: StrPath | None = None,
    source: StrPath | None = None,
    data_dir: StrPath | None = None,
    split: str = "test",
    jit_compile: bool | None = None,
    rebuild: bool = False,
    restart: bool = False,
) -> Path:
    """Train a model, or go on from its checkpoint. Then score it and export it.

    Args:
        task: A name from `deepsphere-tf list`, or a subclass of `Task`.
        data: A builder, in place of the data set that the task names.
        settings: What `--set` takes, such as `{"epochs": 3, "data.nside": 64}`.
        preset: By default the task's first.
        output: The run's folder. By default `runs/NAME`.
        source: The raw files, if the data is not yet prepared.
        data_dir: For prepared data. By default TFDS's folder.
        split: The split to score at the end. Use `"validation"` while you tune.
        jit_compile: Whether to compile with XLA. By default Keras chooses.
        rebuild: Whether to prepare the data again, as is needed when its source has changed.
        restart: Whether to move a run that is in `output` to a folder beside it, and train anew.

    Returns:
        The run's folder, which `evaluate`, `predict` and `ds.models.load` take.
    """
    recipe, named = first_recipe(task, preset)
    folder = Path(output or Path("runs", recipe.model))
    recipe = recipe if restart else _claiming.as_begun(recipe, folder)
    chosen = task_of(_with_data(_recipes.changed(recipe, settings or {}), data))
    given = {**named, **(settings or {})}
    if not restart:
        given = _claiming.earlier_choices(chosen, folder) | given
    chosen = _with_settings(chosen, given)
    strategy = _training.default_strategy()  # Workers must meet before there is any tensor.
    chief = _training.is_chief(strategy)
    _training.check_monitor(chosen.recipe.monitor, chosen.metrics())
    data = _builder(chosen, data, source, data_dir)
    if (rebuild or restart) and _training.has_workers(strategy):
        raise ValueError(
            "Expected one machine for --rebuild or --restart. Run `prepare --rebuild`, or move "
            "the run away, before the workers start."
        )
    if chief:
        _claiming.check_settings(folder, chosen, restart)
    data = prepared(data, wait=not chief, rebuild=rebuild)
    _check_splits(data, split)
    choices = chosen.choices(data, given, strategy.num_replicas_in_sync)
    if choices := {name: value for name, value in choices.items() if name not in given}:
        say("Chose these settings, which --set changes:")
        for name, value in choices.items():
            say(f"  {name}={value if isinstance(value, str) else json.dumps(as_json(value))}")
    chosen = _with_settings(chosen, choices)
    _check_batch(data, chosen.recipe.batch_size)
    if ":" in chosen.recipe.task:
        _warn_unless_loadable(_functional(chosen, data))

    with contextlib.ExitStack() as held:

        def claim() -> None:
            if chief:
                held.enter_context(locked(folder))
                _claiming.check_settings(folder, chosen, restart)
            if restart and (folder / _runs.CONFIG).exists():
                _runs.set_aside(folder)
            _claiming.check_data(folder, chosen, data)

        compiling = {} if jit_compile is None else {"jit_compile": jit_compile}
        job = _training.Job(
            chosen.recipe,
            folder,
            network=lambda: _functional(chosen, data),
            trainee=chosen.trainee,
            compile_options=lambda: chosen.compile_options(data) | compiling,
            batches=lambda split, epoch: chosen.batches(data, split, epoch),
            claim=claim,
            calibrate=lambda model: chosen.calibrate(model, data),
            record=lambda: _claiming.record(folder, chosen, data),
        )
        model, summary = _training.fit(job, strategy)
        if chief:
            scores, picture = chosen.assess(model, data, split)
            if picture:
                save_figure(picture, folder / "errors.png")
            metrics = {**summary, split: _as_figures(scores)}
            _runs.finish(folder, chosen.all_outputs(model), as_json(chosen.describe(data)), metrics)
    return folder


def evaluate(
    model: StrPath,
    data: Builder | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    source: StrPath | None = None,
    data_dir: StrPath | None = None,
    split: str = "test",
    rebuild: bool = False,
) -> Scores:
    """Score a pretrained model or a run. The other arguments are those of `train`.

    Returns:
        Figures by method: the `model`, and its task's baselines.
    """
    folder = _runs.find(model)
    task = task_of(_with_data(_recipes.changed(_runs.recipe(folder), settings or {}), data))
    data = prepared(_builder(task, data, source, data_dir, folder), rebuild=rebuild)
    if difference := _claiming.other_meaning(folder, task, data):
        raise ValueError(
            f"{difference} If that data is out of date, add --rebuild. Otherwise train a model on "
            "it, or use `predict`."
        )
    return _as_figures(task.evaluate(_runs.load_model(folder / _runs.MODEL), data, split))


def _with_settings(task: Task, settings: Mapping[str, Any]) -> Task:
    """The task with those of the settings that it can choose by itself."""
    own = {name: value for name, value in settings.items() if name in task.automatic}
    return type(task)(_recipes.changed(task.recipe, own)) if own else task


def _with_data(recipe: Recipe, data: Builder | None) -> Recipe:
    """The recipe, naming a builder that was passed in, so that `evaluate` can make it again."""
    if data is None:
        return recipe
    if not isinstance(data, Builder):
        raise TypeError(
            f"Expected `data` to be an instance of ds.tasks.Builder. Received {data!r}."
        )
    return dataclasses.replace(recipe, dataset=data.dataset, data=data.options)


def _builder(
    task: Task,
    data: Builder | None,
    source: StrPath | None,
    data_dir: StrPath | None,
    run: Path | None = None,
) -> Builder:
    if data is None:
        arguments = task.builder_arguments(source, run)
        return builder(task.recipe.dataset, task.recipe.data, data_dir=data_dir, **arguments)
    if source is not None or data_dir is not None:
        raise ValueError("Expected `source` and `data_dir` to be given to the builder itself.")
    return data


def _check_splits(data: Builder, scored: str) -> None:
    for name in "train", "validation", scored:
        one_of(f"the split of {data.name}", name, data.info.splits)


def _check_batch(data: Builder, batch_size: int) -> None:
    if (count := data.info.splits["train"].num_examples) < batch_size:
        raise ValueError(
            f"Expected at least batch_size={batch_size} training examples. {data.name} has "
            f"{count}: lower it with --set batch_size=..."
        )


def _functional(task: Task, data: Builder) -> keras.Model:
    """The task's network. A Sequential or subclassed one is called on inputs like the data's."""
    network = task.network(data)
    if isinstance(network, keras.Function):
        return network
    inputs = keras.tree.map_structure(
        lambda spec: keras.Input(spec.shape[1:], dtype=spec.dtype.name),
        task.batches(data, "train").element_spec[0],
    )
    return keras.Model(inputs, network(inputs), name=task.recipe.model)


def _warn_unless_loadable(model: keras.Model) -> None:
    """Better heard before the training than after it."""
    try:
        keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(model))
    except (TypeError, ValueError, NotImplementedError):
        say(
            "Warning: this run's SavedModel will serve, but Keras will not load its model.keras, "
            "which `evaluate` and `predict` need. Replace any Lambda by a layer, and register "
            "your own layers with keras.saving.register_keras_serializable."
        )


def _as_figures(scores: Scores) -> Scores:
    """Plain numbers, which JSON takes."""
    return {
        method: {
            name: x if isinstance(x, int) else float(np.mean(x)) for name, x in figures.items()
        }
        for method, figures in scores.items()
    }
