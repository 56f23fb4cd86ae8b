"""Training on several devices and machines."""

from __future__ import annotations

import functools
import os
from typing import Any

import keras
import tensorflow as tf


@functools.cache  # A process can join its cluster only once.
def default_strategy() -> tf.distribute.Strategy:
    """Return a strategy over all workers of `TF_CONFIG`, or else all GPUs or logical CPUs."""
    if os.environ.get("TF_CONFIG"):
        return tf.distribute.MultiWorkerMirroredStrategy()
    devices = tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")
    if len(devices) > 1:
        return tf.distribute.MirroredStrategy([device.name for device in devices])
    return tf.distribute.get_strategy()


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    """Tell whether this process is the chief, the only worker that writes the run's files."""
    return not has_workers(strategy) or strategy.extended.should_checkpoint


def has_workers(strategy: tf.distribute.Strategy) -> bool:
    """Tell whether the strategy spans several worker processes."""
    return isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)


class Trainee(keras.Model):
    """A Functional model whose `fit` and `evaluate` also work across workers.

    Keras 3 fails in two places under `MultiWorkerMirroredStrategy`. To build the model it
    averages a whole `(inputs, targets)` tuple over the workers, which TensorFlow refuses. And it
    averages each step's logs along axis 0, which scalars do not have.
    """

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        return self._reducible(super().train_step(data))

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        return self._reducible(super().test_step(data))

    def _reducible(self, logs: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
        """Give each scalar an axis of length 1, along which Keras can average over workers."""
        if not has_workers(self.distribute_strategy):
            return logs
        return {name: tf.reshape(value, [1]) for name, value in logs.items()}

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        """Build from one local replica's batch, without averaging it over the workers."""
        if iterator is not None and self._distribute_strategy is not None:
            _, _, batches = next(iter(iterator))
            data_batch = self.distribute_strategy.experimental_local_results(next(batches))[0]
        super()._maybe_symbolic_build(data_batch=data_batch)
