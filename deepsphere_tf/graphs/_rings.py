"""The neighbours of a whole HEALPix sky, from those of a twelfth of its pixels.

Each ring repeats itself after a quarter turn. Around the equator, where all rings are equally long,
it does so after one pixel.
"""

from collections.abc import Callable

import healpy
import numpy as np

from deepsphere_tf.samplings import Healpix

Search = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
"""From points, some of their indices and k, to the indices of those points' nearest."""


def nearest_by_symmetry(sky: Healpix, k: int, search: Search) -> np.ndarray:
    """`(pixels, k)`: what `search` would find for each pixel."""
    numbers = np.arange(1, 4 * sky.nside)
    lengths = 4 * np.minimum(np.minimum(numbers, numbers[::-1]), sky.nside)
    starts = np.cumsum(lengths) - lengths
    pixels = Healpix(sky.nside, nest=False).index_in(sky).astype(np.int32)
    reach = 4 * np.sqrt((k + 2) / sky.size)  # Twice the radius of a disc with so many pixels.
    periods = np.where(abs(sky.xyz[pixels[starts], 2]) < 2 / 3 - reach, 1, lengths // 4)
    firsts = np.concatenate([*map(np.arange, starts, starts + periods)])

    near = np.flatnonzero((sky.xyz[:, 0] > -reach) & (sky.xyz[:, 1] > -reach))
    found = near[search(sky.xyz[near], np.searchsorted(near, pixels[firsts]), k)]
    found = healpy.nest2ring(sky.nside, found) if sky.nest else found

    chosen = np.empty((sky.size, k), np.int32)
    by_ring = np.split(found, np.cumsum(periods)[:-1])
    for start, length, own in zip(starts, lengths, by_ring, strict=True):
        rings, repeats = np.searchsorted(starts, own, "right") - 1, length // len(own)
        turns = np.arange(repeats)[:, None, None] * (lengths[rings] // repeats)
        turned = starts[rings] + (own - starts[rings] + turns) % lengths[rings]
        chosen[pixels[start : start + length]] = pixels[turned.reshape(length, k)]
    return chosen
