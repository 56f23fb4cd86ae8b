"""Targets with gaps and their weights, as losses and metrics read them.

Labels stay floats, because a GPU computes on int32 in host memory.
"""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from deepsphere_tf._support._missing import UNSEEN_BELOW


def errors_where_present(y_true: tf.Tensor, y_pred: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return `y_pred - y_true`, and a mask of the targets that are present.

    The error is 0 where the target is NaN or UNSEEN. Either tensor may lack a last axis of 1.
    """
    y_true = tf.cast(y_true, y_pred.dtype)
    if len(y_true.shape) == len(y_pred.shape) - 1:
        y_true = y_true[..., None]
    elif len(y_true.shape) == len(y_pred.shape) + 1:
        y_pred = y_pred[..., None]
    present = y_true > UNSEEN_BELOW
    errors = tf.where(present, y_pred - y_true, tf.zeros((), y_pred.dtype))
    return errors, tf.broadcast_to(present, tf.shape(errors))


def with_class_axis(y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
    """Return `y_pred`, reshaped to `(batch, 1)` if it and the labels are both `(batch,)`."""
    return y_pred[:, None] if len(y_pred.shape) == 1 == len(y_true.shape) else y_pred


def labels_where_present(y_true: tf.Tensor, y_pred: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the class numbers, and a mask of the labels that are present.

    Both have the shape of `y_pred` without its class axis. A NaN or negative label is missing, and
    becomes 0.
    """
    y_true = tf.cast(y_true, y_pred.dtype)
    if len(y_true.shape) == len(y_pred.shape):
        if y_true.shape[-1] != 1:
            raise ValueError(
                f"Labels of shape {y_true.shape} do not hold one class number per prediction."
                " Turn one-hot labels into numbers with argmax(-1), and give a single sigmoid"
                " output a last axis of length 1."
            )
        y_true = y_true[..., 0]
    if not y_true.shape.is_compatible_with(y_pred.shape[:-1]):
        raise ValueError(
            f"Expected labels of shape {y_pred.shape[:-1]} for predictions of shape "
            f"{y_pred.shape}, whose last axis is the classes. Received {y_true.shape}."
        )
    present = y_true >= 0
    return tf.where(present, y_true, tf.zeros((), y_true.dtype)), present


def possible(labels: tf.Tensor, y_pred: tf.Tensor, logits: bool) -> tf.Tensor:
    """Return a mask of the entries whose label and prediction are both valid.

    It is False for a label beyond the last class, and for a NaN prediction. Unless `logits` is
    set, it is also False for a prediction outside [0, 1].
    """
    valid_label = labels <= 1 if y_pred.shape[-1] == 1 else labels < y_pred.shape[-1]
    # Half precision and interpolation round a probability past its bounds.
    valid_prediction = ~tf.math.is_nan(y_pred) if logits else abs(y_pred - 0.5) < 0.51
    return valid_label & tf.reduce_all(valid_prediction, axis=-1)


def weights_where_present(sample_weight: Any, present: tf.Tensor, dtype: Any) -> tf.Tensor:
    """Return each target's sample weight, in the shape of `present`, with 0 where it is missing.

    `sample_weight` is one number, `(batch,)`, `(pixels,)`, `(batch, pixels)` or one per target. Any
    axis may have length 1. A flat list that could be `(batch,)` or `(pixels,)` is `(batch,)`.
    """
    if sample_weight is None:
        return tf.cast(present, dtype)
    weight = tf.cast(tf.convert_to_tensor(sample_weight, dtype_hint=dtype), dtype)
    original_shape = weight.shape
    rank, shape = len(present.shape), present.shape
    if len(weight.shape) == rank + 1 and weight.shape[-1] == 1:
        weight = weight[..., 0]
    elif len(weight.shape) == 1 and rank > 1:
        is_per_pixel = weight.shape[0] == shape[1] and weight.shape[0] != shape[0]
        if is_per_pixel:
            weight = weight[None]
    while len(weight.shape) < rank:
        weight = weight[..., None]
    if len(weight.shape) > rank or any(
        None not in (n, m) and n not in (1, m) for n, m in zip(weight.shape, shape, strict=True)
    ):
        raise ValueError(
            f"Expected sample weights by example or by pixel, for targets of shape {shape}. "
            f"Received {original_shape}."
        )
    return tf.where(present, weight, tf.zeros((), dtype))
