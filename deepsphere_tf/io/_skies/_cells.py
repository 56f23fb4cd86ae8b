"""Stretches of NESTED pixels of any size, which hold a sky without spelling out its pixels."""

from __future__ import annotations

import dataclasses
import math

import healpy
import numpy as np

from deepsphere_tf.samplings import MAX_PIXELS, Healpix

FINEST = 2**29  # The largest nside whose pixels have 64-bit numbers.
_MAX_NSIDE = 2**20  # Of a sampling.
_UNASKED_PIXELS = 12 * 2048**2  # With four channels, these are LIGO's finest maps.


@dataclasses.dataclass(frozen=True)
class Cells:
    """Sorted ranges of pixel numbers at the `FINEST` nside, which do not overlap."""

    starts: np.ndarray
    ends: np.ndarray
    nside: int
    """The resolution that shows them all."""
    stored_by_pixel: bool = False
    """Otherwise a few bytes of a file can stand for any number of pixels."""

    def __getitem__(self, index: np.ndarray) -> Cells:
        return dataclasses.replace(self, starts=self.starts[index], ends=self.ends[index])

    @classmethod
    def of(cls, sky: Healpix, kept: np.ndarray) -> Cells:
        """The kept pixels of a sky whose nside is a power of 2."""
        pixels = np.flatnonzero(kept) if sky.is_whole_sky else sky.pixels[kept]
        starts = np.sort(pixels if sky.nest else healpy.ring2nest(sky.nside, pixels))
        return cls(starts * area_of(sky.nside), (starts + 1) * area_of(sky.nside), sky.nside)

    def share_of(self, nside: int, pixels: np.ndarray) -> np.ndarray:
        """How much of each NESTED pixel they cover, from 0 to 1."""
        area = area_of(nside)
        before = np.append(0, np.cumsum(self.ends - self.starts))
        last_end = np.append(0, self.ends)

        def covered_below(edges: np.ndarray) -> np.ndarray:
            begun = np.searchsorted(self.starts, edges)
            return before[begun] - np.maximum(last_end[begun] - edges, 0)

        return (covered_below((pixels + 1) * area) - covered_below(pixels * area)) / area


def area_of(nside: int) -> int:
    """Of one pixel, counted in the finest."""
    return (FINEST // nside) ** 2


def is_nested_nside(nside: int) -> bool:
    return 0 < nside <= FINEST and not nside & (nside - 1)


def flattened(
    cells: Cells, values: np.ndarray, per_pixel: list[bool], nside: int | None
) -> tuple[np.ndarray, Healpix]:
    """The cells' values on the pixels of one resolution: by default, the finest that they use.

    A pixel has the mean of its observed part, if that is at least half of it. Channels that are
    `per_pixel` hold amounts, which are shared out and added up instead.
    """
    asked, nside = bool(nside) or cells.stored_by_pixel, nside or cells.nside
    area = area_of(nside)
    first, last = cells.starts // area, (cells.ends - 1) // area
    shared = np.append(False, first[1:] == last[:-1])
    counts = last - first + 1 - shared
    _check_size(int(counts.sum()), values, nside, asked)
    if any(per_pixel):
        scale = np.where(per_pixel, area / (cells.ends - cells.starts)[:, None], 1)
        values = (values * scale).astype(values.dtype)
    flat, pixels = np.repeat(values, counts, axis=0), None
    places = np.cumsum(counts) - counts - shared  # Of each cell's first pixel.
    if len(flat) < 12 * nside**2:
        pixels = np.arange(len(flat)) + np.repeat(first - places, counts)
    if nside < cells.nside:
        # Only a cell's first and last pixels can hold other cells too, or a gap.
        heads = np.minimum(cells.ends, (first + 1) * area) - cells.starts
        tails = (cells.ends - last * area) * (last > first)
        ends = np.append(places, places + last - first)
        mixed, index = np.unique(ends, return_inverse=True)
        for n, channel in enumerate(values.T):
            parts = np.tile(channel, 2)
            weights = np.append(heads, tails) / area * ~np.isnan(parts)
            total, seen = (np.bincount(index, w) for w in (weights * np.nan_to_num(parts), weights))
            mean = total if per_pixel[n] else total / np.maximum(seen, 0.5)
            flat[mixed, n] = np.where(seen >= 0.5, mean, np.nan)
    return flat, Healpix(nside, True, pixels)


def _check_size(pixels: int, values: np.ndarray, nside: int, asked: bool) -> None:
    # Part of the sky needs pixel numbers too, and copies of them while they are checked.
    cost = math.ceil(values.shape[1] / 4) * (1 if pixels == 12 * nside**2 else 4)
    limit = MAX_PIXELS if asked else max(_UNASKED_PIXELS // cost, 4 * len(values))
    if pixels > limit or nside > _MAX_NSIDE:
        raise ValueError(
            f"expected at most {limit} pixels, at an nside up to {_MAX_NSIDE}. It has {pixels} at "
            f"nside={nside}. Choose a resolution, as in nside=1024 (--nside to the command)."
        )
