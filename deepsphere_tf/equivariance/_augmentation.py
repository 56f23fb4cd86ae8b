"""Random rotations of a data set's elements."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf._support import one_of
from deepsphere_tf.equivariance._rotation import rotate_maps
from deepsphere_tf.samplings import Sampling, checked_spins

_LONGEST_VECTOR = 32  # An entry this short is no map, whatever its length.

Spins = int | Sequence[int]


def random_rotation(
    sampling: Sampling,
    seed: int | None = None,
    rotate_targets: bool = False,
    keys: Sequence[str] | None = None,
    *,
    spins: Sequence[int] | Mapping[str, Spins] | None = None,
    target_spins: Sequence[int] | Mapping[str, Spins] | None = None,
) -> Callable[[Any], Any]:
    """An augmentation that rotates each element of a `tf.data.Dataset` at random.

        dataset = dataset.apply(ds.random_rotation(sphere)).batch(32)

    Elements are maps `(pixels, channels)`, dictionaries as TFDS yields them, or tuples that begin
    with either. All the maps in a dictionary turn together, and its other entries stay as they
    are. Every pass over the data draws new rotations.

    Whole numbers take the nearest pixel's value. Pixels that come from a missing one, or from
    beyond a partial sky, are NaN, or -1 in labels. The others are interpolated from observed
    pixels alone.

    Args:
        sampling: The maps' sampling.
        seed: Makes the sequence of rotations repeatable.
        rotate_targets: Whether the maps in the rest of each tuple turn too. They are `(pixels,)`
            or `(pixels, channels)`.
        keys: The entries of the first dictionary to turn, where some maps must stay in place.
        spins: The spin of each channel, such as `(0, 1, 1)`, so that winds turn as they move. It
            holds for every map of floats with that many channels; one number, for all in pairs.
            For a dictionary, it may also be given by key.
        target_spins: The same for the targets. By default, `spins`.
    """
    import tensorflow as tf

    if target_spins is not None and not rotate_targets:
        raise ValueError("Expected rotate_targets=True with `target_spins`.")

    def rotate_array(
        values: np.ndarray, draw: np.int64, required: bool, spins: Spins
    ) -> np.ndarray:
        rotation = Rotation.random(rng=int(draw))
        if values.shape[-2:-1] != (sampling.size,):
            if values.shape[-1:] == (sampling.size,):
                return rotate_maps(sampling, values[..., None], rotation)[..., 0]
            if not required:
                return values
        return rotate_maps(sampling, values, rotation, spins)

    def may_be_map(values: Any) -> bool:
        if not isinstance(values, tf.Tensor) or values.dtype == tf.string:
            return False
        return values.shape.rank is None or bool({None, sampling.size} & set(values.shape[-2:]))

    def rotate_tensor(values: Any, draw: tf.Tensor, required: bool, spins: Spins) -> Any:
        if not may_be_map(values):
            return values
        rotated = tf.numpy_function(
            functools.partial(rotate_array, required=required, spins=spins),
            [values, draw],
            values.dtype,
            False,
        )
        return tf.ensure_shape(rotated, values.shape)

    def rotate_part(part: Any, draw: tf.Tensor, required: bool, spins: Any) -> Any:
        leaves = tf.nest.flatten(part)
        if (required and not any(map(may_be_map, leaves))) or any(map(is_other_map, leaves)):
            advice = " Name the entries to turn with `keys`." if isinstance(part, Mapping) else ""
            raise ValueError(
                f"Expected maps of shape ({sampling.size}, channels) for {sampling}. "
                f"Received {tf.nest.map_structure(tf.type_spec_from_value, part)}.{advice}"
            )
        # Where no shape says which is the map, all that may be one must be.
        sure = any(sampling.size in x.shape[-2:] for x in filter(may_be_map, leaves) if x.shape)
        rotated = [
            rotate_tensor(x, draw, required and not sure, own)
            for x, own in zip(leaves, spins_of_leaves(part, spins), strict=True)
        ]
        return tf.nest.pack_sequence_as(part, rotated)

    def spins_of_leaves(part: Any, spins: Any) -> list[Spins]:
        if isinstance(spins, Mapping) and isinstance(part, Mapping):
            return [spins.get(key, 0) for key in sorted(part) for _ in tf.nest.flatten(part[key])]
        return [spins if fits(x, spins) else 0 for x in tf.nest.flatten(part)]

    def fits(values: Any, spins: Any) -> bool:
        if spins is None or isinstance(spins, Mapping) or not may_be_map(values):
            return False
        pixels, channels = [-1, *values.shape][-2:] if values.shape.rank else (None, None)
        counted = np.ndim(spins) and channels is not None
        right = channels == len(spins) if counted else not (channels or 0) % 2
        return values.dtype.is_floating and pixels in (None, sampling.size) and right

    def check_spins(part: Any, spins: Any) -> None:
        """Spins that fit no map are a mistake, which would leave winds unturned."""
        if isinstance(spins, Mapping):
            for key in spins:
                one_of("each key of the spins", key, part if isinstance(part, Mapping) else [])
                check_spins(part[key], spins[key])
        elif any(checked_spins(spins)) and not any(fits(x, spins) for x in tf.nest.flatten(part)):
            raise ValueError(
                f"Expected a map of floats, ({sampling.size}, channels), with one channel for each "
                f"of the spins {spins}. Received "
                f"{tf.nest.map_structure(tf.type_spec_from_value, part)}."
            )

    def check_targets(targets: Any) -> None:
        """Where the inputs have spins, a target that may hold a pair must be known to, or not."""
        if target_spins is not None or not any(tf.nest.flatten(spins)):
            return check_spins(targets, target_spins)
        for x, own in zip(tf.nest.flatten(targets), spins_of_leaves(targets, spins), strict=True):
            wide = may_be_map(x) and x.shape.rank and x.shape[-1] not in (1, sampling.size)
            if wide and x.dtype.is_floating and not fits(x, own or None):
                raise ValueError(
                    f"Expected `target_spins` for the target of shape {x.shape}: 0 if it holds "
                    "scalars, or (1, 1) for a wind."
                )
        return None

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
        check_spins(first, spins)
        if rest and rotate_targets:
            check_targets(rest[0])
        if keys is None:
            first = rotate_part(first, draw, True, spins)
        else:
            for key in dict.fromkeys(keys):
                one_of("each of `keys`", key, first if isinstance(first, Mapping) else [])
                first = {**first, **rotate_part({key: first[key]}, draw, True, spins)}
        if rotate_targets:
            # The first of the rest is the target; sample weights may be by example.
            turning = spins if target_spins is None else target_spins
            rest = [
                rotate_part(part, draw, n == 0, None if n else turning)
                for n, part in enumerate(rest)
            ]
        return (first, *rest) if isinstance(element, tuple) else first

    def transformation(dataset: tf.data.Dataset) -> tf.data.Dataset:
        draws = tf.data.Dataset.random(seed, rerandomize_each_iteration=True)
        paired = tf.data.Dataset.zip(dataset, draws)
        return paired.map(rotate_element, num_parallel_calls=tf.data.AUTOTUNE)

    return transformation
