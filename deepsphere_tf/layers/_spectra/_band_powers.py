"""A layer that measures the auto and cross power spectra of masked maps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from deepsphere_tf._support import UNSEEN_BELOW, whole_number
from deepsphere_tf.layers._base import Shape, SphericalLayer, register
from deepsphere_tf.layers._spectra._transforms import AveragedRingTransform, TileTransform
from deepsphere_tf.samplings import Healpix, checked_spins

_RING_DEGREES = 96
_BAND_RATIO = 1.25
_MIN_MODES = 24  # With fewer, the logarithm of a band's power is far from Gaussian.


@register
class BandPowers(SphericalLayer):
    """Measure the pseudo-C_l of all pairs of channels, in bands of degree.

        y[band, i, j] = mean over the band's l and m of Re(a_lm[i] conj(a_lm[j])) / f_sky

    Maps `(batch, pixels, channels)` to `(batch, bands, channels, channels)`, in float32. A pair
    with a spin becomes its E and its B mode, with healpy's signs. Missing values count as masked,
    and each scalar's mean is removed. The coupling of modes by the mask is not undone.

    Degrees below 96 come from spherical harmonics, and higher ones from the Fourier modes of flat
    tiles of up to 20 degrees. So the cost follows the number of pixels, even on a fine patch.

    Args:
        sampling: The input's HEALPix pixels.
        spins: The spin (0, 1 or 2) of each channel, or one spin for all.
        max_degree: The highest degree to use. By default, `3 * nside - 1`.

    Attributes:
        edges: The first degree of each band, and one past the last band's. A band ends at least a
            quarter above its start, and has about 24 modes or more within the pixels.

    Examples:
        White noise has the same power at all degrees: its variance times a pixel's area.

        >>> sphere = ds.Healpix(8)
        >>> layer = ds.layers.BandPowers(sphere)
        >>> powers = layer(np.random.default_rng(0).normal(0, 2, (500, sphere.size, 1)))
        >>> layer.edges, (np.mean(powers, axis=0).ravel() / sphere.areas[0]).round()
        ([1, 5, 7, 9, 12, 15, 19, 24], array([4., 4., 4., 4., 4., 4., 4.]))
    """

    def __init__(
        self,
        sampling: Healpix,
        spins: int | Sequence[int] = 0,
        max_degree: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(sampling, **kwargs | {"dtype": "float32"})
        if not isinstance(sampling, Healpix):
            raise TypeError(f"BandPowers needs HEALPix pixels. Received {sampling}.")
        self.spins = list(checked_spins(spins)) if np.ndim(spins) else checked_spins(spins)[0]
        highest = 3 * sampling.nside - 1
        self.max_degree = whole_number("max_degree", max_degree or highest, 1, highest)
        self.edges = _band_edges(self.max_degree + 1, sampling.areas.sum() / (4 * np.pi))

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        assert isinstance(self.sampling, Healpix)
        self._channels = input_shape[2]
        spins, limit = checked_spins(self.spins, self._channels), self.edges[-1]
        self._is_scalar = np.equal(spins, 0).astype(np.float32)
        self._rings = AveragedRingTransform(self.sampling, min(limit, _RING_DEGREES), spins)
        self._tiles = TileTransform(self.sampling, spins) if limit > _RING_DEGREES else None

        # Each mode has a degree, a weight, and its expected power for a spectrum of 1.
        degrees, orders = np.indices((min(limit, _RING_DEGREES),) * 2).reshape(2, -1)
        weights = np.where(orders, 2.0, 1.0) * (orders <= degrees)
        expected = weights * self.sampling.areas.sum() / (4 * np.pi)
        if self._tiles:
            flat = self._tiles.degrees.ravel()
            is_used = flat >= _RING_DEGREES
            areas = np.repeat(self._tiles.areas, len(flat) // len(self._tiles.areas))
            # This makes the modes of a tile orthonormal, as the harmonics are.
            weight = self._tiles.degrees[0].size * self.sampling.areas[0]
            degrees, weights = np.r_[degrees, flat], np.r_[weights, is_used / weight]
            expected = np.r_[expected, is_used * areas / weight]
        bands = np.digitize(degrees, self.edges) - 1
        used = np.flatnonzero((weights > 0) & (bands >= 0) & (degrees < limit))
        self._modes = used[np.argsort(bands[used], kind="stable")]
        bands, count = bands[self._modes], len(self.edges) - 1
        totals = np.bincount(bands, expected[self._modes], count)
        self._factors = np.sqrt(weights[self._modes] / totals[bands]).astype(np.float32)[:, None]
        self._sizes = np.bincount(bands, minlength=count)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = self._check_inputs(inputs)
        is_present = maps > UNSEEN_BELOW
        shares = tf.reduce_mean(tf.cast(is_present, tf.float32), axis=1, keepdims=True)
        shares = tf.maximum(shares, 1 / self.sampling.size)
        means = tf.reduce_mean(tf.where(is_present, maps, 0.0), axis=1, keepdims=True) / shares
        maps = tf.where(is_present, maps - means * self._is_scalar, 0.0) / tf.sqrt(shares)
        parts = [transform(maps) for transform in (self._rings, self._tiles) if transform]
        parts = [tf.reshape(x, (-1, 2, math.prod(x.shape[2:-1]), x.shape[-1])) for x in parts]
        modes = tf.gather(tf.concat(parts, axis=2), self._modes, axis=2) * self._factors
        bands = tf.split(modes, [*map(int, self._sizes)], axis=2)
        return tf.stack([tf.einsum("bzmi,bzmj->bij", band, band) for band in bands], axis=1)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], len(self.edges) - 1, input_shape[2], input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spins": self.spins, "max_degree": self.max_degree}


def _band_edges(limit: int, sky_fraction: float) -> list[int]:
    edges = [1]
    while edges[-1] < limit:
        with_enough_modes = math.sqrt(edges[-1] ** 2 + _MIN_MODES / sky_fraction - 1e-6)
        edges.append(math.ceil(max(_BAND_RATIO * edges[-1], with_enough_modes)))
    # A last band of less than half its width joins the one before.
    is_narrow = len(edges) > 2 and 2 * limit < edges[-2] + edges[-1]
    return [*edges[: -2 if is_narrow else -1], limit]
