"""Find the neighbours on a whole HEALPix sky by searching about a twelfth of its pixels.

Each ring's pattern of neighbours repeats after a quarter turn. Around the equator, where all rings
are equally long, it repeats after one pixel.
"""

from collections.abc import Callable

import healpy
import numpy as np

from deepsphere_tf.samplings import Healpix

Search = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
"""A function `(xyz, rows, k)` that returns the indices of each row's `k` nearest points."""


def nearest_by_symmetry(sky: Healpix, k: int, search: Search) -> np.ndarray:
    """Return the `k` nearest neighbours of every pixel, `(pixels, k)`, as `search` finds them."""
    ring_numbers = np.arange(1, 4 * sky.nside)
    lengths = 4 * np.minimum(np.minimum(ring_numbers, ring_numbers[::-1]), sky.nside)
    starts = np.cumsum(lengths) - lengths
    # The symmetry is simplest in RING numbers. `index_of` converts them to the sky's own order.
    index_of = Healpix(sky.nside, nest=False).index_in(sky).astype(np.int32)
    margin = 4 * np.sqrt((k + 2) / sky.size)  # Twice the radius of a disc with so many pixels.
    periods = np.where(abs(sky.xyz[index_of[starts], 2]) < 2 / 3 - margin, 1, lengths // 4)
    # Search only the first period of each ring, then shift its neighbours around the ring.
    searched = np.concatenate(
        [start + np.arange(period) for start, period in zip(starts, periods, strict=True)]
    )

    candidates = np.flatnonzero((sky.xyz[:, 0] > -margin) & (sky.xyz[:, 1] > -margin))
    neighbours = candidates[
        search(sky.xyz[candidates], np.searchsorted(candidates, index_of[searched]), k)
    ]
    neighbours = healpy.nest2ring(sky.nside, neighbours) if sky.nest else neighbours

    all_neighbours = np.empty((sky.size, k), np.int32)
    by_ring = np.split(neighbours, np.cumsum(periods)[:-1])
    for start, length, ring_neighbours in zip(starts, lengths, by_ring, strict=True):
        rings = np.searchsorted(starts, ring_neighbours, "right") - 1
        repeats = length // len(ring_neighbours)
        shifts = np.arange(repeats)[:, None, None] * (lengths[rings] // repeats)
        shifted = starts[rings] + (ring_neighbours - starts[rings] + shifts) % lengths[rings]
        all_neighbours[index_of[start : start + length]] = index_of[shifted.reshape(length, k)]
    return all_neighbours
