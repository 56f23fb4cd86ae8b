"""Noticing that a convergence map was smoothed, or has other noise than was stated.

Either moves S8 by many deviations. But the signal's power falls by a nearly fixed factor from one
resolution to the next, whatever the cosmology, so both show in that factor.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

NSIDE = 128
_BLOCKS = 12 * 8**2
_PIVOT = np.array([0.3, 0.8, 0.8])
# The log of the factor is a quadratic form in 1, log Omega_m, log sigma_8 and log z, to 1.3%.
_QUADRATIC_FORM = np.array(
    [
        [-0.882, 0.158, 0.252, -0.070],
        [0, -0.054, -0.373, 0.179],
        [0, 0, -0.201, 0.124],
        [0, 0, 0, -0.001],
    ]
)
_ALLOWED_LACK = 0.02  # For what Halofit and that form get wrong.
_ALLOWED_EXCESS = 0.1  # A sky that healpy draws at nside 256 has as much, with little harm.
_LEAST_FINE_RATIO = 0.37  # From nside 128 to 256, no cosmology in training falls below 0.39.


@dataclasses.dataclass(frozen=True)
class PowerRatio:
    """The signal's power at a map's pixel scale, over that at twice the scale."""

    value: float
    error: float

    @staticmethod
    def of(kappa: np.ndarray, noise: float) -> PowerRatio:
        """Measure a whole NESTED sky with NaN in its gaps, and that noise in each pixel."""
        # An influence is a block's part in a power's error. Together they give the standard error.
        powers, influences = [], []
        for area in 1, 4:
            children = kappa.reshape(_BLOCKS, -1, 4)
            excess = area * children.var(axis=2, ddof=1, dtype=np.float64) - noise**2
            count = max(1, np.isfinite(excess).sum())
            powers.append(np.nansum(excess) / count)
            influences.append(np.nansum(excess - powers[-1], axis=1) / count)
            kappa = children.mean(axis=2)
        if powers[1] <= 0 or np.count_nonzero(influences[1]) < 10:
            return PowerRatio(0, math.inf)
        value = powers[0] / powers[1]
        return PowerRatio(value, math.hypot(*influences[0] - value * influences[1]) / powers[1])


def expected_ratio(omega_m: float, sigma_8: float, redshift: float) -> float:
    """Return the `PowerRatio` of a sky at nside 128."""
    logs = np.r_[1, np.log(np.clip([omega_m, sigma_8, redshift] / _PIVOT, 0.5, 1.5))]
    return math.exp(logs @ _QUADRATIC_FORM @ logs)


def doubts(ratio: PowerRatio, expected: float, finer: PowerRatio | None) -> list[str]:
    """Judge a sky at nside 128. `finer` is its ratio at nside 256, if its file has that detail."""
    margin = _ALLOWED_LACK * expected + 3 * ratio.error
    if finer and finer.value + 3 * finer.error < _LEAST_FINE_RATIO:
        # Something has cut the finest scales, so less evidence shows that it reaches the model's.
        margin = 2 * ratio.error
    share = f"it has {max(0, ratio.value) / expected:.0%} of the expected signal at the pixel scale"
    if ratio.value < expected - margin:
        return [
            f"{share}, so S8 may be far too low. The map seems smoothed or filtered, or to have "
            "more galaxies than --galaxies. The model needs plain means of pixels."
        ]
    if ratio.value > expected * (1 + _ALLOWED_EXCESS) + 3 * ratio.error:
        return [
            f"{share}, so S8 may be far too high. The map seems to have fewer galaxies than "
            "--galaxies, or values at points where the model needs means of pixels."
        ]
    return []
