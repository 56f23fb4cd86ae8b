"""Layers for the seasonal and the daily cycle, and for the anomalies that they leave.

A *time* is three numbers: the month, the day of the month and the hour in UTC. A *clock* holds the
harmonics of the year and of the day at several moments around that time, `(batch, moments, TERMS)`.
The cycles and the sun's height are linear in it, so mixup can mix clocks as it mixes maps.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import msgspec
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from deepsphere_tf._support import UNSEEN_BELOW
from deepsphere_tf.layers._base import register
from deepsphere_tf.layers._series._fitted import Fitted

HARMONICS = 6
"""The most harmonics of either cycle. With six, each calendar month has its own mean."""
JOINT_HARMONICS = 2
"""Up to this harmonic, the daily cycle may change with the season."""
TERMS = [
    (yearly, daily)
    for yearly in range(2 * HARMONICS + 1)
    for daily in range(2 * HARMONICS + 1)
    if (yearly or daily) and (not (yearly and daily) or max(yearly, daily) <= 2 * JOINT_HARMONICS)
]
"""Each term is a yearly wave times a daily one. The waves are 1, cos x, sin x, cos 2x and so on."""


class Timing(msgspec.Struct, frozen=True):
    """How a time becomes a clock. A duration is given twice: in years, and in days."""

    month_starts: tuple[float, ...]
    """The fraction of the year at which each month begins."""
    day_length: float
    """In years. It is 0 for a monthly series, where the day within the month does not matter."""
    moments: tuple[tuple[float, float], ...]
    """The duration from the time to each of the clock's moments."""
    lead: tuple[float, float] = (0, 0)

    def clock(self, time: Any, leads: int = 0) -> tf.Tensor:
        """Return the clock for times `(batch, 3)`, some leads later. It is NaN for a wrong time."""
        month, day, hour = tf.unstack(tf.cast(time, tf.float32), 3, axis=1)
        is_valid = (abs(month - 6.5) <= 5.5) & (abs(day - 16) <= 15) & (abs(hour - 12) <= 12)
        start = tf.gather(
            tf.constant(self.month_starts, tf.float32),
            tf.cast(tf.where(is_valid, month - 1, 0.0), tf.int32),
        )
        phases = tf.stack([start + (day - 1 + hour / 24) * self.day_length, hour / 24], axis=1)
        shifts = (np.array(self.moments) + leads * np.array(self.lead)) % 1
        phases = tf.where(is_valid[:, None], phases, np.nan)[:, None] + shifts.astype(np.float32)
        waves = np.array(TERMS).T
        frequencies, delays = (waves + 1) // 2, np.where(waves % 2 | (waves == 0), 0, 0.25)
        turns = phases[..., None] * frequencies.astype(np.float32) - delays.astype(np.float32)
        return tf.reduce_prod(tf.cos(2 * math.pi * turns), axis=2)


@register
class Clock(keras.layers.Layer):
    """Map times `(batch, 3)` to their clocks."""

    def __init__(self, timing: Timing | Mapping[str, Any], **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.timing = msgspec.convert(msgspec.to_builtins(timing), Timing)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self.timing.clock(inputs)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "timing": msgspec.to_builtins(self.timing)}


class OfTerms(Fitted):
    """A layer that uses only some of a clock's `TERMS`, given by their indices."""

    def __init__(
        self, arrays: Mapping[str, ArrayLike], terms: Sequence[int], **kwargs: Any
    ) -> None:
        super().__init__(arrays, **kwargs)
        self.terms = tuple(map(int, terms))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "terms": list(self.terms)}


@register
class Cycles(OfTerms):
    """Map `[maps, clock]` to the climatology at each moment, `(batch, pixels, moments, channels)`.

    Its arrays are `mean` and `is_known`, `(pixels, channels)`, and `amplitudes`, with a last axis
    of terms. Where the climatology is not known, the latest map stands in for it.
    """

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        maps, clock = inputs
        latest = maps[:, :, : self.array("mean").shape[1]]
        takes_latest = (self.array("is_known") < 0.5) & (latest > UNSEEN_BELOW)
        # The mean stays out of the product, which some GPUs round to three digits.
        mean = tf.where(takes_latest, latest, self.array("mean"))
        waves = tf.gather(clock, list(self.terms), axis=2)
        return mean[:, :, None] + tf.einsum("pck,bmk->bpmc", self.array("amplitudes"), waves)


@register
class GuessedTime(OfTerms):
    """Map maps to the time `(batch, 3)` at which the cycles fit them best, by least squares.

    Its arrays describe a few of the `pixels`: their `mean`, and `amplitudes` in units of each
    channel's `scale`. `times` are the candidates, and `waves` their terms at each map's moment.
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        amplitudes, waves = self.array("amplitudes"), self.array("waves")
        if not waves.shape[2]:  # Without cycles, any time will do. LiteRT fails on empty tensors.
            return tf.gather(self.array("times"), tf.zeros(tf.shape(inputs)[:1], tf.int32))
        maps = tf.gather(inputs, tf.cast(self.array("pixels"), tf.int32), axis=1)
        maps = tf.reshape(maps, (-1, maps.shape[1], waves.shape[1], amplitudes.shape[1]))
        is_present = maps > UNSEEN_BELOW
        swings = (maps - self.array("mean")[:, None]) / self.array("scale")
        overlaps = tf.einsum("bphc,pck->bhk", tf.where(is_present, swings, 0.0), amplitudes)
        observed = tf.cast(is_present, tf.float32)[..., None] * amplitudes[:, None]
        gram = tf.einsum("bphck,pcl->bhkl", observed, amplitudes)
        slopes = tf.einsum("bhkl,thl->bthk", gram, waves) - 2 * overlaps[:, None]
        misfits = tf.reduce_sum(slopes * waves, axis=(2, 3))
        return tf.gather(self.array("times"), tf.argmin(misfits, axis=1))


@register
class LinearEstimates(OfTerms):
    """Map `[maps, climatology, clock]` to a linear estimate `(batch, numbers)` and the anomalies.

    The estimate is the numbers' own cycles, from `mean` and `amplitudes`, plus the anomalies times
    a `kernel` of `(pixels, channels, numbers)`. The anomalies keep their unit and their gaps.
    """

    def call(self, inputs: Sequence[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        maps, climatology, clock = inputs
        is_present, anomalies = maps > UNSEEN_BELOW, maps - climatology[:, :, 0]
        known = tf.where(is_present, anomalies, 0.0)
        estimate = self.climatology(clock) + tf.einsum("bpc,pcn->bn", known, self.array("kernel"))
        return estimate, tf.where(is_present, anomalies, np.nan)

    def climatology(self, clock: tf.Tensor) -> tf.Tensor:
        """Return the numbers' own cycles, `(batch, numbers)`."""
        waves = tf.gather(clock[:, 0], list(self.terms), axis=1)
        return self.array("mean") + tf.einsum("nk,bk->bn", self.array("amplitudes"), waves)
