"""Keras metrics that skip missing targets and accumulate in constant memory."""

from __future__ import annotations

import math
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf._support import targets, whole_number

__all__ = ["AveragePrecision", "ClassAccuracy", "MaskedMeanAbsoluteError", "MaskedMeanSquaredError"]

_register = keras.saving.register_keras_serializable(package="deepsphere_tf.metrics")


class _SummingMetric(keras.metrics.Metric):
    """A metric that keeps its sums in float64, since float32 stops counting at 16 million."""

    def _add_sums(self, *shape: int) -> None:
        self.sums = self.add_variable(shape, "zeros", dtype="float64", name="sums")


class _MeanError(_SummingMetric):
    _power: int

    def __init__(self, name: str, **kwargs: Any) -> None:
        super().__init__(name=name, **kwargs)
        self._add_sums(2)

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        errors, present = targets.errors_where_present(y_true, tf.cast(y_pred, tf.float64))
        weight = targets.weights_where_present(sample_weight, present, tf.float64)
        total = tf.reduce_sum(weight * tf.abs(errors) ** self._power)
        self.sums.assign_add(tf.stack([total, tf.reduce_sum(weight)]))

    def result(self) -> tf.Tensor:
        return tf.cast(tf.math.divide_no_nan(self.sums[0], self.sums[1]), self.dtype)


@_register
class MaskedMeanSquaredError(_MeanError):
    """Compute the mean squared error over all targets that are not NaN or UNSEEN.

    Targets and predictions have the same shape, such as `(batch, pixels, channels)`. Sample weights
    are `(batch,)` or `(batch, pixels)`. The result is in the square of the targets' units.

    Examples:
        The missing target is skipped, which leaves (1 + 9) / 2.

        >>> y_true = np.array([[1.0, np.nan, 3.0]])
        >>> float(ds.metrics.MaskedMeanSquaredError()(y_true, np.zeros((1, 3))))
        5.0
    """

    _power = 2

    def __init__(self, name: str = "mse", **kwargs: Any) -> None:
        super().__init__(name, **kwargs)


@_register
class MaskedMeanAbsoluteError(_MeanError):
    """Compute the mean absolute error over all targets that are not NaN or UNSEEN.

    Targets and predictions have the same shape, such as `(batch, pixels, channels)`. Sample weights
    are `(batch,)` or `(batch, pixels)`. The result is in the targets' units.

    Examples:
        The missing target is skipped, which leaves (1 + 3) / 2.

        >>> y_true = np.array([[1.0, np.nan, 3.0]])
        >>> float(ds.metrics.MaskedMeanAbsoluteError()(y_true, np.zeros((1, 3))))
        2.0
    """

    _power = 1

    def __init__(self, name: str = "mae", **kwargs: Any) -> None:
        super().__init__(name, **kwargs)


class _PerClass(_SummingMetric):
    """A metric that scores each class, and returns the mean score of those in `class_ids`."""

    _DEFAULT_NAME: str

    def __init__(
        self,
        classes: int,
        class_ids: list[int] | None = None,
        name: str | None = None,
        from_logits: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name or self._DEFAULT_NAME, **kwargs)
        self.classes = whole_number("classes", classes, 2)
        chosen = range(classes) if class_ids is None else class_ids
        self.class_ids = [whole_number("class_ids", n, 0, classes - 1) for n in chosen]
        self.from_logits = from_logits
        self._add_sums(*self._shape_of_sums())

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "classes": self.classes,
            "class_ids": list(self.class_ids),
            "from_logits": self.from_logits,
        }

    def _shape_of_sums(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _flatten(
        self, y_true: Any, y_pred: Any, sample_weight: Any, ranks_only: bool = False
    ) -> tuple[tf.Tensor, ...]:
        """Return flat labels `(n,)`, scores `(n, classes)` and weights `(n,)`.

        A missing label gets the weight 0. An invalid label or prediction gets the weight NaN, which
        makes the result NaN. With `ranks_only`, only the order of the classes' scores matters, so
        they need not be probabilities.
        """
        y_pred = targets.with_class_axis(y_true, tf.cast(y_pred, tf.float32))
        binary = y_pred.shape[-1] == 1 and self.classes == 2
        if y_pred.shape[-1] != self.classes and not binary:
            raise ValueError(
                f"Expected {self.classes} probabilities on the predictions' last axis. Received "
                f"{y_pred.shape[-1]}. Set `classes` to the number of classes that the model has."
            )
        labels, present = targets.labels_where_present(y_true, y_pred)
        weight = targets.weights_where_present(sample_weight, present, tf.float64)
        scorable = targets.possible(labels, y_pred, self.from_logits or (ranks_only and not binary))
        weight = tf.where(scorable | (weight == 0), weight, tf.constant(math.nan, tf.float64))
        labels = tf.cast(tf.where(scorable, tf.round(labels), 0.0), tf.int64)
        y_pred = tf.where(scorable[..., None], y_pred, 0.0)
        if binary:
            class_zero = tf.zeros_like(y_pred) if self.from_logits else 1 - y_pred
            y_pred = tf.concat([class_zero, y_pred], axis=-1)
        scores = tf.reshape(y_pred, (-1, self.classes))
        return tf.reshape(labels, [-1]), scores, tf.reshape(weight, [-1])

    def _mean_over_present_classes(self, totals: tf.Tensor, class_sizes: tf.Tensor) -> tf.Tensor:
        """Average `totals / class_sizes` over the classes that occur, or NaN if a sum is NaN."""
        present_classes = tf.reduce_sum(tf.cast(class_sizes > 0, tf.float64))
        scores = tf.math.divide_no_nan(totals, class_sizes)
        mean = tf.math.divide_no_nan(tf.reduce_sum(scores), present_classes)
        has_nan = tf.math.is_nan(tf.reduce_sum(self.sums.value))
        return tf.cast(tf.where(has_nan, tf.constant(math.nan, mean.dtype), mean), self.dtype)


@_register
class ClassAccuracy(_PerClass):
    """Compute the balanced accuracy: each class's share of correct predictions, averaged.

    Labels are class numbers, `(batch,)` or `(batch, pixels)`; NaN and negative ones are skipped.
    Predictions have an extra last axis with one value per class. For two classes it may hold a
    single value, which is for class 1. Sample weights are `(batch,)` or `(batch, pixels)`.

    The result lies between 0 and 1. Classes that never occur are left out of the mean. A prediction
    of NaN makes the result NaN.

    Args:
        classes: The number of classes.
        class_ids: The classes to average over. The default is all; list one to get its recall.
        from_logits: Whether predictions are logits, and not probabilities.

    Examples:
        Always predicting the common class is right for three pixels of four, but scores only 0.5.

        >>> labels = np.array([[0, 0, 0, 1]])
        >>> probabilities = np.tile([0.9, 0.1], (1, 4, 1))
        >>> float(ds.metrics.ClassAccuracy(classes=2)(labels, probabilities))
        0.5
    """

    _DEFAULT_NAME = "class_accuracy"

    def _shape_of_sums(self) -> tuple[int, ...]:
        return self.classes, 2  # The weights of wrong and of correct predictions.

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        labels, scores, weight = self._flatten(y_true, y_pred, sample_weight, ranks_only=True)
        is_correct = tf.cast(tf.argmax(scores, axis=1) == labels, tf.int64)
        counts = tf.math.unsorted_segment_sum(weight, 2 * labels + is_correct, 2 * self.classes)
        self.sums.assign_add(tf.reshape(counts, (-1, 2)))

    def result(self) -> tf.Tensor:
        counts = tf.gather(self.sums.value, list(self.class_ids))
        return self._mean_over_present_classes(counts[:, 1], tf.reduce_sum(counts, axis=1))


@_register
class AveragePrecision(_PerClass):
    """Compute the average precision of each class against the rest, averaged over classes.

    The result lies between 0 and 1. Probabilities are counted in bins that are evenly spaced in
    log-odds, so that the confident predictions of a rare class stay apart. Labels, predictions and
    sample weights have the same shapes as for `ClassAccuracy`.

    Args:
        classes: The number of classes.
        class_ids: The classes to average over. The default is all; list one to get its own score.
        from_logits: Whether predictions are logits, and not probabilities.

    Examples:
        The two pixels of class 1 rank first and third, so the score is (1/1 + 2/3) / 2.

        >>> labels = np.array([[1, 0, 1, 0]])
        >>> probabilities = np.array([[[0.9], [0.8], [0.7], [0.1]]])
        >>> metric = ds.metrics.AveragePrecision(classes=2, class_ids=[1])
        >>> round(float(metric(labels, probabilities)), 3)
        0.833
    """

    _DEFAULT_NAME = "average_precision"
    _BINS = 2**16
    _MAX_LOG_ODDS = 30.0

    def _shape_of_sums(self) -> tuple[int, ...]:
        return len(self.class_ids), self._BINS, 2  # The weights of negatives and of positives.

    def _log_odds(self, scores: tf.Tensor, class_id: int) -> tf.Tensor:
        if self.from_logits:
            others = tf.concat([scores[:, :class_id], scores[:, class_id + 1 :]], axis=1)
            return scores[:, class_id] - tf.reduce_logsumexp(others, axis=1)
        score = tf.clip_by_value(scores[:, class_id], 0, 1)
        return tf.math.log(score) - tf.math.log1p(-score)

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        labels, scores, weight = self._flatten(y_true, y_pred, sample_weight)
        counts = []
        for class_id in self.class_ids:
            log_odds = self._log_odds(scores, class_id)
            position = (1 - log_odds / self._MAX_LOG_ODDS) * self._BINS / 2  # Highest scores first.
            bins = tf.cast(tf.clip_by_value(position, 0, self._BINS - 1), tf.int64)
            slots = 2 * bins + tf.cast(labels == class_id, tf.int64)
            counts.append(tf.math.unsorted_segment_sum(weight, slots, 2 * self._BINS))
        self.sums.assign_add(tf.reshape(counts, self.sums.shape))

    def result(self) -> tf.Tensor:
        sums = tf.convert_to_tensor(self.sums.value)
        hits = sums[..., 1]
        retrieved = tf.cumsum(tf.reduce_sum(sums, axis=2), axis=1)
        precision = tf.math.divide_no_nan(tf.cumsum(hits, axis=1), retrieved)
        return self._mean_over_present_classes(
            tf.reduce_sum(hits * precision, 1), tf.reduce_sum(hits, 1)
        )
