"""Keeps NaN and UNSEEN from turning into a plausible answer.

A model's first convolution looks at its input. Later layers keep NaN as it is, so they need not
look again, and a layer marks its output to spare them the pass over the data.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import keras
import tensorflow as tf

from deepsphere_tf import _sparse

# UNSEEN is -1.6375e30, but an earlier layer may have rescaled it.
_FLOOR = -1e20

_MARK = "_deepsphere_screened"
_SAME_VALUES = ("Cast", "EnsureShape", "Identity", "Reshape", "StridedSlice")
# Of an example that is all NaN, Keras's max pooling makes the lowest number.
_DROPS_NAN = ("Max", "MaxPool", "MaxPoolV2", "Min")
_KEEP_NAN = [*map(keras.activations.get, ["linear", "softmax", "sigmoid", "tanh", "silu", "gelu"])]
_ADVICE = (
    "Leave those pixels out with ds.Healpix(nside, pixels=...), or put ds.layers.Standardize "
    "first to fill the gaps."
)


def mark_screened(maps: tf.Tensor) -> tf.Tensor:
    """Note that the gaps behind `maps` have been refused, filled or spread over their example."""
    setattr(maps, _MARK, True)
    return maps


def screened_like(inputs: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    """Pass the mark on, for a layer that leaves gaps where they are."""
    return mark_screened(outputs) if is_screened(inputs) else outputs


def is_screened(maps: tf.Tensor) -> bool:
    """Whether all the maps that `maps` was computed from are marked, as far as can be told."""
    if not tf.is_symbolic_tensor(maps):
        return hasattr(maps, _MARK)
    pixels, pending, seen = maps.shape[1] or 1, [maps], set()
    while pending:
        tensor = pending.pop()
        if hasattr(tensor, _MARK) or tensor.ref() in seen:
            continue
        seen.add(tensor.ref())
        sources = [
            source
            for source in tensor.op.inputs
            if source.dtype.is_floating and (source.shape.num_elements() or pixels) >= pixels
        ]
        if not sources or tensor.op.type in _DROPS_NAN:
            return False
        pending += sources
    return True


def screen(maps: tf.Tensor) -> tf.Tensor:
    """Stop on a gap where that is possible. Elsewhere make its whole example NaN."""
    if is_screened(maps):
        return maps
    # A sum keeps NaN on every device, which a minimum does not.
    wide = tf.cast(maps, tf.float32) if maps.dtype.size < 4 else maps
    total, lowest = tf.reduce_sum(wide, (1, 2)), tf.reduce_min(wide, (1, 2))
    if not _can_stop(maps):
        whole = tf.math.is_finite(total) & (lowest > _FLOOR)
        return maps + tf.cast(tf.where(whole, 0.0, math.nan), maps.dtype)[:, None, None]
    for passes, found in [
        (~tf.math.is_nan(total), f"NaN. {_ADVICE}"),
        (tf.math.is_finite(total), "infinity."),
        (lowest > _FLOOR, f"healpy.UNSEEN (-1.6375e30). {_ADVICE}"),
    ]:
        maps = _after_check(maps, passes, f"Expected finite maps. Received {found}")
    return maps


def unseen_as_nan(maps: tf.Tensor) -> tf.Tensor:
    """For pooling, whose maximum would pass over UNSEEN and whose mean would dilute it."""
    if not maps.dtype.is_floating or is_screened(maps):
        return maps
    overflows = maps.dtype == tf.float16
    unseen = maps == -math.inf if overflows else (maps < _FLOOR) & (maps > -math.inf)
    return tf.where(unseen, tf.constant(math.nan, maps.dtype), maps)


def activated(activation: Callable[[tf.Tensor], tf.Tensor], y: tf.Tensor) -> tf.Tensor:
    """With its NaN, which a maximum may pass over, and a comparison does."""
    if activation in _KEEP_NAN:
        return activation(y)
    if activation is not keras.activations.relu:
        z = activation(y)
        return tf.where(tf.math.is_nan(y), y, z) if z.shape[-1] == y.shape[-1] else z
    return tf.where(y <= 0, tf.zeros((), y.dtype), y) if _sparse.under_xla() else tf.nn.relu(y)


def _after_check(maps: tf.Tensor, passes: tf.Tensor, message: str) -> tf.Tensor:
    """The same maps, which nothing can use unless all of `passes` is true."""
    check = tf.raw_ops.Assert(condition=tf.reduce_all(passes), data=[message])
    with tf.control_dependencies([check]):
        return tf.identity(maps)


def _can_stop(maps: tf.Tensor) -> bool:
    """XLA drops assertions. And NaN that training itself made belongs in the loss, for callbacks
    and loss scaling to see: so only a model's own input stops it, and not in float16."""
    if maps.dtype == tf.float16 or _sparse.under_xla():
        return False
    if not tf.is_symbolic_tensor(maps):
        return True
    source = maps.op
    while source.type in _SAME_VALUES:
        source = source.inputs[0].op
    return source.type == "Placeholder"
