"""More examples from few: mirror images of the globe, and mixup."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Healpix, Sampling

_EVEN = (
    r"(msl|psl|m?slp|prmsl|z|zg|gh|hgt|d|div|ua?|uwnd)[\d_]*"
    r"|.*(sea_level_pressure|pressure_at\w*sea_level|geopotential|eastward_wind|divergence).*"
)
_SEASONAL = r"(t|ta|tas|t2m|air|q|r|hus|hur)[\d_]*|.*(air_temperature|humidity).*"
_ODD = r"(vo|vort?|relv|absv|pv|va?|vwnd)[\d_]*|.*(vorticity|streamfunction|northward_wind).*"


def mirror_signs(layout: maps.Layout, with_climate: bool = False) -> list[int]:
    """Return the sign that swapping the hemispheres gives each channel, or [] if it is unsound.

    Only the dynamics of the whole globe are alike in both. Warmth and moisture follow the season,
    so they can be mirrored only `with_climate`: for a network that sees their cycles mirrored too.
    """
    names = [channel.standard_name or channel.name for channel in layout.channels]
    even = f"{_EVEN}|{_SEASONAL}" if with_climate else _EVEN
    signs = np.array([_matches(even, name) - _matches(_ODD, name) for name in names])
    paired = np.flatnonzero(layout.spins)
    signs[paired] = np.tile([1, -1], len(paired) // 2)
    is_global = isinstance(layout.sampling, Healpix) and layout.sampling.is_whole_sky
    return signs.tolist() if is_global and signs.all() else []


def swap_hemispheres(values: tf.Tensor, sampling: Sampling, signs: Sequence[int] = ()) -> tf.Tensor:
    """Mirror maps `(pixels, ...)` in the equator, and multiply each channel by its sign."""
    mirrored = tf.gather(values, sampling.nearest(sampling.xyz * [1, 1, -1]))
    return mirrored * np.array(signs, np.float32) if signs else mirrored


def mixup(inputs: Any, targets: tf.Tensor, seed: tf.Tensor) -> list[Any]:
    """Mix each input and target with another of the batch, with a weight of up to 0.5."""
    weight = tf.random.stateless_uniform(tf.shape(targets)[:1], seed, maxval=0.5)

    def mixed(x: tf.Tensor) -> tf.Tensor:
        return x + tf.reshape(weight, [-1] + [1] * (x.shape.rank - 1)) * (tf.roll(x, 1, axis=0) - x)

    return tf.nest.map_structure(mixed, [inputs, targets])


def with_mixup(batches: tf.data.Dataset, seed: int, key: str | None = None) -> tf.data.Dataset:
    """Apply `mixup` to batches of inputs, targets and any weights.

    Where the targets are a dictionary, only that under `key` is mixed.
    """

    def mixed(number: tf.Tensor, batch: tuple) -> tuple:
        inputs, targets, *weights = batch
        inputs, target = mixup(inputs, targets[key] if key else targets, tf.stack([number, seed]))
        return inputs, targets | {key: target} if key else target, *weights

    return batches.enumerate().map(mixed)


def _matches(pattern: str, name: str) -> int:
    return int(bool(re.fullmatch(pattern, name, re.IGNORECASE)))
