"""A layer that removes the largest scales of a map."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from deepsphere_tf import _sparse
from deepsphere_tf._support import whole_number
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, SphericalLayer, register
from deepsphere_tf.samplings import Sampling

# On a small mask, harmonics are nearly linearly dependent. Combinations whose singular value is
# below this share of the largest are damped.
_MIN_RELATIVE_SINGULAR_VALUE = 1e-6


@register
class HighPass(SphericalLayer):
    """Subtract from each channel its area-weighted least-squares fit of the lowest harmonics.

        y = x - sum_{l < degree} sum_m a_lm Y_lm

    Input and output are `(batch, pixels, channels)`. `degree=1` removes the mean, `2` also the
    dipole, and `5` the planetary waves of the weather. The layer stores `degree**2` numbers per
    pixel, so it suits only low degrees.

    Args:
        sampling: The input's sampling.
        degree: The lowest degree to keep, from 1 to 32. Its square must be less than the number of
            pixels.

    Examples:
        With `degree=2`, nothing is left of a constant plus a dipole.

        >>> sphere = ds.Healpix(2)
        >>> maps = (10 + sphere.xyz[:, 2])[None, :, None]
        >>> residual = ds.layers.HighPass(sphere, degree=2)(maps).numpy()
        >>> float(abs(residual).max().round(3))
        0.0
    """

    def __init__(self, sampling: Sampling, degree: int, **kwargs: Any) -> None:
        super().__init__(sampling, autocast=False, **kwargs)  # Raw values overflow float16.
        self.degree = whole_number("degree", degree, 1, min(32, math.isqrt(sampling.size - 1)))
        sqrt_areas = np.sqrt(sampling.areas / sampling.areas.mean())[:, None]
        modes, singular_values, _ = np.linalg.svd(
            sqrt_areas * _harmonics(sampling, degree), full_matrices=False
        )
        modes *= singular_values / np.hypot(
            singular_values, _MIN_RELATIVE_SINGULAR_VALUE * singular_values[0]
        )
        with tf.init_scope():
            self._modes = tf.constant(modes / sqrt_areas, self._precise_dtype)
            self._areas = tf.constant(sqrt_areas**2, self._precise_dtype)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = tf.cast(_gaps.screen(self._check_inputs(inputs)), self._precise_dtype)
        areas, modes = _sparse.embedded(self._areas), _sparse.embedded(self._modes)
        coefficients = tf.einsum("bpc,pm->bmc", maps * areas, modes)
        residual = maps - tf.einsum("bmc,pm->bpc", coefficients, modes)
        return _gaps.mark_screened(tf.cast(residual, self.compute_dtype))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "degree": self.degree}


def _harmonics(sampling: Sampling, degree_limit: int) -> np.ndarray:
    """Return the real spherical harmonics below a degree, as `(pixels, degree_limit**2)`."""
    z, lon = np.clip(sampling.xyz[:, 2], -1, 1), np.radians(sampling.lon)
    columns = []
    for degree in range(degree_limit):
        for order in range(degree + 1):
            norm = math.sqrt((2 * degree + 1) / math.perm(degree + order, 2 * order))
            profile = norm * special.lpmv(order, degree, z)
            columns.append(profile * np.cos(order * lon))
            if order > 0:
                columns.append(profile * np.sin(order * lon))
    return np.column_stack(columns)
