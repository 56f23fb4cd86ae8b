"""The spherical harmonic transform on rings of pixels, and the Fourier transform on flat tiles.

Both take maps `(batch, pixels, channels)` without gaps, and turn each pair with a spin into its E
and B modes, with healpy's signs.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import healpy
import numpy as np
import tensorflow as tf
from scipy import special

from deepsphere_tf import _sparse
from deepsphere_tf.samplings import Healpix, Sampling, frames, to_lat_lon, transport

_MAX_RING_NSIDE = 128  # Finer maps are averaged down, which keeps the tables small.
_MIN_TILES_PER_FACE_SIDE = 3  # A tile of 20 degrees is flat enough.

Pair = tuple[tf.Tensor, tf.Tensor]


class RingTransform:
    """Computes a_lm for degrees below a limit by quadrature, and maps from them.

    On HEALPix that is `healpy.map2alm` with `iter=0`, and `healpy.alm2map`. A ring is all the
    pixels at one latitude.
    """

    def __init__(self, sampling: Sampling, limit: int, spins: Sequence[int]) -> None:
        self._spins, self._limit = spins, limit
        self._areas = sampling.areas[:, None]
        latitudes, self._rings, longitudes = _rings_of(sampling)
        self._longitudes = np.radians(longitudes)
        self._places = np.argsort(self._rings.ravel(), kind="stable")[: sampling.size]
        colatitudes = tuple(np.radians(90 - latitudes).tolist())
        with tf.init_scope():
            self._profiles = {spin: _profiles(colatitudes, limit, spin) for spin in set(spins)}

    def __call__(self, maps: tf.Tensor) -> tf.Tensor:
        """Return `(batch, 2, degrees, orders, channels)`: the real and the imaginary parts."""
        rings = _gathered(maps * self._areas.astype(np.float32), self._rings)
        pattern = "brwc,wm->brmc" if self._longitudes.ndim == 1 else "brwc,rwm->brmc"
        waves = tf.stack([tf.einsum(pattern, rings, wave) for wave in self._waves()], axis=1)

        def summed(values: tf.Tensor, profile: tf.Tensor) -> tf.Tensor:
            return tf.einsum("bzrmc,rlm->bzlmc", values, _sparse.embedded(profile))

        def e_and_b(first: tf.Tensor, second: tf.Tensor, spin: int) -> Pair:
            # A vector's components along theta and phi are minus the north and the east one.
            q, u = (-second, first) if spin == 1 else (first, second)
            return self._mixed(summed, q, u, spin)

        return _by_spin(waves, self._spins, lambda x: summed(x, self._profiles[0][0]), e_and_b)

    def inverse(self, coefficients: tf.Tensor) -> tf.Tensor:
        """Return the maps `(batch, pixels, channels)` that have these coefficients."""

        def summed(values: tf.Tensor, profile: tf.Tensor) -> tf.Tensor:
            return tf.einsum("bzlmc,rlm->bzrmc", values, _sparse.embedded(profile))

        def components(e: tf.Tensor, b: tf.Tensor, spin: int) -> Pair:
            q, u = self._mixed(summed, e, b, spin)
            return (u, -q) if spin == 1 else (q, u)

        # In a real map, each positive order also stands for the negative one.
        doubled = (
            coefficients * np.minimum(np.arange(self._limit, dtype=np.float32) + 1, 2)[:, None]
        )
        waves = _by_spin(
            doubled, self._spins, lambda x: summed(x, self._profiles[0][0]), components
        )
        pattern = "brmc,wm->brwc" if self._longitudes.ndim == 1 else "brmc,rwm->brwc"
        real, imaginary = (tf.einsum(pattern, waves[:, n], w) for n, w in enumerate(self._waves()))
        rings = tf.reshape(real + imaginary, (-1, self._rings.size, len(self._spins)))
        return tf.gather(rings, self._places, axis=1)

    def _waves(self) -> Pair:
        """Return the real and the imaginary part of exp(-i m longitude), with the orders last."""
        orders = tf.range(self._limit, dtype=tf.float32)
        angles = tf.constant(self._longitudes, tf.float32)[..., None] * orders
        return tf.cos(angles), -tf.sin(angles)

    def _mixed(
        self, summed: Callable[..., tf.Tensor], a: tf.Tensor, b: tf.Tensor, spin: int
    ) -> Pair:
        """Turn the two components of a spin field into E and B, or those back into components."""
        even, odd = self._profiles[spin]
        return (
            -summed(a, even) - summed(_times_i(b), odd),
            -summed(b, even) + summed(_times_i(a), odd),
        )


class AveragedRingTransform:
    """Computes a_lm on HEALPix pixels of any size, since it first averages fine ones down."""

    def __init__(self, sampling: Healpix, limit: int, spins: Sequence[int]) -> None:
        self._spins, self._children, coarse = spins, None, sampling
        if sampling.nside > _MAX_RING_NSIDE:
            numbers = healpy.vec2pix(_MAX_RING_NSIDE, *sampling.xyz.T)
            numbers, parents = np.unique(numbers, return_inverse=True)
            coarse = Healpix(_MAX_RING_NSIDE, nest=False, pixels=numbers)
            own, theirs = (frames(each.lat, each.lon) for each in (sampling, coarse))
            self._children = _members(parents)
            self._turns = np.angle(transport(own, theirs[parents]))
        self._share = float(sampling.areas[0] / coarse.areas[0])
        self._rings = RingTransform(coarse, limit, spins)

    def __call__(self, maps: tf.Tensor) -> tf.Tensor:
        """Return what `RingTransform` does."""
        if self._children is not None:
            turned = _turned(maps * self._share, self._spins, self._turns)
            maps = tf.reduce_sum(_gathered(turned, self._children), axis=2)
        return self._rings(maps)


def table_size(sampling: Sampling, limit: int) -> int:
    """Return the number of values in the largest table of a `RingTransform`."""
    latitudes, _, longitudes = _rings_of(sampling)
    return limit * max(len(latitudes) * limit, longitudes.size)


@functools.lru_cache(maxsize=2)
def _rings_of(sampling: Sampling) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rings' latitudes, `_members` and longitudes. Shared longitudes come only once."""
    latitudes, rings = np.unique(sampling.lat.round(9), return_inverse=True)
    members = _members(rings)
    longitudes = np.r_[sampling.lon, 0][members]
    are_shared = np.allclose(longitudes, longitudes[0], rtol=0, atol=1e-7)
    return latitudes, members, longitudes[0] if are_shared else longitudes


class TileTransform:
    """Computes the Fourier modes of square tiles within HEALPix's faces, each taken to be flat.

    Attributes:
        degrees: The wave number of each mode, `(tiles, side, side)`.
        areas: The solid angle of each tile's pixels, `(tiles,)`.
    """

    def __init__(self, sampling: Healpix, spins: Sequence[int]) -> None:
        nside, self._spins, self._area = sampling.nside, spins, sampling.areas[0]
        *lattice, faces = healpy.pix2xyf(nside, healpy.vec2pix(nside, *sampling.xyz.T))
        places, corners = np.transpose(lattice), np.full((12, 2), nside)
        np.minimum.at(corners, faces, places)
        extent = int((places - corners[faces]).max()) + 1
        side = max(2, math.ceil(extent / math.ceil(extent * _MIN_TILES_PER_FACE_SIDE / nside)))
        within = (places - corners[faces]) % side
        tiles, tile_of = np.unique(np.c_[faces, places - within], axis=0, return_inverse=True)
        self._pixels = np.full((len(tiles), side, side), sampling.size, np.int32)
        self._pixels[tile_of, within[:, 0], within[:, 1]] = np.arange(sampling.size)
        self.areas = np.bincount(tile_of) * self._area

        centres, steps = zip(*(_plane_of(nside, side, *tile) for tile in tiles), strict=True)
        turns = transport(frames(sampling.lat, sampling.lon), np.array(centres)[tile_of])
        cycles = np.array(np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij"))
        east, north = 2 * np.pi * np.einsum("tka,axy->ktxy", np.linalg.inv(steps), cycles)
        self.degrees, self._bearings = np.hypot(east, north), np.arctan2(north, east)
        self._turns = np.angle(turns)

    def __call__(self, maps: tf.Tensor) -> tf.Tensor:
        """Return `(batch, 2, tiles, side, side, channels)`: the real and the imaginary parts."""
        tiles = _gathered(_turned(maps * self._area, self._spins, self._turns), self._pixels)
        matrix = np.fft.fft(np.eye(self._pixels.shape[1]))
        real, imaginary = (tf.constant(part, tf.float32) for part in (matrix.real, matrix.imag))
        half = tf.stack([tf.einsum("btxyc,xk->btkyc", tiles, w) for w in (real, imaginary)], 1)
        modes = tf.einsum("bztkyc,yn->bztknc", half, real)
        modes += _times_i(tf.einsum("bztkyc,yn->bztknc", half, imaginary))

        def e_and_b(first: tf.Tensor, second: tf.Tensor, spin: int) -> Pair:
            e, b = _rotated(first, second, -spin * self._bearings)
            return (-_times_i(e), -_times_i(b)) if spin == 1 else (-e, -b)

        return _by_spin(modes, self._spins, tf.identity, e_and_b)


def _plane_of(nside: int, side: int, face: int, x: int, y: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a tile's central frame, and how far east and north each of its two axes steps."""
    along = [np.linspace(min(n, nside - 2), min(n + side, nside) - 1, 5).round() for n in (x, y)]
    places = np.reshape(np.meshgrid(*along), (2, -1)).astype(int)
    xyz = np.transpose(healpy.pix2vec(nside, healpy.xyf2pix(nside, *places, face)))
    frame = frames(*to_lat_lon(xyz.mean(axis=0) / np.linalg.norm(xyz.mean(axis=0))))
    steps = np.linalg.lstsq(places.T - places.mean(axis=1), xyz @ frame, rcond=None)[0]
    return frame, np.column_stack([steps.real, steps.imag])


@functools.lru_cache(maxsize=3)
def _profiles(colatitudes: tuple[float, ...], limit: int, spin: int) -> list[tf.Tensor]:
    """Return how the harmonics vary from ring to ring, each `(rings, degrees, orders)`.

    With a spin, these are the half sum and the half difference of those of spins s and -s.
    """
    degrees, orders = np.tril_indices(limit)
    degrees, orders = degrees[degrees >= spin], orders[degrees >= spin]
    halves, profiles = np.array(colatitudes)[:, None] / 2, []
    for n in [-spin, spin] if spin else [0]:
        # Wigner's function d^l_mn, from a Jacobi polynomial.
        a, b = abs(orders - n), abs(orders + n)
        k = degrees - (a + b) // 2
        logs = special.gammaln(np.array([k, k + a + b, k + a, k + b]) + 1)
        norms = np.exp([0.5, 0.5, -0.5, -0.5] @ logs) * np.sqrt((2 * degrees + 1) / (4 * np.pi))
        signs = (-1.0) ** (spin + np.maximum(orders - n, 0))
        wigner = np.sin(halves) ** a * np.cos(halves) ** b
        wigner *= special.eval_jacobi(k, a, b, np.cos(2 * halves))
        profiles.append(np.zeros((len(colatitudes), limit, limit)))
        # Values that float32 holds only as subnormal numbers would slow every product down.
        profiles[-1][:, degrees, orders] = (signs * norms * wigner).round(12)
    if spin:
        positive, negative = profiles[0], (-1) ** spin * profiles[1]
        profiles = [(positive + negative) / 2, (positive - negative) / 2]
    return [tf.constant(profile, tf.float32) for profile in profiles]


def _members(groups: np.ndarray) -> np.ndarray:
    """Return the indices in each group, `(groups, largest size)`, padded with one past the last."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    table = np.full((len(sizes), sizes.max()), len(groups), np.int32)
    table[np.arange(sizes.max()) < sizes[:, None]] = order
    return table


def _gathered(maps: tf.Tensor, table: np.ndarray) -> tf.Tensor:
    return tf.gather(tf.pad(maps, [(0, 0), (0, 1), (0, 0)]), table, axis=1)


def _times_i(values: tf.Tensor) -> tf.Tensor:
    return tf.stack([-values[:, 1], values[:, 0]], axis=1)


def _rotated(first: tf.Tensor, second: tf.Tensor, angles: np.ndarray) -> Pair:
    cos, sin = (f(angles)[..., None].astype(np.float32) for f in (np.cos, np.sin))
    return first * cos - second * sin, first * sin + second * cos


def _turned(maps: tf.Tensor, spins: Sequence[int], angles: np.ndarray) -> tf.Tensor:
    return _by_spin(maps, spins, tf.identity, lambda a, b, spin: _rotated(a, b, spin * angles))


def _by_spin(
    values: tf.Tensor,
    spins: Sequence[int],
    of_scalars: Callable[[tf.Tensor], tf.Tensor],
    of_pairs: Callable[[tf.Tensor, tf.Tensor, int], Pair],
) -> tf.Tensor:
    """Apply one function to the scalars and another to each spin's pairs, along the last axis."""
    parts: list[tf.Tensor] = []
    order: list[int] = []
    for spin in sorted(set(spins)):
        channels = np.flatnonzero(np.equal(spins, spin))
        groups = [channels[::2], channels[1::2]] if spin else [channels]
        first, *second = (tf.gather(values, group, axis=-1) for group in groups)
        parts += of_pairs(first, second[0], spin) if spin else [of_scalars(first)]
        order += np.concatenate(groups).tolist()
    return tf.gather(tf.concat(parts, axis=-1), np.argsort(order), axis=-1)
