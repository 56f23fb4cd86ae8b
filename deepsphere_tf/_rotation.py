"""Rotating maps by interpolation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf.samplings import Sampling


def rotate_maps(sampling: Sampling, maps: np.ndarray, rotation: Rotation) -> np.ndarray:
    """Rotate `(..., pixels, channels)`. What comes from beyond the sampling is missing.

    Missing is NaN, or -1 for whole numbers. Those are labels, and are never averaged.
    """
    if maps.ndim < 2 or maps.shape[-2] != sampling.size:
        raise ValueError(
            f"Expected maps of shape (..., {sampling.size}, channels) for {sampling}. "
            f"Received {maps.shape}."
        )
    origins = sampling.xyz @ rotation.as_matrix()
    if maps.dtype.kind != "f":
        index = sampling._nearest(origins)
        rotated, outside = maps[..., index, :], index < 0
    else:
        index, weights = sampling._interpolation(origins)
        rotated = np.einsum("...pnc,pn->...pc", maps[..., index, :], weights.astype(maps.dtype))
        outside = weights.sum(axis=1) == 0
    if outside.any():
        if maps.dtype.kind not in "fi":
            raise ValueError(
                f"Expected floats or signed integers on part of the sky, to mark what rotates in "
                f"from outside. Received {maps.dtype}."
            )
        rotated[..., outside, :] = np.nan if maps.dtype.kind == "f" else -1
    return rotated


def random_rotation(
    sampling: Sampling, seed: int | None = None, rotate_targets: bool = False
) -> Callable[[Any], Any]:
    """An augmentation that rotates each element of a `tf.data.Dataset` at random.

        dataset = dataset.apply(ds.random_rotation(sphere)).batch(32)

    Elements are maps `(pixels, channels)`, or tuples that begin with one. Every pass over the
    data draws new rotations. Channels are interpolated as scalars, so vector components are
    moved but not turned. Pixels that come from beyond a partial sky are NaN, or -1 in labels.

    Args:
        sampling: The maps' sampling.
        seed: Makes the sequence of rotations repeatable.
        rotate_targets: Whether the rest of each tuple is maps too, `(pixels,)` or
            `(pixels, channels)`. Whole numbers take the nearest pixel's value.
    """
    import tensorflow as tf

    def rotate_array(values: np.ndarray, draw: np.int64) -> np.ndarray:
        rotation = Rotation.random(rng=int(draw))
        if values.shape[-1] == sampling.size and values.shape[-2:-1] != (sampling.size,):
            return rotate_maps(sampling, values[..., None], rotation)[..., 0]
        return rotate_maps(sampling, values, rotation)

    def rotate_tensor(values: tf.Tensor, draw: tf.Tensor) -> tf.Tensor:
        rotated = tf.numpy_function(rotate_array, [values, draw], values.dtype, stateful=False)
        return tf.ensure_shape(rotated, values.shape)

    def rotate_element(element: Any, draw: tf.Tensor) -> Any:
        if not isinstance(element, tuple):
            return rotate_tensor(element, draw)
        count = len(element) if rotate_targets else 1
        return (*[rotate_tensor(part, draw) for part in element[:count]], *element[count:])

    def transformation(dataset: tf.data.Dataset) -> tf.data.Dataset:
        draws = tf.data.Dataset.random(seed, rerandomize_each_iteration=True)
        paired = tf.data.Dataset.zip(dataset, draws)
        return paired.map(rotate_element, num_parallel_calls=tf.data.AUTOTUNE)

    return transformation
