"""Reductions over each parent's children."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf.samplings import Sampling, frames, transport


class Families:
    """A sampling's pooling hierarchy, for `(pixels, columns)` tensors.

    Indices are int64, because a GPU keeps int32 tensors in host memory.
    """

    def __init__(self, sampling: Sampling) -> None:
        self.count = sampling.coarsen().size
        self._sampling = sampling
        self._parents = sampling.parents
        self._sizes = np.bincount(sampling.parents)
        # Whole NESTED tiles need no index: a reshape lines the children up.
        self.consecutive = sampling.size == 4 * self.count and np.array_equal(
            sampling.parents, np.arange(sampling.size) // 4
        )

    @cached_property
    def parents(self) -> tf.Tensor:
        return _constant(self._parents, tf.int64)

    @cached_property
    def turns(self) -> tf.Tensor:
        """`(pixels, 1)`: the angle by which a vector turns on the way to its parent's frame."""
        fine, coarse = self._sampling, self._sampling.coarsen()
        ends = frames(coarse.lat, coarse.lon)[self._parents]
        angles = np.angle(transport(frames(fine.lat, fine.lon), ends))
        return _constant(angles[:, None], tf.float64)

    @cached_property
    def _children(self) -> tf.Tensor:
        """`(parents, most children)`. A smaller family repeats its last child."""
        firsts = np.cumsum(self._sizes) - self._sizes
        places = np.minimum(np.arange(self._sizes.max()), self._sizes[:, None] - 1)
        return _constant(
            np.argsort(self._parents, kind="stable")[firsts[:, None] + places], tf.int64
        )

    @cached_property
    def _divisors(self) -> tf.Tensor:
        return _constant(self._sizes[:, None], tf.float32)

    def maximum(self, *pieces: tf.Tensor) -> tf.Tensor:
        """Consecutive families may come in several pieces."""
        if self.consecutive:
            families = [tf.reshape(x, (x.shape[0] // 4, 4, -1)) for x in pieces]
            return tf.concat([largest_child(x) for x in families], axis=0)
        (whole,) = pieces
        return largest_child(tf.gather(whole, self._children))

    def longest(self, x: tf.Tensor) -> tf.Tensor:
        return longest_child(tf.gather(x, self._children))

    def mean(self, x: tf.Tensor) -> tf.Tensor:
        total = tf.math.unsorted_segment_sum(x, self.parents, self.count)
        return total / tf.cast(self._divisors, x.dtype)


def largest_child(x: tf.Tensor) -> tf.Tensor:
    """The maximum over axis 1 of `(parents, children, columns)`, or NaN if a child is NaN.

    The gradient goes to one child, the first of those that tie. TensorFlow's own looks for the
    children that equal the maximum, and finds none where XLA has computed them a second time
    and rounded differently. So here children are compared with each other only.
    """

    def forward(x: tf.Tensor) -> tuple:
        largest = tf.reduce_max(x, axis=1)
        if not _sparse.under_xla():
            return largest, lambda upstream: _by_duels(x, upstream)
        gap = tf.reduce_any(tf.math.is_nan(x), axis=1)  # XLA's maximum passes over NaN.
        largest = tf.where(gap, tf.constant(math.nan, x.dtype), largest)
        return largest, lambda upstream: _by_argmax(x, upstream)

    return _sparse.with_gradient(forward, x)


def longest_child(x: tf.Tensor) -> tf.Tensor:
    """Of `(parents, children, columns)` in pairs, the longest pair, or NaN if a child has it."""
    pairs = tf.reshape(x, (tf.shape(x)[0], x.shape[1], tf.shape(x)[2] // 2, 2))
    wide = tf.cast(pairs, tf.float32) if x.dtype.size < 4 else pairs
    winner = tf.argmax(tf.reduce_sum(tf.square(wide), axis=3), axis=1)
    won = tf.one_hot(winner, x.shape[1], axis=1, dtype=x.dtype)
    chosen = tf.reduce_sum(pairs * won[..., None], axis=1)
    return tf.reshape(chosen, (tf.shape(x)[0], tf.shape(x)[2]))


def _by_argmax(x: tf.Tensor, upstream: tf.Tensor) -> tf.Tensor:
    winner = tf.argmax(x, axis=1, output_type=tf.int32)
    won = winner[:, None] == tf.range(x.shape[1])[:, None]
    return tf.where(won, upstream[:, None], tf.zeros((), x.dtype))


def _by_duels(x: tf.Tensor, upstream: tf.Tensor) -> tf.Tensor:
    """The same, twice as fast without XLA: the last child to beat all before it has won."""
    children = tf.unstack(x, axis=1)
    best_before = list(itertools.accumulate(children[:-1], tf.maximum))
    shares, left = [], upstream
    for child, rival in zip(children[:0:-1], best_before[::-1], strict=True):
        shares.append(tf.where(child > rival, left, tf.zeros((), x.dtype)))
        left -= shares[-1]
    return tf.stack([left, *shares[::-1]], axis=1)


def _constant(values: np.ndarray, dtype: tf.DType) -> tf.Tensor:
    with tf.init_scope():
        return tf.constant(values, dtype)
