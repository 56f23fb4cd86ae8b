"""Ranges of NESTED pixels, which describe a region of the sky without listing its pixels."""

from __future__ import annotations

import dataclasses
import math

import healpy
import numpy as np

from deepsphere_tf.samplings import MAX_PIXELS, Healpix

FINEST_NSIDE = 2**29  # The largest nside whose pixels have 64-bit numbers.
_MAX_NSIDE = 2**20  # The largest nside that a sampling may have.
# The limit when the user gives no nside. It fits LIGO's finest maps, which have four channels.
_MAX_DEFAULT_PIXELS = 12 * 2048**2


@dataclasses.dataclass(frozen=True)
class Cells:
    """Sorted, disjoint ranges `[start, end)` of NESTED pixel numbers at `FINEST_NSIDE`."""

    starts: np.ndarray
    ends: np.ndarray
    nside: int
    """The nside that resolves every cell."""
    stored_by_pixel: bool = False
    """Whether the file stores each pixel. If not, a tiny file may expand to a huge map."""

    def __getitem__(self, index: np.ndarray) -> Cells:
        return dataclasses.replace(self, starts=self.starts[index], ends=self.ends[index])

    @classmethod
    def of(cls, sky: Healpix, kept: np.ndarray) -> Cells:
        """Return a cell for each pixel in the boolean mask `kept`. The nside is a power of 2."""
        pixels = np.flatnonzero(kept) if sky.is_whole_sky else sky.pixels[kept]
        starts = np.sort(pixels if sky.nest else healpy.ring2nest(sky.nside, pixels))
        return cls(starts * pixel_area(sky.nside), (starts + 1) * pixel_area(sky.nside), sky.nside)

    def coverage_of(self, nside: int, pixels: np.ndarray) -> np.ndarray:
        """Return the fraction, from 0 to 1, of each NESTED pixel that the cells cover."""
        area = pixel_area(nside)
        area_before = np.append(0, np.cumsum(self.ends - self.starts))
        last_end = np.append(0, self.ends)

        def covered_below(edges: np.ndarray) -> np.ndarray:
            cells_started = np.searchsorted(self.starts, edges)
            return area_before[cells_started] - np.maximum(last_end[cells_started] - edges, 0)

        return (covered_below((pixels + 1) * area) - covered_below(pixels * area)) / area


def pixel_area(nside: int) -> int:
    """Return the area of one pixel at `nside`, counted in pixels at `FINEST_NSIDE`."""
    return (FINEST_NSIDE // nside) ** 2


def is_nested_nside(nside: int) -> bool:
    return 0 < nside <= FINEST_NSIDE and not nside & (nside - 1)


def flatten_cells(
    cells: Cells, values: np.ndarray, per_pixel: list[bool], nside: int | None
) -> tuple[np.ndarray, Healpix]:
    """Resample values `(cells, channels)` onto the pixels of `nside`, by default the cells' own.

    A pixel gets the mean of its observed part, or NaN if that is less than half of it. Channels
    flagged in `per_pixel` hold amounts, which are divided and summed instead of averaged.
    """
    allow_large = bool(nside) or cells.stored_by_pixel
    nside = nside or cells.nside
    area = pixel_area(nside)
    first, last = cells.starts // area, (cells.ends - 1) // area
    shares_first_pixel = np.append(False, first[1:] == last[:-1])
    counts = last - first + 1 - shares_first_pixel
    _check_size(int(counts.sum()), values, nside, allow_large)
    if any(per_pixel):
        scale = np.where(per_pixel, area / (cells.ends - cells.starts)[:, None], 1)
        values = (values * scale).astype(values.dtype)
    flat, pixels = np.repeat(values, counts, axis=0), None
    first_rows = (
        np.cumsum(counts) - counts - shares_first_pixel
    )  # The row of each cell's first pixel.
    if len(flat) < 12 * nside**2:
        pixels = np.arange(len(flat)) + np.repeat(first - first_rows, counts)
    if nside < cells.nside:
        # Only a cell's first and last pixels can hold other cells too, or a gap.
        heads = np.minimum(cells.ends, (first + 1) * area) - cells.starts
        tails = (cells.ends - last * area) * (last > first)
        end_rows = np.append(first_rows, first_rows + last - first)
        mixed, index = np.unique(end_rows, return_inverse=True)
        for n, channel in enumerate(values.T):
            parts = np.tile(channel, 2)
            weights = np.append(heads, tails) / area * ~np.isnan(parts)
            total, observed = (
                np.bincount(index, terms) for terms in (weights * np.nan_to_num(parts), weights)
            )
            mean = total if per_pixel[n] else total / np.maximum(observed, 0.5)
            flat[mixed, n] = np.where(observed >= 0.5, mean, np.nan)
    return flat, Healpix(nside, True, pixels)


def _check_size(pixels: int, values: np.ndarray, nside: int, allow_large: bool) -> None:
    # A partial sky costs more memory: it has pixel numbers, which are copied to be checked.
    cost = math.ceil(values.shape[1] / 4) * (1 if pixels == 12 * nside**2 else 4)
    limit = MAX_PIXELS if allow_large else max(_MAX_DEFAULT_PIXELS // cost, 4 * len(values))
    if pixels > limit or nside > _MAX_NSIDE:
        raise ValueError(
            f"the map is too large: it has {pixels} pixels at nside={nside}, and the limits are "
            f"{limit} pixels and nside={_MAX_NSIDE}. Choose a lower resolution, as in nside=1024 "
            "(--nside on the command line)."
        )
