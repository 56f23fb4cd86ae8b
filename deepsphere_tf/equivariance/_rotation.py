"""Rotating maps by interpolation."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf._support import marked_missing, one_of
from deepsphere_tf.samplings import Sampling

_LONGEST_VECTOR = 32  # An entry this short is no map, whatever its length.


def rotate_maps(sampling: Sampling, maps: np.ndarray, rotation: Rotation) -> np.ndarray:
    """Rotate `(..., pixels, channels)`. Gaps turn with the map, and keep their size.

    What comes from a gap or from beyond the sampling is NaN, or -1 for whole numbers. Those are
    labels, and are never averaged.
    """
    maps = marked_missing(maps)
    if maps.ndim < 2 or maps.shape[-2] != sampling.size:
        raise ValueError(
            f"Expected maps of shape (..., {sampling.size}, channels) for {sampling}. "
            f"Received {maps.shape}."
        )
    origins = sampling.xyz @ rotation.as_matrix()
    if maps.dtype.kind != "f":
        index = sampling.nearest(origins)
        rotated, outside = maps[..., index, :], index < 0
    else:
        rotated, outside = _interpolated(sampling, maps, origins)
    if outside.any():
        if maps.dtype.kind not in "fi":
            raise ValueError(
                f"Expected floats or signed integers on part of the sky, to mark what rotates in "
                f"from outside. Received {maps.dtype}."
            )
        rotated[..., outside, :] = np.nan if maps.dtype.kind == "f" else -1
    return rotated


def _interpolated(
    sampling: Sampling, maps: np.ndarray, xyz: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values at `xyz` from observed pixels alone, and where the sampling has no pixel."""
    index, weights = sampling.interpolation(xyz)
    gaps, outside = np.isnan(maps), weights.sum(axis=1) == 0

    def mixed(values: np.ndarray) -> np.ndarray:
        return np.einsum("...pnc,pn->...pc", values[..., index, :], weights.astype(maps.dtype))

    if not gaps.any():
        return mixed(maps), outside
    observed = mixed(~gaps)
    observed[gaps[..., sampling.nearest(xyz), :] | (observed <= 0)] = np.nan
    return mixed(np.where(gaps, 0, maps)) / observed, outside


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
    numbers take the nearest pixel's value. Pixels that come from a missing one, or from beyond a
    partial sky, are NaN, or -1 in labels. The others are interpolated from observed pixels alone.

    Args:
        sampling: The maps' sampling.
        seed: Makes the sequence of rotations repeatable.
        rotate_targets: Whether the maps in the rest of each tuple turn too. They are `(pixels,)`
            or `(pixels, channels)`.
        keys: The entries of the first dictionary to turn, where some maps must stay in place.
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
        leaves = tf.nest.flatten(part)
        if (required and not any(map(may_be_map, leaves))) or any(map(is_other_map, leaves)):
            advice = " Name the entries to turn with `keys`." if isinstance(part, Mapping) else ""
            raise ValueError(
                f"Expected maps of shape ({sampling.size}, channels) for {sampling}. "
                f"Received {tf.nest.map_structure(tf.type_spec_from_value, part)}.{advice}"
            )
        # Where no shape says which is the map, all that may be one must be.
        sure = any(sampling.size in x.shape[-2:] for x in filter(may_be_map, leaves) if x.shape)
        return tf.nest.map_structure(lambda x: rotate_tensor(x, draw, required and not sure), part)

    def is_other_map(values: Any) -> bool:
        """Whether it has the shape of a map that cannot turn here, and would be left behind."""
        if not isinstance(values, tf.Tensor) or may_be_map(values):
            return False
        shape = values.shape.as_list() if values.shape.rank else []
        as_grid = any(a and b and a * b == sampling.size for a, b in itertools.pairwise(shape))
        levels = [sampling.size * 4.0**n for n in (-2, -1, 1, 2)]
        return as_grid or any(n in levels and n > _LONGEST_VECTOR for n in shape[-2:])

    def rotate_element(element: Any, draw: tf.Tensor) -> Any:
        first, *rest = element if isinstance(element, tuple) else [element]
        if keys is None:
            first = rotate_part(first, draw, True)
        else:
            for key in keys:
                one_of("each of `keys`", key, first if isinstance(first, Mapping) else [])
            first = {**first, **{key: rotate_part(first[key], draw, True) for key in keys}}
        if rotate_targets:
            # The first of the rest is the target; sample weights may be by example.
            rest = [rotate_part(part, draw, n == 0) for n, part in enumerate(rest)]
        return (first, *rest) if isinstance(element, tuple) else first

    def transformation(dataset: tf.data.Dataset) -> tf.data.Dataset:
        draws = tf.data.Dataset.random(seed, rerandomize_each_iteration=True)
        paired = tf.data.Dataset.zip(dataset, draws)
        return paired.map(rotate_element, num_parallel_calls=tf.data.AUTOTUNE)

    return transformation
