"""Keep NaN and UNSEEN in the input from turning into a plausible prediction.

A model's first convolution screens its input: it raises on a gap, or else makes the whole example
NaN. Later layers propagate NaN and need not check again. So each layer marks its output as
screened, which saves the next one a pass over the data.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import keras
import tensorflow as tf

from deepsphere_tf import _sparse

# UNSEEN is -1.6375e30, but an earlier layer may have rescaled it.
_UNSEEN_THRESHOLD = -1e20

_SCREENED_ATTRIBUTE = "_deepsphere_screened"
_PASS_THROUGH_OPS = ("Cast", "EnsureShape", "Identity", "Reshape", "StridedSlice")
# Keras's max pooling turns an example that is all NaN into the lowest float.
_OPS_THAT_DROP_NAN = ("Max", "MaxPool", "MaxPoolV2", "Min")
_ACTIVATIONS_THAT_KEEP_NAN = [
    keras.activations.get(name) for name in ("linear", "softmax", "sigmoid", "tanh", "silu", "gelu")
]
_ADVICE = (
    "Leave those pixels out with ds.Healpix(nside, pixels=...), or put ds.layers.Standardize "
    "first to fill the gaps."
)


def mark_screened(maps: tf.Tensor) -> tf.Tensor:
    """Mark `maps` as screened: any gap was refused, filled or spread over its whole example."""
    setattr(maps, _SCREENED_ATTRIBUTE, True)
    return maps


def copy_screened_mark(inputs: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    """Mark `outputs` as screened if `inputs` are, for layers that leave gaps where they are."""
    return mark_screened(outputs) if is_screened(inputs) else outputs


def is_screened(maps: tf.Tensor) -> bool:
    """Return whether `maps` is marked as screened, or was computed only from marked maps.

    In a traced function this walks back through the ops. It skips inputs that are too small to be
    maps, such as most weights.
    """
    if not tf.is_symbolic_tensor(maps):
        return hasattr(maps, _SCREENED_ATTRIBUTE)
    pixels = maps.shape[1] or 1
    pending, seen = [maps], set()
    while pending:
        tensor = pending.pop()
        if hasattr(tensor, _SCREENED_ATTRIBUTE) or tensor.ref() in seen:
            continue
        seen.add(tensor.ref())
        sources = [
            source
            for source in tensor.op.inputs
            if source.dtype.is_floating and (source.shape.num_elements() or pixels) >= pixels
        ]
        if not sources or tensor.op.type in _OPS_THAT_DROP_NAN:
            return False
        pending += sources
    return True


def screen(maps: tf.Tensor) -> tf.Tensor:
    """Raise on NaN, infinity or UNSEEN. Where raising is impossible, make that example NaN."""
    if is_screened(maps):
        return maps
    # A sum keeps NaN on every device, which a minimum does not.
    wide = tf.cast(maps, tf.float32) if maps.dtype.size < 4 else maps
    total, lowest = tf.reduce_sum(wide, (1, 2)), tf.reduce_min(wide, (1, 2))
    if not _can_raise(maps):
        is_valid = tf.math.is_finite(total) & (lowest > _UNSEEN_THRESHOLD)
        return maps + tf.cast(tf.where(is_valid, 0.0, math.nan), maps.dtype)[:, None, None]
    for condition, problem in [
        (~tf.math.is_nan(total), f"NaN. {_ADVICE}"),
        (tf.math.is_finite(total), "infinity."),
        (lowest > _UNSEEN_THRESHOLD, f"healpy.UNSEEN (-1.6375e30). {_ADVICE}"),
    ]:
        maps = _assert_all(maps, condition, f"Expected finite maps. Received {problem}")
    return maps


def unseen_as_nan(maps: tf.Tensor) -> tf.Tensor:
    """Replace UNSEEN by NaN before pooling: a maximum would drop it, and a mean dilute it."""
    if not maps.dtype.is_floating or is_screened(maps):
        return maps
    is_float16 = maps.dtype == tf.float16  # There UNSEEN overflows to -inf.
    unseen = maps == -math.inf if is_float16 else (maps < _UNSEEN_THRESHOLD) & (maps > -math.inf)
    return tf.where(unseen, tf.constant(math.nan, maps.dtype), maps)


def activate_keeping_nan(activation: Callable[[tf.Tensor], tf.Tensor], y: tf.Tensor) -> tf.Tensor:
    """Apply an activation and keep NaN, which one made of maxima or comparisons may drop."""
    if activation in _ACTIVATIONS_THAT_KEEP_NAN:
        return activation(y)
    if activation is not keras.activations.relu:
        z = activation(y)
        return tf.where(tf.math.is_nan(y), y, z) if z.shape[-1] == y.shape[-1] else z
    return tf.where(y <= 0, tf.zeros((), y.dtype), y) if _sparse.may_drop_nan() else tf.nn.relu(y)


def _assert_all(maps: tf.Tensor, condition: tf.Tensor, message: str) -> tf.Tensor:
    """Return `maps` behind an assertion that every element of `condition` is true."""
    check = tf.raw_ops.Assert(condition=tf.reduce_all(condition), data=[message])
    with tf.control_dependencies([check]):
        return tf.identity(maps)


def _can_raise(maps: tf.Tensor) -> bool:
    """Return whether a gap in `maps` should raise an error.

    XLA, ONNX and LiteRT drop assertions. NaN that arises in training must reach the loss, for
    callbacks and loss scaling to see. So only eager tensors and a traced model's inputs raise, and
    never in float16.
    """
    if maps.dtype == tf.float16 or _sparse.may_drop_nan():
        return False
    if not tf.is_symbolic_tensor(maps):
        return True
    source = maps.op
    while source.type in _PASS_THROUGH_OPS:
        source = source.inputs[0].op
    return source.type == "Placeholder"
