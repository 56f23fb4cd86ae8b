"""From a map of probabilities to the centres of its cyclones."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import deepsphere_tf as ds
from deepsphere_tf.samplings import unit

RADIUS = 500 / 6371
"""The radius of a cyclone, in radians."""
_THRESHOLD = 0.45
_PATCH = 1.15  # Radii over which a centre is averaged.
_APART = 1.3  # Radii between two centres.


class Centres:
    """Fits discs to the probabilities, the likeliest first."""

    def __init__(self, sphere: ds.Healpix) -> None:
        self._xyz, tree = sphere.xyz, KDTree(sphere.xyz)
        discs = tree.query_ball_point(sphere.xyz, RADIUS)
        sizes = np.array(list(map(len, discs)))
        entries = np.repeat(1 / sizes, sizes), np.concatenate(discs), np.r_[0, sizes.cumsum()]
        self._mean = sparse.csr_array(entries)

    def __call__(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the direction of each centre, and the mean probability in its disc."""
        probability = np.nan_to_num(probability)
        means = self._mean @ probability
        free, chosen = means.copy(), []
        while free[best := free.argmax()] > _THRESHOLD:
            chosen.append(best)
            free[self._xyz @ self._xyz[best] > np.cos(_APART * RADIUS)] = 0
        centres = self._xyz[chosen]
        for _ in range(3):  # Between the pixels, towards the middle of each patch.
            near = centres @ self._xyz.T > np.cos(_PATCH * RADIUS)
            centres = unit(near * probability @ self._xyz)
        return centres, means[chosen]
