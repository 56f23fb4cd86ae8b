"""Rotating maps by interpolation."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf._checks import one_of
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
    sampling: Sampling,
    seed: int | None = None,
    rotate_targets: bool = False,
    keys: Sequence[str] | None = None,
) -> Callable[[Any], Any]:
    """An augmentation that rotates each element of a `tf.data.Dataset` at random.

        dataset = dataset.apply(ds.random_rotation(sphere)).batch(32)

    Elements are maps `(pixels, channels)`, dictionaries as TFDS yields them, or tuples that begin
    with either. All the maps in a dictionary turn together, and its other entries stay as they
    are. Every pass over the data draws new rotations.

    Channels are interpolated as scalars, so vector components are moved but not turned. Whole
    numbers take the nearest pixel's value. Pixels that come from beyond a partial sky are NaN,
    or -1 in labels.

    Args:
        sampling: The maps' sampling.
        seed: Makes the sequence of rotations repeatable.
        rotate_targets: Whether the maps in the rest of each tuple turn too. They are `(pixels,)`
            or `(pixels, channels)`.
        keys: The entries of a dictionary to turn, where some maps must stay in place.
    """
    import tensorflow as tf

    def rotate_array(values: np.ndarray, draw: np.int64, required: bool) -> np.ndarray:
        rotation = Rotation.random(rng=int(draw))
        if values.shape[-2:-1] != (sampling.size,):
            if values.shape[-1:] == (sampling.size,):
                return rotate_maps(sampling, values[..., None], rotation)[..., 0]
            if not required:
                return values
        return rotate_maps(sampling, values, rotation)

    def may_be_map(values: Any) -> bool:
        if not isinstance(values, tf.Tensor) or values.dtype == tf.string:
            return False
        return values.shape.rank is None or bool({None, sampling.size} & set(values.shape[-2:]))

    def rotate_tensor(values: Any, draw: tf.Tensor, required: bool) -> Any:
        if not may_be_map(values):
            return values
        rotated = tf.numpy_function(
            functools.partial(rotate_array, required=required), [values, draw], values.dtype, False
        )
        return tf.ensure_shape(rotated, values.shape)

    def rotate_part(part: Any, draw: tf.Tensor, required: bool) -> Any:
        if keys is not None and isinstance(part, Mapping):
            chosen = {key: rotate_part(part[key], draw, True) for key in keys if key in part}
            return {**part, **chosen}
        leaves = tf.nest.flatten(part)
        if required and not any(map(may_be_map, leaves)):
            raise ValueError(
                f"Expected maps of shape ({sampling.size}, channels) for {sampling}. "
                f"Received {tf.nest.map_structure(tf.type_spec_from_value, part)}."
            )
        alone = required and len(leaves) == 1
        return tf.nest.map_structure(lambda values: rotate_tensor(values, draw, alone), part)

    def rotate_element(element: Any, draw: tf.Tensor) -> Any:
        first, *rest = element if isinstance(element, tuple) else [element]
        entries = [key for part in [first, *rest] if isinstance(part, Mapping) for key in part]
        for key in keys or []:
            one_of("each of `keys`", key, entries)
        first = rotate_part(first, draw, True)
        if rotate_targets:
            # The first of the rest is the target; sample weights may be by example.
            rest = [rotate_part(part, draw, n == 0) for n, part in enumerate(rest)]
        return (first, *rest) if isinstance(element, tuple) else first

    def transformation(dataset: tf.data.Dataset) -> tf.data.Dataset:
        draws = tf.data.Dataset.random(seed, rerandomize_each_iteration=True)
        paired = tf.data.Dataset.zip(dataset, draws)
        return paired.map(rotate_element, num_parallel_calls=tf.data.AUTOTUNE)

    return transformation
