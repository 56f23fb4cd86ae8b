"""Layers whose outputs are fixed weighted means of their inputs."""

from __future__ import annotations

import abc
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import tensorflow as tf

from deepsphere_tf import _sparse, graphs
from deepsphere_tf._support import UNSEEN_BELOW, one_of
from deepsphere_tf.layers import _gaps, _pairs
from deepsphere_tf.layers._base import Shape, SphericalLayer, register, swap_batch_and_pixels
from deepsphere_tf.samplings import Sampling, checked_spins


class Averaging(SphericalLayer):
    """Missing values are left out of each mean, and pairs with a spin turn as they move."""

    _missing = math.nan

    def __init__(
        self, sampling: Sampling, target: Sampling, spins: int | Sequence[int], **kwargs: Any
    ) -> None:
        super().__init__(sampling, **kwargs)
        checked = checked_spins(spins)
        self.target, self.spins = target, list(checked) if np.ndim(spins) else checked[0]
        self._operators: dict[tuple, _sparse.Chain] = {}

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._runs(input_shape[2] or 0)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = self._checked(inputs)
        runs = self._runs(maps.shape[2])
        screened = _gaps.is_screened(maps)
        whole = screened and all(self._chain(*kind).complete for kind, _ in runs)
        parts = tf.split(maps, [count for _, count in runs], axis=2) if runs[1:] else [maps]
        mean = self._mean if whole else functools.partial(self._mean_around_gaps, screened=screened)
        outputs = tf.concat([mean(x, *kind) for x, (kind, _) in zip(parts, runs, strict=True)], 2)
        return _gaps.mark_screened(outputs) if whole else outputs

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.target.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spins": self.spins}

    @abc.abstractmethod
    def _recipes(self, channels: int) -> list[tuple]:
        """For each channel: a function of `graphs` and its last argument."""

    def _runs(self, channels: int) -> list[tuple[tuple, int]]:
        """The recipe and the spin of each run of like channels, and its length."""
        kinds = zip(self._recipes(channels), checked_spins(self.spins, channels), strict=True)
        runs = [(kind, len(list(run))) for kind, run in itertools.groupby(kinds)]
        if any(spin and count % 2 for (_, spin), count in runs):
            raise ValueError(f"Expected {self.name} to treat both channels of a pair alike.")
        return runs

    def _chain(self, recipe: tuple, spin: int) -> _sparse.Chain:
        if (recipe, spin) not in self._operators:
            chain = _sparse.averaging(self.sampling, self.target, recipe, spin, self._precise_dtype)
            self._operators[recipe, spin] = chain
        return self._operators[recipe, spin]

    def _mean(self, maps: tf.Tensor, recipe: tuple, spin: int) -> tf.Tensor:
        rows = _pairs.to_rows(maps) if spin else swap_batch_and_pixels(maps)
        rows = self._chain(recipe, spin)(tf.reshape(rows, (rows.shape[0], -1)))
        if spin:
            return _pairs.from_rows(rows, self.target.size, maps.shape[2] // 2)
        return swap_batch_and_pixels(tf.reshape(rows, (self.target.size, -1, maps.shape[2])))

    def _mean_around_gaps(
        self, maps: tf.Tensor, recipe: tuple, spin: int, screened: bool
    ) -> tf.Tensor:
        """A pixel stays missing. On other pixels, one is missing if most of its weight is."""
        wide = tf.cast(maps, tf.float32) if maps.dtype.size < 4 else maps
        # Behind a screen, NaN marks a spoilt example, and must spread.
        there = tf.ones_like(wide) if screened else tf.cast(wide > UNSEEN_BELOW, wide.dtype)
        if spin:
            there = _pairs.joined(*[tf.multiply(*_pairs.split(there))] * 2)
        share = self._mean(there, recipe, 0)
        total = self._mean(tf.where(there > 0, wide, tf.zeros_like(wide)), recipe, spin)
        kept = there > 0 if self.target == self.sampling else share > 0.499
        mean = total / tf.where(kept, share, tf.ones_like(share))
        return tf.cast(tf.where(kept, mean, tf.constant(self._missing, mean.dtype)), maps.dtype)


@register
class Smoothing(Averaging):
    """Convolve with a Gaussian beam, as `healpy.smoothing` does.

    Only observed pixels enter each mean, so nothing leaks in from a mask, NaN or UNSEEN. The cost
    is linear in the pixels, whatever the width.

    Args:
        sampling: The input's sampling.
        fwhm: The beam's full width at half maximum in degrees: one number, or one a channel.
        pool: Whether the output is at `sampling.coarsen()`.
        spins: The spin of each channel, or of all.
    """

    def __init__(
        self,
        sampling: Sampling,
        fwhm: float | Sequence[float],
        pool: bool = False,
        spins: int | Sequence[int] = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(sampling, sampling.coarsen() if pool else sampling, spins, **kwargs)
        widths = np.asarray(fwhm, np.float64)
        if widths.ndim > 1 or not (widths.size and ((widths >= 0) & (widths <= 180)).all()):
            raise ValueError(f"Expected `fwhm` from 0 to 180 degrees. Received {fwhm}.")
        self.fwhm, self.pool = widths.tolist(), pool

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "fwhm": np.array(self.fwhm).tolist(), "pool": self.pool}

    def _recipes(self, channels: int) -> list[tuple]:
        if np.ndim(self.fwhm) and len(self.fwhm) != channels:
            raise ValueError(
                f"Expected `fwhm` for each of {channels} channels. Received {self.fwhm}."
            )
        return [(graphs.beam, width) for width in np.broadcast_to(self.fwhm, channels).tolist()]


@register
class Resample(Averaging):
    """From any sampling to any other.

    NaN and UNSEEN are left out of each mean. A pixel of the target is missing if most of its
    sources are, or if it lies beyond a mask or a regional grid.

    Args:
        sampling: The input's sampling.
        target: The output's.
        method: `"interpolate"` takes the value at each centre. `"conserve"` takes each pixel's
            mean by area, which keeps the mean of the map, and does not alias a finer one.
        fill: What missing pixels get, in place of NaN.
        spins: The spin of each channel, or of all.
    """

    def __init__(
        self,
        sampling: Sampling,
        target: Sampling,
        method: str = "interpolate",
        fill: float | None = None,
        spins: int | Sequence[int] = 0,
        **kwargs: Any,
    ) -> None:
        if not isinstance(target, Sampling):
            raise TypeError(f"Expected `target` to be a sampling. Received {target!r}.")
        super().__init__(sampling, target, spins, **kwargs)
        self.method = one_of("`method`", method, ["interpolate", "conserve"])
        self.fill = None if fill is None or math.isnan(fill) else float(fill)
        self._missing = math.nan if self.fill is None else self.fill

    def get_config(self) -> dict[str, Any]:
        own = {"target": self.target.get_config(), "method": self.method, "fill": self.fill}
        return {**super().get_config(), **own}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return super().from_config({**config, "target": Sampling.from_config(config["target"])})

    def _recipes(self, channels: int) -> list[tuple]:
        return [(graphs.resampling, self.method)] * channels
