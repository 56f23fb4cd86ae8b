"""Recognising copies of a map by its values, whatever format and precision it was stored in.

Runs store fingerprints, so the way in which they are computed can never change.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.spatial import KDTree

PROJECTIONS = 14
"""How many numbers of a fingerprint describe the map's pattern. Two more give its scale."""
FINGERPRINT_SIZE = PROJECTIONS + 2

_ROUNDING = 1e-4  # The most that rounding a map to float32 moves its fingerprint.
_NEIGHBOUR = 4
_CHANCE_OF_FALSE_COPY = 1e-3
_MAX_SHARE_OF_SPACING = 0.02  # Of the usual distance between neighbours in the collection.
_MAX_SHARE_OF_OWN_SPACING = 0.2  # Of an example's distance to its own neighbours.
_MAX_FOR_LOCAL_SPACING = 20_000  # With more examples, finding all their neighbours is too slow.
_MAX_PROBES = 500


def fingerprint(values: np.ndarray) -> np.ndarray:
    """Reduce a map of shape `(pixels, channels)` to a vector that is close for close maps.

    A map that is zero or missing everywhere is no copy of anything, and gives NaN.
    """
    observed = np.isfinite(values)
    values = np.where(observed, values, 0).astype(np.float64)
    if not values.any():
        return np.full(FINGERPRINT_SIZE, np.nan)
    counts = np.maximum(observed.sum(axis=0), 1)
    mean = values.sum(axis=0) / counts
    deviations = (values - mean) * observed
    # In a constant channel, the deviations are rounding errors, which must not be magnified.
    scale = np.sqrt(np.sum(deviations**2, axis=0) / counts) + 1e-2 * abs(mean)
    scale = np.where(scale > 0, scale, 1)
    weights = 1 + _random_weights(len(mean), 1)[:, 0] ** 2
    weights /= np.linalg.norm(weights)
    pattern = (deviations @ (weights / scale)).astype(np.float32)
    projections = pattern @ _random_weights(len(pattern), PROJECTIONS) / np.sqrt(counts.max())
    return np.append(projections, [weights @ np.log(scale), weights @ np.arcsinh(mean / scale)])


def copy_tolerances(fingerprints: np.ndarray) -> np.ndarray:
    """Return, for each fingerprint of a collection, the distance within which its copies lie.

    That is far below the distance to its neighbours, and so allows for coarse rounding and a few
    masked pixels. Where the examples vary in only one or two ways, close pairs arise by chance,
    and it shrinks towards float32's rounding.
    """
    tolerances = np.full(len(fingerprints), _ROUNDING)
    known = np.isfinite(fingerprints).all(axis=1)
    distinct = fingerprints[np.unique(group_copies(fingerprints, tolerances)[known])]
    if len(distinct) <= 2 * _NEIGHBOUR:
        return tolerances
    tree, probes = KDTree(distinct), distinct[:: 1 + len(distinct) // _MAX_PROBES]
    distances = tree.query(probes, [_NEIGHBOUR + 1, 2 * _NEIGHBOUR + 1])[0]
    # In d dimensions, twice as many neighbours lie 2 ** (1 / d) times as far.
    inverse_dimension = np.median(np.log2(distances[:, 1] / distances[:, 0]))
    share = (_CHANCE_OF_FALSE_COPY / _NEIGHBOUR) ** inverse_dimension
    tolerances = tolerances.clip(min(share, _MAX_SHARE_OF_SPACING) * np.median(distances[:, 0]))
    if len(distinct) <= _MAX_FOR_LOCAL_SPACING:
        spacing = tree.query(fingerprints[known], [_NEIGHBOUR + 1])[0][:, 0]
        tolerances[known] = tolerances[known].clip(min(share, _MAX_SHARE_OF_OWN_SPACING) * spacing)
    return tolerances


def group_copies(fingerprints: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Return, for each fingerprint, the index of the first one that it is a copy of, or its own."""
    first = np.arange(len(fingerprints))
    known = np.flatnonzero(np.isfinite(fingerprints).all(axis=1))
    tree = KDTree(fingerprints[known])
    for index in known:
        if first[index] == index:
            close = known[tree.query_ball_point(fingerprints[index], tolerances[index])]
            first[close[(close > index) & (first[close] == close)]] = index
    return first


@functools.lru_cache(maxsize=4)
def _random_weights(rows: int, columns: int) -> np.ndarray:
    # Unlike its newer generators, NumPy's RandomState gives the same numbers in every version.
    return np.random.RandomState(0).standard_normal((rows, columns)).astype(np.float32)
