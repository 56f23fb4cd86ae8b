"""Targets with gaps, as losses and metrics read them."""

from __future__ import annotations

import tensorflow as tf

from deepsphere_tf.samplings._healpix import UNSEEN_BELOW


def errors_where_present(y_true: tf.Tensor, y_pred: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """`y_pred - y_true`, with 0 for NaN or UNSEEN targets, and 1 or 0 for present or not."""
    y_true = tf.cast(y_true, y_pred.dtype)
    if len(y_true.shape) == len(y_pred.shape) - 1:
        y_true = y_true[..., None]
    present = y_true > UNSEEN_BELOW
    errors = tf.where(present, y_pred - y_true, tf.zeros_like(y_pred))
    return errors, tf.broadcast_to(tf.cast(present, y_pred.dtype), tf.shape(errors))


def labels_where_present(y_true: tf.Tensor, y_pred: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Class numbers, with 0 where the label is NaN or negative, and 1 or 0 for present or not."""
    if len(y_true.shape) == len(y_pred.shape):
        if y_true.shape[-1] != 1:
            raise ValueError(
                f"Expected one class number a prediction. Received labels of shape {y_true.shape}."
                " Turn one-hot labels into numbers with argmax(-1)."
            )
        y_true = y_true[..., 0]
    y_true = tf.cast(y_true, y_pred.dtype)
    present = y_true >= 0
    labels = tf.cast(tf.where(present, y_true, tf.zeros_like(y_true)), tf.int32)
    return labels, tf.cast(present, y_pred.dtype)
