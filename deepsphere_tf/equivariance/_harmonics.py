"""Spherical harmonic transforms on samplings. Coefficients are laid out as in healpy."""

import functools

import healpy
import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation

from deepsphere_tf.samplings import Equiangular, Healpix, Sampling


def band_limit(sampling: Sampling) -> int | None:
    """Return the highest degree that `analyse` recovers, or None if there is no transform."""
    if isinstance(sampling, Healpix) and sampling.size == 12 * sampling.nside**2:
        return 3 * sampling.nside - 1
    if isinstance(sampling, Equiangular):
        return (min(sampling.nlat, sampling.nlon) - 1) // 2
    return None


def random_field(degree: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the harmonic coefficients of an isotropic Gaussian field of one degree."""
    values = rng.normal(size=(degree + 1, 2)) @ [1, 1j] / np.sqrt(2)
    values[0] = values[0].real * np.sqrt(2)
    alm = np.zeros(healpy.Alm.getsize(degree), complex)
    alm[healpy.Alm.getidx(degree, degree, np.arange(degree + 1))] = values
    return alm


def rotate(sampling: Sampling, values: np.ndarray, rotation: Rotation) -> np.ndarray:
    """Rotate a map `(pixels,)` through its harmonics, up to the sampling's band limit.

    The result is the map of x -> f(rotation^-1 x).
    """
    alm = analyse(sampling, values)
    healpy.rotate_alm(alm, matrix=rotation.as_matrix())
    return synthesise(sampling, alm)


def synthesise(sampling: Sampling, alm: np.ndarray) -> np.ndarray:
    """Evaluate the field with the harmonic coefficients `alm` at each pixel, `(pixels,)`."""
    # healpy computes the whole sky, which pays off if the sampling has a sixteenth of it.
    if isinstance(sampling, Healpix) and 16 * sampling.size >= 12 * sampling.nside**2:
        return healpy.alm2map(alm, sampling.nside)[ring_numbers(sampling)]
    degrees, orders = healpy.Alm.getlm(healpy.Alm.getlmax(len(alm)))
    if isinstance(sampling, Equiangular):
        rings = (alm[:, None] * _legendre_by_ring(sampling.nlat, degrees[-1])).T
        by_order = np.add.reduceat(rings, np.flatnonzero(degrees == orders), axis=1)
        m = np.arange(degrees[-1] + 1)[:, None]
        waves = np.where(m, 2, 1) * np.exp(1j * m * np.radians(sampling.lon[: sampling.nlon]))
        return (by_order @ waves).real.ravel()
    colatitudes, ring = np.unique(np.radians(90 - sampling.lat).round(13), return_inverse=True)
    values = np.zeros(sampling.size)
    for order in np.unique(orders[alm != 0]):
        used = (orders == order) & (alm != 0)
        profile = alm[used] @ special.sph_legendre_p(degrees[used, None], order, colatitudes)[0]
        wave = profile[ring] * np.exp(1j * order * np.radians(sampling.lon))
        values += (2 if order else 1) * wave.real
    return values


def analyse(sampling: Sampling, values: np.ndarray) -> np.ndarray:
    """Return the harmonic coefficients of a map `(pixels,)`, up to `band_limit(sampling)`."""
    limit = band_limit(sampling)
    if isinstance(sampling, Healpix):
        ring_ordered = np.empty(sampling.size)
        ring_ordered[ring_numbers(sampling)] = values
        return healpy.map2alm(ring_ordered, lmax=limit, iter=6)
    assert isinstance(sampling, Equiangular) and limit is not None
    # Fejer's first rule has the cell centres as nodes, and is exact up to the band limit.
    theta = np.pi * (np.arange(sampling.nlat) + 0.5) / sampling.nlat
    j = np.arange(1, sampling.nlat // 2 + 1)
    weights = 2 / sampling.nlat * (1 - 2 * np.cos(2 * np.outer(theta, j)) @ (1 / (4 * j**2 - 1)))
    orders = healpy.Alm.getlm(limit)[1]
    waves = np.fft.rfft(values.reshape(sampling.nlat, -1))[:, orders].T
    waves *= 2 * np.pi / sampling.nlon * np.exp(-1j * np.pi * orders / sampling.nlon)[:, None]
    return (waves * _legendre_by_ring(sampling.nlat, limit)) @ weights


@functools.lru_cache(maxsize=2)
def _legendre_by_ring(nlat: int, lmax: int) -> np.ndarray:
    """Return the normalised Legendre functions on an equiangular grid, `(coefficients, nlat)`."""
    theta = np.pi * (np.arange(nlat) + 0.5) / nlat
    return special.sph_legendre_p_all(lmax, lmax, theta)[0][healpy.Alm.getlm(lmax)]


def ring_numbers(sampling: Healpix) -> np.ndarray:
    """Return each pixel's HEALPix number in the RING scheme."""
    return healpy.nest2ring(sampling.nside, sampling.pixels) if sampling.nest else sampling.pixels
