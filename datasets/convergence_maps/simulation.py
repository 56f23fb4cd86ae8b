"""Lognormal convergence maps with the spectra of the paper's two cosmologies."""

import functools
from collections.abc import Iterator

import healpy
import numpy as np
from scipy import special

COSMOLOGIES = [{"omega_m": 0.26, "sigma_8": 0.91}, {"omega_m": 0.31, "sigma_8": 0.82}]
SMOOTHING = np.radians(3 / 60)
"""The sigma, in radians, of the Gaussian beam that the paper smooths with."""
STD = 0.0097
"""The standard deviation of the smoothed maps at nside 1024. Noise levels are multiples of it."""
SHIFT = 0.0212
"""The lognormal shift of both classes: kappa > -SHIFT. It is for z = 0.8 (Hilbert et al. 2011)."""

# Chebyshev series in log l of the log of the mean measured spectrum, with the beam divided out.
# The spectra are by the paper's authors (CC BY 4.0). `fit_spectrum` gives these numbers.
_FITTED_DEGREES = np.arange(8, 3072)
_SERIES = [
    (-19.46013, -3.24431, -0.3149, 0.14797, -0.00961, -0.03341, 0.05602, -0.00343, 0.00503),
    (-19.48434, -3.04179, -0.28257, 0.17177, 0.04166, -0.05699, 0.0518, -0.00682, 0.00135),
]


def fit_spectrum(measured: np.ndarray) -> np.ndarray:
    """Fit 9 Chebyshev coefficients to C_l at l = 0..3071, weighting each degree by its modes."""
    degrees = _FITTED_DEGREES
    unsmoothed = np.log(measured[degrees] / _beam(degrees))
    return np.polynomial.Chebyshev.fit(np.log(degrees), unsmoothed, 8, w=np.sqrt(degrees)).coef


def spectrum(label: int, nside: int) -> np.ndarray:
    """Return a class's C_l for l < 3 nside. It is flat below l = 8, with no monopole or dipole."""
    degrees, ends = np.arange(3 * nside), _FITTED_DEGREES[[0, -1]]
    series = np.polynomial.Chebyshev(_SERIES[label], np.log(ends))
    return np.exp(series(np.log(np.clip(degrees, *ends)))) * _beam(degrees) * (degrees >= 2)


def simulate(label: int, nside: int, seed: int | list[int]) -> np.ndarray:
    """Simulate the convergence of class 0 or 1: `(12 * nside**2,)`, NESTED and without noise."""
    power = _gaussian_spectrum(label, nside)
    degrees, orders = healpy.Alm.getlm(len(power) - 1)
    alm = np.random.default_rng(seed).normal(size=(len(degrees), 2)).view(complex)[:, 0]
    alm = np.where(orders == 0, alm.real, alm / np.sqrt(2)) * np.sqrt(power)[degrees]
    variance = (2 * np.arange(len(power)) + 1) @ power / (4 * np.pi)
    kappa = SHIFT * np.expm1(healpy.alm2map(alm, nside) - variance / 2)
    return healpy.reorder(kappa.astype(np.float32), r2n=True)


def _beam(degrees: np.ndarray) -> np.ndarray:
    return np.exp(-degrees * (degrees + 1) * SMOOTHING**2)


@functools.cache
def _gaussian_spectrum(label: int, nside: int) -> np.ndarray:
    """Return the spectrum of the Gaussian field whose exponential has the target spectrum.

    The two are related through their correlation functions: xi_g = log(1 + xi / shift^2).
    """
    target = spectrum(label, nside)
    cosines, weights = special.roots_legendre(2 * len(target))
    modes = (2 * np.arange(len(target)) + 1) / (4 * np.pi)
    correlation = np.log1p(np.polynomial.legendre.legval(cosines, modes * target) / SHIFT**2)
    projections = [(weights * correlation) @ p for p in _legendre(cosines, len(target))]
    return np.maximum(2 * np.pi * np.array(projections), 0)


def _legendre(x: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Yield the Legendre polynomials of degrees 0 to `count - 1`, evaluated at `x`."""
    before, current = np.zeros_like(x), np.ones_like(x)
    for n in range(count):
        yield current
        before, current = current, ((2 * n + 1) * x * current - n * before) / (n + 1)
