"""Lognormal convergence for any cosmology, as the pixels of a user's map have it."""

from __future__ import annotations

import dataclasses
import functools

import healpy
import numpy as np
from scipy.interpolate import CubicSpline

from deepsphere_tf._support import optional_module

RANGES = {"omega_m": (0.15, 0.45), "sigma_8": (0.6, 1.1), "redshift": (0.4, 1.2)}
_NUISANCES = {"h": (0.66, 0.72), "n_s": (0.955, 0.975), "omega_b": (0.045, 0.05)}
_HIGHEST_DEGREE = 12_000


@dataclasses.dataclass(frozen=True)
class Universe:
    """A flat LCDM cosmology, a plane of sources, and how this sky departs from the usual recipe."""

    omega_m: float
    sigma_8: float
    redshift: float
    h: float = 0.69
    n_s: float = 0.965
    omega_b: float = 0.0475
    excess: float = 0.0
    """Of power at small scales, over Halofit's, which is good to a few percent."""
    shift_factor: float = 1.0
    """The skewness of real skies is not tied to the cosmology as in any one formula."""
    gaussian_share: float = 0.0
    """Of the power. It frees the kurtosis from the skewness."""

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> Universe:
        return cls(
            **{name: rng.uniform(*ends) for name, ends in (RANGES | _NUISANCES).items()},
            excess=rng.normal(0, 0.02),
            shift_factor=rng.lognormal(0, 0.35),
            gaussian_share=min(1.0, 1.2 * rng.random() ** 3),
        )

    @property
    def s8(self) -> float:
        return self.sigma_8 * (self.omega_m / 0.3) ** 0.5

    def spectrum(self) -> np.ndarray:
        """C_l, from Halofit on the transfer function of Eisenstein and Hu."""
        ccl = optional_module("pyccl", "cosmo")
        cosmology = ccl.Cosmology(
            Omega_c=self.omega_m - self.omega_b,
            Omega_b=self.omega_b,
            h=self.h,
            n_s=self.n_s,
            sigma8=self.sigma_8,
            transfer_function="eisenstein_hu",
        )
        plane = ccl.CMBLensingTracer(cosmology, z_source=self.redshift)
        knots = np.unique(np.geomspace(2, _HIGHEST_DEGREE, 48).round())
        curve = CubicSpline(np.log(knots), np.log(ccl.angular_cl(cosmology, plane, plane, knots)))
        degrees = np.maximum(np.arange(_HIGHEST_DEGREE), 2)
        return np.exp(curve(np.log(degrees))) * (1 + self.excess * np.tanh(degrees / 200))

    def sky(self, nside: int, rng: np.random.Generator) -> np.ndarray:
        """The mean convergence in each NESTED pixel, without noise."""
        glass = optional_module("glass", "cosmo")
        shift = glass.lognormal_shift_hilbert2011(self.redshift) * (self.omega_m / 0.27) ** 0.5
        return pixel_means(
            self.spectrum(), nside, shift * self.shift_factor, self.gaussian_share, rng
        )


def pixel_means(
    power: np.ndarray, nside: int, shift: float, gaussian_share: float, rng: np.random.Generator
) -> np.ndarray:
    """Averages of a sky at twice the resolution, with the variance of all that is finer still."""
    glass, fine = optional_module("glass", "cosmo"), 2 * nside
    degrees = np.arange(len(power))
    modes, resolved = (2 * degrees + 1) / (4 * np.pi), degrees < 3 * fine
    by_pixels, by_four_points = _windows(len(power), nside)
    smoothed = (power * by_pixels / by_four_points)[resolved]
    aliased = (modes * power * by_pixels)[~resolved].sum()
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
    return means + np.sqrt(aliased) * _across_edges(nside, rng)


def _across_edges(nside: int, rng: np.random.Generator) -> np.ndarray:
    """What short waves add to the pixels' means, at a variance of 1.

    They cancel inside a pixel but for its four edges, where its gain is a neighbour's loss.
    """
    beside = healpy.get_all_neighbours(nside, np.arange(12 * nside**2), nest=True)[::2]
    sent = rng.normal(0, 8**-0.5, beside.shape)
    return np.bincount(beside.ravel(), sent.ravel()) - sent.sum(axis=0)


@functools.cache
def _windows(count: int, nside: int) -> list[np.ndarray]:
    """The share of each degree's power in a pixel's mean, and in that of its children's centres.

    Pixels count as parallelograms. healpy's own window would have to be downloaded.
    """
    corners = healpy.boundaries(8, np.arange(12 * 8**2)) * 8 / nside
    north, west, south, east = corners.transpose(2, 0, 1)
    sides = np.array([north + west - south - east, north + east - south - west]) / 2
    lengths = np.linalg.norm(sides, axis=2)
    between = np.arccos(sides.prod(axis=0).sum(axis=1) / lengths.prod(axis=0))
    turns = np.linspace(0, np.pi, 64 * len(between), endpoint=False).reshape(64, -1)
    cycles = lengths[:, None] * np.cos([turns, turns - between]) / (2 * np.pi)
    knots = np.r_[0, np.geomspace(1, count, 300)]
    waves = ((degree + 0.5) * cycles for degree in knots)
    kept = [np.mean(np.prod([np.sinc(x), np.cos(np.pi * x / 2)], 1) ** 2, (1, 2)) for x in waves]
    return [np.interp(np.arange(count), knots, own) for own in np.transpose(kept)]
