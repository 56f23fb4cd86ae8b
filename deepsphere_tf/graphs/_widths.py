"""Default widths t of the Gaussian kernel. They are tabulated: nothing searches at run time."""

import math

import numpy as np

from deepsphere_tf.graphs._edges import SAME_POSITION, squared_lengths
from deepsphere_tf.samplings import Healpix, Sampling

# On HEALPix t = s^2 / (4 ln 2), and the tables hold s * nside, by k.
# The authors' values, at nside 32 and from nside 64 on:
_PUBLISHED = {8: (0.8, 0.79), 20: (1.0192, 1.0), 40: (1.357824, 1.36), 60: (1.65504, 1.63)}
# From scripts/tabulate_widths.py, at nside 1, 2, 4, 8, 16 and 32:
_SEARCHED = {
    4: (1.146, 1.086, 0.762, 0.734, 0.770, 0.810),
    5: (0.912, 0.768, 0.711, 0.687, 0.686, 0.686),
    6: (2.003, 0.976, 0.774, 0.728, 0.711, 0.700),
    7: (0.882, 0.983, 0.818, 0.776, 0.766, 0.768),
    8: (0.875, 0.946, 0.888, 0.830, 0.809, 0.797),
    10: (7.249, 1.003, 0.908, 0.856, 0.834, 0.826),
    12: (7.572, 1.124, 0.993, 0.914, 0.876, 0.863),
    14: (7.572, 1.139, 1.025, 0.939, 0.909, 0.892),
    16: (7.572, 1.249, 1.048, 0.981, 0.938, 0.913),
    20: (7.572, 1.437, 1.243, 1.114, 1.050, 1.010),
    24: (7.572, 1.445, 1.324, 1.180, 1.115, 1.078),
    30: (7.572, 1.669, 1.411, 1.287, 1.194, 1.132),
    40: (7.572, 2.083, 1.740, 1.489, 1.374, 1.290),
    50: (7.572, 14.652, 1.855, 1.647, 1.495, 1.401),
    60: (7.572, 14.652, 2.170, 1.815, 1.638, 1.513),
    80: (7.572, 14.652, 2.466, 2.073, 1.874, 1.738),
    100: (7.572, 14.652, 2.721, 2.382, 2.191, 1.981),
}


def default_width(sampling: Sampling, k: int) -> float:
    """Return the tabulated optimal width on HEALPix, and the heuristic width elsewhere."""
    if isinstance(sampling, Healpix):
        width = published_width(sampling.nside, k) or _searched_width(sampling.nside, k)
    else:
        width = heuristic_width(sampling, k)
    # Rounded, so that the order of a sum cannot change a model's config.
    return float(f"{width:.6e}")


def published_width(nside: int, k: int) -> float | None:
    """Return the optimal width from the DeepSphere paper, or None where it gives none."""
    if nside < 32 or k not in _PUBLISHED:
        return None
    at_32, from_64 = _PUBLISHED[k]
    return _width(from_64 if nside >= 64 else at_32, nside)


def heuristic_width(sampling: Sampling, k: int) -> float:
    """Return half the mean squared edge length (Perraudin et al. 2019)."""
    lengths = squared_lengths(sampling, k).data
    return float(lengths.mean() / 2) if (lengths > SAME_POSITION**2).any() else 1.0


def _searched_width(nside: int, k: int) -> float:
    """Interpolate the table of searched widths in `k`. Finer skies use the column of nside 32."""
    # On a nearly complete graph the optimum is a flat kernel, which filters nothing.
    k = min(k, 8 * nside**2)
    column = [row[min(nside.bit_length(), len(row)) - 1] for row in _SEARCHED.values()]
    # Beyond the table, truncation and discretisation balance when s^2 grows as the root of k.
    growth = max(1, k / max(_SEARCHED)) ** 0.25
    return _width(growth * float(np.interp(k, list(_SEARCHED), column)), nside)


def _width(s_times_nside: float, nside: int) -> float:
    return (s_times_nside / nside) ** 2 / (4 * math.log(2))
