"""Which part of the sphere files cover, and how finely."""

from __future__ import annotations

import dataclasses
import math

import healpy
import numpy as np

from deepsphere_tf.samplings import Healpix


@dataclasses.dataclass(frozen=True, eq=False)
class Footprint:
    """The NESTED pixels at `nside` that cover some data, in whole groups of four siblings."""

    nside: int
    parents: np.ndarray
    """The NESTED index of each group's parent, at half the `nside`."""

    @classmethod
    def around(cls, xyz: np.ndarray, nside: int) -> Footprint:
        """Return the footprint that interpolation at the unit vectors `(n, 3)` needs."""
        nside = max(2, nside)
        parts = np.array_split(xyz, 1 + len(xyz) // 2**20)
        angles = (healpy.vec2ang(part) for part in parts)
        near = (np.unique(healpy.get_interp_weights(nside, *a, nest=True)[0] // 4) for a in angles)
        return cls(nside, np.unique(np.concatenate(list(near))))

    @staticmethod
    def nside_for(area: float) -> int:
        """Return the nside whose pixels have about this area in steradians, or rather less."""
        return 2 ** min(13, max(1, math.ceil(math.log2(math.pi / 3 / area) / 2 - 0.35)))

    def at(self, nside: int) -> Footprint:
        """Return the footprint of the same region at another resolution."""
        if nside <= self.nside:
            return Footprint(nside, np.unique(self.parents // (self.nside // nside) ** 2))
        return Footprint(nside, _descendants(self.parents, (nside // self.nside) ** 2))

    def within(self, pixels: int) -> Footprint:
        """Return the footprint, coarsened until it has at most this many pixels."""
        return self if 4 * len(self.parents) <= pixels else self.at(self.nside // 2).within(pixels)

    def __or__(self, other: Footprint) -> Footprint:
        nside = min(self.nside, other.nside)
        return Footprint(nside, np.union1d(self.at(nside).parents, other.at(nside).parents))

    @property
    def sampling(self) -> Healpix:
        """The footprint as a sampling. That is the whole sphere if it covers over half."""
        whole = 2 * len(self.parents) > 3 * self.nside**2
        return Healpix(self.nside, pixels=None if whole else _descendants(self.parents, 4))


def _descendants(pixels: np.ndarray, count: int) -> np.ndarray:
    return (pixels[:, None] * count + np.arange(count)).ravel()
