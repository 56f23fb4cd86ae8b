"""Layers whose outputs are fixed weighted means of their inputs."""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import tensorflow as tf

from deepsphere_tf import _sparse, graphs
from deepsphere_tf._support import UNSEEN_BELOW, one_of
from deepsphere_tf.layers import _gaps, _pairs
from deepsphere_tf.layers._base import Shape, SphericalLayer, register
from deepsphere_tf.samplings import Sampling, checked_spins


class Averaging(SphericalLayer):
    """The base class of `Smoothing` and `Resample`.

    Missing values are left out of each mean, and spin fields are rotated into the output's frames.
    """

    _missing_value = math.nan

    def __init__(
        self, sampling: Sampling, target: Sampling, spins: int | Sequence[int], **kwargs: Any
    ) -> None:
        super().__init__(sampling, **kwargs)
        checked = checked_spins(spins)
        self.target = target
        self.spins = list(checked) if np.ndim(spins) else checked[0]
        self._operators: dict[tuple, _sparse.Chain] = {}

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channel_runs(input_shape[2] or 0)  # Raises if the arguments do not fit the channels.

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = self._check_inputs(inputs)
        runs = self._channel_runs(maps.shape[2])
        screened = _gaps.is_screened(maps)
        gap_free = screened and all(self._chain(recipe, spin).complete for recipe, spin, _ in runs)
        parts = tf.split(maps, [count for _, _, count in runs], axis=2) if len(runs) > 1 else [maps]
        means = []
        for part, (recipe, spin, _) in zip(parts, runs, strict=True):
            if gap_free:
                means.append(self._mean(part, recipe, spin))
            else:
                means.append(self._mean_skipping_gaps(part, recipe, spin, screened))
        outputs = tf.concat(means, 2)
        return _gaps.mark_screened(outputs) if gap_free else outputs

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.target.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spins": self.spins}

    @abc.abstractmethod
    def _recipes(self, channels: int) -> list[tuple]:
        """Return each channel's `(function, argument)`, as `_sparse.averaging` takes it."""

    def _channel_runs(self, channels: int) -> list[tuple[tuple, int, int]]:
        """Group adjacent channels that are averaged alike, as `(recipe, spin, channel count)`."""
        settings = zip(self._recipes(channels), checked_spins(self.spins, channels), strict=True)
        runs = [
            (recipe, spin, len(list(run))) for (recipe, spin), run in itertools.groupby(settings)
        ]
        if any(spin and count % 2 for _, spin, count in runs):
            raise ValueError(
                f"{self.name} must treat both channels of a pair alike, with spins={self.spins}. "
                "Give the two channels the same `fwhm`."
            )
        return runs

    def _chain(self, recipe: tuple, spin: int) -> _sparse.Chain:
        if (recipe, spin) not in self._operators:
            chain = _sparse.averaging(self.sampling, self.target, recipe, spin, self._precise_dtype)
            self._operators[recipe, spin] = chain
        return self._operators[recipe, spin]

    def _mean(self, maps: tf.Tensor, recipe: tuple, spin: int) -> tf.Tensor:
        return self._chain(recipe, spin).on_maps(maps, parts=2 if spin else 1)

    def _mean_skipping_gaps(
        self, maps: tf.Tensor, recipe: tuple, spin: int, screened: bool
    ) -> tf.Tensor:
        """Average only the values that are present.

        If the sampling stays the same, missing pixels stay missing. Otherwise an output pixel is
        missing if most of its weight falls on missing pixels.
        """
        wide = tf.cast(maps, tf.float32) if maps.dtype.size < 4 else maps
        # In screened maps, NaN marks an invalid example and must propagate.
        present = tf.ones_like(wide) if screened else tf.cast(wide > UNSEEN_BELOW, wide.dtype)
        if spin:
            has_real, has_imaginary = _pairs.split(present)
            has_both = has_real * has_imaginary
            present = _pairs.join(has_both, has_both)
        coverage = self._mean(present, recipe, 0)
        total = self._mean(tf.where(present > 0, wide, tf.zeros_like(wide)), recipe, spin)
        valid = present > 0 if self.target == self.sampling else coverage > 0.499
        mean = total / tf.where(valid, coverage, tf.ones_like(coverage))
        return tf.cast(
            tf.where(valid, mean, tf.constant(self._missing_value, mean.dtype)), maps.dtype
        )


@register
class Smoothing(Averaging):
    """Convolve maps with a Gaussian beam, as `healpy.smoothing` does.

        y[i] = sum_j area[j] beam[i, j] x[j] / sum_j area[j] beam[i, j]

    Input and output are `(batch, pixels, channels)`; with `pool=True` the output has the coarser
    pixels. The sums run over observed pixels only, so nothing leaks in from a mask, NaN or UNSEEN.
    The cost is linear in the number of pixels, whatever the beam's width.

    Args:
        sampling: The input's sampling.
        fwhm: The beam's full width at half maximum, in degrees: one number, or one per channel.
        pool: Whether to evaluate the output on `sampling.coarsen()`.
        spins: The spin (0, 1 or 2) of each channel, or one spin for all.
        fitted: Whether to fit the weights of a narrow beam to the grid, in place of `area * beam`.
            The result then depends several times less on how the map is turned. This needs pixels
            of about one size, and some weights are slightly negative.

    Examples:
        A gap stays a gap, and does not change the pixels around it.

        >>> maps = np.full((1, 48, 1), 5.0)
        >>> maps[0, 1] = np.nan
        >>> smoothed = ds.layers.Smoothing(ds.Healpix(2), fwhm=40)(maps)
        >>> smoothed[0, :4, 0].numpy().round(3)
        array([ 5., nan,  5.,  5.], dtype=float32)
    """

    def __init__(
        self,
        sampling: Sampling,
        fwhm: float | Sequence[float],
        pool: bool = False,
        spins: int | Sequence[int] = 0,
        fitted: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(sampling, sampling.coarsen() if pool else sampling, spins, **kwargs)
        widths = np.asarray(fwhm, np.float64)
        if widths.ndim > 1 or not (widths.size and ((widths >= 0) & (widths <= 180)).all()):
            raise ValueError(f"Expected `fwhm` from 0 to 180 degrees. Received {fwhm}.")
        if fitted and not sampling.has_even_pixels:
            raise ValueError(f"fitted=True needs pixels of about one size, unlike {sampling}.")
        self.fwhm, self.pool, self.fitted = widths.tolist(), pool, fitted

    def get_config(self) -> dict[str, Any]:
        own = {"fwhm": np.array(self.fwhm).tolist(), "pool": self.pool}
        return {**super().get_config(), **own, **({"fitted": True} if self.fitted else {})}

    def _recipes(self, channels: int) -> list[tuple]:
        if np.ndim(self.fwhm) and len(self.fwhm) != channels:
            raise ValueError(
                f"`fwhm` must be one number, or one for each of {channels} channels. "
                f"Received {self.fwhm}."
            )
        beam = graphs.fitted_beam if self.fitted else graphs.beam
        return [(beam, width) for width in np.broadcast_to(self.fwhm, channels).tolist()]


@register
class Resample(Averaging):
    """Resample maps from any sampling to any other.

    Maps `(batch, sampling.size, channels)` to `(batch, target.size, channels)`. NaN and UNSEEN are
    left out of each mean. A target pixel is missing if most of its sources are, or if it lies
    outside a mask or a regional grid.

    Args:
        sampling: The input's sampling.
        target: The output's sampling.
        method: `"interpolate"` takes the value at each target pixel's centre. `"conserve"` takes
            its area-weighted mean, which preserves the map's mean and avoids aliasing.
        fill: The value of missing output pixels. The default is NaN.
        spins: The spin (0, 1 or 2) of each channel, or one spin for all.

    Examples:
        Conservative resampling to a coarser sky averages the four children of each pixel.

        >>> resample = ds.layers.Resample(ds.Healpix(2), ds.Healpix(1), method="conserve")
        >>> maps = np.arange(48.0).reshape(1, 48, 1)
        >>> resample(maps)[0, :3, 0].numpy().round(2)
        array([1.5, 5.5, 9.5], dtype=float32)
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
        self._missing_value = math.nan if self.fill is None else self.fill

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "target": self.target.get_config(),
            "method": self.method,
            "fill": self.fill,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return super().from_config({**config, "target": Sampling.from_config(config["target"])})

    def _recipes(self, channels: int) -> list[tuple]:
        return [(graphs.resampling, self.method)] * channels
