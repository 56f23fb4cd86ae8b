"""What a model's training data was like, and how a new input differs from it.

A run stores the range of each statistic over its examples. An input draws a warning when it lies
so far beyond a range that an example like those in training would hardly ever get there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from scipy import special

from deepsphere_tf import _runs
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks._map_statistics import footprint, map_statistics, scales_in_degrees

Doubts = dict[str, str]
"""Warnings as sentences, by their subject. A file is warned of each subject once."""

GAPS = "gaps"
"""The subject of all warnings about where a map is observed."""

_CHANCE_OF_FALSE_WARNING = 0.005  # For one file, over all statistics and all of its maps.
_MIN_EXAMPLES = 3
_ROUNDING = 1e-5
# New data drifts a little, as from one month to the next. So much is always accepted.
_DRIFT = 0.5  # Of any statistic's interquartile range, in addition to what follows.
_LEVEL_TOLERANCE = 0.25  # Of the spread.
_LOG_SPREAD_TOLERANCE = 0.12
_SKEWNESS_TOLERANCE = 0.3
_LOG_POWER_TOLERANCE = 0.35
_FOOTPRINT_TOLERANCE = 0.03  # Of the usual footprint's area.
_TARGET_TOLERANCE = 0.1  # Of the training range.


class Range(msgspec.Struct, frozen=True):
    """The values that one statistic took in training."""

    least: float
    most: float
    tolerance: float = 0.0
    """The distance beyond either end that is always accepted."""
    lower_tail: float = 0.0
    """The mean distance of the lowest values below the next, which says how the tail thins out."""
    upper_tail: float = 0.0
    examples: Annotated[int, msgspec.Meta(ge=_MIN_EXAMPLES)] = _MIN_EXAMPLES
    mean: float = 0.0
    std: float = math.inf

    @classmethod
    def of(cls, values: np.ndarray, tolerance: float) -> Range | None:
        """Return the range of the finite values, or None if they are too few to tell."""
        values = np.sort(values[np.isfinite(values)]).astype(np.float64)
        if len(values) < _MIN_EXAMPLES:
            return None
        count = _tail_size(len(values))
        return cls(
            least=float(values[0]),
            most=float(values[-1]),
            tolerance=float(tolerance + _DRIFT * np.ptp(np.quantile(values, [0.25, 0.75]))),
            lower_tail=float(np.mean(values[count] - values[:count])),
            upper_tail=float(np.mean(values[-count:] - values[-count - 1])),
            examples=len(values),
            mean=float(values.mean()),
            std=float(values.std(ddof=1)),
        )

    def excludes(self, value: float, chance: float) -> bool:
        """Tell whether a new example has less than this chance of lying so far out on its side.

        The tails are taken to be exponential. Their width is uncertain, which calls for a wider
        margin, but not for one beyond the prediction interval of a normal distribution.
        """
        is_low = value < self.least
        end, tail = (self.least, self.lower_tail) if is_low else (self.most, self.upper_tail)
        count, odds = _tail_size(self.examples), 1 / (chance * (self.examples + 1))
        plain, cautious = max(1, math.log(odds)), max(1, count * (odds ** (1 / count) - 1))
        student = -special.stdtrit(self.examples - 1, chance) * math.sqrt(1 + 1 / self.examples)
        normal = student * self.std - abs(end - self.mean)
        margin = max(self.tolerance, min(cautious * tail, max(plain * tail, normal)))
        return bool((end - value if is_low else value - end) > margin)

    def in_words(self, show: Callable[[float], str] = "{:.4g}".format) -> str:
        """Return "1 to 2", or "about 1" where the ends look alike."""
        least, most = show(self.least), show(self.most)
        return f"about {least}" if least == most else f"{least} to {most}"


class ChannelProfile(msgspec.Struct, frozen=True):
    """The ranges of one channel's `MapStatistics`. None stands for one that is not checked."""

    name: str
    level: Range | None
    log_spread: Range | None
    observed: Range | None
    asinh_skewness: Range | None = None
    log_power: tuple[Range | None, ...] = ()
    may_be_constant: bool = True
    """Whether any training map has the same value at all its pixels."""


class Profile(msgspec.Struct, frozen=True):
    """What a model's training inputs and targets were like. A run stores it as JSON."""

    channels: tuple[ChannelProfile, ...]
    targets: dict[str, Range] = {}
    footprint: tuple[float, ...] = ()
    """The mean of the examples' footprints. It is empty if they have no gaps."""
    footprint_distance: Range | None = None

    @classmethod
    def of(
        cls,
        examples: Iterable[tuple[np.ndarray, Mapping[str, np.ndarray]]],
        sampling: Sampling,
        names: Sequence[str],
    ) -> Profile:
        """Measure examples: each a map `(pixels, channels)`, and its targets by their names."""
        measured = [
            (
                map_statistics(maps[:, : len(names)], sampling),
                footprint(maps[:, : len(names)], sampling),
                {name: _extremes(values) for name, values in targets.items()},
            )
            for maps, targets in examples
        ]
        statistics, footprints, extremes = zip(*measured, strict=True)

        def channel(n: int) -> ChannelProfile:
            level, log_spread, skewness, observed, log_power = (
                np.array([getattr(each, field)[..., n] for each in statistics])
                for field in ("level", "log_spread", "skewness", "observed", "log_power")
            )
            spreads = np.exp(log_spread[np.isfinite(log_spread)])
            spread = np.quantile(spreads, 0.9) if len(spreads) else 0
            has_gaps = observed.min() < 1
            return ChannelProfile(
                names[n],
                Range.of(
                    level, _LEVEL_TOLERANCE * spread + _ROUNDING * np.nanmax([0, *abs(level)])
                ),
                Range.of(log_spread, _LOG_SPREAD_TOLERANCE),
                Range.of(observed, has_gaps * _FOOTPRINT_TOLERANCE * observed.mean()),
                Range.of(np.arcsinh(skewness), _SKEWNESS_TOLERANCE),
                tuple(Range.of(values, _LOG_POWER_TOLERANCE) for values in log_power.T),
                bool(np.isneginf(log_spread).any()),
            )

        targets = {name: _target_range([each[name] for each in extremes]) for name in extremes[0]}
        profile = cls(
            tuple(map(channel, range(len(names)))),
            {name: known for name, known in targets.items() if known},
        )
        usual = np.mean(footprints, axis=0).round(4)
        if usual.min() == 1 or not usual.any() or len(footprints) < _MIN_EXAMPLES:
            return profile
        # Each example is part of the mean, which brings it closer than a new one would be.
        distances = [_distance(each, usual) / (1 - 1 / len(footprints)) for each in footprints]
        return msgspec.structs.replace(
            profile,
            footprint=tuple(usual.tolist()),
            footprint_distance=Range.of(np.array(distances), _FOOTPRINT_TOLERANCE),
        )

    @classmethod
    def roughly(
        cls,
        names: Sequence[str],
        means: Iterable[float],
        stds: Iterable[float],
        observed: Range | None = None,
    ) -> Profile:
        """Return a lenient profile, for a run that stored only each channel's mean and spread."""
        return cls(
            tuple(
                ChannelProfile(
                    name,
                    Range(mean, mean, 5 * std),
                    Range(math.log(std), math.log(std), math.log(6), lower_tail=math.inf),
                    observed,
                )
                for name, mean, std in zip(names, means, stds, strict=False)
            )
        )

    @classmethod
    def read(cls, run: Path) -> Profile | None:
        """Read a run's profile, if it has one."""
        if not (file := run / _runs.PROFILE).exists():
            return None
        try:
            return msgspec.json.decode(file.read_bytes(), type=cls)
        except msgspec.DecodeError as error:
            raise ValueError(f"{file} is damaged ({error}).") from error

    def write(self, run: Path) -> None:
        """Store the profile in a run's folder."""
        _runs.amend(run, _runs.PROFILE, msgspec.to_builtins(self))

    def input_doubts(self, maps: np.ndarray, sampling: Sampling, count: int = 1) -> Doubts:
        """Compare one of a file's `count` maps, `(pixels, channels)`, with the training data."""
        maps, chance = maps[:, : len(self.channels)], self._chance(count)
        statistics, scales = map_statistics(maps, sampling), scales_in_degrees(sampling)
        doubts = {}
        if doubt := self._footprint_doubt(maps, sampling, statistics.observed, chance):
            doubts[GAPS] = doubt
        for n, channel in enumerate(self.channels):
            if channel.observed and statistics.observed[n] < channel.observed.least / 2:
                continue  # So small a part may well differ from the whole.
            level, log_spread = statistics.level[n], statistics.log_spread[n]
            powers = zip(scales, statistics.log_power[:, n], channel.log_power, strict=False)
            # A wrong unit or mask also moves what comes later, so only the first is named.
            if doubt := (
                _scale_doubt(channel, level, log_spread, chance)
                or _skewness_doubt(channel, statistics.skewness[n], chance)
                or _power_doubt(channel.name, () if GAPS in doubts else powers, chance)
            ):
                doubts[f"channel {channel.name}"] = doubt
        return doubts

    def prediction_doubts(self, predictions: Mapping[str, np.ndarray], count: int = 1) -> Doubts:
        """Compare one of a file's `count` predictions with the training targets of its names."""
        return {
            f"prediction {name}": f"the prediction of {name}, {value:.4g}, is outside the "
            f"training range of {known.in_words()}. Neither it nor any deviation beside it can be "
            "trusted."
            for name, values in predictions.items()
            if (known := self.targets.get(name))
            for value in _extremes(values)
            if known.excludes(value, self._chance(count))
        }

    def _chance(self, count: int) -> float:
        """Share the chance of a false warning among both sides of every test of every map."""
        tests = 1 + len(self.targets) + sum(4 + len(each.log_power) for each in self.channels)
        return _CHANCE_OF_FALSE_WARNING / (2 * tests * count)

    def _footprint_doubt(
        self, maps: np.ndarray, sampling: Sampling, observed: np.ndarray, chance: float
    ) -> str:
        for channel, share in zip(self.channels, observed, strict=True):
            if (known := channel.observed) and known.excludes(share, chance):
                if known.least == 1:
                    return (
                        f"it has gaps in {_percent(1 - share)} of {channel.name}, and the model "
                        "was trained on maps without any."
                    )
                if share == 1:
                    return "it has no gaps, and the model was trained on maps with gaps or a mask."
                return (
                    f"{channel.name} is observed on {_percent(share)} of the model's pixels, but "
                    f"was on {known.in_words(_percent)} in training."
                )
        if known := self.footprint_distance:
            distance = _distance(footprint(maps, sampling), np.array(self.footprint))
            if distance > known.most and known.excludes(distance, chance):
                return "it is observed in other places than the training maps were."
        return ""


def _scale_doubt(channel: ChannelProfile, level: float, log_spread: float, chance: float) -> str:
    is_usual_constant = log_spread == -math.inf and channel.may_be_constant
    if (
        (known := channel.log_spread)
        and not is_usual_constant
        and known.excludes(log_spread, chance)
    ):
        usual = known.in_words(lambda logarithm: f"{math.exp(logarithm):.3g}")
        return (
            f"{channel.name} has a standard deviation of {math.exp(log_spread):.3g}, but had "
            f"{usual} in training. Check its unit, its noise and its smoothing."
        )
    if (known := channel.level) and known.excludes(level, chance):
        return (
            f"{channel.name} averages {level:.4g}, but averaged {known.in_words()} in training. "
            "Check its unit and its offset."
        )
    return ""


def _skewness_doubt(channel: ChannelProfile, skewness: float, chance: float) -> str:
    if (known := channel.asinh_skewness) and known.excludes(math.asinh(skewness), chance):
        usual = known.in_words(lambda value: f"{math.sinh(value):.2g}")
        return (
            f"{channel.name} has a skewness of {skewness:.2g}, but had {usual} in training. Check "
            "its sign, and look for outliers and fill values."
        )
    return ""


def _power_doubt(
    name: str, powers: Iterable[tuple[float, float, Range | None]], chance: float
) -> str:
    for degrees, log_power, known in powers:
        if known and known.excludes(log_power, chance):
            usual = known.in_words(lambda logarithm: _percent(math.exp(logarithm)))
            return (
                f"{name} has {_percent(math.exp(log_power))} of its power at scales of about "
                f"{degrees:.2g} degrees, but had {usual} in training. Check its smoothing, its "
                "noise and the order of its pixels."
            )
    return ""


def _target_range(extremes: list[tuple[float, float]]) -> Range | None:
    """Join the lower end of the examples' least values and the upper end of their greatest."""
    lowest, highest = (Range.of(values, 0) for values in np.array(extremes).T)
    if not (lowest and highest):
        return None
    tolerance = _TARGET_TOLERANCE * (highest.most - lowest.least)
    return msgspec.structs.replace(
        lowest,
        most=highest.most,
        upper_tail=highest.upper_tail,
        tolerance=tolerance,
        mean=(lowest.least + highest.most) / 2,
        std=0.0,  # A model gains nothing by predicting far beyond its targets.
    )


def _extremes(values: np.ndarray) -> tuple[float, float]:
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def _tail_size(examples: int) -> int:
    """Return how many of the outermost values tell the shape of a tail."""
    return min(examples - 1, max(3, round(examples**0.5)))


def _distance(one: np.ndarray, usual: np.ndarray) -> float:
    return float(abs(one - usual).sum() / usual.sum())


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}' if share > 0.9 else f'{100 * share:.2g}'):g}%"
