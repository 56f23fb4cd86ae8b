"""What a task must say for the library to train, evaluate and apply its models."""

from __future__ import annotations

import abc
import dataclasses
import importlib
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds

from deepsphere_tf._builder import Builder
from deepsphere_tf._checks import one_of
from deepsphere_tf._progress import track
from deepsphere_tf._recipes import Recipe, presets

_SHUFFLE_BYTES = 2**30

Scores = dict[str, dict[str, float]]
"""Figures by method: the `model` and its baselines."""


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `deepsphere-tf predict`."""

    inputs: list[Path]
    output: Path | None
    plot: Path | None
    json: bool
    options: dict[str, str]
    """The task's own flags, where given."""


class Task(abc.ABC):
    """A recipe's network, data pipeline, loss and scores."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.options = recipe.options

    @staticmethod
    def of(recipe: Recipe) -> Task:
        """The task that a recipe names."""
        known = {preset["task"] for model in presets().values() for preset in model.values()}
        folder, name = one_of("the task", recipe.task, sorted(known)).split(".")
        return getattr(importlib.import_module(f"deepsphere_tf.models.{folder}"), name)(recipe)

    @abc.abstractmethod
    def network(self, data: Builder) -> keras.Model:
        """An untrained model that takes raw values."""

    @abc.abstractmethod
    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        """The input and target of an example. Randomness must come from the stateless `seed`."""

    @abc.abstractmethod
    def loss(self) -> keras.Loss:
        """The loss of the network's output."""

    @abc.abstractmethod
    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        """The scores of the model and of simple baselines."""

    @abc.abstractmethod
    def describe(self, data: Builder) -> dict[str, Any]:
        """What a client needs to know, such as units and class names."""

    @abc.abstractmethod
    def predict(self, model: keras.Model, metadata: dict[str, Any], request: Request) -> int:
        """Answer for a user's files, and return how many of them failed."""

    def compile_options(self, data: Builder) -> dict[str, Any]:
        """The losses and metrics of `all_outputs`, as `Model.compile` takes them."""
        return {"loss": self.loss()}

    def all_outputs(self, model: keras.Model) -> keras.Model:
        """The model as it is trained and served, which may have more outputs."""
        return model

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        """Batches of pairs: shuffled and augmented for an `epoch`, or else always the same."""
        pairs = self.examples_with_pairs(data, split, epoch).map(lambda _, pair: pair)
        options = tf.data.Options()
        # The tuner sleeps ever longer, and the end of an epoch would wait for it to wake.
        options.autotune.enabled = False
        # Each worker keeps its share of every global batch, however few files there are.
        options.experimental_distribute.auto_shard_policy = (
            tf.data.experimental.AutoShardPolicy.DATA
        )
        batches = pairs.batch(self.recipe.batch_size, drop_remainder=epoch is not None)
        return batches.prefetch(2).with_options(options)

    def examples_with_pairs(
        self, data: Builder, split: str, epoch: int | None = None
    ) -> tf.data.Dataset:
        """Each example with its pair, in the order of `batches`."""
        size = data.info.splits[one_of(f"the split of {data.name}", split, data.info.splits)]
        training = epoch is not None
        # Noise for evaluation depends on the split alone.
        seed = (
            zlib.crc32(split.encode()) if epoch is None else 1 + self.recipe.seed * 100_003 + epoch
        )
        reading = tfds.ReadConfig(shuffle_seed=seed, try_autocache=False, skip_prefetch=True)
        examples = data.as_dataset(split, shuffle_files=training, read_config=reading)
        if training:
            room = _SHUFFLE_BYTES * size.num_examples // max(1, size.num_bytes)
            examples = examples.shuffle(max(1, min(room, size.num_examples)), seed, False)

        def with_pair(n: tf.Tensor, example: dict[str, tf.Tensor]) -> tuple:
            return example, self.pair(example, tf.stack([tf.constant(seed, n.dtype), n]), training)

        return examples.enumerate().map(with_pair, num_parallel_calls=os.cpu_count())

    def predictions(self, model: keras.Model, data: Builder, split: str) -> Iterator[tuple]:
        """Inputs, targets and outputs of each batch of a split, as NumPy arrays."""
        batches = self.batches(data, split)
        for inputs, targets in track(batches.as_numpy_iterator(), "Evaluating", len(batches)):
            yield inputs, targets, model.predict_on_batch(inputs)

    def arrays(self, data: Builder, split: str) -> tuple[np.ndarray, np.ndarray]:
        """All inputs and targets of a split that fits in memory."""
        inputs, targets = zip(*self.batches(data, split).as_numpy_iterator(), strict=True)
        return np.concatenate(inputs), np.concatenate(targets)
