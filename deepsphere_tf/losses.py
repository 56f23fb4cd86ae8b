"""Losses that ignore missing targets, and the triplet loss for descriptors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf._support import targets, whole_number

__all__ = ["EstimateError", "MaskedCrossentropy", "MaskedMeanSquaredError", "SemiHardTriplet"]

_register = keras.saving.register_keras_serializable(package="deepsphere_tf.losses")


class _Loss(keras.losses.Loss):
    """One loss an example. Weights apply within each example, before Keras's reduction."""

    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        if sample_weight is None or self._has_own_call():
            loss = super().__call__(y_true, y_pred, sample_weight)
        else:
            y_true, y_pred = (keras.ops.convert_to_tensor(y, self.dtype) for y in (y_true, y_pred))
            losses, weights = self._weighted(y_true, y_pred, sample_weight)
            loss = _Given("given", reduction=self.reduction, dtype=self.dtype)(
                losses, losses, weights
            )
        # A replica's share of the last batch can be empty. Keras then skips the reduction, and
        # logs the mean of nothing as NaN.
        reduces = self.reduction not in (None, "none")
        return tf.reduce_sum(loss) if reduces and loss.shape == (0,) else loss

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        return self._weighted(y_true, y_pred, None)[0]

    def _weighted(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Each example's weighted mean loss, and its mean weight."""
        raise NotImplementedError

    def _has_own_call(self) -> bool:
        """A user's subclass that redefines `call` is weighted by example, as Keras does it."""
        return type(self).call is not _Loss.call


class _Given(keras.losses.Loss):
    """Keras's reduction, of losses that are already computed."""

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        return y_pred


def _per_example(
    losses: tf.Tensor, present: tf.Tensor, sample_weight: Any
) -> tuple[tf.Tensor, tf.Tensor]:
    axes = list(range(1, len(losses.shape)))
    weights = targets.weights_where_present(sample_weight, present, losses.dtype)
    losses = tf.where(weights != 0, losses, tf.zeros((), losses.dtype))
    total, count = tf.reduce_sum(weights, axes), tf.reduce_sum(tf.cast(present, losses.dtype), axes)
    mean = tf.math.divide_no_nan(tf.reduce_sum(weights * losses, axes), total)
    return mean, tf.math.divide_no_nan(total, count)


@_register
class MaskedMeanSquaredError(_Loss):
    """Each example's mean squared error over the targets that are not NaN or UNSEEN.

    Sample weights are by example or by pixel.

    Args:
        scales: What errors are divided by: one number, or one for each channel.
    """

    def __init__(self, *args: Any, scales: float | Sequence[float] = 1, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.scales = _checked_scales(scales)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | ({} if self.scales == 1 else {"scales": self.scales})

    def _weighted(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        errors, present = targets.errors_where_present(y_true, y_pred)
        return _per_example(tf.square(_in_units(errors, self.scales)), present, sample_weight)


@_register
class EstimateError(_Loss):
    """For `(batch, numbers, 2)`: each number's estimate, and then its standard deviation.

        loss = (error^2 + (sqrt(pi / 2) |error| - std)^2) / scale^2

    The second term trains the deviation alone, and is least at that of Gaussian errors. Unlike
    with a likelihood, a network gains nothing by giving up on an example. Targets may be NaN.

    Args:
        scales: The typical spread of the targets: one number, or one for each.
    """

    def __init__(self, scales: float | Sequence[float] = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scales = _checked_scales(scales)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "scales": self.scales, "dtype": self.dtype}

    def _weighted(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        if y_pred.shape[2:] != (2,):
            raise ValueError(f"Expected estimates (batch, numbers, 2). Received {y_pred.shape}.")
        value, std = tf.unstack(y_pred, axis=2)
        y_true = tf.reshape(y_true, tf.shape(value))
        present = ~tf.math.is_nan(y_true)
        errors = _in_units(tf.where(present, value - y_true, tf.zeros_like(value)), self.scales)
        misjudged = math.sqrt(math.pi / 2) * tf.stop_gradient(abs(errors)) - _in_units(
            std, self.scales
        )
        return _per_example(tf.square(errors) + tf.square(misjudged), present, sample_weight)


def _checked_scales(scales: float | Sequence[float]) -> float | list[float]:
    values = np.asarray(scales, np.float64)
    if values.ndim > 1 or not (values.size and np.isfinite(values).all() and (values > 0).all()):
        raise ValueError(f"Expected `scales` to be positive numbers. Received {scales}.")
    return values.tolist()


def _in_units(errors: tf.Tensor, scales: float | list[float]) -> tf.Tensor:
    if isinstance(scales, list) and len(scales) not in (1, errors.shape[-1]):
        raise ValueError(f"Expected {errors.shape[-1]} scales. Received {scales}.")
    return errors if scales == 1 else errors / tf.constant(scales, errors.dtype)


@_register
class MaskedCrossentropy(_Loss):
    """Each example's mean cross-entropy over the labels that are not NaN or negative.

    Labels are class numbers. Predictions have one value a class on their last axis, or a single
    one, for class 1 of two. Sample weights are by example or by pixel.

    Args:
        class_weights: A factor for the loss of each true class: a list, or a dictionary in
            which other classes count 1.
        label_smoothing: The share of each target that is spread evenly over all classes.
        from_logits: Whether predictions are logits, or else probabilities.
    """

    def __init__(
        self,
        class_weights: Sequence[float] | Mapping[int, float] | None = None,
        label_smoothing: float = 0.0,
        from_logits: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.label_smoothing = label_smoothing
        self.from_logits = from_logits
        self.class_weights: list[float] | dict[int, float] | None = None
        if isinstance(class_weights, Mapping):
            self.class_weights = {int(n): float(w) for n, w in class_weights.items()}
        elif class_weights is not None:
            self.class_weights = [float(w) for w in class_weights]

    def get_config(self) -> dict[str, Any]:
        weights: Any = self.class_weights
        if isinstance(weights, dict):
            weights = {str(n): w for n, w in weights.items()}
        return {
            **super().get_config(),
            "class_weights": weights,
            "label_smoothing": self.label_smoothing,
            "from_logits": self.from_logits,
        }

    def _weighted(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        y_pred = targets.with_class_axis(y_true, y_pred)
        labels, present = targets.labels_where_present(y_true, y_pred)
        binary, classes = y_pred.shape[-1] == 1, max(2, y_pred.shape[-1])
        if binary:
            truth = tf.stack([1 - labels, labels], axis=-1)
        else:
            truth = tf.one_hot(tf.cast(labels, tf.int64), classes, dtype=y_pred.dtype)
        smoothed = truth + self.label_smoothing * (1 / classes - truth)
        # Keras finds the logits behind a softmax or a sigmoid, which do not saturate.
        if binary:
            losses = keras.ops.binary_crossentropy(smoothed[..., 1:], y_pred, self.from_logits)
            losses = losses[..., 0]
        else:
            losses = keras.ops.categorical_crossentropy(smoothed, y_pred, self.from_logits)
        if self.class_weights is not None:
            losses *= tf.reduce_sum(truth * self._weight_of_each(classes), axis=-1)
        possible = targets.possible(labels, y_pred, self.from_logits)
        losses = tf.where(possible, losses, tf.constant(math.nan, losses.dtype))
        return _per_example(losses, present, sample_weight)

    def _weight_of_each(self, classes: int) -> list[float]:
        weights = self.class_weights or []
        if isinstance(weights, dict):
            for n in weights:
                whole_number("class_weights", n, 0, classes - 1)
            return [weights.get(n, 1.0) for n in range(classes)]
        if len(weights) != classes:
            raise ValueError(f"Expected {classes} class weights. Received {weights}.")
        return weights


@_register
class SemiHardTriplet(_Loss):
    """The semi-hard triplet loss (Schroff et al. 2015) on L2-normalised descriptors.

    For each pair of one class, the negative is the closest example of another class that is
    farther from the anchor than the positive is, or else the farthest. The loss is the mean of
    `max(0, d(anchor, positive) - d(anchor, negative) + margin)` over the pairs, with d the
    squared distance. A pair has its anchor's sample weight. Under `tf.distribute`, triplets are
    drawn from the global batch.
    """

    def __init__(self, margin: float = 0.2, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.margin = margin

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "margin": self.margin}

    def _weighted(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        labels, points = tf.reshape(y_true, [-1]), tf.math.l2_normalize(y_pred, axis=1)
        everyone = tf.ones_like(points[:, 0], tf.bool)
        weights = own = targets.weights_where_present(sample_weight, everyone, points.dtype)
        context = tf.distribute.get_replica_context()
        if context is not None and context.num_replicas_in_sync > 1:
            labels, points, weights = (context.all_gather(x, 0) for x in (labels, points, own))
        distance = 2 - 2 * tf.matmul(points, points, transpose_b=True)
        other = labels[:, None] != labels[None, :]
        pairs = ~other & ~tf.eye(tf.size(labels), dtype=tf.bool)
        pairs &= tf.reduce_any(other, axis=1, keepdims=True)
        pair_weights = weights[:, None] * tf.cast(pairs, distance.dtype)

        # Negatives are chosen by index: the gradient of a minimum would look for equal values.
        # Axes: anchor, positive, negative. Squared distances on the sphere lie within [0, 4].
        beyond = other[:, None, :] & (distance[:, None, :] > distance[:, :, None])
        closest_beyond = tf.argmin(tf.where(beyond, distance[:, None, :], 5), axis=2)
        farthest = tf.argmax(tf.where(other, distance, -1), axis=1)[:, None]
        chosen = tf.where(tf.reduce_any(beyond, axis=2), closest_beyond, farthest)
        picks = tf.one_hot(chosen, tf.size(labels), dtype=distance.dtype)
        negative = tf.reduce_sum(picks * distance[:, None, :], axis=2)
        total = tf.reduce_sum(pair_weights * tf.nn.relu(distance - negative + self.margin))
        mean = tf.math.divide_no_nan(total, tf.reduce_sum(pair_weights))
        return tf.fill(tf.shape(own), mean), own
