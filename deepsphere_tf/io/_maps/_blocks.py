"""Coarser pixels that are blocks of finer ones, and the means of maps over them."""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

from deepsphere_tf.samplings import LatLon, Sampling, merged_lines


def in_blocks(sampling: Sampling, side: int) -> Sampling:
    """Return the sampling whose pixels are blocks of `side` by `side` of these.

    On a grid the blocks begin at the first row and column, and the last ones may be smaller.
    """
    if isinstance(sampling, LatLon):
        rows, columns = (np.arange(count) // side for count in (sampling.nlat, sampling.nlon))
        lat, lat_bounds = merged_lines(sampling.latitudes, sampling.lat_bounds, rows)
        lon = np.unwrap(sampling.longitudes, period=360)
        lon, lon_bounds = merged_lines(lon, sampling.lon_bounds, columns)
        return LatLon(lat, lon, lat_bounds, lon_bounds)
    if side & (side - 1):
        raise ValueError(f"Blocks of {sampling} have a side of 2, 4, 8 and so on, but not {side}.")
    return sampling if side == 1 else in_blocks(sampling.coarsen(), side // 2)


@functools.lru_cache(maxsize=2)
def blocks_of(fine: Sampling, coarse: Sampling) -> np.ndarray:
    """Return the index of the coarse pixel that each fine one lies in, or -1."""
    return np.arange(fine.size) if fine == coarse else coarse.nearest(fine.xyz)


def block_means(
    values: np.ndarray, fine: Sampling, coarse: Sampling, by_area: bool = True
) -> np.ndarray:
    """Average `(fine pixels, n)` over blocks, leaving out NaN. Pairs are averaged as they are."""
    if fine == coarse:
        return values
    inside = np.flatnonzero((blocks := blocks_of(fine, coarse)) >= 0)
    weights = fine.areas[inside] if by_area else np.ones(len(inside))
    areas = sparse.csr_array((weights, (blocks[inside], inside)), (coarse.size, fine.size))
    is_present = ~np.isnan(values)
    totals = areas @ is_present
    return areas @ np.where(is_present, values, 0) / np.where(totals, totals, np.nan)
