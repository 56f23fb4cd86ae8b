"""A last layer that gives numbers with their uncertainties."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from deepsphere_tf.layers._base import Shape, register

_POWERS = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5)


@register
class Estimates(keras.layers.Layer):
    """Features `(batch, n)` to `(batch, numbers, 2)`: estimates and their standard deviations.

        estimate = mean + std (x A + a),    deviation = std exp(x B + b)

    The output has double precision, for numbers of any size. Train it with
    `ds.losses.EstimateError`, and then `calibrate` it.

    Args:
        mean: Of each number, over the training examples.
        std: Likewise.
    """

    def __init__(self, mean: Sequence[float], std: Sequence[float], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.mean, self.std = list(map(float, mean)), list(map(float, std))
        if len(mean) != len(std) or not (np.isfinite([mean, std]).all() and min(std) > 0):
            raise ValueError(
                f"Expected a finite `mean` and a positive `std` for each number. Received {mean} "
                f"and {std}."
            )

    def build(self, input_shape: Shape) -> None:
        shape = len(self.mean), 2
        self.kernel = self.add_weight((input_shape[-1], *shape), "zeros", name="kernel")
        self.bias = self.add_weight(shape, "zeros", name="bias")

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        linear = tf.cast(tf.einsum("bn,nmp->bmp", inputs, self.kernel) + self.bias, tf.float64)
        value, log_std = tf.unstack(linear, axis=2)
        mean, std = (tf.constant(own, tf.float64) for own in (self.mean, self.std))
        return tf.stack([mean + std * value, std * tf.exp(log_std)], axis=2)

    def calibrate(self, truth: ArrayLike, outputs: ArrayLike) -> None:
        """Fit the deviations to the errors on examples that were not trained on.

        Each is raised to a power, which is 0 if what was learned of it does not hold, and scaled.

        Args:
            truth: `(examples, numbers)`, with NaN where unknown.
            outputs: What the layer gave for them.
        """
        kernel, bias = self.get_weights()
        value, deviation = np.moveaxis(np.asarray(outputs), 2, 0)
        errors, log_std = (truth - value) / self.std, np.log(deviation / self.std)
        for n in np.flatnonzero(np.isfinite(errors).any(axis=0)):
            known = np.isfinite(errors[:, n])
            _, power, shift = min(_fit(errors[known, n], log_std[known, n], p) for p in _POWERS)
            kernel[:, n, 1], bias[n, 1] = power * kernel[:, n, 1], power * bias[n, 1] + shift
        self.set_weights([kernel, bias])

    def compute_output_spec(self, inputs: Any) -> keras.KerasTensor:
        return keras.KerasTensor((inputs.shape[0], len(self.mean), 2), "float64")

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "mean": list(self.mean), "std": list(self.std)}


def _fit(errors: np.ndarray, log_std: np.ndarray, power: float) -> tuple[float, float, float]:
    """The negative log-likelihood an example, the power, and the log of the best factor."""
    # A few errors may be small by chance, or favour a power by chance.
    variance = np.sum((errors / np.exp(power * log_std)) ** 2) / max(1, len(errors) - 2)
    shift = np.log(variance + 1e-14) / 2
    return power * log_std.mean() + shift + power / len(errors), power, shift
