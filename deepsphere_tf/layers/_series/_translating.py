"""The fitted layers of a model from maps to other maps.

An *anomaly* is a value less its climatology, in units of its channel's `scale`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import tensorflow as tf

from deepsphere_tf._support import UNSEEN_BELOW
from deepsphere_tf.layers._base import register
from deepsphere_tf.layers._series._cycles import OfTerms
from deepsphere_tf.layers._series._fitted import Fitted

_MAX_LOG_FACTOR = 8.0
_SOLVER_STEPS = 64


@register
class Normals(OfTerms):
    """Map a clock to the climatology `(batch, pixels, channels)`, and to its standardised form.

    Its arrays are `mean` and `amplitudes` as in `Cycles`, and each channel's `centre` and `spread`.
    """

    def call(self, inputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        waves = tf.gather(inputs[:, 0], list(self.terms), axis=1)
        normals = self.array("mean") + tf.einsum("pck,bk->bpc", self.array("amplitudes"), waves)
        return normals, (normals - self.array("centre")) / self.array("spread")


@register
class Departures(Fitted):
    """Map `[maps, climatology]` to the anomalies, with 0 in gaps, and to their presence."""

    def call(self, inputs: Sequence[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        maps, normals = inputs
        is_present = maps > UNSEEN_BELOW
        anomalies = tf.where(is_present, maps - normals, 0.0) / self.array("scale")
        return anomalies, tf.cast(is_present, tf.float32)


@register
class LocalRidge(Fitted):
    """Map a list of features `(batch, pixels, n)` to their weighted sums, one for each target.

    The weights are `by_band`, `(bands, features, targets)`, for each pixel's `band` of latitude.
    The first features also have weights `by_pixel`.
    """

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        features, by_band = tf.concat(inputs, axis=2), self.array("by_band")
        if by_band.shape[0] == 1:
            sums = tf.einsum("bpf,ft->bpt", features, by_band[0])
        else:
            weights = tf.gather(by_band, tf.cast(self.array("band"), tf.int32))
            sums = tf.einsum("bpf,pft->bpt", features, weights)
        if count := self.array("by_pixel").shape[1]:
            sums += tf.einsum("bpf,pft->bpt", features[:, :, :count], self.array("by_pixel"))
        return sums


@register
class Told(Fitted):
    """Join maps for a network, and `constants`. Of the last, it takes one for each of `gains`."""

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        *whole, features = inputs
        gains, constants = self.array("gains"), self.array("constants")
        constants = tf.tile(constants[None], [tf.shape(features)[0], 1, 1])
        return tf.concat([*whole, features[:, :, : gains.shape[0]] * gains, constants], axis=2)


@register
class PatternFill(Fitted):
    """Map `[anomalies, presence]` to the targets' anomalies, by optimal interpolation in tiles.

    Each tile of one target fits its `patterns`, `(tiles, members, modes)`, to the observed values
    among its `sources`, weighted by `tapers`. The amplitudes have unit variance beforehand, and are
    found by conjugate gradients. Each output is a mean of some `slots` of tiles, by their `blends`.
    `sources` count the input's values, and `slots` the tiles' members, with channels last.
    """

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        patterns, sources = self.array("patterns"), tf.cast(self.array("sources"), tf.int32)
        values, presence = (
            tf.transpose(tf.gather(_flat(x), sources, axis=1), (1, 0, 2)) for x in inputs
        )
        weights = presence * self.array("tapers")[:, None]
        diagonal = 1 + weights @ tf.square(patterns)

        def dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(a * b, axis=2, keepdims=True)

        def step(
            count: int, solution: tf.Tensor, residual: tf.Tensor, direction: tf.Tensor
        ) -> tuple:
            size = dot(residual, residual / diagonal)
            image = (
                direction + (weights * tf.matmul(direction, patterns, transpose_b=True)) @ patterns
            )
            length = size / (dot(direction, image) + 1e-20)
            residual -= length * image
            turn = dot(residual, residual / diagonal) / (size + 1e-20)
            solution += length * direction
            return count + 1, solution, residual, residual / diagonal + turn * direction

        residual = (weights * values) @ patterns
        _, amplitudes, *_ = tf.while_loop(
            lambda count, *_: count < _SOLVER_STEPS,
            step,
            (0, tf.zeros_like(residual), residual, residual / diagonal),
            maximum_iterations=_SOLVER_STEPS,
        )
        fitted = _flat(tf.transpose(tf.matmul(amplitudes, patterns, transpose_b=True), (1, 0, 2)))
        slots = tf.gather(fitted, tf.cast(self.array("slots"), tf.int32), axis=1)
        return tf.reduce_sum(slots * self.array("blends"), axis=3)

    def compute_output_shape(self, input_shape: Sequence[tuple]) -> tuple:
        return input_shape[0][0], *self.array("slots").shape[:2]


@register
class Translation(Fitted):
    """Map estimates of the targets' anomalies to their values and standard deviations.

    The output is `(batch, pixels, targets, 2)`. The estimate is the linear `start`, plus a `share`
    of the network's `correction`, and then moved towards the `fill` by `mix`. The network's first
    outputs are in units of the start's usual `errors`, and the others are logs of factors on those.

    A target that `is_kept` has, over the `members` of each input pixel, the mean of its `source`,
    which `factor` and `offset` convert to the target's unit.
    """

    def call(
        self,
        inputs: Sequence[tf.Tensor],
        correction: tf.Tensor | None = None,
        fill: tf.Tensor | None = None,
    ) -> tf.Tensor:
        maps, normals, anomalies = inputs
        errors, scale = self.array("errors"), self.array("scale")
        std = tf.ones_like(anomalies) * errors * scale * self.array("calibration")
        if correction is not None:
            change, logarithm = tf.split(correction, 2, axis=2)
            anomalies += self.array("share") * errors * change
            std *= tf.exp(tf.clip_by_value(logarithm, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))
        if fill is not None:
            mix = self.array("linear_mix" if correction is None else "mix")
            anomalies += mix * (fill - anomalies)
        return tf.stack(self._with_kept(maps, normals + scale * anomalies, std), axis=3)

    def _with_kept(self, maps: tf.Tensor, values: tf.Tensor, std: tf.Tensor) -> list[tf.Tensor]:
        given = tf.gather(maps, tf.cast(self.array("source"), tf.int32), axis=2)
        is_given = (given > UNSEEN_BELOW) & (self.array("is_kept") > 0.5)
        given = given * self.array("factor") + self.array("offset")
        members = self.array("members")
        if members.shape[1] == 0:
            return [values, std]
        if members.shape[1] == 1:
            return [tf.where(is_given, given, values), tf.where(is_given, 0.0, std)]
        inside = tf.gather(values, tf.cast(members, tf.int32), axis=1)
        # Differences keep more digits than a mean of large values would.
        lacks = tf.where(is_given[:, :, None], given[:, :, None] - inside, 0.0)
        lacks = tf.pad(
            tf.reduce_sum(lacks * self.array("shares"), axis=2), [(0, 0), (0, 1), (0, 0)]
        )
        return [values + tf.gather(lacks, tf.cast(self.array("block"), tf.int32), axis=1), std]


@register
class Outline(Fitted):
    """Map `[fields, presence]` to the fields with NaN where the model has not learned them.

    That is outside `is_known`, and for a target that `needs_input` also where all inputs lack.
    """

    MIN_PRESENCE = 0.01

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        fields, presence = inputs
        has_input = tf.reduce_max(presence, axis=2, keepdims=True) > self.MIN_PRESENCE
        is_shown = (self.array("is_known") > 0.5) & (has_input | (self.array("needs_input") < 0.5))
        is_given = fields[..., 1] == 0
        return tf.where((is_shown | is_given)[..., None], fields, math.nan)


def _flat(x: tf.Tensor) -> tf.Tensor:
    return tf.reshape(x, (-1, x.shape[1] * x.shape[2]))
