"""The training loop of every task. It can resume after the process is killed."""

from __future__ import annotations

import dataclasses
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from threadpoolctl import threadpool_limits

from deepsphere_tf import _runs
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._support import require_inside, say, unique_names
from deepsphere_tf._training import _checkpoint, _devices, _distribute, _logs, _monitor

_WARM_UP_SHARE = 0.05


@dataclasses.dataclass(frozen=True)
class Job:
    """The inputs of `fit`. Models and metrics come from functions, to be built in a strategy."""

    recipe: Recipe
    folder: Path
    """The run's folder, for the checkpoint, the logs and the model."""
    network: Callable[[], keras.Model]
    """A function that builds a new, untrained model."""
    trainee: Callable[[keras.Model], keras.Model]
    """A function that returns the sub-model to train, which may be the whole model."""
    compile_options: Callable[[], dict[str, Any]]
    """A function that returns the arguments of `compile`, other than the optimiser."""
    batches: Callable[[str, int | None], tf.data.Dataset]
    """A function `(split, epoch)` that returns batches. The epoch is None for scoring."""
    calibrate: Callable[[keras.Model], None]
    """A function that adjusts the best epoch's model before it is saved."""
    claim: Callable[[], None]
    """A function that claims the folder. It runs after the build, so a mistake leaves no files."""
    record: Callable[[], None]
    """A function that writes the run's settings, once any checkpoint has been accepted."""


def fit(job: Job, strategy: tf.distribute.Strategy) -> tuple[keras.Model, dict[str, int]]:
    """Train a job, or resume from its checkpoint. Return the best epoch's model and a summary."""
    recipe, folder, chief = job.recipe, job.folder, _distribute.is_chief(strategy)
    checkpoint = folder / _runs.CHECKPOINT
    if recipe.batch_size % strategy.num_replicas_in_sync:
        raise ValueError(
            f"batch_size={recipe.batch_size} cannot be split evenly. Set it to a multiple of the "
            f"{strategy.num_replicas_in_sync} devices."
        )
    steps_per_epoch = len(job.batches("train", 0))
    keras.utils.set_random_seed(recipe.seed)
    # This copy stays outside the strategy: it is what gets saved, and all replicas start from it.
    model = job.network()
    trained_part = job.trainee(model)
    with strategy.scope():
        replica = job.trainee(job.network())
        trainee = _distribute.Trainee(replica.input, replica.output)
        trainee.set_weights(trained_part.get_weights())
        trainee.compile(
            _optimizer(recipe, steps_per_epoch), **_monitor.plainly_named(job.compile_options())
        )
        trainee.optimizer.build(trainee.trainable_variables)

    if recipe.monitor != "val_loss":
        validation_logs = trainee.evaluate(
            job.batches("validation", None), steps=1, verbose=0, return_dict=True
        )
        _monitor.check(recipe.monitor, validation_logs)

    job.claim()
    # The other logs need no check: they lie directly in the folder, where a write replaces a link
    # and never follows it.
    require_inside(folder, _runs.CHECKPOINT, _logs.EVENTS)
    progress = _checkpoint.Progress()
    if checkpoint.exists():
        progress = _checkpoint.restore(checkpoint, trainee)
        if len(progress.history) > recipe.epochs:
            raise ValueError(
                f"{folder} has already trained for {len(progress.history)} epochs, more than "
                f"epochs={recipe.epochs}. Raise `epochs`, choose another --output, or add "
                "--restart."
            )
        say(f"Resuming after epoch {len(progress.history)} of {recipe.epochs}.")
    if chief:
        job.record()
    if chief and len(progress.history) < recipe.epochs:
        path = _devices.describe_path(trainee.jit_compile)
        say(f"Training on {_devices.describe_devices()}, with {path}.")
        if warning := _devices.unused_card_warning():
            say(f"Warning: {warning}")

    for epoch in range(len(progress.history), recipe.epochs):
        # If NumPy prepares the batches, its idle BLAS threads would take TensorFlow's cores.
        with threadpool_limits(1, "blas"):
            logs = _one_epoch(job, trainee, epoch, verbose=chief)
        weights = trainee.get_weights()
        if not all(np.isfinite(values).all() for values in [*logs.values(), *weights]):
            weights_note = "There are no earlier weights."
            if progress.history:
                weights_note = f"The last good weights are in {folder / _runs.MODEL}."
                if chief:
                    trained_part.set_weights(progress.best_weights)
                    _runs.save_model(model, folder)
            raise FloatingPointError(
                f"The loss or the weights turned NaN or infinite in epoch {epoch + 1}. "
                f"{weights_note} Check the data, or lower the learning rate."
            )
        progress.history.append(logs)
        if _monitor.best_epoch(progress.history, recipe.monitor) == epoch:
            progress.best_weights = weights
        if chief:
            _checkpoint.save(checkpoint, trainee, progress)
            _logs.write(folder, progress.history)

    trained_part.set_weights(progress.best_weights)
    if chief:
        job.calibrate(model)
        _logs.write(folder, progress.history)
        _runs.save_model(model, folder)
    return model, {
        "parameters": model.count_params(),
        "best_epoch": _monitor.best_epoch(progress.history, recipe.monitor) + 1,
        "training_seconds": round(sum(logs["seconds"] for logs in progress.history)),
    }


def _one_epoch(job: Job, trainee: keras.Model, epoch: int, verbose: bool) -> dict[str, float]:
    """Train for one epoch, and return its losses, metrics and duration in seconds.

    Each epoch has its own `fit`, so its batches depend only on its number, even after resuming.
    """
    start = time.monotonic()
    history = trainee.fit(
        job.batches("train", epoch),
        validation_data=job.batches("validation", None),
        initial_epoch=epoch,
        epochs=epoch + 1,
        shuffle=False,
        callbacks=[keras.callbacks.TerminateOnNaN()],
        verbose=int(verbose and sys.stdout.isatty()),
    )
    # A metric must not take the name of a column that we add to history.csv.
    names = unique_names(history.history, taken=["epoch", "seconds"])
    means = (float(np.mean(values[0])) for values in history.history.values())
    logs = dict(zip(names, means, strict=True))
    logs["seconds"] = round(time.monotonic() - start, 1)
    if verbose:
        summary = ", ".join(f"{name} {value:.4g}" for name, value in logs.items())
        say(f"Epoch {epoch + 1} of {job.recipe.epochs}: {summary}")
    return logs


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
