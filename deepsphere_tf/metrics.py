"""Keras metrics that skip missing targets and accumulate in constant memory."""

from __future__ import annotations

import math
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf._support import targets, whole_number

__all__ = ["AveragePrecision", "ClassAccuracy", "MaskedMeanAbsoluteError", "MaskedMeanSquaredError"]

_register = keras.saving.register_keras_serializable(package="deepsphere_tf.metrics")


class _Counting(keras.metrics.Metric):
    """Sums in float64, since float32 stops counting at 16 million pixels."""

    def _add_sums(self, *shape: int) -> None:
        self.sums = self.add_variable(shape, "zeros", dtype="float64", name="sums")


class _MeanError(_Counting):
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
    """The mean squared error over all targets that are not NaN or UNSEEN."""

    _power = 2

    def __init__(self, name: str = "mse", **kwargs: Any) -> None:
        super().__init__(name, **kwargs)


@_register
class MaskedMeanAbsoluteError(_MeanError):
    """The mean absolute error over all targets that are not NaN or UNSEEN."""

    _power = 1

    def __init__(self, name: str = "mae", **kwargs: Any) -> None:
        super().__init__(name, **kwargs)


class _PerClass(_Counting):
    """A score for each class, of which the result is the mean over `class_ids`."""

    _NAME: str

    def __init__(
        self,
        classes: int,
        class_ids: list[int] | None = None,
        name: str | None = None,
        from_logits: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name or self._NAME, **kwargs)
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

    def _flat(
        self, y_true: Any, y_pred: Any, sample_weight: Any, any_scores: bool = False
    ) -> tuple[tf.Tensor, ...]:
        """Labels, a score for each class, and weights: NaN where nothing can be scored."""
        y_pred = targets.with_class_axis(y_true, tf.cast(y_pred, tf.float32))
        binary = y_pred.shape[-1] == 1 and self.classes == 2
        if y_pred.shape[-1] != self.classes and not binary:
            raise ValueError(f"Expected {self.classes} probabilities. Received {y_pred.shape[-1]}.")
        labels, present = targets.labels_where_present(y_true, y_pred)
        weight = targets.weights_where_present(sample_weight, present, tf.float64)
        sound = targets.possible(labels, y_pred, self.from_logits or (any_scores and not binary))
        weight = tf.where(sound | (weight == 0), weight, tf.constant(math.nan, tf.float64))
        labels = tf.cast(tf.where(sound, tf.round(labels), 0.0), tf.int64)
        y_pred = tf.where(sound[..., None], y_pred, 0.0)
        if binary:
            other = tf.zeros_like(y_pred) if self.from_logits else 1 - y_pred
            y_pred = tf.concat([other, y_pred], axis=-1)
        scores = tf.reshape(y_pred, (-1, self.classes))
        return tf.reshape(labels, [-1]), scores, tf.reshape(weight, [-1])

    def _mean_over_seen(self, totals: tf.Tensor, members: tf.Tensor) -> tf.Tensor:
        seen = tf.reduce_sum(tf.cast(members > 0, tf.float64))
        scores = tf.math.divide_no_nan(totals, members)
        mean = tf.math.divide_no_nan(tf.reduce_sum(scores), seen)
        spoiled = tf.math.is_nan(tf.reduce_sum(self.sums.value))
        return tf.cast(tf.where(spoiled, tf.constant(math.nan, mean.dtype), mean), self.dtype)


@_register
class ClassAccuracy(_PerClass):
    """The share of each class's pixels that are labelled right, averaged over classes.

    Classes that never occur are left out of the mean. Labels are class numbers; NaN and
    negative ones are skipped. Predictions have one value a class, or a single one for class 1 of
    two. Sample weights are by example or by pixel. A prediction of NaN makes the result NaN.

    Args:
        classes: The number of classes.
        class_ids: The classes to average over: by default all, or one for its own score.
        from_logits: Whether predictions are logits, or else probabilities.
    """

    _NAME = "class_accuracy"

    def _shape_of_sums(self) -> tuple[int, ...]:
        return self.classes, 2

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        labels, scores, weight = self._flat(y_true, y_pred, sample_weight, any_scores=True)
        right = tf.cast(tf.argmax(scores, axis=1) == labels, tf.int64)
        counts = tf.math.unsorted_segment_sum(weight, 2 * labels + right, 2 * self.classes)
        self.sums.assign_add(tf.reshape(counts, (-1, 2)))

    def result(self) -> tf.Tensor:
        counts = tf.gather(self.sums.value, list(self.class_ids))
        return self._mean_over_seen(counts[:, 1], tf.reduce_sum(counts, axis=1))


@_register
class AveragePrecision(_PerClass):
    """Average precision of each class against the rest, averaged over classes.

    Probabilities are counted in bins that are even in log-odds, so that the confident scores
    of a rare class stay apart. Arguments and labels are as for `ClassAccuracy`.
    """

    _NAME = "average_precision"
    _BINS = 2**16
    _MAX_LOG_ODDS = 30.0

    def _shape_of_sums(self) -> tuple[int, ...]:
        return len(self.class_ids), self._BINS, 2

    def _log_odds(self, scores: tf.Tensor, class_id: int) -> tf.Tensor:
        if self.from_logits:
            others = tf.concat([scores[:, :class_id], scores[:, class_id + 1 :]], axis=1)
            return scores[:, class_id] - tf.reduce_logsumexp(others, axis=1)
        score = tf.clip_by_value(scores[:, class_id], 0, 1)
        return tf.math.log(score) - tf.math.log1p(-score)

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        labels, scores, weight = self._flat(y_true, y_pred, sample_weight)
        counts = []
        for class_id in self.class_ids:
            log_odds = self._log_odds(scores, class_id)
            place = (1 - log_odds / self._MAX_LOG_ODDS) * self._BINS / 2  # Highest scores first.
            bins = tf.cast(tf.clip_by_value(place, 0, self._BINS - 1), tf.int64)
            slots = 2 * bins + tf.cast(labels == class_id, tf.int64)
            counts.append(tf.math.unsorted_segment_sum(weight, slots, 2 * self._BINS))
        self.sums.assign_add(tf.reshape(counts, self.sums.shape))

    def result(self) -> tf.Tensor:
        sums = tf.convert_to_tensor(self.sums.value)
        hits = sums[..., 1]
        retrieved = tf.cumsum(tf.reduce_sum(sums, axis=2), axis=1)
        precision = tf.math.divide_no_nan(tf.cumsum(hits, axis=1), retrieved)
        return self._mean_over_seen(tf.reduce_sum(hits * precision, 1), tf.reduce_sum(hits, 1))
