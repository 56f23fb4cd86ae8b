"""Spin fields, stored as adjacent channel pairs: (east, north) or (Q, U), one complex number."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import tensorflow as tf

from deepsphere_tf.layers._base import Shape

# Keeps a length differentiable at zero. Fields are expected to be of order one.
_SOFTENING = 1e-4


def pair_count(shape: Shape, layer: str) -> int:
    """Return the number of channel pairs in `shape`. `layer` names the layer in the error."""
    channels = shape[2] or 0
    if channels % 2:
        raise ValueError(
            f"{layer} needs channels in pairs, such as (east, north) or (Q, U). "
            f"Received {channels} channels, which is an odd number."
        )
    return channels // 2


def split(maps: tf.Tensor) -> list[tf.Tensor]:
    """Return the real and the imaginary parts, each `(batch, pixels, channels)`."""
    return tf.unstack(tf.reshape(maps, (-1, maps.shape[1], maps.shape[2] // 2, 2)), axis=3)


def join(real: tf.Tensor, imaginary: tf.Tensor) -> tf.Tensor:
    """Invert `split`: interleave real and imaginary parts into channel pairs."""
    return tf.reshape(tf.stack([real, imaginary], 3), (-1, real.shape[1], 2 * real.shape[2]))


def soft_length(squared: tf.Tensor) -> tf.Tensor:
    return tf.sqrt(squared + _SOFTENING)


def rotate(maps: tf.Tensor, angles: tf.Tensor) -> tf.Tensor:
    """Rotate each pixel's pairs anticlockwise by `angles`, `(pixels, 1)`, in radians."""
    cos, sin = (tf.cast(function(angles), maps.dtype) for function in (tf.cos, tf.sin))
    real, imaginary = split(maps)
    return join(cos * real - sin * imaginary, sin * real + cos * imaginary)


def map_by_spin(
    maps: tf.Tensor, spins: tuple[int, ...], function: Callable[[tf.Tensor, int], tf.Tensor]
) -> tf.Tensor:
    """Call `function(maps, spin)` on each run of channels of one spin, and concatenate."""
    runs = [(spin, len(list(run))) for spin, run in itertools.groupby(spins)]
    if len(runs) == 1:
        return function(maps, spins[0])
    parts = tf.split(maps, [count for _, count in runs], axis=2)
    return tf.concat([function(x, spin) for x, (spin, _) in zip(parts, runs, strict=True)], 2)
