"""Interpolating anomalies by kriging, which climate scientists call optimal interpolation."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree, distance

from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Sampling, compact_groups

_GROUP = 192  # So many outputs share their neighbours.
_MIN_NEAR, _MAX_NEAR = 48, 320
_FAR_REACH, _FAR_STRIDE = 6, 15  # Beyond the nearest values, every so many are used.
_SHARPENING_ROUNDS = 3


@dataclasses.dataclass(frozen=True)
class Correlation:
    """A Matern function of the distance."""

    length: float
    """In radians, along the parallels."""
    stretch: float = 1.0
    """How much farther it reaches along the parallels than along the meridians."""
    is_smooth: bool = True
    nugget: float = 1e-3
    """The variance of the noise, over that of the signal."""

    def places(self, sampling: Sampling) -> np.ndarray:
        """Return the pixels as points whose distances are in units of the length."""
        extra = np.sqrt(self.stretch**2 - 1) * np.radians(sampling.lat)
        return np.column_stack([sampling.xyz, extra]) / self.length

    def between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        distances = distance.cdist(one, other)
        return np.exp(-distances) * (1 + distances if self.is_smooth else 1)

    @classmethod
    def best(cls, error: Callable[[Correlation], float], source: Sampling) -> Correlation:
        """Improve one parameter at a time, as long as the error falls."""
        error, best = functools.cache(error), cls(4 * source.pixel_side)
        steps: list[tuple[str, float]] = [("length", 0.5), ("length", 2), ("nugget", 10)]
        steps += [("stretch", 1.6), ("is_smooth", 0), ("length", 0.5), ("length", 2)]
        for name, factor in steps:
            for _ in range(4):
                value = type(getattr(best, name))(getattr(best, name) * factor)
                if error(other := dataclasses.replace(best, **{name: value})) >= 0.998 * error(
                    best
                ):
                    break
                best = other
        return best


class Kriging:
    """Interpolates one channel from a source's pixels to a target's.

    Args:
        source: The pixels of the values.
        target: The pixels to interpolate to. If they are finer, the means over blocks are kept.
        correlation: That of the anomalies.
        sizes: The usual size of the anomalies at each target pixel, or NaN where there are none.
    """

    def __init__(
        self, source: Sampling, target: Sampling, correlation: Correlation, sizes: np.ndarray
    ) -> None:
        self._source, self._target, self._correlation = source, target, correlation
        self._sizes = sizes
        coarse = maps.block_means(sizes[:, None], target, source)[:, 0]
        self._source_sizes = np.where(np.isnan(coarse), np.nanmean(sizes), coarse)
        known = np.flatnonzero(~np.isnan(sizes))
        self._groups = [known[group] for group in compact_groups(target.xyz[known], _GROUP)]
        self._weights = functools.lru_cache(maxsize=1)(self._weights_for)

    def __call__(self, values: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """Interpolate `(source pixels,)` with NaN in gaps. Pixels that are not wanted get 0."""
        is_present = ~np.isnan(values)
        weights = self._weights(is_present.tobytes(), is_wanted.tobytes())
        result, lacking = np.zeros(self._target.size), values
        is_sharpened = self._source.size < self._target.size and self._correlation.nugget < 0.05
        for _ in range(1 + _SHARPENING_ROUNDS * is_sharpened):
            relative = np.nan_to_num(lacking) / self._source_sizes
            for outputs, neighbours, matrix in weights:
                result[outputs] += matrix @ relative[neighbours] * self._sizes[outputs]
            shown = np.where(is_wanted, result, np.nan)[:, None]
            lacking = values - maps.block_means(shown, self._target, self._source)[:, 0]
        return result

    def _weights_for(self, present: bytes, wanted: bytes) -> list[tuple[np.ndarray, ...]]:
        """Return each group's pixels, their neighbours, and the weights of those."""
        observed, is_wanted = (
            np.flatnonzero(np.frombuffer(present, bool)),
            np.frombuffer(wanted, bool),
        )
        if not len(observed):
            return []
        correlation, weights = self._correlation, list[tuple[np.ndarray, ...]]()
        sources, targets = correlation.places(self._source), correlation.places(self._target)
        near = np.clip(4 * _GROUP * self._source.size // self._target.size, _MIN_NEAR, _MAX_NEAR)
        ranks = np.r_[:near, near : _FAR_REACH * near : _FAR_STRIDE]
        tree, ranks = KDTree(sources[observed]), ranks[ranks < len(observed)]
        for outputs in filter(len, (group[is_wanted[group]] for group in self._groups)):
            neighbours = observed[tree.query(targets[outputs].mean(axis=0), ranks + 1)[1]]
            among = correlation.between(sources[neighbours], sources[neighbours])
            factor = linalg.cho_factor(among + correlation.nugget * np.eye(len(ranks)))
            across = correlation.between(sources[neighbours], targets[outputs])
            weights.append((outputs, neighbours, linalg.cho_solve(factor, across).T.astype("f4")))
        return weights
