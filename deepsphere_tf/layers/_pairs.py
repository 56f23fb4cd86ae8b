"""Channels in adjacent pairs, each one complex number: (east, north), or (Q, U)."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import tensorflow as tf

from deepsphere_tf.layers._base import Shape

# Keeps a length differentiable at zero. Fields are expected to be of order one.
_SOFTENING = 1e-4


def pair_count(shape: Shape, layer: str) -> int:
    channels = shape[2] or 0
    if channels % 2:
        raise ValueError(
            f"Expected {layer} to get channels in pairs, such as (east, north) or (Q, U). "
            f"Received {channels} channels."
        )
    return channels // 2


def to_rows(maps: tf.Tensor) -> tf.Tensor:
    """`(batch, pixels, 2 * channels)` to `(2 * pixels, batch * channels)`, as operators take it."""
    pixels, channels = maps.shape[1], maps.shape[2] // 2
    pairs = tf.reshape(maps, (-1, pixels, channels, 2))
    return tf.reshape(tf.transpose(pairs, (3, 1, 0, 2)), (2 * pixels, -1))


def from_rows(rows: tf.Tensor, pixels: int, channels: int) -> tf.Tensor:
    parts = tf.reshape(rows, (2, pixels, -1, channels))
    return tf.reshape(tf.transpose(parts, (2, 1, 3, 0)), (-1, pixels, 2 * channels))


def split(maps: tf.Tensor) -> list[tf.Tensor]:
    """The real and the imaginary parts, each `(batch, pixels, channels)`."""
    return tf.unstack(tf.reshape(maps, (-1, maps.shape[1], maps.shape[2] // 2, 2)), axis=3)


def joined(real: tf.Tensor, imaginary: tf.Tensor) -> tf.Tensor:
    return tf.reshape(tf.stack([real, imaginary], 3), (-1, real.shape[1], 2 * real.shape[2]))


def length(squared: tf.Tensor) -> tf.Tensor:
    return tf.sqrt(squared + _SOFTENING)


def turned(maps: tf.Tensor, angles: tf.Tensor) -> tf.Tensor:
    """Each pixel's pairs, turned by its angle in `(pixels, 1)`."""
    cos, sin = (tf.cast(function(angles), maps.dtype) for function in (tf.cos, tf.sin))
    real, imaginary = split(maps)
    return joined(cos * real - sin * imaginary, sin * real + cos * imaginary)


def by_spin(
    maps: tf.Tensor, spins: tuple[int, ...], function: Callable[[tf.Tensor, int], tf.Tensor]
) -> tf.Tensor:
    """Apply a function to each run of channels that share a spin."""
    runs = [(spin, len(list(run))) for spin, run in itertools.groupby(spins)]
    if len(runs) == 1:
        return function(maps, spins[0])
    parts = tf.split(maps, [count for _, count in runs], axis=2)
    return tf.concat([function(x, spin) for x, (spin, _) in zip(parts, runs, strict=True)], 2)
