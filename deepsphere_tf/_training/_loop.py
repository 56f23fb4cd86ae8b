"""One way to train every task, which survives being killed."""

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
from deepsphere_tf._support import say
from deepsphere_tf._training import _checkpoint, _distribute, _logs, _monitor

_WARM_UP_SHARE = 0.05


@dataclasses.dataclass(frozen=True)
class Job:
    """What to train. Models and metrics come from functions, to be made within a strategy."""

    recipe: Recipe
    folder: Path
    network: Callable[[], keras.Model]
    trainee: Callable[[keras.Model], keras.Model]
    compile_options: Callable[[], dict[str, Any]]
    batches: Callable[[str, int | None], tf.data.Dataset]
    """Of a split, for an epoch's training or else for scoring."""
    calibrate: Callable[[keras.Model], None]
    """Adjusts the best epoch's weights."""
    claim: Callable[[], None]
    """Takes the folder. It is called once the model is built, so a mistake leaves no files."""
    record: Callable[[], None]
    """Writes what defines the run, once it is clear that the run can go on."""


def fit(job: Job, strategy: tf.distribute.Strategy) -> tuple[keras.Model, dict[str, int]]:
    """Train, or go on from the checkpoint. Returns the best epoch's model and a summary."""
    recipe, folder, chief = job.recipe, job.folder, _distribute.is_chief(strategy)
    checkpoint = folder / _runs.CHECKPOINT
    if recipe.batch_size % strategy.num_replicas_in_sync:
        raise ValueError(
            f"Expected batch_size to be a multiple of the {strategy.num_replicas_in_sync} "
            f"devices. Received {recipe.batch_size}."
        )
    steps = len(job.batches("train", 0))
    keras.utils.set_random_seed(recipe.seed)
    # This copy stays outside the strategy: it is what gets saved, and all replicas start from it.
    model = job.network()
    part = job.trainee(model)
    with strategy.scope():
        replica = job.trainee(job.network())
        trainee = _distribute.Trainee(replica.input, replica.output)
        trainee.set_weights(part.get_weights())
        trainee.compile(_optimizer(recipe, steps), **_monitor.plainly_named(job.compile_options()))
        trainee.optimizer.build(trainee.trainable_variables)

    if recipe.monitor != "val_loss":
        figures = trainee.evaluate(
            job.batches("validation", None), steps=1, verbose=0, return_dict=True
        )
        _monitor.check(recipe.monitor, figures)

    job.claim()
    progress = _checkpoint.Progress()
    if checkpoint.exists():
        progress = _checkpoint.restore(checkpoint, trainee)
        if len(progress.history) > recipe.epochs:
            raise ValueError(
                f"Expected at least the {len(progress.history)} epochs that {folder} has had. "
                f"Received epochs={recipe.epochs}. Choose another --output, or add --restart."
            )
        say(f"Resuming after epoch {len(progress.history)} of {recipe.epochs}.")
    if chief:
        job.record()

    for epoch in range(len(progress.history), recipe.epochs):
        # Where NumPy prepares the batches, its threads would spin on TensorFlow's cores.
        with threadpool_limits(1, "blas"):
            logs = _one_epoch(job, trainee, epoch, verbose=chief)
        weights = trainee.get_weights()
        if not all(np.isfinite(values).all() for values in [*logs.values(), *weights]):
            kept = "There are no earlier weights."
            if progress.history:
                kept = f"The last good weights are in {folder / _runs.MODEL}."
                if chief:
                    part.set_weights(progress.best_weights)
                    _runs.save_model(model, folder)
            raise FloatingPointError(
                f"The loss or the weights turned NaN or infinite in epoch {epoch + 1}. {kept} "
                "Check the data, or lower the learning rate."
            )
        progress.history.append(logs)
        if _monitor.best_epoch(progress.history, recipe.monitor) == epoch:
            progress.best_weights = weights
        if chief:
            _checkpoint.save(checkpoint, trainee, progress)
            _logs.write(folder, progress.history)

    part.set_weights(progress.best_weights)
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
    """One `fit` an epoch, so that its batches depend on its number alone, resumed or not."""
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
    logs = {name: float(np.mean(values[0])) for name, values in history.history.items()}
    logs["seconds"] = round(time.monotonic() - start, 1)
    if verbose:
        figures = ", ".join(f"{name} {value:.4g}" for name, value in logs.items())
        say(f"Epoch {epoch + 1} of {job.recipe.epochs}: {figures}")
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
