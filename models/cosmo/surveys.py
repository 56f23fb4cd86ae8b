"""Made-up surveys: where they look, and how deep."""

from __future__ import annotations

import functools

import healpy
import numpy as np
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds

SHAPE_NOISE = 0.26
GALAXIES = 3, 30
"""The range of the number of galaxies in a square arcminute."""
SMALLEST, WHOLE_SKY = 1500, 4 * np.pi * np.degrees(1) ** 2
"""Areas in square degrees."""


def noise_std(galaxies: float, pixels: int) -> float:
    return SHAPE_NOISE / np.sqrt(galaxies * 3600 * WHOLE_SKY / pixels)


def random_mask(nside: int, rng: np.random.Generator) -> np.ndarray:
    """Return which NESTED pixels are seen. Areas reach a little beyond the stated ones."""
    seen = np.ones(12 * nside**2, bool)
    if rng.random() < 0.1:
        return seen
    share = np.exp(rng.uniform(np.log(0.9 * SMALLEST / WHOLE_SKY), 0.15))
    if share < 1:
        outline = _outline(nside, rng)
        seen = outline >= np.quantile(outline[:: 1 + len(seen) // 20_000], 1 - share)
    if rng.random() < 0.7:
        _punch_holes(seen, nside, rng)
    return seen


def _outline(nside: int, rng: np.random.Generator) -> np.ndarray:
    """Return a smooth field that is highest in a cap, a box, a band, two caps or a few islands."""
    x, y, z = Rotation.random(rng=rng).as_matrix().astype(np.float32) @ _directions(nside)
    kind, stretch = rng.integers(5), float(rng.uniform(1, 4))
    if kind == 0:
        field = x - (stretch - 1) * z * z
    elif kind == 1:
        field = -np.maximum(abs(np.arctan2(y, x)), stretch * abs(z - float(rng.uniform(0, 0.7))))
    elif kind == 2:
        field = 0.2 * stretch * x - abs(z)
    else:
        field = abs(z) if kind == 3 else 0 * z
    roughness = 1 if kind == 4 else float(rng.choice([0, 0.03, 0.1]))
    for a, b, c, phase in rng.normal(0, rng.uniform(2, 7), (5, 4)).tolist() if roughness else []:
        field += roughness * np.cos(a * x + b * y + c * z + phase)
    return field


def _punch_holes(seen: np.ndarray, nside: int, rng: np.random.Generator) -> None:
    """Return the holes: discs around bright stars, and lone pixels."""
    places = np.flatnonzero(seen)
    count = min(400, int(rng.uniform(0, 0.1) * len(places) / 20))
    radii = healpy.nside2resol(nside) * rng.lognormal(0.6, 0.5, count)
    for centre, radius in zip(_directions(nside).T[rng.choice(places, count)], radii, strict=True):
        seen[healpy.query_disc(nside, centre, radius, nest=True)] = False
    seen[rng.choice(places, int(0.25 * rng.random() ** 3 * len(places)))] = False


@functools.cache
def _directions(nside: int) -> np.ndarray:
    return np.ascontiguousarray(ds.Healpix(nside).xyz.T, np.float32)
