"""The climatology of inputs and targets, and which targets are the same quantity as an input."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._climatology import Climatology, DatedValues
from deepsphere_tf.jobs._anomalies._timing import Record
from deepsphere_tf.jobs._statistics import Moments, with_spin_pairs_alike
from deepsphere_tf.jobs._translation._samples import Sample
from deepsphere_tf.layers import series
from deepsphere_tf.samplings import Sampling

_MAX_COMPARED = 16
_MIN_CORRELATION = 0.7
_SAME_VALUE, _SAME_MEAN = 1e-3, 0.02  # Of the spread.
_MIN_SCALE = 1e-3  # Of a channel's whole spread. Below this, anomalies are rounding errors.
_MAX_SCALE_OF_CONSTANT = 1e-4


@dataclasses.dataclass(frozen=True)
class Usual:
    """The climatology of some fields, and the size of their anomalies."""

    climatology: Climatology
    scale: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    """`centre` and `spread` are each channel's, over all pixels and times."""
    is_constant: np.ndarray
    """Whether each channel is its climatology and nothing else, as orography is."""

    @classmethod
    def fit(
        cls, fields: list[DatedValues], layout: maps.Layout, record: Record
    ) -> tuple[Usual, Usual]:
        """Return one with a climatology at each pixel, and one with a mean for all pixels."""
        local = Climatology.fit(fields[0], fields[1], layout.sampling.areas, record)
        values = fields[0].values
        moments = Moments()
        for example in values:
            moments.add(example)
        centre, spread = with_spin_pairs_alike(moments.mean, moments.std, layout.spins)
        spread = np.where(spread > 1e-7 * abs(centre), spread, np.where(centre, abs(centre), 1))
        sizes = np.sqrt(np.nanmean(((values - local.at(fields[0].waves)) / spread) ** 2, (0, 1)))
        is_constant = ~(sizes > _MAX_SCALE_OF_CONSTANT)
        sizes = with_spin_pairs_alike(0 * sizes, np.fmax(sizes, _MIN_SCALE), layout.spins)[1]
        flat = dataclasses.replace(
            local, mean=0 * local.mean + centre.astype(np.float32), amplitudes=0 * local.amplitudes
        )
        return (
            cls(local, spread * sizes, centre, spread, is_constant),
            cls(flat, spread, centre, spread, is_constant),
        )

    def anomalies(self, values: np.ndarray, clocks: np.ndarray) -> np.ndarray:
        """Return `(examples, pixels, channels)` in units of the scale, with NaN in gaps."""
        return (values - self.climatology.at(clocks[:, 0])) / self.scale.astype(np.float32)

    def as_layer(self, name: str) -> series.Normals:
        arrays = {"mean": self.climatology.mean, "amplitudes": self.climatology.amplitudes}
        arrays |= {"centre": self.centre, "spread": self.spread}
        return series.Normals(arrays, self.climatology.terms, name=name)


@dataclasses.dataclass(frozen=True)
class Relation:
    """Which targets are the same quantity as an input. Each array has an entry for each target."""

    source: np.ndarray
    """The index of that input, or -1."""
    is_kept: np.ndarray
    """Whether the input's values are the target's, or its means over blocks."""
    factor: np.ndarray
    offset: np.ndarray
    """With `factor`, it converts a kept input to its target's unit."""
    is_by_area: bool
    """Whether kept means are weighted by area. A user's coarse file may hold plain ones."""

    @classmethod
    def of(cls, sample: Sample, inputs: maps.Layout, fields: maps.Layout) -> Relation:
        few = sample.part(slice(_MAX_COMPARED))
        found = (cls._for_means(few, inputs, fields, by_area) for by_area in (True, False))
        return min(found, key=lambda pair: (-pair[0].is_kept.sum(), pair[1]))[0]

    @classmethod
    def _for_means(
        cls, sample: Sample, inputs: maps.Layout, fields: maps.Layout, by_area: bool
    ) -> tuple[Relation, float]:
        """Return the relation under one kind of mean, and the misfit of what it keeps."""
        fine, coarse, count = fields.sampling, inputs.sampling, len(fields.names)
        means = np.array([maps.block_means(x, fine, coarse, by_area) for x in sample.targets])
        tolerance = 0 if fine.size < coarse.size else _SAME_VALUE if fine == coarse else _SAME_MEAN
        source, is_kept, total = np.full(count, -1), np.zeros(count, bool), 0.0
        factor, offset = np.ones(count), np.zeros(count)
        for n, target in enumerate(fields.channels):
            compared = [
                (*_compared(sample.inputs[..., m] * gain + shift, means[..., n]), m, gain, shift)
                for m, channel in enumerate(inputs.channels)
                for gain, shift in _conversions(channel, target)
            ]
            closest, likest = min(compared), max(compared, key=lambda each: each[1])
            if closest[0] < tolerance:
                source[n], factor[n], offset[n] = closest[2:]
                is_kept[n], total = True, total + closest[0]
            elif target.name in inputs.names:
                source[n] = inputs.names.index(target.name)
            elif likest[1] > _MIN_CORRELATION:
                source[n] = likest[2]
        return cls(source, is_kept, factor, offset, by_area), round(total, 3)


def _conversions(channel: maps.Channel, target: maps.Channel) -> Iterator[tuple[float, float]]:
    """Yield the factors and offsets by which an input might be its target."""
    yield 1, 0
    with contextlib.suppress(ValueError):
        factor, offset = maps.to_unit(channel.name, channel.unit, target.unit)
        yield from {(factor, offset), (factor, 0)} - {(1, 0)}


def _compared(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """Return the misfit of two series of maps relative to their changes, and their correlation."""
    if not (both := ~np.isnan(one + other)).any():
        return np.inf, 0
    one, other = (np.where(both, x, 0).astype(np.float64) for x in (one, other))
    a, b = ((x - x.sum(axis=0) / np.maximum(both.sum(axis=0), 1))[both] for x in (one, other))
    norms = np.linalg.norm(a) + 1e-300, np.linalg.norm(b) + 1e-300
    return float(np.linalg.norm(one - other) / norms[1]), float(a @ b / norms[0] / norms[1])


def climatologies(
    samples: list[Sample],
    stored: list[np.ndarray],
    layouts: tuple[maps.Layout, maps.Layout],
    relation: Relation,
    record: Record,
) -> tuple[Usual, Usual]:
    """Return what is usual for the inputs and for the targets, from training and validation.

    Either all have a mean of their own at each pixel, or none has, as on a simulated sky.
    """
    choices, gains = [], []
    for layout, series_of_maps in zip(layouts, (stored, [s.targets for s in samples]), strict=True):
        fields = [
            DatedValues(x, s.clocks[:, 0]) for x, s in zip(series_of_maps, samples, strict=True)
        ]
        choices.append(Usual.fit(fields, layout, record))
        held_out = fields[1]
        local, flat = (
            np.nansum(
                ((held_out.values - x.climatology.at(held_out.waves)) / x.spread) ** 2, (0, 1)
            )
            for x in choices[-1]
        )
        gains += list(local < flat)
    inputs, targets = (local if any(gains) else flat for local, flat in choices)
    return _like_targets(inputs, targets, relation, *(each.sampling for each in layouts)), targets


def _like_targets(
    inputs: Usual, targets: Usual, relation: Relation, coarse: Sampling, fine: Sampling
) -> Usual:
    """Give a kept input its target's climatology, so that their anomalies agree too."""
    own, theirs = inputs.climatology, targets.climatology
    terms = sorted({*own.terms, *theirs.terms})
    mean, amplitudes = own.mean.copy(), np.zeros((*own.mean.shape, len(terms)), np.float32)
    amplitudes[:, :, np.searchsorted(terms, own.terms)] = own.amplitudes
    scale = inputs.scale.copy()
    scale[relation.source[relation.is_kept]] = (targets.scale / relation.factor)[relation.is_kept]
    for n in np.flatnonzero(relation.is_kept):
        parts = np.column_stack([theirs.mean[:, n], theirs.amplitudes[:, n]])
        parts[:, 0] -= relation.offset[n]
        parts = np.where(theirs.is_known[:, [n]], parts / relation.factor[n], np.nan)
        means = maps.block_means(parts, fine, coarse, relation.is_by_area)
        known, channel = np.flatnonzero(~np.isnan(means[:, 0])), relation.source[n]
        mean[known, channel], amplitudes[known, channel] = means[known, 0], 0
        amplitudes[known[:, None], channel, np.searchsorted(terms, theirs.terms)] = means[known, 1:]
    climatology = Climatology(mean, amplitudes, terms, own.is_known)
    return dataclasses.replace(inputs, climatology=climatology, scale=scale)
