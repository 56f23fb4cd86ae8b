"""Simulating the convergence or the shear of several redshift bins, with their correlations."""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path

import healpy
import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import CubicSpline

from deepsphere_tf._support import optional_module
from deepsphere_tf.datasets.convergence_maps.cosmologies import RANGES, Universe, pixel_windows

PARAMETERS = ("omega_m", "sigma_8")
_LOG_RANGES = np.log([RANGES[name] for name in PARAMETERS])
_NODES = 5


@dataclasses.dataclass(frozen=True)
class Sources:
    """The redshift distribution of the galaxies in each bin."""

    redshifts: np.ndarray
    densities: np.ndarray
    """`(bins, redshifts)`, with any normalisation."""

    @classmethod
    def typical(cls, bins: int) -> Sources:
        """Return equally filled bins of photometric redshift, for a mean redshift of 0.7."""
        glass, redshifts = optional_module("glass", "cosmo"), np.linspace(0, 3, 301)
        whole = glass.smail_nz(redshifts, 0.55, 2.0, 1.5)
        edges = glass.equal_dens_zbins(redshifts, whole, bins)
        return cls(redshifts, glass.tomo_nz_gausserr(redshifts, whole, 0.08, edges))

    @classmethod
    def read(cls, path: Path) -> Sources:
        """Read a table of numbers whose columns are the redshift and then n(z) of each bin."""
        try:
            lines = re.sub(r"[,;\"]", " ", path.read_text("utf-8-sig")).splitlines()
            rows = [words for line in lines if (words := line.partition("#")[0].split())]
            has_heading = bool(rows) and rows[0][0][0].isalpha()
            table = np.array(rows[has_heading:], np.float64)
        except ValueError:
            table = np.empty(0)
        if table.ndim != 2 or min(table.shape) < 2 or not np.isfinite(table).all():
            raise ValueError(
                f"{path} is no table of n(z). Give a text file with a column of redshifts and one "
                "for each bin, with commas or spaces between the numbers."
            )
        redshifts, densities = table[:, 0], table[:, 1:].T
        if redshifts[0] < 0 or redshifts[-1] > 10 or (np.diff(redshifts) <= 0).any():
            raise ValueError(f"{path}: the first column must hold rising redshifts from 0 to 10.")
        if len(table) > 2 and (np.diff(densities[0]) > 0).all():
            raise ValueError(f"{path}: its second column only rises. Give one column of redshifts.")
        if not (densities @ redshifts > 0).all():
            raise ValueError(f"{path}: bin {(densities @ redshifts).argmin() + 1} has no galaxies.")
        return cls(redshifts, densities)

    def spectra(self, universe: Universe, nside: int) -> np.ndarray:
        """Return the convergence's C_l, `(bins, bins, 3 nside)`, with the pixels' window."""
        ccl, cosmology = optional_module("pyccl", "cosmo"), universe.cosmology()
        tracers = [
            ccl.WeakLensingTracer(cosmology, dndz=(self.redshifts, n)) for n in self.densities
        ]
        degrees = np.maximum(np.arange(3 * nside), 2)
        knots = np.unique(np.geomspace(2, degrees[-1], 24).round())
        power = np.zeros((len(tracers), len(tracers), len(degrees)))
        for i, j in zip(*np.tril_indices(len(tracers)), strict=True):
            at_knots = ccl.angular_cl(cosmology, tracers[i], tracers[j], knots)
            curve = CubicSpline(np.log(knots), np.log(at_knots))
            power[i, j] = power[j, i] = np.exp(curve(np.log(degrees)))
        return power / shear_factors(degrees) ** 2 * pixel_windows(len(degrees), nside)[0]


@dataclasses.dataclass(frozen=True)
class Simulator:
    """Draws skies for any Omega_m and sigma_8 in `RANGES`. It is sent to worker processes."""

    sources: Sources
    nside: int
    series: np.ndarray
    """The Chebyshev coefficients of log C_l in the two parameters."""

    @classmethod
    def of(cls, sources: Sources, nside: int) -> Simulator:
        """Compute the spectra at a grid of cosmologies, which is far quicker than for each sky."""
        nodes = np.reshape(np.meshgrid(*[chebyshev.chebpts1(_NODES)] * 2), (2, -1))
        cosmologies = np.exp(_LOG_RANGES.mean(axis=1) + nodes.T * np.ptp(_LOG_RANGES, axis=1) / 2)
        logs = np.log([sources.spectra(Universe(*pair), nside) for pair in cosmologies.tolist()])
        inverse = np.linalg.inv(chebyshev.chebvander2d(nodes[0], nodes[1], [_NODES - 1] * 2))
        series = np.tensordot(inverse, logs, 1).reshape(_NODES, _NODES, *logs.shape[1:])
        return cls(sources, nside, series)

    def spectra(self, universe: Universe) -> np.ndarray:
        """Interpolate `Sources.spectra`, to 0.1%."""
        offsets = np.log([universe.omega_m, universe.sigma_8]) - _LOG_RANGES.mean(axis=1)
        x, y = 2 * offsets / np.ptp(_LOG_RANGES, axis=1)
        return np.exp(chebyshev.chebval2d(x, y, self.series))

    def convergence(
        self, universe: Universe, lognormal: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate each bin's convergence, `(bins, pixels)` in RING order and without noise."""
        glass, power = optional_module("glass", "cosmo"), self.spectra(universe)
        spectra = [power[i, j] for i, j in glass.spectra_indices(len(power))]
        fields = [glass.grf.Normal() for _ in power]
        if lognormal:
            redshifts = self.sources.redshifts
            modes = (2 * np.arange(3 * self.nside) + 1) / (4 * np.pi)
            weights = self.sources.densities * np.gradient(redshifts)
            shifts = weights @ universe.shift(redshifts) / weights.sum(axis=1)
            # No real sky has tails as heavy as a shift below the deviation would give.
            shifts = np.maximum(shifts, np.sqrt(modes @ power.diagonal()))
            fields = [glass.grf.Lognormal(shift) for shift in shifts]
            spectra = glass.solve_gaussian_spectra(fields, spectra)
        spectra = glass.regularized_spectra(spectra, method="clip", rtol=1e-9)
        return np.array([*glass.generate(fields, spectra, self.nside, rng=rng)])


def shear_factors(degrees: np.ndarray) -> np.ndarray:
    """Return the ratio of the shear's E mode to the convergence, for degrees of 2 and more."""
    return -np.sqrt((degrees + 2) * (degrees - 1) / (degrees * (degrees + 1)))


def shear_of(kappa: np.ndarray) -> np.ndarray:
    """Return gamma1 and gamma2 of a RING map, `(2, pixels)`, in healpy's convention."""
    nside = healpy.get_nside(kappa)
    degrees = np.arange(3 * nside)
    factors = shear_factors(np.maximum(degrees, 2)) * (degrees >= 2)
    e_modes = healpy.almxfl(healpy.map2alm(kappa), factors)
    return np.array(healpy.alm2map_spin([e_modes, 0 * e_modes], nside, 2, degrees[-1]))
