"""The baseline's features: a patch's power spectrum, in the flat-sky approximation."""

import functools
import math

import healpy
import numpy as np
from scipy import fft

_BANDS = 12


class BandPowers:
    """Log power in even bands of l up to 3 nside, for the square NESTED patches of one size."""

    def __init__(self, nside: int, patch_size: int) -> None:
        self._nside, self._side = nside, math.isqrt(patch_size)
        x, y = np.indices((self._side, self._side))
        self._square = healpy.xyf2pix(nside, x, y, 0, nest=True)
        self._bands = functools.cache(self._bands_of)

    def __call__(self, values: np.ndarray, patch: int) -> np.ndarray:
        bands, modes = self._bands(int(patch))
        power = abs(fft.rfft2(values[self._square] - values.mean())).ravel() ** 2
        return np.log((np.bincount(bands, power, _BANDS + 1) / modes)[:_BANDS] + 1e-30)

    def _bands_of(self, patch: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the band of each Fourier mode. Each patch's pixels are sheared differently."""
        pixels = self._square + patch * self._side**2
        xyz = np.stack(healpy.pix2vec(self._nside, pixels, nest=True), axis=-1)
        steps = np.array(
            [np.diff(xyz, axis=axis)[: self._side - 1, : self._side - 1] for axis in (0, 1)]
        )
        metric = np.einsum("axyc,bxyc->ab", steps, steps) / (self._side - 1) ** 2
        waves = (
            2
            * np.pi
            * np.array(
                np.meshgrid(fft.fftfreq(self._side), fft.rfftfreq(self._side), indexing="ij")
            )
        )
        degrees = np.sqrt(np.einsum("axy,ab,bxy->xy", waves, np.linalg.inv(metric), waves))
        bands = np.minimum(degrees.ravel() / (3 * self._nside) * _BANDS, _BANDS).astype(np.uint8)
        return bands, np.maximum(np.bincount(bands, minlength=_BANDS + 1), 1)
