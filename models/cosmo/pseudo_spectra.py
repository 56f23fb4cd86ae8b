"""The baseline for parameters: the masked map's band powers, and a polynomial of them."""

from __future__ import annotations

from collections.abc import Callable

import healpy
import numpy as np

from deepsphere_tf.models.cosmo import surveys

_BANDS = 12


def band_powers(inputs: dict[str, np.ndarray]) -> np.ndarray:
    """Return each map's log band powers less the noise, then its redshift, density and area."""
    rows = []
    for kappa, (redshift,), (galaxies,) in zip(
        *map(inputs.get, ["kappa", "redshift", "galaxies"]), strict=True
    ):
        seen, values = ~np.isnan(kappa[:, 0]), kappa[:, 0].astype(np.float64)
        centred = healpy.reorder(np.where(seen, values - values[seen].mean(), 0), n2r=True)
        power = healpy.anafast(centred, iter=0) / seen.mean()
        noise = surveys.noise_std(galaxies, len(seen)) ** 2 * 4 * np.pi / len(seen)
        starts = np.unique(np.geomspace(4, len(power), _BANDS + 1).astype(int))[:-1]
        modes = 2 * np.arange(len(power)) + 1
        bands, counts = np.add.reduceat([modes * power, modes], starts, axis=1)
        scatter = noise * np.sqrt(2 / (counts * seen.mean()))
        # A logarithm that also takes what the noise has made negative.
        logs = np.arcsinh((bands / counts - noise) / (2 * scatter)) + np.log(scatter)
        rows.append([*logs, *np.log([redshift, galaxies, seen.mean()])])
    return np.array(rows)


def polynomial_fit(
    features: np.ndarray, truth: np.ndarray, held_out: np.ndarray, held_out_truth: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a kernel ridge of degree 4. Each parameter gets the settings that validate best."""
    centre, mean = features.mean(axis=0), truth.mean(axis=0)
    spread = (features.std(axis=0) + 1e-9) * np.sqrt(features.shape[1])

    def products(rows: np.ndarray) -> np.ndarray:
        return (rows - centre) / spread @ ((features - centre) / spread).T

    best = [(np.inf, 0.0, np.zeros(len(truth)))] * truth.shape[1]
    for gain in 0.03, 0.1, 0.3:
        variances, axes = np.linalg.eigh((1 + gain * products(features)) ** 4)
        kernel, along = (1 + gain * products(held_out)) ** 4, axes.T @ (truth - mean)
        for penalty in np.logspace(-6, 0, 13):
            weights = axes @ (along / (variances[:, None] + penalty))
            errors = np.mean((kernel @ weights + mean - held_out_truth) ** 2, axis=0)
            tried = zip(errors, [gain] * len(errors), weights.T, strict=True)
            best = [
                min(pair, key=lambda candidate: candidate[0])
                for pair in zip(best, tried, strict=True)
            ]
    return lambda new: mean + np.transpose([(1 + g * products(new)) ** 4 @ w for _, g, w in best])
