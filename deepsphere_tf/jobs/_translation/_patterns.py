"""Filling gaps from the local patterns of the training maps: optimal interpolation in tiles."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from deepsphere_tf.jobs._translation._kriging import Correlation
from deepsphere_tf.layers import series
from deepsphere_tf.samplings import Sampling, compact_groups

MAX_VALUES = 2**15
"""The most values of a map for which patterns are learned. Each takes about 2 kB."""

_CORE, _MEMBERS, _MODES, _SLOTS = 256, 1024, 112, 6
_STATIONARY_SHARES = (0.02, 0.3, 1)
_NUGGETS = (0.1, 0.01, 1e-3, 1e-4)


def fitted_patterns(
    anomalies: np.ndarray,
    sampling: Sampling,
    correlations: dict[int, Correlation],
    source_of: Callable[[int, np.ndarray], np.ndarray],
    error: Callable[[series.PatternFill], float],
) -> series.PatternFill:
    """Return the best layer, among blends of the measured covariance with a smooth one.

    Args:
        anomalies: The targets of the training examples, `(examples, pixels, targets)`.
        sampling: Their pixels, which are also the inputs'.
        correlations: The smooth correlation of each target that is to be filled.
        source_of: Gives the places of a target's pixels among the values of a flattened input.
        error: Scores a layer on validation.
    """
    is_known = ~np.isnan(anomalies).all(axis=0)
    size = min(_MEMBERS, *is_known[:, list(correlations)].sum(axis=0))
    tiles = [(n, *tile) for n in correlations for tile in _tiles(sampling, is_known[:, n], size)]
    targets, members, tapers = map(np.array, zip(*tiles, strict=True))
    slots, blends = _slots(
        members * is_known.shape[1] + targets[:, None], tapers**4, is_known.shape
    )
    arrays = {"slots": slots, "blends": blends}
    arrays["sources"] = np.array([*map(source_of, targets, members)])

    def patterns(tile: int, share: float) -> np.ndarray:
        values, correlation = (
            anomalies[:, members[tile], targets[tile]],
            correlations[targets[tile]],
        )
        present, values = 1 - np.isnan(values).astype(np.float32), np.nan_to_num(values)
        measured = values.T @ values / np.maximum(present.T @ present, 1)
        places = correlation.places(sampling)[members[tile]]
        sizes = np.sqrt(measured.diagonal())
        smooth = correlation.between(places, places) * np.outer(sizes, sizes)
        covariance = ((1 - share) * measured + share * smooth).astype(np.float32)
        taper, kept = tapers[tile].astype(np.float32), min(_MODES, size)
        tapered = covariance * np.outer(taper, taper)
        variances, axes = linalg.eigh(tapered, subset_by_index=(size - kept, size - 1))
        floor = 1e-6 * variances[-1] + 1e-20
        return (covariance * taper) @ axes * (variances > floor) / np.sqrt(variances.clip(floor))

    best: tuple[float, series.PatternFill] | None = None
    for share in _STATIONARY_SHARES:
        arrays["patterns"] = np.array([*map(patterns, range(len(tiles)), itertools.repeat(share))])
        layers = (
            series.PatternFill(arrays | {"tapers": tapers**2 / nugget}, name="patterns")
            for nugget in _NUGGETS
        )
        scored = min(((error(layer), layer) for layer in layers), key=lambda pair: pair[0])
        if best and scored[0] >= best[0]:
            break
        best = scored
    assert best
    return best[1]


def _tiles(sampling: Sampling, is_known: np.ndarray, size: int) -> list[tuple[np.ndarray, ...]]:
    """Return the pixels of overlapping tiles, and weights that fall to 0 at each tile's rim."""
    known = np.flatnonzero(is_known)
    xyz = sampling.xyz[known]
    centres = [xyz[group].mean(axis=0) for group in compact_groups(xyz, _CORE)]
    distances, nearest = KDTree(xyz).query(centres, np.arange(size) + 1)
    tapers = np.cos(np.pi / 2 * distances / (1.02 * distances[:, -1:] + 1e-12))
    return list(zip(known[nearest], tapers, strict=True))


def _slots(outputs: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return the tiles' members that weigh most for each output, and their shares."""
    order = np.lexsort((-weights.ravel(), outputs.ravel()))
    owners = outputs.ravel()[order]
    ranks = np.arange(len(order)) - np.searchsorted(owners, owners)
    slots, blends = np.zeros((2, np.prod(shape), _SLOTS))
    kept = owners[ranks < _SLOTS], ranks[ranks < _SLOTS]
    slots[kept], blends[kept] = order[ranks < _SLOTS], weights.ravel()[order[ranks < _SLOTS]]
    blends /= blends.sum(axis=1, keepdims=True) + 1e-300
    return [table.reshape(*shape, _SLOTS) for table in (slots, blends)]
