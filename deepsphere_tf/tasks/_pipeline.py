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


def in_scoring_order(data: Builder, split: str) -> tf.data.Dataset:
    """Return the examples of a split, in an order that is always the same."""
    reading = tfds.ReadConfig(try_autocache=False, skip_prefetch=True)
    return data.as_dataset(
        one_of(f"the split of {data.name}", split, data.info.splits), read_config=reading
    )


def with_pairs(
    data: Builder, split: str, pair: Pair, run_seed: int, epoch: int | None
) -> tf.data.Dataset:
    """Return each example with its pair: shuffled and augmented for an `epoch`, or else fixed."""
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


def batched(stream: tf.data.Dataset, size: int, training: bool) -> tf.data.Dataset:
    """Group a stream into batches. Training drops the last one if it is short."""
    options = tf.data.Options()
    # The tuner sleeps ever longer, and the end of an epoch would wait for it to wake.
    options.autotune.enabled = False
    # Each worker keeps its share of every global batch, however few files there are.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    return stream.batch(size, drop_remainder=training).prefetch(2).with_options(options)
