"""The spherical harmonic transform as layers, and a convolution that reaches over the whole map."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf._support import whole_number
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, SphericalLayer, register
from deepsphere_tf.layers._spectra._transforms import RingTransform, table_size
from deepsphere_tf.samplings import LatLon, Sampling, checked_spins

_MAX_TABLE_SIZE = 2**26  # 256 MB.


def resolved_degree(sampling: Sampling) -> int:
    """Return the highest degree that a sampling resolves, which is 3 nside - 1 on HEALPix."""
    if isinstance(sampling, LatLon):
        bounds = sampling.lat_bounds, sampling.lon_bounds
        step = max(np.median(abs(np.diff(edges))) for edges in bounds)
        return max(0, round(180 / step) - 1)
    return max(0, round(math.sqrt(3 * math.pi / np.median(sampling.areas))) - 1)


def affordable_degree(sampling: Sampling, max_size: int) -> int:
    """Return the highest resolved degree for which no table has more than `max_size` values."""
    degree = resolved_degree(sampling)
    while degree and table_size(sampling, degree + 1) > max_size:
        degree -= 1 + degree // 256
    return degree


class _HarmonicLayer(SphericalLayer):
    """The sums run in float32 under any policy."""

    def __init__(self, sampling: Sampling, spins: int | Sequence[int], **kwargs: Any) -> None:
        super().__init__(sampling, **kwargs)
        self.spins = _as_given(spins)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spins": self.spins}

    def _checked_degree(self, max_degree: int | None) -> int:
        if max_degree is None:
            max_degree = resolved_degree(self.sampling)
        max_degree = whole_number("max_degree", max_degree, 0)
        if table_size(self.sampling, max_degree + 1) > _MAX_TABLE_SIZE:
            raise ValueError(
                f"The harmonics up to degree {max_degree} on {self.sampling} need too much memory. "
                f"Pass max_degree={affordable_degree(self.sampling, _MAX_TABLE_SIZE)} or less, or "
                "pool the maps first."
            )
        return max_degree

    def _screened(self, inputs: tf.Tensor) -> tf.Tensor:
        return tf.cast(_gaps.screen(self._check_inputs(inputs)), tf.float32)


@register
class HarmonicAnalysis(_HarmonicLayer):
    """Compute the spherical harmonic coefficients of maps, as `healpy.map2alm` does with `iter=0`.

        a_lm = sum over the pixels of area * x * conj(Y_lm)

    Maps `(batch, pixels, channels)` to `(batch, 2, degrees, orders, channels)`, where the second
    axis holds the real and the imaginary part. Orders above the degree are 0. A pair with a spin
    becomes its E and its B mode, with healpy's signs. What a partial sky lacks counts as 0.

    The sum is exact on a Gaussian grid, and approximate on other samplings. Memory grows as the
    number of distinct latitudes times `max_degree` squared. A whole sky at nside 128 can have
    degrees up to 255, and more is refused.

    Args:
        sampling: The input's sampling.
        max_degree: The highest degree. By default that which the pixels resolve: `3 * nside - 1`.
        spins: The spin (0, 1 or 2) of each channel, or one spin for all.

    Examples:
        The sine of the latitude is sqrt(4 pi / 3) times the harmonic of degree 1 and order 0.

        >>> grid = ds.LatLon.gaussian(8)
        >>> coefficients = ds.layers.HarmonicAnalysis(grid)(grid.xyz[None, :, 2:])
        >>> tuple(coefficients.shape), round(float(coefficients[0, 0, 1, 0, 0]), 3)
        ((1, 2, 8, 8, 1), 2.047)
    """

    def __init__(
        self,
        sampling: Sampling,
        max_degree: int | None = None,
        spins: int | Sequence[int] = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(sampling, spins, **kwargs)
        self.max_degree = self._checked_degree(max_degree)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        spins = checked_spins(self.spins, self._channels)
        self._transform = RingTransform(self.sampling, self.max_degree + 1, spins)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return tf.cast(self._transform(self._screened(inputs)), self.compute_dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], 2, self.max_degree + 1, self.max_degree + 1, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "max_degree": self.max_degree}


@register
class HarmonicSynthesis(_HarmonicLayer):
    """Compute maps from their spherical harmonic coefficients, as `healpy.alm2map` does.

    Maps `(batch, 2, degrees, orders, channels)`, as `HarmonicAnalysis` gives it, to `(batch,
    pixels, channels)`. The result is exact on any sampling, which need not be that of the analysis.

    Args:
        sampling: The output's sampling.
        spins: The spin of each output channel, or one spin for all. A pair is made of E and B.

    Examples:
        A smooth field moves from a grid to any other points.

        >>> grid, city = ds.LatLon.gaussian(8), ds.Points(lat=[30], lon=[31])
        >>> coefficients = ds.layers.HarmonicAnalysis(grid)(grid.xyz[None, :, 2:])
        >>> round(float(ds.layers.HarmonicSynthesis(city)(coefficients)[0, 0, 0]), 3)
        0.5
    """

    def __init__(self, sampling: Sampling, spins: int | Sequence[int] = 0, **kwargs: Any) -> None:
        super().__init__(sampling, spins, **kwargs)

    def build(self, input_shape: Shape) -> None:
        self._check_shape(input_shape)
        limit = self._checked_degree((input_shape[2] or 0) - 1) + 1
        spins = checked_spins(self.spins, input_shape[4])
        self._transform = RingTransform(self.sampling, limit, spins)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return tf.cast(self._transform.inverse(tf.cast(inputs, tf.float32)), self.compute_dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, input_shape[4]

    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 5 or shape[1] != 2 or not shape[2] or shape[2] != shape[3]:
            raise ValueError(
                "HarmonicSynthesis takes coefficients of shape (batch, 2, degrees, orders, "
                f"channels), as HarmonicAnalysis gives them. Received {tuple(shape)}."
            )


@register
class HarmonicConv(_HarmonicLayer):
    """Convolve maps with filters that reach over the whole sphere: one matrix for each degree.

        b_lm[f] = sum_c a_lm[c] kernel[l, c, f]

    Maps `(batch, pixels, channels)` to `(batch, pixels, filters)`. a and b are the coefficients of
    the input and the output, with E and B for a pair. So the layer can change the spin, as the
    inversion of shear does, and it is equivariant as far as `HarmonicAnalysis` is exact. The output
    has nothing above `max_degree`: add a `GraphConv` for that.

    Args:
        sampling: The sampling of the input and the output.
        filters: The number of output channels.
        max_degree: The highest degree. By default that which the pixels resolve: `3 * nside - 1`.
        spins: The spin (0, 1 or 2) of each input channel, or one spin for all.
        output_spins: The same for the output.

    Examples:
        With the kernel -l (l + 1) it is the Laplacian, which doubles and negates a dipole.

        >>> grid, degrees = ds.LatLon.gaussian(8), np.arange(8)
        >>> layer, dipole = ds.layers.HarmonicConv(grid, filters=1), grid.xyz[None, :, :1]
        >>> layer.build(dipole.shape)
        >>> layer.kernel.assign((-degrees * (degrees + 1.0)).reshape(8, 1, 1)).shape.as_list()
        [8, 1, 1]
        >>> np.allclose(layer(dipole), -2 * dipole, atol=1e-3)
        True
    """

    def __init__(
        self,
        sampling: Sampling,
        filters: int,
        max_degree: int | None = None,
        spins: int | Sequence[int] = 0,
        output_spins: int | Sequence[int] = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(sampling, spins, **kwargs)
        self.filters = whole_number("filters", filters, 1)
        self.max_degree = self._checked_degree(max_degree)
        checked_spins(output_spins, self.filters, "output_spins")
        self.output_spins = _as_given(output_spins)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels, limit = input_shape[2] or 0, self.max_degree + 1
        self._analysis, self._synthesis = (
            RingTransform(self.sampling, limit, checked_spins(spins, count))
            for spins, count in [(self.spins, self._channels), (self.output_spins, self.filters)]
        )
        self.kernel = self.add_weight(
            (limit, self._channels, self.filters),
            keras.initializers.RandomNormal(stddev=self._channels**-0.5),
            name="kernel",
            autocast=False,
        )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        coefficients = self._analysis(self._screened(inputs))
        filtered = tf.einsum("bzlmc,lcf->bzlmf", coefficients, tf.cast(self.kernel, tf.float32))
        return _gaps.mark_screened(tf.cast(self._synthesis.inverse(filtered), self.compute_dtype))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, self.filters

    def get_config(self) -> dict[str, Any]:
        own = {"filters": self.filters, "max_degree": self.max_degree}
        return {**super().get_config(), **own, "output_spins": self.output_spins}


def _as_given(spins: int | Sequence[int]) -> int | list[int]:
    return list(checked_spins(spins)) if np.ndim(spins) else checked_spins(spins)[0]
