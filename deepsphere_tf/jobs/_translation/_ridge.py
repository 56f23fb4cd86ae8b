"""A ridge regression on each pixel's surroundings, whose weights may vary from place to place."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from deepsphere_tf.layers import series
from deepsphere_tf.samplings import Sampling

_MAX_BANDS = 96
_MAX_VALUES = 2**25  # In the sums of all pixels, and in all pixels' weights.
_BAND_WIDTHS = (np.inf, 10, 3, 0.5)  # In degrees of latitude.
_PENALTIES = (1e-6, 1e-4, 1e-2)
_PIXEL_PENALTIES = (0.1, 0.3, 1, 3, 10, 30)
_MIN_GAIN = 0.002  # The share of the squared error that weights by place must remove.


@dataclasses.dataclass
class _Sums:
    """Sums of products of the features, and of the targets that follow them in each row."""

    by_band: np.ndarray
    """`(bands, columns, columns)`."""
    by_pixel: np.ndarray
    """`(pixels, local features, columns)`."""

    def of_columns(self, columns: np.ndarray) -> _Sums:
        return _Sums(self.by_band[:, columns][..., columns], self.by_pixel[..., columns])


class Regression:
    """Gathers what the fit needs from training and validation, in one pass over each.

    Args:
        sampling: The pixels.
        batches: For each split, features and targets. Targets that are not to be fitted are NaN.
        is_known: Where each target is ever known, `(pixels, targets)`.
        local_count: How many of the first features may have weights of their own at each pixel.
    """

    def __init__(
        self,
        sampling: Sampling,
        batches: Sequence[Iterable[tuple[np.ndarray, np.ndarray]]],
        is_known: np.ndarray,
        local_count: int,
    ) -> None:
        rings, ring_of = np.unique(sampling.lat.round(6), return_inverse=True)
        self._band = ring_of * min(len(rings), _MAX_BANDS) // len(rings)
        self._latitudes = np.bincount(self._band, sampling.lat) / np.bincount(self._band)
        self._areas, self._local_count = sampling.areas / sampling.areas.mean(), local_count
        # Targets with the same outline share their sums.
        kinds = np.unique(is_known, axis=1, return_inverse=True)[1].ravel()
        self._groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        self._training, self._validation = map(self._summed, batches)

    def layer(self, count: int, name: str) -> series.LocalRidge:
        """Return the best regression on the first `count` features."""
        targets, pixels = sum(map(len, self._groups)), len(self._band)
        by_band = np.zeros((len(self._latitudes), count, targets))
        by_pixel = np.zeros((pixels, self._training[0].by_pixel.shape[1], targets))
        for group, *sums in zip(self._groups, self._training, self._validation, strict=True):
            for n, target in enumerate(group):
                columns = np.r_[:count, n - len(group)]
                training, validation = (each.of_columns(columns) for each in sums)
                may_vary = pixels * count * targets <= _MAX_VALUES
                weights, error = self._band_weights(training, validation, may_vary)
                by_band[..., target] = weights
                by_pixel[..., target] = self._pixel_weights(training, validation, weights, error)
        arrays = {
            "band": self._band,
            "by_band": by_band[:1] if (by_band == by_band[0]).all() else by_band,
            "by_pixel": by_pixel if by_pixel.any() else by_pixel[:, :0],
        }
        return series.LocalRidge(arrays, name=name)

    def _summed(self, batches: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[_Sums]:
        members = [np.flatnonzero(self._band == band) for band in range(len(self._latitudes))]
        totals = [_Sums(np.zeros(1), np.zeros(1)) for _ in self._groups]
        for features, targets in batches:
            size = self._local_count * features[0].size * len(self._groups)
            local_count = self._local_count if size <= _MAX_VALUES else 0
            for group, total in zip(self._groups, totals, strict=True):
                weights = np.sqrt(self._areas) * ~np.isnan(targets[..., group]).any(axis=2)
                rows = np.concatenate([features, np.nan_to_num(targets[..., group])], axis=2)
                rows = np.ascontiguousarray((rows * weights[..., None]).swapaxes(0, 1))
                bands = (rows[pixels].reshape(-1, rows.shape[2]) for pixels in members)
                total.by_band = total.by_band + np.array([band.T @ band for band in bands])
                total.by_pixel = total.by_pixel + rows[..., :local_count].mT @ rows
        return totals

    def _band_weights(
        self, training: _Sums, validation: _Sums, may_vary: bool
    ) -> tuple[np.ndarray, float]:
        """Return `(bands, features)`, and their squared error on validation."""
        best = np.zeros_like(training.by_band[:, 0, :-1])
        least = float(validation.by_band[:, -1, -1].sum())
        distances = self._latitudes - self._latitudes[:, None]
        for width in _BAND_WIDTHS if may_vary else _BAND_WIDTHS[:1]:
            shares = np.exp(-((distances / width) ** 2) / 2) + 1e-4
            sums = np.tensordot(shares[:1] if width == np.inf else shares, training.by_band, 1)
            needed = least * (1 - _MIN_GAIN * (width < np.inf))
            for penalty in _PENALTIES:
                weights = np.broadcast_to(
                    _solved(sums[:, :-1, :-1], sums[:, :-1, -1], penalty), best.shape
                )
                signed = np.column_stack([weights, -np.ones(len(weights))])
                error = float(
                    np.einsum("bi,bij,bj", signed, validation.by_band, signed, optimize=True)
                )
                if error < min(least, needed):
                    best, least = weights, error
        return best, least

    def _pixel_weights(
        self, training: _Sums, validation: _Sums, weights: np.ndarray, error: float
    ) -> np.ndarray:
        """Return what each pixel adds to its band's weights of the local features."""
        count = training.by_pixel.shape[1]
        best, least = np.zeros((len(self._band), count)), -_MIN_GAIN * error
        if not count:
            return best
        signed = np.column_stack([-weights, np.ones(len(weights))])[self._band]
        lacks, held_lacks = (
            np.einsum("pij,pj->pi", s.by_pixel, signed) for s in (training, validation)
        )
        usual = training.by_band[:, :count, :count] / np.bincount(self._band)[:, None, None]
        for penalty in _PIXEL_PENALTIES:
            gram = training.by_pixel[..., :count] + penalty * usual[self._band]
            changes = _solved(gram, lacks, _PENALTIES[1])
            slopes = (
                np.einsum("pij,pj->pi", validation.by_pixel[..., :count], changes) - 2 * held_lacks
            )
            if (gain := float(np.sum(changes * slopes))) < least:
                best, least = changes, gain
        return best


def _solved(grams: np.ndarray, sums: np.ndarray, penalty: float) -> np.ndarray:
    """Solve a stack of normal equations, with a penalty in proportion to each feature's size."""
    sizes = np.einsum("bii->bi", grams)
    damping = penalty * sizes + 1e-12 * sizes.max(axis=1, keepdims=True) + 1e-30
    return np.linalg.solve(grams + damping[..., None] * np.eye(sums.shape[1]), sums[..., None])[
        ..., 0
    ]
