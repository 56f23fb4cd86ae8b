"""`train`, which the command of that name calls."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import keras

from deepsphere_tf import _recipes, _runs, _training
from deepsphere_tf._support import (
    StrPath,
    as_json,
    locked,
    one_of,
    save_figure,
    say,
    write_text,
)
from deepsphere_tf.tasks import _claiming, _unused
from deepsphere_tf.tasks._builder import Builder, as_path
from deepsphere_tf.tasks._fair_scoring import Memory, identities, without_seen
from deepsphere_tf.tasks._finding import builder_for, first_recipe, prepared, task_of, with_data
from deepsphere_tf.tasks._model_card import MODEL_CARD, model_card, setting_text
from deepsphere_tf.tasks._own_networks import behaviour, functional, name_of, warn_unless_loadable
from deepsphere_tf.tasks._profiling import training_profile
from deepsphere_tf.tasks._remembering import record_examples
from deepsphere_tf.tasks._report import Report
from deepsphere_tf.tasks._seen import ExampleSet
from deepsphere_tf.tasks._task import Task


def train(
    task: str | type[Task],
    data: Builder | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    preset: str | None = None,
    output: StrPath | None = None,
    source: Any = None,
    data_dir: StrPath | None = None,
    split: str = "test",
    jit_compile: bool | None = None,
    rebuild: bool = False,
    restart: bool = False,
    backbone: Callable[..., Any] | str | None = None,
) -> Path:
    """Train a model, or resume from its checkpoint. Then score it, describe it and export it.

    Args:
        task: A name from `deepsphere-tf list`, or a subclass of `Task`.
        data: A builder, in place of the data set that the task names.
        settings: What `--set` takes, such as `{"epochs": 3, "data.nside": 64}`.
        preset: By default the task's first.
        output: The run's folder. By default `runs/NAME`.
        source: The raw files, if the data is not yet prepared. A job also takes an
            `xarray.Dataset`, HEALPix maps `(examples, pixels, channels)`, a dictionary of such
            arrays by name, or a pair `(maps, labels)` with a label or a row for each example.
        data_dir: For prepared data. By default TFDS's folder.
        split: The split to score at the end. Use `"validation"` while you tune.
        jit_compile: Whether to compile with XLA, which Keras does by default on one GPU. False
            also holds for the baselines and the scores.
        rebuild: Whether to prepare the data again, as is needed when its source has changed.
        restart: Whether to move a run that is in `output` to a folder beside it, and train anew.
        backbone: For a job, a network of your own in place of ours: see `ds.jobs.Job`.

    Returns:
        The run's folder, which `evaluate`, `predict` and `ds.models.load` take. Its
            `MODEL_CARD.md` has the report.

    Examples:
        >>> sphere, rng = ds.Healpix(2), np.random.default_rng(0)
        >>> for n in range(12):
        ...     values = rng.normal(10 * (n % 2), 1, sphere.size)
        ...     ds.io.write_healpix(f"maps/{['cold', 'warm'][n % 2]}/{n}.fits", values, sphere)
        >>> settings = {"epochs": 1, "filters": [2], "order": 0}
        >>> run = ds.tasks.train("classify", source="maps", settings=settings)
        >>> run.as_posix(), ds.models.metadata(run)["classes"]
        ('runs/classify', ['cold', 'warm'])
    """
    settings, source = dict(settings or {}), as_path(source, data_dir)
    if backbone is not None:
        settings["backbone"] = name_of(backbone)
    recipe, preset_settings = first_recipe(task, preset)
    folder = Path(output or Path("runs", recipe.model))
    resumed = None if restart else folder
    recipe = recipe if restart else _claiming.as_begun(recipe, folder)
    chosen = task_of(with_data(_recipes.changed(recipe, settings), data))
    given = {**preset_settings, **settings}
    if resumed:
        given = _claiming.earlier_choices(chosen, resumed) | given
    chosen = _with_automatic(chosen, given)

    strategy = _training.default_strategy()  # Workers must meet before there is any tensor.
    chief = _training.is_chief(strategy)
    _training.check_monitor(chosen.recipe.monitor, chosen.metrics())
    data = builder_for(chosen, data, source, data_dir, resumed, rebuild, scoring=False)
    if (rebuild or restart) and _training.has_workers(strategy):
        raise ValueError(
            "--rebuild and --restart need one machine. Run `prepare --rebuild`, or move the run "
            "away, before the workers start."
        )
    if chief:
        _claiming.check_settings(folder, chosen, restart)
    data = prepared(data, wait=not chief, rebuild=rebuild)
    for name in "train", "validation", split:
        one_of(f"the split of {data.name}", name, data.info.splits)
    _unused.refuse_unused_in_training(chosen, recipe, data, resumed)
    # jit_compile=True is for training alone, but False is for every model that the task runs.
    xla_if_allowed = functools.partial(_training.compiling, False if jit_compile is False else None)
    with xla_if_allowed():
        chosen = _with_choices(chosen, data, given, strategy.num_replicas_in_sync)
    _check_batch_size(data, chosen.recipe.batch_size)
    network = functools.partial(functional, chosen, data, backbone if callable(backbone) else None)
    has_backbone, is_users_task = chosen.recipe.options.get("backbone"), ":" in chosen.recipe.task
    if has_backbone or is_users_task:
        with xla_if_allowed():
            warn_unless_loadable(network(), imports_its_task=is_users_task)
    probed: list[float] = []

    with xla_if_allowed(), contextlib.ExitStack() as held:

        def claim() -> None:
            if chief:
                held.enter_context(locked(folder))
                _claiming.check_settings(folder, chosen, restart)
            if restart and (folder / _runs.CONFIG).exists():
                _runs.set_aside(folder)
            _claiming.check_data(folder, chosen, data)
            if has_backbone:  # A user's `Task` may be edited, and its run then goes on.
                probed[:] = _claiming.check_network(
                    folder, lambda: behaviour(chosen, data, network)
                )

        def record() -> None:
            _claiming.record(folder, chosen, data, probed)
            record_examples(folder, chosen, data)

        compiling = {} if jit_compile is None else {"jit_compile": jit_compile}
        job = _training.Job(
            chosen.recipe,
            folder,
            network=network,
            trainee=chosen.trainee,
            compile_options=lambda: chosen.compile_options(data) | compiling,
            batches=lambda split, epoch: chosen.batches(data, split, epoch),
            claim=claim,
            calibrate=lambda model: chosen.calibrate(model, data),
            record=record,
        )
        model, summary = _training.fit(job, strategy)
        if chief:
            _finish(chosen, model, data, split, folder, summary)
    return folder


def _finish(
    task: Task, model: keras.Model, data: Builder, split: str, folder: Path, summary: dict[str, int]
) -> None:
    """Score a trained model, and store its profile, its SavedModel and its card."""
    with without_seen(task, data, split, Memory(folder, ExampleSet.read(folder), same_data=True)):
        scores, picture = task.assess(model, data, split)
        report = Report.of(scores, split, identities(task, data, split))
    if picture:
        save_figure(picture, folder / "errors.png")
    _claiming.withdraw_outdated_names(folder, task, data)
    is_complete = all((folder / name).exists() for name in (_runs.SAVED_MODEL, _runs.PROFILE))
    if not is_complete and (profile := training_profile(task, model, data)):
        profile.write(folder)
    metrics = {**summary, **report.to_json()}
    served, description = task.all_outputs(model), as_json(task.describe(data))
    _runs.finish(folder, served, description, metrics, task.further_signatures(model))
    card = model_card(task, data, report, summary["parameters"], summary["best_epoch"])
    write_text(folder / MODEL_CARD, card)


def _with_choices(task: Task, data: Builder, given: Mapping[str, Any], devices: int) -> Task:
    """Return the task with the settings that it chooses for this data, and print them."""
    choices = task.choices(data, given, devices)
    if choices := {name: value for name, value in choices.items() if name not in given}:
        say("Chose these settings, which --set changes:")
        for name, value in choices.items():
            say(f"  {setting_text(name, value)}")
    return _with_automatic(task, choices)


def _with_automatic(task: Task, settings: Mapping[str, Any]) -> Task:
    """Return the task with those of the settings that it may choose by itself."""
    automatic = {name: value for name, value in settings.items() if name in task.automatic}
    return type(task)(_recipes.changed(task.recipe, automatic)) if automatic else task


def _check_batch_size(data: Builder, batch_size: int) -> None:
    if (count := data.info.splits["train"].num_examples) < batch_size:
        raise ValueError(
            f"Expected at least batch_size={batch_size} training examples. {data.name} has "
            f"{count}: lower it with --set batch_size=..."
        )
