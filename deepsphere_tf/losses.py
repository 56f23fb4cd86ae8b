"""Losses that ignore missing targets, and the triplet loss for descriptors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _missing

__all__ = ["MaskedCrossentropy", "MaskedMeanSquaredError", "SemiHardTriplet"]

_register = keras.saving.register_keras_serializable(package="deepsphere_tf.losses")


class _Loss(keras.losses.Loss):
    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        loss = super().__call__(y_true, y_pred, sample_weight)
        # A replica's share of the last batch can be empty. Keras then skips the reduction, and
        # logs the mean of nothing as NaN.
        reduces = self.reduction not in (None, "none")
        return tf.reduce_sum(loss) if reduces and loss.shape == (0,) else loss


def _mean_per_example(values: tf.Tensor, present: tf.Tensor) -> tf.Tensor:
    axes = list(range(1, len(values.shape)))
    return tf.math.divide_no_nan(tf.reduce_sum(values, axes), tf.reduce_sum(present, axes))


@_register
class MaskedMeanSquaredError(_Loss):
    """Each example's mean squared error over the targets that are not NaN or UNSEEN."""

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        errors, present = _missing.errors_where_present(y_true, y_pred)
        return _mean_per_example(tf.square(errors), present)


@_register
class MaskedCrossentropy(_Loss):
    """Each example's mean cross-entropy over the labels that are not NaN or negative.

    Labels are class numbers, and predictions are probabilities.

    Args:
        class_weights: A factor for the loss of each true class.
        label_smoothing: The share of each target that is spread evenly over all classes.
    """

    def __init__(
        self,
        class_weights: Sequence[float] | None = None,
        label_smoothing: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.label_smoothing = label_smoothing
        self.class_weights = None if class_weights is None else [float(w) for w in class_weights]

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        labels, present = _missing.labels_where_present(y_true, y_pred)
        classes = y_pred.shape[-1]
        if self.class_weights is not None and len(self.class_weights) != classes:
            raise ValueError(f"Expected {classes} class weights. Received {self.class_weights}.")
        targets = tf.one_hot(labels, classes, dtype=y_pred.dtype)
        if self.label_smoothing:
            targets += self.label_smoothing * (1 / classes - targets)
        losses = -present * tf.reduce_sum(targets * tf.math.log(y_pred + 1e-12), axis=-1)
        # A label beyond the last class must not pass for a perfect prediction.
        losses = tf.where(labels < classes, losses, tf.constant(math.nan, losses.dtype))
        if self.class_weights is not None:
            losses *= tf.gather(tf.constant(self.class_weights, losses.dtype), labels)
        return _mean_per_example(losses, present)

    def get_config(self) -> dict[str, Any]:
        own = {"class_weights": self.class_weights, "label_smoothing": self.label_smoothing}
        return {**super().get_config(), **own}


@_register
class SemiHardTriplet(_Loss):
    """The semi-hard triplet loss (Schroff et al. 2015) on L2-normalised descriptors.

    For each pair of one class, the negative is the closest example of another class that is
    farther from the anchor than the positive is, or else the farthest. The loss is the mean of
    `max(0, d(anchor, positive) - d(anchor, negative) + margin)` over the pairs, with d the
    squared distance. Under `tf.distribute`, triplets are drawn from the global batch.
    """

    def __init__(self, margin: float = 0.2, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.margin = margin

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        labels, points = tf.reshape(y_true, [-1]), tf.math.l2_normalize(y_pred, axis=1)
        context = tf.distribute.get_replica_context()
        if context is not None and context.num_replicas_in_sync > 1:
            labels, points = context.all_gather(labels, 0), context.all_gather(points, 0)
        distance = 2 - 2 * tf.matmul(points, points, transpose_b=True)
        other = labels[:, None] != labels[None, :]
        pairs = ~other & ~tf.eye(tf.size(labels), dtype=tf.bool)
        pairs = tf.cast(pairs & tf.reduce_any(other, axis=1, keepdims=True), distance.dtype)

        # Axes: anchor, positive, negative. Squared distances on the sphere lie within [0, 4].
        beyond = other[:, None, :] & (distance[:, None, :] > distance[:, :, None])
        closest_beyond = tf.reduce_min(tf.where(beyond, distance[:, None, :], 5), axis=2)
        farthest = tf.reduce_max(tf.where(other, distance, -1), axis=1, keepdims=True)
        negative = tf.where(tf.reduce_any(beyond, axis=2), closest_beyond, farthest)
        total = tf.reduce_sum(pairs * tf.nn.relu(distance - negative + self.margin))
        return tf.fill(tf.shape(y_pred)[:1], tf.math.divide_no_nan(total, tf.reduce_sum(pairs)))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "margin": self.margin}
