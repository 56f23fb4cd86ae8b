"""Removing the largest scales."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from deepsphere_tf._support import whole_number
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, SphericalLayer, register
from deepsphere_tf.samplings import Sampling

_FAINT = 1e-6  # A small mask cannot tell harmonics apart whose difference is fainter.


@register
class HighPass(SphericalLayer):
    """Subtract from each channel its best fit, by area, of the harmonics below a degree.

    `degree=1` removes the mean, `2` also the dipole, and `5` the planetary waves of the weather.
    The layer holds `degree**2` numbers a pixel, so it is for the lowest degrees.

    Args:
        sampling: The input's sampling.
        degree: The lowest degree that stays, from 1 to 32. Its square must be below the pixels.
    """

    def __init__(self, sampling: Sampling, degree: int, **kwargs: Any) -> None:
        super().__init__(sampling, autocast=False, **kwargs)  # Raw values overflow float16.
        self.degree = whole_number("degree", degree, 1, min(32, math.isqrt(sampling.size - 1)))
        root = np.sqrt(sampling.areas / sampling.areas.mean())[:, None]
        modes, strength, _ = np.linalg.svd(root * _harmonics(sampling, degree), full_matrices=False)
        modes *= strength / np.hypot(strength, _FAINT * strength[0])
        with tf.init_scope():
            self._modes = tf.constant(modes / root, self._precise_dtype)
            self._areas = tf.constant(root**2, self._precise_dtype)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = tf.cast(_gaps.screen(self._checked(inputs)), self._precise_dtype)
        amounts = tf.einsum("bpc,pm->bmc", maps * self._areas, self._modes)
        rest = maps - tf.einsum("bmc,pm->bpc", amounts, self._modes)
        return _gaps.mark_screened(tf.cast(rest, self.compute_dtype))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "degree": self.degree}


def _harmonics(sampling: Sampling, below: int) -> np.ndarray:
    """The real spherical harmonics at the pixels, as columns."""
    z, lon, columns = np.clip(sampling.xyz[:, 2], -1, 1), np.radians(sampling.lon), []
    for degree in range(below):
        for order in range(degree + 1):
            norm = math.sqrt((2 * degree + 1) / math.perm(degree + order, 2 * order))
            profile = norm * special.lpmv(order, degree, z)
            columns += [profile * wave(order * lon) for wave in (np.cos, np.sin)[: 1 + (order > 0)]]
    return np.column_stack(columns)
