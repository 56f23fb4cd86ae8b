"""Mixtures of Gaussians in the form of `ds.layers.Posterior`, for that layer and its loss."""

from __future__ import annotations

import math
from typing import Any

import tensorflow as tf

_JITTER = 1e-12


def log_density(outputs: Any, values: Any) -> tf.Tensor:
    """Return the log density of each example's `values`, `(batch, numbers)`, in float64.

    A value that is NaN is integrated out.
    """
    outputs, values = (tf.cast(tf.convert_to_tensor(x), tf.float64) for x in (outputs, values))
    values = tf.reshape(values, (-1, 1, outputs.shape[2], 1))
    is_known, zero = ~tf.math.is_nan(values), tf.zeros((), tf.float64)
    known = tf.cast(is_known, tf.float64)
    # Correlations keep the factorisation well conditioned, whatever the numbers' units.
    deviations = tf.norm(outputs[..., 2:], axis=3, keepdims=True)
    rows = known * outputs[..., 2:] / deviations
    identity = tf.eye(outputs.shape[2], dtype=tf.float64)
    factors = tf.linalg.cholesky(
        tf.matmul(rows, rows, transpose_b=True) + identity * (1 - known + _JITTER)
    )
    errors = known * (tf.where(is_known, values, zero) - outputs[..., 1:2]) / deviations
    whitened = tf.linalg.triangular_solve(factors, errors)
    widths = tf.linalg.diag_part(factors)[..., None] * deviations * math.sqrt(2 * math.pi)
    terms = known * (tf.square(whitened) / 2 + tf.math.log(widths))
    return tf.reduce_logsumexp(tf.math.log(outputs[:, :, 0, 0]) - tf.reduce_sum(terms, (2, 3)), 1)
