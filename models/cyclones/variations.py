"""Augmentation: other weather that is as plausible as the one season there is to train on."""

from __future__ import annotations

import healpy
import numpy as np
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf.jobs import swap_hemispheres

_SHARE_WITHOUT_VORTICITY = 0.25
_USUAL_PRESSURE, _MAX_LOG_GAIN = 101_000, 0.55


class Variations:
    """Turns the globe, swaps the hemispheres, scales the fields and drops the vorticity."""

    def __init__(self, sphere: ds.Healpix) -> None:
        ring = ds.Healpix(sphere.nside, nest=False)
        starts, lengths = healpy.ringinfo(sphere.nside, np.arange(1, 4 * sphere.nside))[:2]
        number = sphere.index_in(ring)
        rings = np.searchsorted(starts, number, side="right") - 1
        self._start, self._length, self._place = (
            starts[rings],
            lengths[rings],
            number - starts[rings],
        )
        self._from_ring = ring.index_in(sphere)
        self._sphere = sphere

    def __call__(self, fields: tf.Tensor, labels: tf.Tensor, seed: tf.Tensor) -> tuple:
        turn, swap, drop, spin, gain = tf.unstack(tf.random.stateless_uniform([5], seed))
        fields, labels = self._turned(fields, labels, turn)
        if swap < 0.5:
            # In a mirror, what turns left turns right.
            fields = swap_hemispheres(fields, self._sphere, [1, -1])
            labels = swap_hemispheres(labels, self._sphere)
        # A low stays a low if it is deeper or shallower, or if its winds are a little off.
        gain = tf.exp(_MAX_LOG_GAIN * (2 * gain - 1))
        pressure = _USUAL_PRESSURE + gain * (fields[:, 0] - _USUAL_PRESSURE)
        vorticity = gain * (0.85 + 0.3 * spin) * fields[:, 1]
        if drop < _SHARE_WITHOUT_VORTICITY:
            vorticity = vorticity * np.nan
        return tf.stack([pressure, vorticity], axis=1), labels

    def _turned(self, fields: tf.Tensor, labels: tf.Tensor, share: tf.Tensor) -> tuple:
        """Rotate about the pole: fields by cubic interpolation, and labels by the nearest pixel."""
        shift = share * self._length.astype(np.float32)
        whole, t = tf.cast(shift, tf.int64), (shift % 1)[:, None]

        def at(values: tf.Tensor, offset: tf.Tensor | int) -> tf.Tensor:
            number = self._start + (self._place + whole + offset) % self._length
            return tf.gather(values, tf.gather(self._from_ring, number))

        a, b, c, d = (at(fields, offset) for offset in range(-1, 3))
        cubic = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
        return cubic, at(labels, tf.cast(t[:, 0] > 0.5, tf.int64))
