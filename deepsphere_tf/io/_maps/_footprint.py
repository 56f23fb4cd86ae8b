"""Which part of the sphere files cover, and how finely."""

from __future__ import annotations

import dataclasses
import math

import healpy
import numpy as np

from deepsphere_tf.samplings import Healpix


@dataclasses.dataclass(frozen=True, eq=False)
class Footprint:
    """Enough NESTED pixels at `nside` to hold the data. They come in whole families of four."""

    nside: int
    parents: np.ndarray
    """The numbers of the families, at half the `nside`."""

    @classmethod
    def around(cls, xyz: np.ndarray, nside: int) -> Footprint:
        """The pixels from which values at these directions are interpolated."""
        nside = max(2, nside)
        parts = np.array_split(xyz, 1 + len(xyz) // 2**20)
        angles = (healpy.vec2ang(part) for part in parts)
        near = (np.unique(healpy.get_interp_weights(nside, *a, nest=True)[0] // 4) for a in angles)
        return cls(nside, np.unique(np.concatenate(list(near))))

    @staticmethod
    def nside_for(area: float) -> int:
        """The resolution whose pixels are about this large, and rather smaller than larger."""
        return 2 ** min(13, max(1, math.ceil(math.log2(math.pi / 3 / area) / 2 - 0.35)))

    def at(self, nside: int) -> Footprint:
        if nside <= self.nside:
            return Footprint(nside, np.unique(self.parents // (self.nside // nside) ** 2))
        return Footprint(nside, _descendants(self.parents, (nside // self.nside) ** 2))

    def within(self, pixels: int) -> Footprint:
        """Coarsened until it has no more than so many pixels."""
        return self if 4 * len(self.parents) <= pixels else self.at(self.nside // 2).within(pixels)

    def __or__(self, other: Footprint) -> Footprint:
        nside = min(self.nside, other.nside)
        return Footprint(nside, np.union1d(self.at(nside).parents, other.at(nside).parents))

    @property
    def sampling(self) -> Healpix:
        """Over half of the sphere stands for all of it."""
        whole = 2 * len(self.parents) > 3 * self.nside**2
        return Healpix(self.nside, pixels=None if whole else _descendants(self.parents, 4))


def _descendants(numbers: np.ndarray, each: int) -> np.ndarray:
    return (numbers[:, None] * each + np.arange(each)).ravel()
