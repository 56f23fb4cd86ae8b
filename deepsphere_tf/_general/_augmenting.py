"""More weather from a short record: mirror images, and blends of two examples."""

from __future__ import annotations

import re

import numpy as np
import tensorflow as tf

from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Healpix

_EVEN = (
    r"(msl|psl|m?slp|prmsl|z|zg|gh|hgt|d|div|ua?|uwnd)[\d_]*"
    r"|.*(sea_level_pressure|pressure_at\w*sea_level|geopotential|eastward_wind|divergence).*"
)
_ODD = r"(vo|vort?|relv|absv|pv|va?|vwnd)[\d_]*|.*(vorticity|streamfunction|northward_wind).*"


def mirror_signs(layout: maps.Layout) -> list[int]:
    """What swapping the hemispheres does to each channel, or nothing if it may be unsound.

    Only the dynamics of the whole globe are alike in both. Warmth and moisture follow the season.
    """
    names = [channel.standard_name or channel.name for channel in layout.channels]
    signs = np.array([_is(_EVEN, name) - _is(_ODD, name) for name in names])
    paired = np.flatnonzero(layout.spins)
    signs[paired] = np.tile([1, -1], len(paired) // 2)
    is_global = isinstance(layout.sampling, Healpix) and layout.sampling.is_whole_sky
    return signs.tolist() if is_global and signs.all() else []


def mirrored(values: tf.Tensor, layout: maps.Layout) -> tf.Tensor:
    opposite = layout.sampling.nearest(layout.sampling.xyz * [1, 1, -1])
    return tf.gather(values, opposite) * np.array(mirror_signs(layout) * layout.history, "float32")


def _is(pattern: str, name: str) -> int:
    return int(bool(re.fullmatch(pattern, name, re.IGNORECASE)))
