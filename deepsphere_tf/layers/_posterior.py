"""An output layer that predicts the joint distribution of some numbers, and its moments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import optimize, special

from deepsphere_tf import _sparse
from deepsphere_tf._support import mixtures, whole_number
from deepsphere_tf.layers._base import Shape, diagonals, register
from deepsphere_tf.layers._estimates import checked_moments

_MAX_LOG_FACTOR = 12.0


@register
class Posterior(keras.layers.Layer):
    """Predict the joint distribution of some numbers, as a Gaussian or a mixture of Gaussians.

        p(y | x) = sum_k weight_k(x) Normal(y; mean_k(x), L_k(x) L_k(x)^T)

    Maps `(batch, features)` to `(batch, components, numbers, 2 + numbers)`, in float64 and in the
    targets' units. The last axis holds the component's weight, its mean, and a row of its lower
    Cholesky factor L. Train it with `ds.losses.NegativeLogPosterior`, and then `calibrate` it.
    Read it with `PosteriorMoments`, `sample` and `log_density`.

    An optional second argument, `start`, is the output of another such layer. This one then
    corrects it: it moves the means in units of that L, and multiplies L by a triangular matrix.

    Args:
        mean: The mean of each target over the training examples, `(numbers,)`.
        std: The standard deviation of each target over the training examples, `(numbers,)`.
        components: The number of Gaussians. Several can follow a curved degeneracy.

    Examples:
        Before training, the layer predicts the training mean and standard deviation.

        >>> layer = ds.layers.Posterior(mean=[0.3, 70], std=[0.05, 4])
        >>> layer(np.ones((1, 8))).numpy()[0, 0].tolist()
        [[1.0, 0.3, 0.05, 0.0], [1.0, 70.0, 0.0, 4.0]]
    """

    def __init__(
        self, mean: Sequence[float], std: Sequence[float], components: int = 1, **kwargs: Any
    ) -> None:
        # Keras would otherwise round `start` to float32.
        super().__init__(autocast=False, **kwargs | {"dtype": "float32"})
        self.mean, self.std = checked_moments(mean, std)
        self.components = whole_number("components", components, 1)

    def build(self, inputs_shape: Shape, start_shape: Shape | None = None) -> None:
        shape = self.components, len(self.mean), 2 + len(self.mean)
        self.kernel = self.add_weight((inputs_shape[-1], *shape), "zeros", name="kernel")
        self.bias = self.add_weight(shape, "zeros", name="bias")
        if start_shape is None or start_shape[1] != self.components:
            # Components that begin alike would stay alike.
            quantiles = special.ndtri((np.arange(self.components) + 0.5) / self.components)
            bias = np.zeros(shape)
            bias[..., 1] = np.transpose([np.roll(quantiles, n) / 2 for n in range(shape[1])])
            self.bias.assign(bias)

    def call(self, inputs: tf.Tensor, start: tf.Tensor | None = None) -> tf.Tensor:
        return self._corrected(start, self._correction(inputs))

    def calibrate(
        self, truth: ArrayLike, inputs: Any, start: Any = None, independent: int = 0
    ) -> float:
        """Adjust the weights so that the posterior fits held-out examples.

        This rescales its widths, and keeps only as much of what the features add to the means and
        to the shapes as those examples bear out. Returns the share of that for the means.

        Args:
            truth: The true values, `(examples, numbers)`, with NaN where unknown.
            inputs: The layer's inputs for the same examples, `(examples, features)`.
            start: Its second argument for them, if it has one.
            independent: The number of examples, if the rows repeat them with new noise.
        """
        count, size = len(self.mean), len(inputs)
        correction = tf.cast(self._correction(inputs), tf.float64)
        diagonal = np.eye(count, count + 2, 2)

        # The values are the means' share, the shapes' share, and the log of each width's factor.
        def factors_and_offsets(values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            factors = tf.gather(values, [1, 0, *[1] * count])
            return factors, values[2:, None] * diagonal

        def loss_and_slopes(guess: np.ndarray) -> tuple[float, np.ndarray]:
            with tf.GradientTape() as tape:
                tape.watch(values := tf.constant(guess))
                factors, offsets = factors_and_offsets(values)
                outputs = self._corrected(start, factors * correction + offsets)
                # Each share costs a little, so that chance alone does not keep it.
                loss = tf.reduce_sum(values[:2]) / size
                loss -= tf.reduce_mean(mixtures.log_density(outputs, truth))
            return float(loss), tf.convert_to_tensor(tape.gradient(loss, values)).numpy()

        bounds, guess = [(0, 1)] * 2 + [(-8, 8)] * count, np.r_[1.0, 1, np.zeros(count)]
        best = optimize.minimize(loss_and_slopes, guess, jac=True, bounds=bounds, tol=1e-6).x
        # A few errors may be small by chance, the more so if they also chose the epoch.
        best[2:] += np.log1p(5 / (independent or size)) / 2
        factors, offsets = (x.numpy() for x in factors_and_offsets(tf.constant(best)))
        kernel, bias = self.get_weights()
        self.set_weights([factors * kernel, factors * bias + offsets])
        return float(best[0])

    @staticmethod
    def log_density(outputs: Any, values: ArrayLike) -> np.ndarray:
        """Return each example's log density at `values`, `(batch, numbers)`. NaN is left out."""
        return mixtures.log_density(outputs, np.asarray(values)).numpy()

    @staticmethod
    def sample(outputs: ArrayLike, count: int, seed: int | None = None) -> np.ndarray:
        """Draw from each example's posterior. The result is `(batch, count, numbers)`."""
        outputs, rng = np.asarray(outputs), np.random.default_rng(seed)
        limits = outputs[:, None, :-1, 0, 0].cumsum(axis=2)
        components = np.sum(rng.random((len(outputs), count, 1)) > limits, axis=2)
        chosen = outputs[np.arange(len(outputs))[:, None], components]
        noise = rng.standard_normal(chosen.shape[:3])
        return chosen[..., 1] + np.einsum("bsij,bsj->bsi", chosen[..., 2:], noise)

    def compute_output_spec(self, inputs: Any, start: Any = None) -> keras.KerasTensor:
        return keras.KerasTensor((inputs.shape[0], *self.bias.shape), "float64")

    def get_config(self) -> dict[str, Any]:
        own = {"mean": list(self.mean), "std": list(self.std), "components": self.components}
        return super().get_config() | own

    def _correction(self, inputs: Any) -> tf.Tensor:
        kernel = _sparse.without_zero_tensor(self.kernel)
        return tf.einsum("bf,fknp->bknp", tf.cast(inputs, tf.float32), kernel) + self.bias

    def _corrected(self, start: Any, correction: tf.Tensor) -> tf.Tensor:
        count = len(self.mean)
        if start is None:
            start = np.column_stack([np.ones(count), self.mean, np.diag(self.std)])[None, None]
        start = tf.cast(tf.convert_to_tensor(start), _sparse.widest_float([*self.mean, *self.std]))
        correction = tf.cast(correction, start.dtype)
        factors = tf.exp(tf.clip_by_value(correction, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))
        weights = start[..., :1] * factors[:, :, :1, :1]
        weights /= tf.reduce_sum(weights, axis=1, keepdims=True)
        means = start[..., 1:2] + start[..., 2:] @ correction[..., 1:2]
        triangle = factors[..., 2:] * np.eye(count) + correction[..., 2:] * np.tri(count, k=-1)
        return tf.concat([weights, means, start[..., 2:] @ triangle], axis=3)


@register
class PosteriorMoments(keras.layers.Layer):
    """Give the mean and the covariance of the output of `Posterior`, in float64.

    Returns `mean`, `(batch, numbers)`, and `covariance`, `(batch, numbers, numbers)`.

    Args:
        marginal: Whether to return only each number's mean and standard deviation instead, as
            `(batch, numbers, 2)`. That is the output of `Estimates`.

    Examples:
        Two narrow components at -1 and 1 have a deviation of about 1.

        >>> outputs = np.array([[[[0.5, -1, 0.001]], [[0.5, 1, 0.001]]]])
        >>> ds.layers.PosteriorMoments(marginal=True)(outputs).numpy().round(3).tolist()
        [[[0.0, 1.0]]]
    """

    def __init__(self, marginal: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.marginal = marginal

    def call(self, inputs: tf.Tensor) -> Any:
        inputs = tf.cast(inputs, _sparse.widest_float())
        weights, means = inputs[..., :1], inputs[..., 1:2]
        mean = tf.reduce_sum(weights * means, axis=1)
        spreads = tf.concat([inputs[..., 2:], means - mean[:, None]], axis=3)
        covariance = tf.reduce_sum(weights * tf.matmul(spreads, spreads, transpose_b=True), axis=1)
        if self.marginal:
            return tf.concat([mean, tf.sqrt(diagonals(covariance))[..., None]], axis=2)
        return {"mean": mean[..., 0], "covariance": covariance}

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "marginal": self.marginal}
