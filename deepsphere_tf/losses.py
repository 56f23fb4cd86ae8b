"""Losses that ignore missing targets, and the triplet loss for descriptors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf._support import mixtures, targets, whole_number

__all__ = [
    "EstimateError",
    "MaskedCrossentropy",
    "MaskedMeanSquaredError",
    "NegativeLogPosterior",
    "SemiHardTriplet",
]

_register = keras.saving.register_keras_serializable(package="deepsphere_tf.losses")


class _Loss(keras.losses.Loss):
    """A loss with one value per example. Pixel weights apply before Keras's reduction."""

    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        if sample_weight is None or self._overrides_call():
            loss = super().__call__(y_true, y_pred, sample_weight)
        else:
            y_true, y_pred = (keras.ops.convert_to_tensor(y, self.dtype) for y in (y_true, y_pred))
            losses, weights = self._losses_and_weights(y_true, y_pred, sample_weight)
            reduce = _PrecomputedLoss("precomputed", reduction=self.reduction, dtype=self.dtype)
            loss = reduce(losses, losses, weights)
        # A replica's share of the last batch can be empty. Keras then skips the reduction, and
        # logs the mean of nothing as NaN.
        reduces = self.reduction not in (None, "none")
        return tf.reduce_sum(loss) if reduces and loss.shape == (0,) else loss

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        return self._losses_and_weights(y_true, y_pred, None)[0]

    def _losses_and_weights(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return each example's weighted mean loss and its mean weight, both `(batch,)`."""
        raise NotImplementedError

    def _overrides_call(self) -> bool:
        """Return whether a subclass overrides `call`. Keras then weights it by example."""
        return type(self).call is not _Loss.call


class _PrecomputedLoss(keras.losses.Loss):
    """Applies Keras's weighting and reduction to losses that are passed as `y_pred`."""

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        return y_pred


def _average_per_example(
    losses: tf.Tensor, present: tf.Tensor, sample_weight: Any
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return each example's weighted mean loss and mean weight, over its present targets."""
    axes = list(range(1, len(losses.shape)))
    weights = targets.weights_where_present(sample_weight, present, losses.dtype)
    losses = tf.where(weights != 0, losses, tf.zeros((), losses.dtype))
    total_weight = tf.reduce_sum(weights, axes)
    count = tf.reduce_sum(tf.cast(present, losses.dtype), axes)
    mean = tf.math.divide_no_nan(tf.reduce_sum(weights * losses, axes), total_weight)
    return mean, tf.math.divide_no_nan(total_weight, count)


@_register
class MaskedMeanSquaredError(_Loss):
    """Compute each example's mean squared error over the targets that are not NaN or UNSEEN.

        loss = mean(((y_pred - y_true) / scales)^2)

    Targets and predictions have the same shape, such as `(batch, pixels, channels)`. Sample weights
    are `(batch,)` or `(batch, pixels)`.

    Args:
        scales: The divisor of the errors, in the targets' units: one number, or one per channel.

    Examples:
        The missing target is skipped, which leaves (1 + 9) / 2.

        >>> y_true = np.array([[1.0, np.nan, 3.0]])
        >>> float(ds.losses.MaskedMeanSquaredError()(y_true, np.zeros((1, 3))))
        5.0
    """

    def __init__(self, *args: Any, scales: float | Sequence[float] = 1, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.scales = _checked_scales(scales)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | ({} if self.scales == 1 else {"scales": self.scales})

    def _losses_and_weights(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        errors, present = targets.errors_where_present(y_true, y_pred)
        losses = tf.square(_divide_by_scales(errors, self.scales))
        return _average_per_example(losses, present, sample_weight)


@_register
class EstimateError(_Loss):
    """Compute the loss of predicted numbers and their standard deviations, as from `Estimates`.

        loss = (error^2 + (sqrt(pi / 2) |error| - std)^2) / scale^2

    Targets are `(batch, numbers)`, and may be NaN. Predictions are `(batch, numbers, 2)`, whose
    last axis is (estimate, std). The second term trains only the standard deviation, and for
    Gaussian errors it is smallest at the true one. Unlike with a likelihood, a network cannot lower
    the first term by predicting a large deviation for a hard example. Maps of such numbers have an
    axis of pixels after the batch.

    Args:
        scales: The typical spread of the targets, in their units: one value, or one per number.

    Examples:
        An error of 2 costs 4 with the ideal deviation, and more with an overconfident one.

        >>> loss, y_true = ds.losses.EstimateError(), np.array([[10.0]])
        >>> ideal = 2 * np.sqrt(np.pi / 2)
        >>> [round(float(loss(y_true, np.array([[[12.0, std]]]))), 2) for std in (ideal, 0.1)]
        [4.0, 9.79]
    """

    def __init__(self, scales: float | Sequence[float] = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scales = _checked_scales(scales)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "scales": self.scales, "dtype": self.dtype}

    def _losses_and_weights(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        if len(y_pred.shape) < 3 or y_pred.shape[-1] != 2:
            raise ValueError(
                f"Expected estimates of shape (batch, numbers, 2). Received {y_pred.shape}. "
                "End the model with ds.layers.Estimates."
            )
        value, std = tf.unstack(y_pred, axis=-1)
        y_true = tf.reshape(y_true, tf.shape(value))
        present = ~tf.math.is_nan(y_true)
        errors = tf.where(present, value - y_true, tf.zeros_like(value))
        errors = _divide_by_scales(errors, self.scales)
        target_std = math.sqrt(math.pi / 2) * tf.stop_gradient(abs(errors))
        std_errors = target_std - _divide_by_scales(std, self.scales)
        losses = tf.square(errors) + tf.square(std_errors)
        return _average_per_example(losses, present, sample_weight)


@_register
class NegativeLogPosterior(_Loss):
    """Compute minus the log density of the targets, under a posterior from `ds.layers.Posterior`.

    Targets are `(batch, numbers)`. Those that are NaN are integrated out. The loss is computed in
    float64, and depends on the targets' units only by a constant.

    Examples:
        At the mean of a unit Gaussian, the loss is log(2 pi) / 2.

        >>> outputs = ds.layers.Posterior(mean=[10], std=[1])(np.zeros((1, 4)))
        >>> round(float(ds.losses.NegativeLogPosterior()(np.array([[10.0]]), outputs)), 3)
        0.919
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float64"} | kwargs)

    def _losses_and_weights(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        if len(y_pred.shape) != 4 or y_pred.shape[3] != 2 + y_pred.shape[2]:
            raise ValueError(
                "NegativeLogPosterior needs outputs of shape (batch, components, numbers, 2 + "
                f"numbers). Received {y_pred.shape}. End the model with ds.layers.Posterior."
            )
        losses = tf.cast(-mixtures.log_density(y_pred, y_true)[:, None], y_pred.dtype)
        return _average_per_example(losses, tf.ones_like(losses, tf.bool), sample_weight)


def _checked_scales(scales: float | Sequence[float]) -> float | list[float]:
    values = np.asarray(scales, np.float64)
    if values.ndim > 1 or not (values.size and np.isfinite(values).all() and (values > 0).all()):
        raise ValueError(f"Expected `scales` to be positive numbers. Received {scales}.")
    return values.tolist()


def _divide_by_scales(errors: tf.Tensor, scales: float | list[float]) -> tf.Tensor:
    if isinstance(scales, list) and len(scales) not in (1, errors.shape[-1]):
        raise ValueError(
            f"Expected {errors.shape[-1]} scales, one per output, or one number. Received {scales}."
        )
    return errors if scales == 1 else errors / tf.constant(scales, errors.dtype)


@_register
class MaskedCrossentropy(_Loss):
    """Compute each example's mean cross-entropy, in nats, over labels that are not NaN or negative.

    Labels are class numbers, `(batch,)` or `(batch, pixels)`. Predictions have an extra last axis
    with one value per class. For two classes it may hold a single value, which is for class 1.
    Sample weights are `(batch,)` or `(batch, pixels)`.

    Args:
        class_weights: A factor on the loss for each true class: a list, or a dictionary in which
            missing classes have the weight 1.
        label_smoothing: The share of each target that is spread evenly over all classes.
        from_logits: Whether predictions are logits, and not probabilities.

    Examples:
        The pixel with the label -1 is skipped, which leaves -log(0.5).

        >>> labels = np.array([[1, -1]])
        >>> probabilities = np.array([[[0.5, 0.5], [0.9, 0.1]]])
        >>> round(float(ds.losses.MaskedCrossentropy()(labels, probabilities)), 3)
        0.693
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
            self.class_weights = {
                int(label): float(weight) for label, weight in class_weights.items()
            }
        elif class_weights is not None:
            self.class_weights = [float(weight) for weight in class_weights]

    def get_config(self) -> dict[str, Any]:
        weights: Any = self.class_weights
        if isinstance(weights, dict):
            weights = {str(label): weight for label, weight in weights.items()}
        return {
            **super().get_config(),
            "class_weights": weights,
            "label_smoothing": self.label_smoothing,
            "from_logits": self.from_logits,
        }

    def _losses_and_weights(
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
        # Keras recovers the logits behind a softmax or a sigmoid, so the loss does not saturate.
        if binary:
            losses = keras.ops.binary_crossentropy(smoothed[..., 1:], y_pred, self.from_logits)
            losses = losses[..., 0]
        else:
            losses = keras.ops.categorical_crossentropy(smoothed, y_pred, self.from_logits)
        if self.class_weights is not None:
            losses *= tf.reduce_sum(truth * self._class_weight_list(classes), axis=-1)
        possible = targets.possible(labels, y_pred, self.from_logits)
        losses = tf.where(possible, losses, tf.constant(math.nan, losses.dtype))
        return _average_per_example(losses, present, sample_weight)

    def _class_weight_list(self, classes: int) -> list[float]:
        weights = self.class_weights or []
        if isinstance(weights, dict):
            for label in weights:
                whole_number("class_weights", label, 0, classes - 1)
            return [weights.get(label, 1.0) for label in range(classes)]
        if len(weights) != classes:
            raise ValueError(
                f"Expected {classes} class weights, one per class. Received {weights}."
            )
        return weights


@_register
class SemiHardTriplet(_Loss):
    """Compute the semi-hard triplet loss (Schroff et al. 2015) of L2-normalised descriptors.

        loss = mean(max(0, d(anchor, positive) - d(anchor, negative) + margin))

    Labels are class numbers, `(batch,)`, and predictions are descriptors, `(batch, features)`. d is
    the squared distance. The mean runs over all (anchor, positive) pairs of the same class. A
    pair's negative is the closest example of another class that is farther from the anchor than
    the positive is. If there is none, it is the farthest example of another class. A pair has its
    anchor's sample weight. Under `tf.distribute`, triplets are drawn from the global batch.

    Args:
        margin: How much farther than the positive a negative should be, in squared distance. On
            the unit sphere that lies between 0 and 4.

    Examples:
        Separated classes cost nothing, and identical descriptors cost the margin.

        >>> loss, labels = ds.losses.SemiHardTriplet(margin=0.2), np.array([0, 0, 1, 1])
        >>> separated, identical = np.eye(2)[labels], np.ones((4, 2))
        >>> [round(float(loss(labels, x)), 3) for x in (separated, identical)]
        [0.0, 0.2]
    """

    def __init__(self, margin: float = 0.2, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.margin = margin

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "margin": self.margin}

    def _losses_and_weights(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        labels, descriptors = tf.reshape(y_true, [-1]), tf.math.l2_normalize(y_pred, axis=1)
        all_present = tf.ones_like(descriptors[:, 0], tf.bool)
        local_weights = targets.weights_where_present(sample_weight, all_present, descriptors.dtype)
        weights = local_weights
        context = tf.distribute.get_replica_context()
        if context is not None and context.num_replicas_in_sync > 1:
            labels, descriptors, weights = (
                context.all_gather(x, 0) for x in (labels, descriptors, local_weights)
            )
        distance = 2 - 2 * tf.matmul(descriptors, descriptors, transpose_b=True)
        is_negative = labels[:, None] != labels[None, :]
        is_positive = ~is_negative & ~tf.eye(tf.size(labels), dtype=tf.bool)
        is_positive &= tf.reduce_any(is_negative, axis=1, keepdims=True)
        pair_weights = weights[:, None] * tf.cast(is_positive, distance.dtype)

        # Negatives are chosen by index: the gradient of a minimum would look for equal values.
        # Axes: anchor, positive, negative. Squared distances on the sphere lie within [0, 4].
        is_semi_hard = is_negative[:, None, :] & (distance[:, None, :] > distance[:, :, None])
        closest_semi_hard = tf.argmin(tf.where(is_semi_hard, distance[:, None, :], 5), axis=2)
        farthest = tf.argmax(tf.where(is_negative, distance, -1), axis=1)[:, None]
        chosen = tf.where(tf.reduce_any(is_semi_hard, axis=2), closest_semi_hard, farthest)
        chosen_one_hot = tf.one_hot(chosen, tf.size(labels), dtype=distance.dtype)
        negative_distance = tf.reduce_sum(chosen_one_hot * distance[:, None, :], axis=2)
        total = tf.reduce_sum(pair_weights * tf.nn.relu(distance - negative_distance + self.margin))
        mean = tf.math.divide_no_nan(total, tf.reduce_sum(pair_weights))
        return tf.fill(tf.shape(local_weights), mean), local_weights
