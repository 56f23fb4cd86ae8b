"""From a prepared data set to repeatable streams of examples."""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable

import tensorflow as tf
import tensorflow_datasets as tfds

from deepsphere_tf._support import one_of
from deepsphere_tf.tasks._builder import Builder

_SHUFFLE_BYTES = 2**30

Pair = Callable[[dict[str, tf.Tensor], tf.Tensor, bool], tuple]


def with_pairs(
    data: Builder, split: str, pair: Pair, run_seed: int, epoch: int | None
) -> tf.data.Dataset:
    """Each example with its pair: shuffled and augmented for an `epoch`, or else the same."""
    size = data.info.splits[one_of(f"the split of {data.name}", split, data.info.splits)]
    training = epoch is not None
    # Noise for evaluation depends on the split alone.
    seed = zlib.crc32(split.encode()) if epoch is None else 1 + run_seed * 100_003 + epoch
    reading = tfds.ReadConfig(shuffle_seed=seed, try_autocache=False, skip_prefetch=True)
    examples = data.as_dataset(split, shuffle_files=training, read_config=reading)
    if training:
        room = _SHUFFLE_BYTES * size.num_examples // max(1, size.num_bytes)
        examples = examples.shuffle(max(1, min(room, size.num_examples)), seed, False)

    def with_pair(n: tf.Tensor, example: dict[str, tf.Tensor]) -> tuple:
        return example, pair(example, tf.stack([tf.constant(seed, n.dtype), n]), training)

    return examples.enumerate().map(with_pair, num_parallel_calls=os.cpu_count())


def blended(inputs: tf.Tensor, targets: tf.Tensor, seed: tf.Tensor) -> list[tf.Tensor]:
    """Each example of a batch with up to half of another, in its input and its target alike."""
    share = tf.random.stateless_uniform(tf.shape(inputs)[:1], seed, maxval=0.5)
    return [
        x + tf.reshape(share, [-1] + [1] * (x.shape.rank - 1)) * (tf.roll(x, 1, axis=0) - x)
        for x in (inputs, targets)
    ]


def batched(stream: tf.data.Dataset, size: int, training: bool) -> tf.data.Dataset:
    options = tf.data.Options()
    # The tuner sleeps ever longer, and the end of an epoch would wait for it to wake.
    options.autotune.enabled = False
    # Each worker keeps its share of every global batch, however few files there are.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    return stream.batch(size, drop_remainder=training).prefetch(2).with_options(options)
