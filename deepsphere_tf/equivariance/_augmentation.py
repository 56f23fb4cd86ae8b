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

_MAX_VECTOR_LENGTH = 32  # An axis this short is never taken for a coarser or finer map's pixels.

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
    """Return a transformation that rotates each element of a `tf.data.Dataset` at random.

    Pass it to `dataset.apply`, before batching. Elements are maps `(pixels, channels)`,
    dictionaries as TFDS yields them, or tuples that begin with either. All the maps in a dictionary
    get the same rotation, and its other entries stay as they are. Every pass over the data draws
    new rotations.

    Floats are interpolated from observed pixels only. Integers are labels, and take the nearest
    pixel's value. A pixel that comes from a missing one, or from outside a partial sky, is NaN, or
    -1 in labels.

    Args:
        sampling: The maps' sampling.
        seed: A seed that makes the sequence of rotations repeatable.
        rotate_targets: Whether to also rotate the maps in the rest of each tuple: the targets and
            the sample weights. They are `(pixels,)` or `(pixels, channels)`.
        keys: The entries of the input dictionary to rotate, if some maps must stay in place.
        spins: The spin of each channel, such as `(0, 1, 1)`, so that winds change direction as
            they move. It applies to every map of floats with that many channels. A single number
            is the spin of every pair of channels. For dictionaries, it may map keys to spins.
        target_spins: The spins of the targets' channels, in the same form. By default, `spins`.

    Examples:
        The labels rotate with their map, so they still mark where it is positive:

        >>> import tensorflow as tf
        >>> sphere = ds.Healpix(4)
        >>> height = sphere.xyz[:, 2:]
        >>> dataset = tf.data.Dataset.from_tensors((height, (height > 0).astype("int32")))
        >>> rotate = ds.random_rotation(sphere, seed=0, rotate_targets=True)
        >>> rotated, labels = next(dataset.apply(rotate).as_numpy_iterator())
        >>> np.allclose(rotated, height, atol=0.1)
        False
        >>> bool(labels[rotated > 0.3].all()), bool(labels[rotated < -0.3].any())
        (True, False)
    """
    import tensorflow as tf

    if target_spins is not None and not rotate_targets:
        raise ValueError("`target_spins` needs rotate_targets=True. Set that, or leave it out.")

    def rotate_array(
        values: np.ndarray, rotation_seed: np.int64, required: bool, spins: Spins
    ) -> np.ndarray:
        """Rotate a map. Any other array is an error if `required`, and is otherwise kept."""
        rotation = Rotation.random(rng=int(rotation_seed))
        if values.shape[-2:-1] != (sampling.size,):
            if values.shape[-1:] == (sampling.size,):
                return rotate_maps(sampling, values[..., None], rotation)[..., 0]
            if not required:
                return values
        return rotate_maps(sampling, values, rotation, spins)

    def may_be_map(values: Any) -> bool:
        """Tell whether one of a tensor's last two axes may be the pixels."""
        if not isinstance(values, tf.Tensor) or values.dtype == tf.string:
            return False
        return values.shape.rank is None or bool({None, sampling.size} & set(values.shape[-2:]))

    def rotate_tensor(values: Any, rotation_seed: tf.Tensor, required: bool, spins: Spins) -> Any:
        if not may_be_map(values):
            return values
        rotated = tf.numpy_function(
            functools.partial(rotate_array, required=required, spins=spins),
            [values, rotation_seed],
            values.dtype,
            stateful=False,
        )
        return tf.ensure_shape(rotated, values.shape)

    def rotate_part(part: Any, rotation_seed: tf.Tensor, required: bool, spins: Any) -> Any:
        """Rotate every map in the inputs, targets or weights. If `required`, there must be one."""
        leaves = tf.nest.flatten(part)
        lacks_map = required and not any(map(may_be_map, leaves))
        if lacks_map or any(map(is_misshapen_map, leaves)):
            advice = " Name the entries to turn with `keys`." if isinstance(part, Mapping) else ""
            raise ValueError(
                f"Expected maps of shape ({sampling.size}, channels) for {sampling}. "
                f"Received {tf.nest.map_structure(tf.type_spec_from_value, part)}.{advice}"
            )
        # If no static shape identifies a map, every tensor that may be one is required to be one.
        has_definite_map = any(
            sampling.size in x.shape[-2:] for x in filter(may_be_map, leaves) if x.shape
        )
        rotated = [
            rotate_tensor(x, rotation_seed, required and not has_definite_map, leaf_spins)
            for x, leaf_spins in zip(leaves, spins_of_leaves(part, spins), strict=True)
        ]
        return tf.nest.pack_sequence_as(part, rotated)

    def spins_of_leaves(part: Any, spins: Any) -> list[Spins]:
        """Return the spins of each tensor in `tf.nest.flatten(part)`, with 0 for scalars."""
        if isinstance(spins, Mapping) and isinstance(part, Mapping):
            return [spins.get(key, 0) for key in sorted(part) for _ in tf.nest.flatten(part[key])]
        return [spins if spins_fit(x, spins) else 0 for x in tf.nest.flatten(part)]

    def spins_fit(values: Any, spins: Any) -> bool:
        """Tell whether a tensor may be a map of floats with the channels that `spins` needs."""
        if spins is None or isinstance(spins, Mapping) or not may_be_map(values):
            return False
        pixels, channels = [-1, *values.shape][-2:] if values.shape.rank else (None, None)
        if np.ndim(spins) and channels is not None:
            channels_fit = channels == len(spins)
        else:
            channels_fit = channels is None or channels % 2 == 0
        return values.dtype.is_floating and pixels in (None, sampling.size) and channels_fit

    def check_spins(part: Any, spins: Any) -> None:
        """Raise if the spins fit no map, since winds would then keep their old directions."""
        if isinstance(spins, Mapping):
            for key in spins:
                one_of("each key of the spins", key, part if isinstance(part, Mapping) else [])
                check_spins(part[key], spins[key])
        elif any(checked_spins(spins)) and not any(
            spins_fit(x, spins) for x in tf.nest.flatten(part)
        ):
            raise ValueError(
                f"Expected a map of floats, ({sampling.size}, channels), with one channel for each "
                f"of the spins {spins}. Received "
                f"{tf.nest.map_structure(tf.type_spec_from_value, part)}."
            )

    def check_targets(targets: Any) -> None:
        """Raise if the inputs have spins, and a target with several channels has none stated."""
        if target_spins is not None or not any(tf.nest.flatten(spins)):
            check_spins(targets, target_spins)
            return
        for x, leaf_spins in zip(
            tf.nest.flatten(targets), spins_of_leaves(targets, spins), strict=True
        ):
            has_several_channels = (
                may_be_map(x) and x.shape.rank and x.shape[-1] not in (1, sampling.size)
            )
            if (
                has_several_channels
                and x.dtype.is_floating
                and not spins_fit(x, leaf_spins or None)
            ):
                raise ValueError(
                    f"Expected `target_spins` for the target of shape {x.shape}: 0 if it holds "
                    "scalars, or (1, 1) for a wind."
                )

    def is_misshapen_map(values: Any) -> bool:
        """Tell whether a tensor looks like a map that cannot be rotated on this sampling.

        Such a map has rows and columns, or the pixels of a coarser or finer level.
        """
        if not isinstance(values, tf.Tensor) or may_be_map(values):
            return False
        shape = values.shape.as_list() if values.shape.rank else []
        as_grid = any(a and b and a * b == sampling.size for a, b in itertools.pairwise(shape))
        other_resolutions = [sampling.size * 4.0**n for n in (-2, -1, 1, 2)]
        return as_grid or any(n in other_resolutions and n > _MAX_VECTOR_LENGTH for n in shape[-2:])

    def rotate_element(element: Any, rotation_seed: tf.Tensor) -> Any:
        first, *rest = element if isinstance(element, tuple) else [element]
        check_spins(first, spins)
        if rest and rotate_targets:
            check_targets(rest[0])
        if keys is None:
            first = rotate_part(first, rotation_seed, required=True, spins=spins)
        else:
            for key in dict.fromkeys(keys):
                one_of("each of `keys`", key, first if isinstance(first, Mapping) else [])
                first = {
                    **first,
                    **rotate_part({key: first[key]}, rotation_seed, required=True, spins=spins),
                }
        if rotate_targets:
            # The target must hold a map. Sample weights need not: they may be one per example.
            spins_for_target = spins if target_spins is None else target_spins
            rest = [
                rotate_part(part, rotation_seed, n == 0, spins_for_target if n == 0 else None)
                for n, part in enumerate(rest)
            ]
        return (first, *rest) if isinstance(element, tuple) else first

    def transformation(dataset: tf.data.Dataset) -> tf.data.Dataset:
        rotation_seeds = tf.data.Dataset.random(seed, rerandomize_each_iteration=True)
        paired = tf.data.Dataset.zip(dataset, rotation_seeds)
        return paired.map(rotate_element, num_parallel_calls=tf.data.AUTOTUNE)

    return transformation
