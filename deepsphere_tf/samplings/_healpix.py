"""The HEALPix sampling (Gorski et al. 2005)."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import healpy
import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import whole_number
from deepsphere_tf.samplings._base import Sampling, read_only
from deepsphere_tf.samplings._packing import pack, unpack

MAX_NSIDE = 2**20
MAX_PIXELS = 12 * 8192**2


class Healpix(Sampling):
    """The HEALPix sampling: equal-area pixels on the whole sky, or on any part of it.

    Args:
        nside: The resolution: the whole sky has `12 * nside**2` pixels.
        nest: Whether pixels are numbered in the NESTED scheme, or else in the RING scheme.
        pixels: The HEALPix numbers of the pixels that the data holds, `(size,)`, in its order.
            By default, the whole sky.

    Examples:
        >>> sky = ds.Healpix(4)
        >>> sky.size
        192

        In NESTED order, four consecutive pixels share a parent:

        >>> sky.parents[:8].tolist()
        [0, 0, 0, 0, 1, 1, 1, 1]

        A mask selects part of the sky. Directions outside it have the index -1:

        >>> north = ds.Healpix(4, pixels=np.flatnonzero(sky.lat > 0))
        >>> north.size, north.nearest(np.array([[0.0, 0.0, -1.0]])).tolist()
        (88, [-1])
    """

    nside: int
    nest: bool
    _subset: np.ndarray | None

    def __init__(self, nside: int, nest: bool = True, pixels: ArrayLike | None = None) -> None:
        nside = whole_number("nside", nside, 1, MAX_NSIDE)
        if not isinstance(nest, bool | np.bool_):
            raise ValueError(f"`nest` must be True or False, not {nest!r}.")
        if nest and nside & (nside - 1):
            raise ValueError(
                f"NESTED pixels need an `nside` that is a power of 2, not {nside}. For RING "
                "pixels, pass nest=False."
            )
        subset = None if pixels is None else _checked_pixels(pixels, 12 * nside**2)
        size = 12 * nside**2 if subset is None else len(subset)
        if size > MAX_PIXELS:
            raise ValueError(
                f"A sampling can have at most {MAX_PIXELS} pixels, a whole sky at nside=8192, but "
                f"this one has {size} at nside={nside}. Lower the resolution or pass `pixels`."
            )
        vars(self).update(nside=nside, nest=bool(nest), size=size, _subset=subset)

    @property
    def pixels(self) -> np.ndarray:
        """The HEALPix number of each pixel, `(size,)`."""
        return np.arange(self.size) if self._subset is None else self._subset

    @property
    def is_whole_sky(self) -> bool:
        """Whether the sampling has every pixel of the sky, in increasing order."""
        return self._subset is None

    def index_in(self, other: Healpix) -> np.ndarray:
        """Return each pixel's index in `other`, or -1 where `other` lacks that pixel.

        The result is `(size,)`. The two samplings must have the same nside, but any ordering.
        """
        if other.nside != self.nside:
            raise ValueError(
                f"Cannot match the pixels of nside={self.nside} with those of {other}. Resample "
                "one of the maps, so that both have the same nside."
            )
        numbers = self.pixels
        if other.nest != self.nest:
            renumber = healpy.ring2nest if other.nest else healpy.nest2ring
            numbers = renumber(self.nside, numbers)
        return other._index(numbers)

    def __repr__(self) -> str:
        order = "" if self.nest else ", nest=False"
        part = "" if self._subset is None else f", pixels=<{self.size} pixels>"
        return f"Healpix(nside={self.nside}{order}{part})"

    def pixel_order(self) -> dict[str, Any]:
        runs = np.split(self.pixels, np.flatnonzero(np.diff(self.pixels) != 1) + 1)
        return {
            "type": "healpix",
            "nside": self.nside,
            "ordering": "NESTED" if self.nest else "RING",
            "pixel_ranges": [[int(run[0]), int(run[-1]) + 1] for run in runs],
        }

    def _positions(self) -> np.ndarray:
        return np.stack(healpy.pix2vec(self.nside, self.pixels, nest=self.nest), axis=-1)

    def _areas(self) -> np.ndarray:
        return np.full(self.size, healpy.nside2pixarea(self.nside))

    def _coarsen(self) -> tuple[Healpix, np.ndarray]:
        if self.nside == 1:
            raise self._too_coarse()
        if self.nside & (self.nside - 1):
            raise ValueError(
                f"Cannot pool {self}: `nside` must be a power of 2. Resample the maps first."
            )
        if self.nest:
            numbers = self.pixels // 4
        else:
            nested = healpy.ring2nest(self.nside, self.pixels)
            numbers = healpy.nest2ring(self.nside // 2, nested // 4)
        if self._subset is None:
            return Healpix(self.nside // 2, self.nest), numbers
        present, parents = np.unique(numbers, return_inverse=True)
        return Healpix(self.nside // 2, self.nest, present), parents

    def _places(self) -> np.ndarray:
        return (self.pixels if self.nest else healpy.ring2nest(self.nside, self.pixels)) % 4

    @cached_property
    def _sorter(self) -> np.ndarray:
        return np.argsort(self.pixels)

    def _index(self, numbers: np.ndarray) -> np.ndarray:
        """Return the index of each HEALPix number in this sampling, or -1 if it is absent."""
        if self._subset is None:
            return numbers
        rank = np.searchsorted(self._subset, numbers, sorter=self._sorter)
        index = self._sorter[np.minimum(rank, self.size - 1)]
        return np.where(self._subset[index] == numbers, index, -1)

    def near_edge(self, depth: int) -> np.ndarray:
        """Return a mask `(size,)` of the pixels within `depth` steps of a partial sky's edge."""
        near = np.zeros(self.size, bool)
        if self._subset is not None:
            adjacent = healpy.get_all_neighbours(self.nside, self._subset, nest=self.nest)
            # healpy gives -1 at the corners where only seven pixels adjoin.
            index = self._index(np.where(adjacent < 0, self._subset, adjacent))
            for _ in range(depth):
                # An absent neighbour has the index -1, which selects the appended True.
                near |= np.append(near, True)[index].any(axis=0)
        return near

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        return self._index(healpy.vec2pix(self.nside, *xyz.T, nest=self.nest))

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers, weights = healpy.get_interp_weights(
            self.nside, *healpy.vec2ang(xyz), nest=self.nest
        )
        index, weights = self._index(numbers.T), weights.T
        if self._subset is not None:
            weights = weights * (index >= 0) * (self._nearest(xyz) >= 0)[:, None]
            weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return np.maximum(index, 0), weights

    @property
    def effective_nside(self) -> float:
        return self.nside

    def resolution_with(self, size: int) -> str | None:
        nside = math.isqrt(size // 12)
        return f"nside={nside}" if size == 12 * nside**2 else None

    def _arguments(self) -> dict[str, Any]:
        # The differences between pixel numbers compress to almost nothing.
        steps = None if self._subset is None else pack(np.diff(self._subset, prepend=0), "<i8")
        return {"nside": self.nside, "nest": self.nest, "pixels": steps}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Healpix:
        steps = arguments.pop("pixels")
        return cls(**arguments, pixels=None if steps is None else unpack(steps, "<i8").cumsum())


def _checked_pixels(pixels: ArrayLike, whole_sky_size: int) -> np.ndarray | None:
    """Validate pixel numbers. Return them as an array, or None for the whole sky in order."""
    numbers = np.array(pixels)
    if numbers.ndim != 1 or not numbers.size or numbers.dtype.kind not in "iu":
        raise ValueError(
            f"`pixels` must be a non-empty list of pixel numbers, not {numbers.dtype} values of "
            f"shape {numbers.shape}. For a mask, pass np.flatnonzero(mask)."
        )
    numbers = numbers.astype(np.int64, copy=False)
    ordered = np.sort(numbers)
    if ordered[0] < 0 or ordered[-1] >= whole_sky_size:
        raise ValueError(
            f"`pixels` runs from {ordered[0]} to {ordered[-1]}, but pixel numbers at this nside "
            f"run from 0 to {whole_sky_size - 1}. Check `nside`."
        )
    repeated = ordered[1:][np.diff(ordered) == 0]
    if repeated.size:
        raise ValueError(f"`pixels` lists pixel {repeated[0]} twice. List each pixel once.")
    if len(numbers) == whole_sky_size and np.array_equal(numbers, ordered):
        return None
    return read_only(numbers)
