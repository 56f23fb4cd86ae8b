"""Pooling reductions over each parent's children."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np
import tensorflow as tf

from deepsphere_tf import _native, _sparse
from deepsphere_tf.samplings import Sampling, frames, transport


class Hierarchy:
    """The pooling hierarchy of a sampling, with reductions of `(pixels, columns)` tensors.

    Indices are int64, because a GPU keeps int32 tensors in host memory.
    """

    def __init__(self, sampling: Sampling) -> None:
        self.parent_count = sampling.coarsen().size
        self._sampling = sampling
        self._parents = sampling.parents
        self._child_counts = np.bincount(sampling.parents)
        # Whole NESTED tiles need no index: a reshape lines the children up.
        self.consecutive = sampling.size == 4 * self.parent_count and np.array_equal(
            sampling.parents, np.arange(sampling.size) // 4
        )

    @property
    def parents(self) -> tf.Tensor:
        return _sparse.embedded(self._parent_table)

    @property
    def rotation_angles(self) -> tf.Tensor:
        """The rotation from each pixel's frame to its parent's: `(pixels, 1)`, in radians."""
        return _sparse.embedded(self._angles)

    @cached_property
    def _parent_table(self) -> tf.Tensor:
        return _constant(self._parents, tf.int64)

    @cached_property
    def _angles(self) -> tf.Tensor:
        fine, coarse = self._sampling, self._sampling.coarsen()
        parent_frames = frames(coarse.lat, coarse.lon)[self._parents]
        angles = np.angle(transport(frames(fine.lat, fine.lon), parent_frames))
        return _constant(angles[:, None], tf.float64)

    @cached_property
    def children(self) -> _native.Children:
        """Each parent's children, for the native kernel."""
        starts = np.append(0, np.cumsum(self._child_counts))
        pixels = np.argsort(self._parents, kind="stable")
        return _native.Children(_constant(starts, tf.int32), _constant(pixels, tf.int32))

    def max_pool_natively(self, maps: tf.Tensor) -> tf.Tensor:
        """Return the maximum over each parent's children, for `(batch, pixels, channels)`."""

        def stock(maps: tf.Tensor) -> tf.Tensor:
            if self.consecutive:
                pooled = largest_child(tf.reshape(maps, (-1, 4, maps.shape[2])))
                return tf.reshape(pooled, (-1, self.parent_count, maps.shape[2]))
            pooled = self.maximum(_sparse.to_rows(maps))
            return _sparse.from_rows(pooled, self.parent_count, maps.shape[2])

        return _native.max_pool(stock, maps, self.children)

    @cached_property
    def _child_table(self) -> tf.Tensor:
        """Each parent's children, `(parents, max children)`. A short row repeats its last one."""
        starts = np.cumsum(self._child_counts) - self._child_counts
        offsets = np.minimum(np.arange(self._child_counts.max()), self._child_counts[:, None] - 1)
        return _constant(
            np.argsort(self._parents, kind="stable")[starts[:, None] + offsets], tf.int64
        )

    @cached_property
    def _divisors(self) -> tf.Tensor:
        return _constant(self._child_counts[:, None], tf.float32)

    def maximum(self, *pieces: tf.Tensor) -> tf.Tensor:
        """Return the maximum over each parent's children, `(parents, columns)`.

        The pixels may come in several pieces only if `consecutive` is true.
        """
        if self.consecutive:
            grouped = [tf.reshape(x, (x.shape[0] // 4, 4, -1)) for x in pieces]
            return tf.concat([largest_child(x) for x in grouped], axis=0)
        (whole,) = pieces
        return largest_child(tf.gather(whole, _sparse.embedded(self._child_table)))

    def longest(self, x: tf.Tensor) -> tf.Tensor:
        """Return, for each pair of columns, the longest pair among each parent's children."""
        return longest_child(tf.gather(x, _sparse.embedded(self._child_table)))

    def mean(self, x: tf.Tensor) -> tf.Tensor:
        """Return the unweighted mean over each parent's children, `(parents, columns)`."""
        if _sparse.is_portable():
            return _sparse.to_parents(self._sampling, 0, averages=True)(x)
        total = tf.math.unsorted_segment_sum(x, self.parents, self.parent_count)
        return total / tf.cast(self._divisors, x.dtype)


def largest_child(x: tf.Tensor) -> tf.Tensor:
    """Return the maximum over axis 1 of `(parents, children, columns)`, or NaN if a child is NaN.

    The gradient goes to one child: the first, if several tie. TensorFlow's own gradient looks for
    the children that equal the maximum, and finds none if XLA recomputed them with different
    rounding. So this one compares children only with each other.
    """

    def forward(x: tf.Tensor) -> tuple:
        largest = tf.reduce_max(x, axis=1)
        if not _sparse.may_drop_nan():
            return largest, lambda upstream: _max_gradient_by_comparisons(x, upstream)
        has_nan = tf.reduce_any(tf.math.is_nan(x), axis=1)  # That maximum ignores NaN.
        largest = tf.where(has_nan, tf.constant(math.nan, x.dtype), largest)
        return largest, lambda upstream: _max_gradient_by_argmax(x, upstream)

    return _sparse.with_gradient(forward, x)


def longest_child(x: tf.Tensor) -> tf.Tensor:
    """Return the longest pair over axis 1 of `(parents, children, columns)`.

    Adjacent columns form the pairs. The result is NaN if a child is NaN.
    """
    pairs = tf.reshape(x, (tf.shape(x)[0], x.shape[1], tf.shape(x)[2] // 2, 2))
    wide = tf.cast(pairs, tf.float32) if x.dtype.size < 4 else pairs
    winner = tf.argmax(tf.reduce_sum(tf.square(wide), axis=3), axis=1)
    is_winner = tf.one_hot(winner, x.shape[1], axis=1, dtype=x.dtype)
    chosen = tf.reduce_sum(pairs * is_winner[..., None], axis=1)
    return tf.reshape(chosen, (tf.shape(x)[0], tf.shape(x)[2]))


def _max_gradient_by_argmax(x: tf.Tensor, upstream: tf.Tensor) -> tf.Tensor:
    winner = tf.argmax(x, axis=1, output_type=tf.int32)
    is_winner = winner[:, None] == tf.range(x.shape[1])[:, None]
    return tf.where(is_winner, upstream[:, None], tf.zeros((), x.dtype))


def _max_gradient_by_comparisons(x: tf.Tensor, upstream: tf.Tensor) -> tf.Tensor:
    """Compute the same as `_max_gradient_by_argmax`, but twice as fast without XLA.

    The first maximum is the last child that is larger than all children before it.
    """
    children = tf.unstack(x, axis=1)
    running_max = list(itertools.accumulate(children[:-1], tf.maximum))
    gradients, remaining = [], upstream
    for index in reversed(range(1, len(children))):
        is_new_max = children[index] > running_max[index - 1]
        gradients.append(tf.where(is_new_max, remaining, tf.zeros((), x.dtype)))
        remaining -= gradients[-1]
    return tf.stack([remaining, *reversed(gradients)], axis=1)


def _constant(values: np.ndarray, dtype: tf.DType) -> tf.Tensor:
    with tf.init_scope():
        return tf.constant(values, dtype)
