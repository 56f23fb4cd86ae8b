"""An output layer that predicts numbers together with their uncertainties."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from deepsphere_tf import _sparse
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, register

_CALIBRATION_POWERS = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5)


@register
class Estimates(keras.layers.Layer):
    """Predict numbers and their standard deviations from features.

        estimate = mean + std (x A + a),    deviation = std exp(x B + b)

    Maps `(batch, features)` to `(batch, numbers, 2)`, whose last axis is (estimate, deviation), in
    the targets' units. The output is float64, so that targets may have any magnitude. Train it with
    `ds.losses.EstimateError`, and then `calibrate` it. An optional second argument `start`,
    `(batch, numbers)`, is added to x A + a: the layer then corrects another method's estimate.

    Args:
        mean: The mean of each target over the training examples, `(numbers,)`.
        std: The standard deviation of each target over the training examples, `(numbers,)`.
        correlated: Whether `calibrate` also measures the errors' correlation matrix. Its Cholesky
            factor is the weight `factor`.

    Examples:
        Before training, the layer predicts the training mean and standard deviation.

        >>> layer = ds.layers.Estimates(mean=[0.3, 70], std=[0.05, 4])
        >>> layer(np.ones((1, 8))).numpy().tolist()
        [[[0.3, 0.05], [70.0, 4.0]]]
    """

    def __init__(
        self, mean: Sequence[float], std: Sequence[float], correlated: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.mean, self.std = checked_moments(mean, std)
        self.correlated = correlated

    def build(self, input_shape: Shape) -> None:
        shape = len(self.mean), 2
        self.kernel = self.add_weight((input_shape[-1], *shape), "zeros", name="kernel")
        self.bias = self.add_weight(shape, "zeros", name="bias")
        if self.correlated:
            self.factor = self.add_weight(shape[:1] * 2, "identity", name="factor", trainable=False)

    def call(self, inputs: tf.Tensor, start: tf.Tensor | None = None) -> tf.Tensor:
        dtype = _sparse.widest_float([*self.mean, *self.std])
        linear = tf.cast(
            tf.einsum("bn,nmp->bmp", inputs, _sparse.without_zero_tensor(self.kernel)) + self.bias,
            dtype,
        )
        value, log_std = tf.unstack(linear, axis=2)
        if start is not None:
            value += tf.cast(start, dtype)
        mean, std = tf.constant(self.mean, dtype), tf.constant(self.std, dtype)
        factor = _gaps.activate_keeping_nan(tf.exp, log_std)  # LiteRT's gives 0 for NaN.
        return tf.stack([mean + std * value, std * factor], axis=2)

    def calibrate(self, truth: ArrayLike, outputs: ArrayLike) -> None:
        """Adjust the predicted deviations to match the errors on held-out examples.

        Each number's deviation is raised to a power and rescaled, by changing the layer's weights.
        The power is 0, for a constant deviation, if the learned one does not predict the errors.

        Args:
            truth: The true values, `(examples, numbers)`, with NaN where unknown.
            outputs: The layer's outputs for the same examples, `(examples, numbers, 2)`.
        """
        kernel, bias = self.get_weights()[:2]
        value, deviation = np.moveaxis(np.asarray(outputs), 2, 0)
        errors, log_std = (truth - value) / self.std, np.log(deviation / self.std)
        for n in np.flatnonzero(np.isfinite(errors).any(axis=0)):
            known = np.isfinite(errors[:, n])
            fits = [
                _fit_deviations(errors[known, n], log_std[known, n], power)
                for power in _CALIBRATION_POWERS
            ]
            _, power, shift = min(fits)
            kernel[:, n, 1], bias[n, 1] = power * kernel[:, n, 1], power * bias[n, 1] + shift
            errors[:, n] /= np.exp(power * log_std[:, n] + shift)
        self.kernel.assign(kernel)
        self.bias.assign(bias)
        if self.correlated:
            self.factor.assign(np.linalg.cholesky(_correlation(errors)))

    def compute_output_spec(self, inputs: Any, start: Any = None) -> keras.KerasTensor:
        return keras.KerasTensor((inputs.shape[0], len(self.mean), 2), "float64")

    def get_config(self) -> dict[str, Any]:
        config = {**super().get_config(), "mean": list(self.mean), "std": list(self.std)}
        return config | ({"correlated": True} if self.correlated else {})


def checked_moments(mean: Sequence[float], std: Sequence[float]) -> tuple[list[float], list[float]]:
    """Return the targets' means and standard deviations as lists, or raise if they cannot be."""
    if len(mean) != len(std) or not (np.isfinite([mean, std]).all() and min(std) > 0):
        raise ValueError(
            f"Expected a finite `mean` and a positive `std` for each number. Received {mean} "
            f"and {std}."
        )
    return list(map(float, mean)), list(map(float, std))


def _correlation(errors: np.ndarray) -> np.ndarray:
    """Return the correlation of errors with gaps, shrunk a little so that it is regular."""
    products = np.nan_to_num(errors).T @ np.nan_to_num(errors) + np.eye(errors.shape[1])
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))


def _fit_deviations(
    errors: np.ndarray, log_std: np.ndarray, power: float
) -> tuple[float, float, float]:
    """Fit `exp(power * log_std + shift)` as the standard deviation of the errors.

    Returns the penalised negative log-likelihood per example, the power and the best shift.
    """
    # With few examples, the errors may be small or favour a power by chance. So divide by n - 2
    # and not n, and penalise the power by 1 / n.
    variance = np.sum((errors / np.exp(power * log_std)) ** 2) / max(1, len(errors) - 2)
    shift = np.log(variance + 1e-14) / 2
    return power * log_std.mean() + shift + power / len(errors), power, shift
