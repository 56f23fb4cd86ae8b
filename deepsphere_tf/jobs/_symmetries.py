"""The sixteen rotations and reflections that map HEALPix's pixels onto each other."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import healpy
import numpy as np
import tensorflow as tf

from deepsphere_tf.samplings import Healpix

_MIN_NEW_SHARE = 0.5


@dataclasses.dataclass(frozen=True)
class Symmetry:
    """Quarter turns about the pole, after east or north has perhaps been reversed."""

    quarters: int
    east: int
    north: int

    @staticmethod
    def all(mirrors: bool) -> list[Symmetry]:
        """Return the eight rotations, the identity first, and perhaps the eight reflections."""
        every = itertools.starmap(Symmetry, itertools.product(range(4), (1, -1), (1, -1)))
        return [each for each in every if mirrors or each.east == each.north]

    def sources(self, sky: Healpix) -> np.ndarray:
        """Return the number of the pixel whose value each of a sampling's pixels gets."""
        lon, lat = self.east * sky.lon + 90 * self.quarters, self.north * sky.lat
        return healpy.ang2pix(sky.nside, lon, lat, nest=sky.nest, lonlat=True)

    def signs(self, spins: Sequence[int]) -> np.ndarray:
        """Return the factor that each channel's value gets on the way."""
        signs, paired = np.ones(len(spins), np.float32), np.flatnonzero(spins)
        for n in paired[::2]:
            is_vector = spins[n] == 1
            signs[n : n + 2] = (self.east, self.north) if is_vector else (1, self.east * self.north)
        return signs


def further_footprints(sky: Healpix, is_observed: np.ndarray) -> list[Symmetry]:
    """Return the identity, and rotations that each bring mostly unused sky under a mask."""
    chosen: list[Symmetry] = []
    used = np.empty(0, int)
    for symmetry in Symmetry.all(mirrors=False):
        numbers = symmetry.sources(sky)[is_observed]
        if np.mean(~np.isin(numbers, used)) >= _MIN_NEW_SHARE:
            chosen, used = [*chosen, symmetry], np.r_[used, numbers]
    return chosen


@functools.lru_cache(maxsize=2)
def symmetries_of(sky: Healpix, mirrors: bool) -> dict[Symmetry, np.ndarray]:
    """Return those that map a sampling onto itself, each with its permutation of the pixels."""
    order, found = np.argsort(sky.pixels), {}
    for symmetry in Symmetry.all(mirrors):
        if np.array_equal(np.sort(sources := symmetry.sources(sky)), sky.pixels[order]):
            found[symmetry] = order[np.searchsorted(sky.pixels, sources, sorter=order)]
    return found


def turned_at_random(
    maps: tf.Tensor, seed: tf.Tensor, sky: Healpix, spins: Sequence[int], mirrors: bool
) -> tf.Tensor:
    """Apply a random symmetry to maps `(pixels, channels)`, unless it would move their mask."""
    found = symmetries_of(sky, mirrors)
    chosen = tf.random.stateless_uniform((), seed, 0, len(found), tf.int32)
    permutations = tf.constant(np.array([*found.values()], np.int32))
    signs = tf.constant(np.array([symmetry.signs(spins) for symmetry in found]))
    turned = tf.gather(maps, permutations[chosen]) * signs[chosen]
    return tf.where(tf.reduce_all(tf.math.is_nan(turned) == tf.math.is_nan(maps)), turned, maps)
