"""The layers of a forecast around its network: a linear forecast of anomalies, and its correction.

Maps are `(batch, pixels, history * channels)`, the latest first. A step predicts some *new* maps,
and passes the rest on. The moments of its clock are those of the new maps and then of the history.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from deepsphere_tf._support import UNSEEN_BELOW
from deepsphere_tf.layers._base import SphericalLayer, register
from deepsphere_tf.layers._series._cycles import TERMS
from deepsphere_tf.layers._series._fitted import Fitted
from deepsphere_tf.samplings import Sampling

_SINE_OF_TILT = 0.398
_MEAN_COSINE_OF_DECLINATION = 0.96
_SOLSTICE = -2 * math.pi * 10.5 / 365.25  # December's, as an angle of the year.
SEASONS = [TERMS.index((wave, 0)) for wave in range(1, 5)]
"""The terms of a clock with which a linear forecast may change: two harmonics of the year."""


def local_terms(latest: Any, mean: Any, shared: Any, seasons: Sequence[Any]) -> list[Any]:
    """Return what a pixel has weights of its own for.

    These are its latest anomaly, its history's mean, the forecast that all pixels share, and any
    products with the waves of the `seasons`.
    """
    seasonal = [latest * wave for wave in seasons] + [shared * wave for wave in seasons[:2]]
    return [latest, mean, shared, *seasonal]


def pattern_forms(past: Any, seasons: Any) -> list[Any]:
    """Return what the patterns' later amplitudes are regressed on, each `(batch, patterns)`.

    `past` has their amplitudes in each map of the history, `(history, batch, patterns)`. The forms
    are the latest ones, their products with two waves of the `seasons`, and two of their changes.
    The changes tell whether an oscillation such as El Niño is growing or decaying.
    """
    history = past.shape[0]
    latest, mean = past[0], sum(past[n] for n in range(history)) / history
    earlier = past[min(history - 1, max(1, history // 4))]
    seasonal = [latest * seasons[:, :1], latest * seasons[:, 1:2]]
    return [latest, *seasonal, latest - mean, latest - earlier]


@register
class Anomalies(Fitted):
    """Map `[maps, climatology]` to anomalies, in units of each channel's `scale` and without gaps.

    A gap takes the next later anomaly, or 0 in the latest map. If some channels are `forcings`,
    their anomalies at the new maps' moments follow the history. These come from a third input,
    `(batch, pixels, new maps * forcings)`. Where that is absent or NaN, the latest ones persist.
    """

    def __init__(
        self, arrays: Mapping[str, ArrayLike], forcings: Sequence[int] = (), **kwargs: Any
    ) -> None:
        super().__init__(arrays, **kwargs)
        self.forcings = tuple(map(int, forcings))

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        maps, climatology, *given = inputs
        scale = tf.convert_to_tensor(self.array("scale"))
        history = maps.shape[2] // scale.shape[0]
        means = tf.unstack(climatology, axis=2)
        past: list[Any] = [0.0]
        for values, mean in zip(tf.split(maps, history, axis=2), means[-history:], strict=True):
            past.append(tf.where(values > UNSEEN_BELOW, (values - mean) / scale, past[-1]))
        if not self.forcings:
            return tf.concat(past[1:], axis=2)

        def of_forcings(x: tf.Tensor) -> tf.Tensor:
            return tf.gather(x, list(self.forcings), axis=-1)

        future = [of_forcings(past[1])] * (len(means) - history)
        for n, values in enumerate(tf.split(given[0], len(future), axis=2) if given else []):
            anomalies = (values - of_forcings(means[n])) / of_forcings(scale)
            future[n] = tf.where(values > UNSEEN_BELOW, anomalies, future[n])
        return tf.concat([*past[1:], *future], axis=2)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "forcings": list(self.forcings)}


@register
class LinearForecast(Fitted):
    """Map `[anomalies, clock]` to the new maps' anomalies, `(batch, pixels, new maps, channels)`.

    It adds three terms. `lags` weigh each pixel's own history, alike for all pixels. `transition`
    leads from the `pattern_forms` of the `patterns` to their later amplitudes. `local` holds each
    pixel's own weights for `local_terms`. The last two may change with the season.

    A second output is the start that the network corrects. It is the same forecast where that
    `is_trusted`, and elsewhere the latest anomaly.
    """

    def __init__(self, arrays: Mapping[str, ArrayLike], history: int, **kwargs: Any) -> None:
        super().__init__(arrays, **kwargs)
        self.history = history

    def call(self, inputs: Sequence[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        anomalies, clock = inputs
        return self.in_seasons(anomalies, tf.gather(clock[:, -self.history], SEASONS, axis=1))

    def in_seasons(self, anomalies: tf.Tensor, seasons: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return both outputs, given the terms `SEASONS` at the latest map."""
        patterns, local = self.array("patterns"), self.array("local")
        pixels, channels = patterns.shape[:2]
        past = anomalies[:, :, : self.history * channels]
        past = tf.reshape(past, (-1, pixels, self.history, channels))
        latest, mean = past[:, :, :1], tf.reduce_mean(past, axis=2, keepdims=True)
        amplitudes = tf.einsum("bphc,pck->hbk", past, patterns * self.array("areas")[:, None, None])
        forms = tf.concat(pattern_forms(amplitudes, seasons), axis=1)
        later = tf.einsum("bk,kmcl->bmcl", forms, self.array("transition"))
        from_lags = tf.einsum("bpf,fmc->bpmc", anomalies, self.array("lags"))
        shared = from_lags + tf.einsum("bmcl,pcl->bpmc", later, patterns)
        waves = tf.unstack(seasons[:, :, None, None, None], axis=1)
        terms = local_terms(latest, mean, shared, waves if local.shape[0] > 3 else [])
        whole = shared + sum(x * w for x, w in zip(terms, tf.unstack(local), strict=True))
        return whole, tf.where(self.array("is_trusted") > 0.5, whole, latest)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "history": self.history}


@register
class Drift(Fitted):
    """Map anomalies to what a moving mean adds to the linear forecast, whose shape this has.

    The mean is out of date only after the training period, so in training this is zero.
    """

    def __init__(self, arrays: Mapping[str, ArrayLike], history: int, **kwargs: Any) -> None:
        super().__init__(arrays, **kwargs)
        self.history = history

    def call(self, anomalies: tf.Tensor, training: bool = False) -> tf.Tensor:
        weights = self.array("weights") * (0.0 if training else 1.0)
        return tf.einsum("bpck,kmc->bpmc", self.terms(anomalies), weights)

    def terms(self, anomalies: tf.Tensor) -> tf.Tensor:
        """Return four signs of where the mean lies now, `(batch, pixels, channels, 4)`.

        They are the `recent` anomalies at the end of training, the latest anomaly, its mean over
        the `areas`, and the history's mean.
        """
        pixels, channels = self.array("areas").shape
        past = anomalies[:, :, : self.history * channels]
        past = tf.reshape(past, (-1, pixels, self.history, channels))
        latest = past[:, :, 0]
        overall = tf.reduce_sum(latest * self.array("areas"), axis=1, keepdims=True)
        terms = self.array("recent"), latest, overall, tf.reduce_mean(past, axis=2)
        return tf.stack([tf.zeros_like(latest) + term for term in terms], axis=3)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "history": self.history}


@register
class NetworkInputs(Fitted):
    """Map `[maps, anomalies, start, clock]` to what the network is told.

    First come groups with one value for each channel: the latest map, standardised by `mean` and
    `std`; its anomaly; the start's change; and each earlier change of the anomalies. All but the
    first are multiplied by `gains`. Then come scalars: the marks of gaps, the `constants`, and
    the season, the local hour and the sun's height at the time that is forecast.
    """

    def __init__(
        self, arrays: Mapping[str, ArrayLike], season: bool, hour: bool, **kwargs: Any
    ) -> None:
        super().__init__(arrays, **kwargs)
        self.season, self.hour = season, hour

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        maps, anomalies, start, clock = inputs
        width, is_present = start.shape[3], maps > UNSEEN_BELOW
        latest = (maps[:, :, :width] - self.array("mean")) / self.array("std")
        series = tf.concat([start[:, :, 0], anomalies[:, :, : maps.shape[2]]], axis=2)
        changes = series[:, :, :-width] - series[:, :, width:]
        scaled = tf.concat([anomalies[:, :, :width], changes], axis=2) * self.array("gains")
        gaps = 1 - tf.cast(is_present, tf.float32)
        marks = [gaps[:, :, :width], tf.reduce_mean(gaps, axis=2, keepdims=True)]
        everywhere = tf.zeros_like(marks[1])
        further = [everywhere + x for x in [self.array("constants"), *self._times(clock[:, 0])]]
        latest = tf.where(is_present[:, :, :width], latest, 0.0)
        return tf.concat([latest, scaled, *marks, *further], axis=2)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "season": self.season, "hour": self.hour}

    def _times(self, terms: tf.Tensor) -> list[tf.Tensor]:
        """Return the features of the time, each broadcastable to `(batch, pixels, 1)`."""
        cos_year, sin_year, cos_day, sin_day = (
            terms[:, TERMS.index(term), None, None] for term in [(1, 0), (2, 0), (0, 1), (0, 2)]
        )
        x, y, z = tf.split(self.array("xyz"), 3, axis=1)
        # These are the cosine and the sine of the sun's hour angle, times that of the latitude.
        noonward, evening = sin_day * y - cos_day * x, -sin_day * x - cos_day * y
        winter = cos_year * math.cos(_SOLSTICE) + sin_year * math.sin(_SOLSTICE)
        daytime = noonward if self.hour else tf.sqrt(x**2 + y**2)
        sine_of_height = _MEAN_COSINE_OF_DECLINATION * daytime - _SINE_OF_TILT * winter * z
        features = [sine_of_height] if self.season or self.hour else []
        features += [cos_year, sin_year] if self.season else []
        return features + ([noonward, evening] if self.hour else [])


@register
class Advance(Fitted):
    """Map `[maps, climatology, linear forecast, drift, start, correction]` to later maps.

    The last two are optional. The network's forecast is its start, with the drift where that
    `is_trusted`, plus its correction times that start's typical `errors`. It replaces the linear
    forecast by the `share` that validation has borne out. `scale` restores the channels' units. A
    second output is the standard deviation of the latest new map, `(batch, pixels, channels)`.
    """

    def call(self, inputs: Sequence[tf.Tensor]) -> tuple[tf.Tensor, ...]:
        maps, climatology, anomalies, drift, *of_network = inputs
        _, pixels, count, width = anomalies.shape
        anomalies += drift
        if of_network:
            start, correction = of_network[0], tf.reshape(of_network[1], (-1, pixels, count, width))
            corrected = start + drift * self.array("is_trusted") + correction * self.array("errors")
            anomalies += (corrected - anomalies) * self.array("share")
        is_present = maps[:, :, :width] > UNSEEN_BELOW
        anomalies = self._bounded(anomalies, maps, climatology)
        new = climatology[:, :, :count] + anomalies * self.array("scale")
        new = tf.reshape(tf.where(is_present[:, :, None], new, np.nan), (-1, pixels, count * width))
        later = tf.concat([new, maps[:, :, : maps.shape[2] - count * width]], axis=2)
        return later, tf.where(is_present, self.deviation(1), np.nan)

    def _bounded(self, new: tf.Tensor, maps: tf.Tensor, climatology: tf.Tensor) -> tf.Tensor:
        """Scale down anomalies whose mean square exceeds both the inputs' and the `largest`.

        A step that follows a trend would otherwise grow without end when it is repeated.
        """
        _, pixels, count, width = new.shape
        past = tf.reshape(maps, (-1, pixels, maps.shape[2] // width, width))
        is_present = past > UNSEEN_BELOW
        past = (tf.where(is_present, past, 0.0) - climatology[:, :, count:]) / self.array("scale")

        def mean_square(x: tf.Tensor, is_known: tf.Tensor) -> tf.Tensor:
            known = tf.reduce_sum(tf.cast(is_known, tf.float32), axis=1, keepdims=True)
            squares = tf.square(tf.where(is_known, x, 0.0))
            return tf.reduce_sum(squares, axis=1, keepdims=True) / tf.maximum(known, 1)

        squares = mean_square(new, is_present[:, :, :1])
        inputs = [mean_square(past, is_present), squares * self.array("is_forcing")]
        given = tf.reduce_max(tf.concat(inputs, axis=2), axis=(2, 3), keepdims=True)
        excess = squares / tf.maximum(given, self.array("largest"))
        return new * tf.stop_gradient(tf.math.rsqrt(tf.maximum(excess, 1)))

    def deviation(self, leads: int) -> tf.Tensor:
        """Return the standard deviation `(pixels, channels)` of a forecast so many leads ahead.

        It grows from `first_variance` to `last_variance` as in a first-order autoregression, and
        is multiplied by the `calibration` of that lead, or else of the last that has one.
        """
        first, last = self.array("first_variance"), self.array("last_variance")
        calibration = self.array("calibration")
        factors = calibration[min(leads, calibration.shape[0]) - 1] * self.array("scale")
        return factors * tf.sqrt(last * (1 - (1 - first / last) ** leads))


@register
class Mirror(SphericalLayer):
    """Map `[maps, chosen]` to maps whose hemispheres are swapped where `chosen`, `(batch,)`, is 1.

    `signs` are those that the mirror gives the first channels. The others keep theirs. Without
    any signs, the mirror is not sound for these maps, and they pass unchanged.
    """

    def __init__(self, sampling: Sampling, signs: Sequence[int], **kwargs: Any) -> None:
        super().__init__(sampling, **kwargs)
        self.signs = tuple(signs)

    def build(self, input_shape: Any) -> None:
        super().build(input_shape[0])

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        maps, chosen = inputs
        if not self.signs:
            return tf.identity(maps)
        signs = np.pad(self.signs, (0, maps.shape[2] - len(self.signs)), constant_values=1)
        opposite = self.sampling.nearest(self.sampling.xyz * [1, 1, -1])
        mirrored = tf.gather(maps, opposite, axis=1) * keras.ops.cast(signs, maps.dtype)
        return tf.where(chosen[:, None, None] > 0.5, mirrored, maps)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "signs": list(self.signs)}
