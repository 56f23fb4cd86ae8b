"""Layers that turn band powers into features with a nearly Gaussian scatter, and compress them."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf._support import UNSEEN_BELOW
from deepsphere_tf.layers._base import diagonals, register
from deepsphere_tf.layers._series._fitted import Fitted

_FLOOR = 1e-6  # Of a power whose mean is 1. Below it lie the rounding errors.


@register
class SpectralFeatures(Fitted):
    """Map band powers to `(batch, features)`.

    Each band's `whitening` turns the channels into uncorrelated combinations. The features are
    their log powers and their correlations.
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        whitening, (_, bands, channels, _) = self.array("whitening"), inputs.shape
        white = tf.matmul(whitening, tf.matmul(inputs, whitening), transpose_a=True)
        own = tf.maximum(diagonals(white), 0) + _FLOOR
        correlations = white * tf.math.rsqrt(own[..., None] * own[..., None, :])
        lower = np.flatnonzero(np.tri(channels, k=-1))
        crossed = tf.gather(tf.reshape(correlations, (-1, bands, channels**2)), lower, axis=2)
        features = tf.concat([tf.math.log(own), crossed], axis=2)
        return tf.reshape(features, (-1, bands * features.shape[2]))


@register
class MapLevels(keras.layers.Layer):
    """Map maps with gaps to each channel's mean, and then the log of the observed share."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        is_present = inputs > UNSEEN_BELOW
        counts = tf.maximum(tf.reduce_sum(tf.cast(is_present, tf.float32), axis=1), 1)
        means = tf.reduce_sum(tf.where(is_present, inputs, 0.0), axis=1) / counts
        share = tf.reduce_mean(counts, axis=1, keepdims=True) / inputs.shape[1]
        return tf.concat([means, tf.math.log(share)], axis=1)


@register
class Projection(Fitted):
    """Subtract a `centre` from features, and multiply them by a `matrix`."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return tf.matmul(inputs - self.array("centre"), self.array("matrix"))
