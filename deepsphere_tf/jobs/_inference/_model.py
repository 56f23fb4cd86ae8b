"""The end of a model of numbers: its posterior, how that is calibrated, and how it is served."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf import _sparse, layers
from deepsphere_tf._support import say
from deepsphere_tf.jobs._backbones import Features
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.layers import series

_HIDDEN = 64
_GAIN = 0.1
_MAX_CALIBRATION_ROWS = 4000


class LastLayer(enum.Enum):
    """What a model of numbers ends in. Its metadata names all but the first."""

    ESTIMATES = "estimates"
    POSTERIOR = "posterior"
    CORRECTED_BAND_POWERS = "corrected_band_powers"


def posterior_head(
    features: Features,
    mean: Sequence[float],
    std: Sequence[float],
    components: int,
    band_powers: keras.Model | None,
) -> Any:
    """Return the estimates and deviations of a posterior, which may correct that of band powers."""
    # Means over a whole map differ little from one map to the next, so they are standardised.
    scaling = keras.layers.BatchNormalization(momentum=0.9, epsilon=1e-5, center=False, scale=False)
    x, start = scaling(features.pooled()), []
    if band_powers:
        # Each model needs its own copy, within any distribution strategy.
        own = keras.models.clone_model(band_powers, recursive=True)
        own.set_weights(band_powers.get_weights())
        own.trainable = False
        summaries, *start = own(features.inputs)
        x = keras.layers.Concatenate()([x, summaries])
    x = keras.layers.Concatenate()([x, keras.layers.Dense(_HIDDEN, "silu")(x)])
    # The outputs are in units of the posterior's width, where the optimiser's steps are coarse.
    x = keras.layers.Rescaling(_GAIN)(x)
    posterior = layers.Posterior(mean, std, components, name="posterior")(x, *start)
    return layers.PosteriorMoments(marginal=True, name="parameters")(posterior)


def posterior_layer(model: keras.Model) -> layers.Posterior | None:
    """Return a model's `Posterior`, unless it ends in `Estimates`."""
    return next(iter(series.named_layers(model, ["posterior"])), None)


def calibrate_posterior(model: keras.Model, data: JobData) -> None:
    """Fit a model's posterior to the validation split, under several draws of any noise."""
    posterior = posterior_layer(model)
    assert posterior
    before = keras.Model(model.input, keras.tree.flatten(posterior.input))
    parts = [
        (truth, *keras.tree.flatten(before.predict_on_batch(inputs)))
        for inputs, truth in data.noisy_batches("validation", _MAX_CALIBRATION_ROWS)
    ]
    truth, features, *start = map(np.concatenate, zip(*parts, strict=True))
    share = posterior.calibrate(
        truth, features, start[0] if start else None, data.size("validation")
    )
    if start:
        say(f"Validation keeps {share:.0%} of the network's shift of the band powers' mean.")


def joint_model(model: keras.Model, dated: keras.Model | None) -> keras.Model | None:
    """Return the form of a model with its joint posterior, if it has one."""
    whole, last = dated or model, posterior_layer(model) or model.get_layer("parameters")
    if isinstance(last, layers.Posterior):
        return keras.Model(whole.input, _Joint(last)(last.output), name="joint")
    if getattr(last, "correlated", False):
        return keras.Model(whole.input, _Joint(last)(whole.output), name="joint")
    return None


class _Joint(keras.layers.Layer):
    """Gives all that is known of a posterior, from the output of a model's last layer.

    It is one named layer, since the names that Keras gives to operations recur in a loaded model.
    """

    def __init__(self, last: layers.Posterior | layers.Estimates) -> None:
        super().__init__(name="joint_posterior", dtype="float64")
        self._mean, self._std = np.array(last.mean), np.array(last.std)
        self._factor = last.factor.numpy() if isinstance(last, layers.Estimates) else None
        self._moments = layers.PosteriorMoments()

    def call(self, components: tf.Tensor) -> dict[str, tf.Tensor]:
        components = tf.cast(components, _sparse.widest_float())
        if self._factor is not None:
            value, deviation = tf.split(tf.expand_dims(components, 1), 2, axis=3)
            components = tf.concat([tf.ones_like(value), value, deviation * self._factor], axis=3)
        moments = self._moments(components)
        summaries = (moments["mean"] - self._mean) / self._std
        if components.shape[1] > 1:
            # The mean of several modes may say nothing.
            widths = tf.math.log(layers.diagonals(moments["covariance"]) / self._std**2) / 2
            summaries = tf.concat([summaries, widths], axis=1)
        return moments | {"components": components, "summaries": summaries}
