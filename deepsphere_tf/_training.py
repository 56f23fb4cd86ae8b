"""`deepsphere-tf train`: one way to train every task, which survives being killed."""

from __future__ import annotations

import dataclasses
import math
import sys
import time
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf import _checkpoint, _distribute, _run_logs, _runs
from deepsphere_tf._builder import Builder
from deepsphere_tf._checks import one_of
from deepsphere_tf._files import write_json
from deepsphere_tf._progress import say
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._task import Task

CHECKPOINT = "checkpoint.npz"

_WARM_UP_SHARE = 0.05


def train(
    recipe: Recipe,
    data: Builder,
    folder: Path,
    strategy: tf.distribute.Strategy,
    split: str,
    jit_compile: bool | None = None,
) -> None:
    """Train into `folder`, or go on from its checkpoint; then score on `split` and export."""
    task, chief = Task.of(recipe), _distribute.is_chief(strategy)
    if recipe.batch_size % strategy.num_replicas_in_sync:
        raise ValueError(
            f"Expected batch_size to be a multiple of the {strategy.num_replicas_in_sync} "
            f"devices. Received {recipe.batch_size}."
        )
    one_of(f"the split of {data.name}", split, data.info.splits)
    steps = len(task.batches(data, "train", epoch=0))
    if not steps:
        raise ValueError(
            f"Expected at least batch_size={recipe.batch_size} training examples. {data.name} has "
            f"{data.info.splits['train'].num_examples}: lower it with --set batch_size=..."
        )
    keras.utils.set_random_seed(recipe.seed)
    # This copy stays outside the strategy: it is what gets saved, and all replicas start from it.
    model = task.network(data)
    with strategy.scope():
        replica = task.all_outputs(task.network(data))
        trainee = _distribute.Trainee(replica.input, replica.output)
        trainee.set_weights(model.get_weights())
        xla = {} if jit_compile is None else {"jit_compile": jit_compile}
        trainee.compile(_optimizer(recipe, steps), **task.compile_options(data) | xla)
        trainee.optimizer.build(trainee.trainable_variables)

    _claim(folder, recipe, chief)
    progress = _checkpoint.Progress()
    if (folder / CHECKPOINT).exists():
        progress = _checkpoint.restore(folder / CHECKPOINT, trainee)
        say(f"Resuming after epoch {len(progress.history)} of {recipe.epochs}.")

    for epoch in range(len(progress.history), recipe.epochs):
        logs = _one_epoch(task, data, trainee, epoch, verbose=chief)
        weights = trainee.get_weights()
        if not all(np.isfinite(values).all() for values in [*logs.values(), *weights]):
            kept = "There are no earlier weights."
            if progress.history:
                kept = f"The last good weights are in {folder / _runs.MODEL}."
                if chief:
                    model.set_weights(progress.best_weights)
                    _runs.save_model(model, folder)
            raise FloatingPointError(
                f"The loss or the weights turned NaN or infinite in epoch {epoch + 1}. {kept} "
                "Check the data, or lower the learning rate."
            )
        progress.history.append(logs)
        if _best_epoch(progress.history, recipe.monitor) == epoch:
            progress.best_weights = weights
        if chief:
            _checkpoint.save(folder / CHECKPOINT, trainee, progress)
            _run_logs.write(folder, progress.history)

    if chief:
        _run_logs.write(folder, progress.history)
        model.set_weights(progress.best_weights)
        summary = {
            "parameters": model.count_params(),
            "best_epoch": _best_epoch(progress.history, recipe.monitor) + 1,
            "training_seconds": round(sum(logs["seconds"] for logs in progress.history)),
        }
        _runs.save_model(model, folder)
        metrics = {**summary, split: task.evaluate(model, data, split)}
        _runs.finish(folder, task.all_outputs(model), task.describe(data), metrics)


def _one_epoch(
    task: Task, data: Builder, trainee: keras.Model, epoch: int, verbose: bool
) -> dict[str, float]:
    """One `fit` an epoch, so that its batches depend on its number alone, resumed or not."""
    start = time.monotonic()
    history = trainee.fit(
        task.batches(data, "train", epoch),
        validation_data=task.batches(data, "validation"),
        initial_epoch=epoch,
        epochs=epoch + 1,
        shuffle=False,
        callbacks=[keras.callbacks.TerminateOnNaN()],
        verbose=int(verbose and sys.stdout.isatty()),
    )
    logs = {name: float(values[0]) for name, values in history.history.items()}
    logs["seconds"] = round(time.monotonic() - start, 1)
    if verbose:
        figures = ", ".join(f"{name} {value:.4g}" for name, value in logs.items())
        say(f"Epoch {epoch + 1} of {task.recipe.epochs}: {figures}")
    return logs


def _best_epoch(history: list[dict[str, float]], monitor: str) -> int:
    name = one_of("`monitor`", monitor, history[0])
    sign = 1 if name.endswith(("loss", "mse", "mae")) else -1
    # Of equal epochs, the last.
    return min(reversed(range(len(history))), key=lambda epoch: sign * history[epoch][name])


def _optimizer(recipe: Recipe, steps_per_epoch: int) -> keras.Optimizer:
    schedules, rate = keras.optimizers.schedules, recipe.learning_rate
    if recipe.schedule == "cosine":
        steps = steps_per_epoch * recipe.epochs
        warm_up = math.floor(_WARM_UP_SHARE * steps)
        rate = schedules.CosineDecay(
            rate / 10, steps - warm_up, warmup_target=rate, warmup_steps=warm_up
        )
    elif recipe.schedule == "exponential":
        rate = schedules.ExponentialDecay(rate, decay_steps=1, decay_rate=0.999)
    config = {"learning_rate": rate, "weight_decay": recipe.weight_decay or None}
    return type(keras.optimizers.get(recipe.optimizer))(**config)


def _claim(folder: Path, recipe: Recipe, chief: bool) -> None:
    """Make sure that the folder is this recipe's, so that no other work is overwritten."""
    config, wanted = folder / _runs.CONFIG, dataclasses.asdict(recipe)
    if config.exists():
        earlier = dataclasses.asdict(_runs.recipe(folder))
        changed = [key for key in wanted if earlier[key] != wanted[key]]
        if not changed:
            return
        if changed and any((folder / name).exists() for name in (CHECKPOINT, _runs.MODEL)):
            raise FileExistsError(
                f"{folder} holds a run with other settings ({', '.join(changed)}). "
                "Repeat its command to resume it, or choose another --output."
            )
    elif chief and folder.exists() and any(folder.glob("[!.]*")):
        raise FileExistsError(f"{folder} is not empty and holds no run. Choose another --output.")
    if chief:
        write_json(config, wanted)
