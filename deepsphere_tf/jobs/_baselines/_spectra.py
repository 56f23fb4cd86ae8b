"""Features of whole maps, `(maps, pixels, channels)`, for linear baselines."""

from __future__ import annotations

import functools

import numpy as np

from deepsphere_tf import graphs
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks import observed_mean, power_by_scale

_DEGREES = 16


def pooled_spectra(maps: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return each channel's mean and log power at each level of pooling. Any mask will do."""
    values = np.moveaxis(maps, 1, 0).reshape(sampling.size, -1).astype(np.float64)
    powers = np.nan_to_num(power_by_scale(values, sampling))
    log_powers = np.log(powers + 1e-6 * powers.sum(axis=0) + 1e-300)
    mean = np.nan_to_num(observed_mean(values))
    return np.stack([mean, *log_powers], axis=1).reshape(len(maps), -1)


def harmonic_spectra(maps: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return each channel's log power at the degrees below 16, which no rotation changes.

    The maps must cover the whole sphere, with values of about 1.
    """
    basis, by_degree = _harmonics(sampling)
    power = np.tensordot(by_degree, np.tensordot(basis, maps, (1, 1)) ** 2, 1)
    return np.log(power.transpose(1, 0, 2).reshape(len(maps), -1) + 1e-4)


def low_moments(maps: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return the dipole and the zonal quadrupole of each channel, and those of its square."""
    centred = np.moveaxis(maps, 1, 0).astype(np.float64)
    centred -= observed_mean(centred)
    squares = centred**2 / (observed_mean(centred**2) + 1e-300)
    patterns = np.column_stack([sampling.xyz, sampling.xyz[:, 2] ** 2])
    moments = [np.nan_to_num(values).T @ patterns for values in (centred, squares - 1)]
    return np.concatenate(moments).transpose(1, 0, 2).reshape(len(maps), -1)


@functools.lru_cache(maxsize=1)
def _harmonics(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Return the real harmonics, times the pixels' areas, and which of them have each degree."""
    basis = graphs.harmonics(sampling, _DEGREES - 1).T * sampling.areas / np.sqrt(4 * np.pi)
    degrees = graphs.harmonic_degrees(_DEGREES - 1)
    return basis.astype(np.float32), np.arange(_DEGREES)[:, None] == degrees
