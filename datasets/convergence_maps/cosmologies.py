"""Simulating lognormal convergence for any cosmology, averaged over pixels as in a real map."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import healpy
import numpy as np
from scipy.interpolate import CubicSpline

from deepsphere_tf._support import optional_module

RANGES = {"omega_m": (0.15, 0.45), "sigma_8": (0.6, 1.1), "redshift": (0.4, 1.2)}
_NUISANCES = {"h": (0.66, 0.72), "n_s": (0.955, 0.975), "omega_b": (0.045, 0.05)}
_MAX_DEGREE = 12_000


@dataclasses.dataclass(frozen=True)
class Universe:
    """A flat LCDM cosmology, its sources' redshift, and deviations from the lognormal model."""

    omega_m: float
    sigma_8: float
    redshift: float = 1.0
    h: float = 0.69
    n_s: float = 0.965
    omega_b: float = 0.0475
    excess: float = 0.0
    """The relative excess of small-scale power over Halofit, which is good to a few percent."""
    shift_factor: float = 1.0
    """A factor on the lognormal shift, because no one formula gives the skewness of real skies."""
    gaussian_share: float = 0.0
    """The fraction of the power in a Gaussian field. It decouples kurtosis from skewness."""

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Universe:
        """Draw the cosmology uniformly from its ranges, and the deviations at random."""
        return cls(
            **{name: rng.uniform(*ends) for name, ends in (RANGES | _NUISANCES).items()},
            excess=rng.normal(0, 0.02),
            shift_factor=rng.lognormal(0, 0.35),
            gaussian_share=min(1.0, 1.2 * rng.random() ** 3),
        )

    @property
    def s8(self) -> float:
        return self.sigma_8 * (self.omega_m / 0.3) ** 0.5

    def cosmology(self) -> Any:
        """Return pyccl's cosmology, with Halofit on Eisenstein and Hu's transfer function."""
        return optional_module("pyccl", "cosmo").Cosmology(
            Omega_c=self.omega_m - self.omega_b,
            Omega_b=self.omega_b,
            h=self.h,
            n_s=self.n_s,
            sigma8=self.sigma_8,
            transfer_function="eisenstein_hu",
        )

    def shift(self, redshift: Any) -> Any:
        """Return the lognormal shift of the convergence, for sources at one or many redshifts."""
        usual = optional_module("glass", "cosmo").lognormal_shift_hilbert2011(redshift)
        return usual * (self.omega_m / 0.27) ** 0.5 * self.shift_factor

    def spectrum(self) -> np.ndarray:
        """Return C_l for l < 12,000."""
        ccl, cosmology = optional_module("pyccl", "cosmo"), self.cosmology()
        plane = ccl.CMBLensingTracer(cosmology, z_source=self.redshift)
        knots = np.unique(np.geomspace(2, _MAX_DEGREE, 48).round())
        curve = CubicSpline(np.log(knots), np.log(ccl.angular_cl(cosmology, plane, plane, knots)))
        degrees = np.maximum(np.arange(_MAX_DEGREE), 2)
        return np.exp(curve(np.log(degrees))) * (1 + self.excess * np.tanh(degrees / 200))

    def sky(self, nside: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate the mean convergence of each NESTED pixel, `(12 * nside**2,)`, without noise."""
        shift = self.shift(self.redshift)
        return pixel_means(self.spectrum(), nside, shift, self.gaussian_share, rng)


def pixel_means(
    power: np.ndarray, nside: int, shift: float, gaussian_share: float, rng: np.random.Generator
) -> np.ndarray:
    """Simulate the means of the NESTED pixels, `(12 * nside**2,)`, for the spectrum `power`.

    A sky at twice the resolution is averaged down, and noise adds the variance of finer scales.
    """
    glass, fine = optional_module("glass", "cosmo"), 2 * nside
    degrees = np.arange(len(power))
    modes, resolved = (2 * degrees + 1) / (4 * np.pi), degrees < 3 * fine
    pixel_window, four_point_window = pixel_windows(len(power), nside)
    smoothed = (power * pixel_window / four_point_window)[resolved]
    aliased_variance = (modes * power * pixel_window)[~resolved].sum()
    # No real sky has tails as heavy as a smaller shift would give.
    shift = max(shift, np.sqrt(modes[resolved] @ smoothed))
    kappa = np.zeros(12 * fine**2)
    fields = glass.grf.Lognormal(shift), glass.grf.Normal()
    for share, field in zip([1 - gaussian_share, gaussian_share], fields, strict=True):
        if share > 0:
            gaussian = glass.solve_gaussian_spectra([field], [share * smoothed])
            kappa += next(
                glass.generate([field], glass.regularized_spectra(gaussian), fine, rng=rng)
            )
    means = healpy.reorder(kappa, r2n=True).reshape(-1, 4).mean(axis=1)
    return means + np.sqrt(aliased_variance) * _aliasing_noise(nside, rng)


def _aliasing_noise(nside: int, rng: np.random.Generator) -> np.ndarray:
    """Return unit-variance noise, `(pixels,)`, that mimics unresolved waves in the pixel means.

    Short waves cancel inside a pixel except at its four edges, where its gain is a neighbour's
    loss.
    """
    neighbours = healpy.get_all_neighbours(nside, np.arange(12 * nside**2), nest=True)[::2]
    transfers = rng.normal(0, 8**-0.5, neighbours.shape)
    return np.bincount(neighbours.ravel(), transfers.ravel()) - transfers.sum(axis=0)


@functools.cache
def pixel_windows(count: int, nside: int) -> list[np.ndarray]:
    """Return the window functions, each `(count,)`, of two ways to average over a pixel.

    They give the fraction of each degree's power that remains in the pixel's mean, and in the mean
    of its four children's centres. Pixels are approximated as parallelograms, because healpy's own
    window would have to be downloaded.
    """
    corners = healpy.boundaries(8, np.arange(12 * 8**2)) * 8 / nside
    north, west, south, east = corners.transpose(2, 0, 1)
    sides = np.array([north + west - south - east, north + east - south - west]) / 2
    lengths = np.linalg.norm(sides, axis=2)
    corner_angles = np.arccos(sides.prod(axis=0).sum(axis=1) / lengths.prod(axis=0))
    directions = np.linspace(0, np.pi, 64 * len(corner_angles), endpoint=False).reshape(64, -1)
    cycles = lengths[:, None] * np.cos([directions, directions - corner_angles]) / (2 * np.pi)
    knots = np.r_[0, np.geomspace(1, count, 300)]
    waves = ((degree + 0.5) * cycles for degree in knots)
    kept = [np.mean(np.prod([np.sinc(x), np.cos(np.pi * x / 2)], 1) ** 2, (1, 2)) for x in waves]
    return [np.interp(np.arange(count), knots, window) for window in np.transpose(kept)]
