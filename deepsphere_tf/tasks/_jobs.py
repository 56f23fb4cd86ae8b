"""`train`, `evaluate` and `predict`, which the commands of those names call."""

from __future__ import annotations

import dataclasses
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import keras
import pandas as pd

from deepsphere_tf import _recipes, _runs, _training
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._support import StrPath, as_json, one_of, say, write_json, write_text
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._finding import first_recipe, prepared, task_of
from deepsphere_tf.tasks._reports import as_text
from deepsphere_tf.tasks._request import Request
from deepsphere_tf.tasks._task import Scores, Task

_PICTURES = [".png", ".pdf", ".svg", ".jpg"]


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

    Returns:
        The run's folder, which `evaluate`, `predict` and `ds.models.load` take.
    """
    recipe = first_recipe(task, preset)
    folder = Path(output or Path("runs", recipe.model))
    chosen = task_of(_with_data(_recipes.changed(_as_begun(recipe, folder), settings or {}), data))
    strategy = _training.default_strategy()
    chief = _training.is_chief(strategy)
    data = _data(chosen.recipe, data, source, data_dir, wait=not chief)
    for name in "train", "validation", split:
        one_of(f"the split of {data.name}", name, data.info.splits)

    job = _training.Job(
        chosen.recipe,
        folder,
        network=lambda: _functional(chosen, data),
        all_outputs=chosen.all_outputs,
        compile_options=lambda: (
            chosen.compile_options(data)
            | ({} if jit_compile is None else {"jit_compile": jit_compile})
        ),
        batches=lambda split, epoch: chosen.batches(data, split, epoch),
        claim=lambda: _claim(folder, chosen, chief),
    )
    if data.info.splits["train"].num_examples < chosen.recipe.batch_size:
        raise ValueError(
            f"Expected at least batch_size={chosen.recipe.batch_size} training examples. "
            f"{data.name} has {data.info.splits['train'].num_examples}: lower it with "
            "--set batch_size=..."
        )
    model, summary = _training.fit(job, strategy)
    if chief:
        metrics = {**summary, split: _as_figures(chosen.evaluate(model, data, split))}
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
) -> Scores:
    """Score a pretrained model or a run. The other arguments are those of `train`.

    Returns:
        Figures by method: the `model`, and its task's baselines.
    """
    folder = _runs.find(model)
    task = task_of(_with_data(_recipes.changed(_runs.recipe(folder), settings or {}), data))
    data = _data(task.recipe, data, source, data_dir)
    return _as_figures(task.evaluate(_runs.load_model(folder / _runs.MODEL), data, split))


def predict(
    model: StrPath,
    inputs: StrPath | Iterable[StrPath],
    *,
    output: StrPath | None = None,
    plot: StrPath | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Apply a pretrained model or a run to files.

    Args:
        model: A name from `ds.models.names()`, or the folder of a run.
        inputs: The files.
        output: A file for the answers: CSV, or what the model's card names.
        plot: A file for a picture.
        **options: The task's own flags, such as `start="2020-03-01"`.

    Returns:
        The answers. A file that cannot be read is named on standard error and has no row, and
            `attrs["failed"]` says why.

    Raises:
        ValueError: If no file could be read.
    """
    task, request, rows = _answers(model, inputs, output, plot, options)
    if request.failed and rows.empty:
        raise ValueError(" ".join(request.failed.values()))
    if request.output and not task.writes_output:
        write_text(request.output, as_text(rows, "csv"))
    rows.attrs["failed"] = {str(path): why for path, why in request.failed.items()}
    return rows


def show_answers(
    model: str,
    inputs: list[Path],
    output: Path | None,
    plot: Path | None,
    options: dict[str, Any],
    json: bool,
) -> bool:
    """`predict` for the command. Returns whether every file got its answer."""
    task, request, rows = _answers(model, inputs, output, plot, options)
    if not rows.empty:
        if request.output and not task.writes_output:
            write_text(request.output, as_text(rows, "json" if json else "csv"))
            say(f"Wrote {len(rows)} rows to {request.output}.")
        else:
            sys.stdout.write(as_text(rows, "json" if json else task.screen_form))
    return not request.failed


def _answers(
    model: StrPath,
    inputs: StrPath | Iterable[StrPath],
    output: StrPath | None,
    plot: StrPath | None,
    options: dict[str, Any],
) -> tuple[Task, Request, pd.DataFrame]:
    folder = _runs.find(model)
    task, metadata = task_of(_runs.recipe(folder)), _runs.metadata(folder)
    if foreign := sorted(options.keys() - task.predict_options):
        raise ValueError(f"{task.recipe.model} does not take --{foreign[0]}.")
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    output, plot = (None if path is None else Path(path) for path in (output, plot))
    for result in filter(None, [output, plot]):
        if result.resolve() in [path.resolve() for path in paths]:
            raise ValueError(f"{result} is an input: choose another name for the result.")
    if plot:
        one_of("the ending of --plot", plot.suffix.lower(), _PICTURES)
    if "warning" in metadata:
        say(f"Warning: {metadata['warning']}")
    served = task.all_outputs(_runs.load_model(folder / _runs.MODEL))
    request = Request(served, metadata, task.files(paths), output, plot, options)
    return task, request, task.predict(request)


def _as_begun(recipe: Recipe, folder: Path) -> Recipe:
    """A run goes on as it began, even if its preset has since chosen a new option."""
    if not (folder / _runs.CONFIG).exists():
        return recipe
    stored = _runs.recipe(folder)
    if (stored.task, stored.preset) != (recipe.task, recipe.preset):
        return recipe
    options = {name: value for name, value in recipe.options.items() if name in stored.options}
    return dataclasses.replace(recipe, options=options)


def _with_data(recipe: Recipe, data: Builder | None) -> Recipe:
    """The recipe, naming a builder that was passed in, so that `evaluate` can make it again."""
    if data is None:
        return recipe
    if not isinstance(data, Builder):
        raise TypeError(
            f"Expected `data` to be an instance of ds.tasks.Builder. Received {data!r}."
        )
    return dataclasses.replace(recipe, dataset=data.dataset, data=data.options)


def _data(
    recipe: Recipe,
    data: Builder | None,
    source: StrPath | None,
    data_dir: StrPath | None,
    wait: bool = False,
) -> Builder:
    if data is None:
        return prepared(recipe.dataset, wait, source=source, data_dir=data_dir, **recipe.data)
    if source is not None or data_dir is not None:
        raise ValueError("Expected `source` and `data_dir` to be given to the builder itself.")
    return prepared(data, wait)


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


def _as_figures(scores: Scores) -> Scores:
    """Plain numbers, which JSON takes."""
    return {
        method: {name: x if isinstance(x, int) else float(x) for name, x in figures.items()}
        for method, figures in scores.items()
    }


def _claim(folder: Path, task: Task, chief: bool) -> None:
    """Make sure that the folder is this recipe's, so that no other work is overwritten."""
    config, wanted = folder / _runs.CONFIG, dataclasses.asdict(task.recipe)
    if config.exists():
        stored = _runs.recipe(folder)
        earlier = dataclasses.asdict(
            type(task)(stored).recipe if stored.task == wanted["task"] else stored
        )
        changed = [key for key in wanted if earlier[key] != wanted[key]]
        if not changed:
            return
        if any((folder / name).exists() for name in (_runs.CHECKPOINT, _runs.MODEL)):
            raise FileExistsError(
                f"{folder} holds a run with other settings ({', '.join(changed)}). "
                "Repeat its command to resume it, or choose another --output."
            )
    elif chief and folder.exists() and any(folder.glob("[!.]*")):
        raise FileExistsError(f"{folder} is not empty and holds no run. Choose another --output.")
    if chief:
        write_json(config, wanted)
        _runs.save_loss(task.loss(), folder)
