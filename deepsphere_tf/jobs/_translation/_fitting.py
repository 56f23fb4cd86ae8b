"""Fitting all of a model but its network, and the baselines that stand beside it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from deepsphere_tf._support import track
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._translation import _filter
from deepsphere_tf.jobs._translation._calibration import choose_share
from deepsphere_tf.jobs._translation._interpolation import Interpolation
from deepsphere_tf.jobs._translation._model import Parts
from deepsphere_tf.jobs._translation._problem import Estimator, Problem
from deepsphere_tf.jobs._translation._ridge import Regression
from deepsphere_tf.jobs._translation._samples import Sample
from deepsphere_tf.jobs._translation._surroundings import pyramid, surroundings
from deepsphere_tf.layers import series
from deepsphere_tf.samplings import frames

_PIXELS_FOR_OUTLINE, _PIXELS_FOR_SIZES = 2**20, 2**17
_MIN_SHARE_IN_GAPS = 0.02
_TOLD_POWERS = 3  # The network is told the inputs times the Laplacian's first powers.


class Fit:
    """The linear methods, fitted to the training split with their settings chosen on validation."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._interpolation = problem, Interpolation(problem)
        sampling, spins = problem.fields.sampling, (problem.inputs.spins, problem.fields.spins)
        is_masked = bool(problem.gaps.any() or sampling.areas.sum() < 0.99 * 4 * np.pi)
        splits = [*map(problem.pairs, problem.samples)]
        self._filter = _filter.fitted_filter(sampling, *spins, splits, is_masked)
        self._features, self._finest = surroundings(sampling, *spins)
        rows = [*map(self._rows, problem.samples)]
        self._regression = Regression(sampling, rows, problem.is_known, self._finest)
        self._translation = _translation(problem)

    @functools.cached_property
    def parts(self) -> Parts:
        """The fitted layers of a model."""
        problem, inputs = self.problem, self.problem.usual_inputs
        count = self._features.output.shape[2] + self._filter.output.shape[2]
        parts = Parts(
            inputs.climatology.guessing_layer(inputs.scale, problem.timing, 1, problem.record),
            series.Clock(problem.timing, name="clock"),
            problem.input_normals,
            problem.usual.as_layer("normals"),
            problem.departures,
            problem.regridding,
            self._filter,
            self._features,
            self._regression.layer(count, "ridge"),
            self._translation,
            _outline(problem),
        )
        estimates = problem.training.applied(parts.trainee().predict_on_batch)[..., 0]
        anomalies = problem.usual.anomalies(estimates, problem.training.clocks)
        errors = problem.local_sizes(problem.wanted(problem.training) - anomalies)
        parts.translation.array("errors").assign(errors)
        told, patterns = self._told(errors), self._interpolation.patterns()
        parts = dataclasses.replace(parts, told=told, patterns=patterns)
        if patterns and not choose_share(parts, "linear_mix", problem.validation).any():
            return dataclasses.replace(parts, patterns=None)
        return parts

    def baselines(self) -> dict[str, Estimator]:
        """Return the field's own methods. Like the model, they keep observed values and means."""
        problem, normals = self.problem, self.problem.usual.as_layer("normals")
        splits = [*map(problem.pairs, problem.samples)]
        whole = _filter.whole_filter(self._filter, problem.fields.spins, splits)
        gains = problem.gains_of(lambda given: whole(problem.regridded(given)))
        ridge = self._regression.layer(self._features.output.shape[2], "ridge")
        of_anomalies: dict[str, Estimator | None] = {
            "filter": lambda given: gains * whole(problem.regridded(given)),
            "ridge": lambda given: ridge([self._surroundings(given)]),
            "interpolation": self._interpolation.baseline(),
        }

        def values(method: Estimator, given: list[np.ndarray]) -> np.ndarray:
            anomalies = np.asarray(method(given), np.float32)
            return self._translation([given[0], normals(given[1])[0], anomalies]).numpy()[..., 0]

        methods = {name: functools.partial(values, f) for name, f in of_anomalies.items() if f}
        return {**methods, "climatology": lambda given: normals(given[1])[0].numpy()}

    def _surroundings(self, given: list[np.ndarray]) -> np.ndarray:
        return self._features.predict_on_batch(self.problem.regridded(given)[0])

    def _rows(self, sample: Sample) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for batch in track(list(sample.batches()), "Fitting the linear start"):
            filtered = self._filter.predict_on_batch(self.problem.regridded(batch.given))
            features = np.concatenate([self._surroundings(batch.given), filtered], axis=2)
            yield features, self.problem.wanted(batch)

    def _told(self, errors: np.ndarray) -> series.Told:
        count = _TOLD_POWERS * len(self.problem.inputs.names)
        few = self.problem.training.few(_PIXELS_FOR_SIZES)
        sizes = few.applied(lambda given: self._surroundings(given)[..., :count]).std(axis=(0, 1))
        arrays = {"gains": 1 / np.maximum(sizes, 1e-4), "constants": _places(self.problem, errors)}
        return series.Told(arrays, name="told")


def _places(problem: Problem, errors: np.ndarray) -> np.ndarray:
    """Return what tells a network one kind of place from another, such as land from sea."""
    coarse, fine = problem.inputs.sampling, problem.fields.sampling
    parts = [np.log(errors / np.median(errors, axis=0))]
    if problem.is_local:
        levels = (problem.training.targets - problem.usual.centre) / problem.usual.spread
        logs = np.log(np.hstack([problem.sizes, problem.local_sizes(levels)]))
        blocks = coarse if coarse.size < fine.size else pyramid(fine)[:3][-1]
        detail = logs - maps.block_means(logs, fine, blocks)[maps.blocks_of(fine, blocks)]
        for x in logs, detail:
            parts.append(np.nan_to_num((x - np.nanmean(x, axis=0)) / (np.nanstd(x, axis=0) + 0.02)))
    if coarse.size < fine.size:
        to_centre = coarse.xyz[maps.blocks_of(fine, coarse)] - fine.xyz
        offsets = np.sum(to_centre * frames(fine.lat, fine.lon), axis=1)
        offsets *= 3 / coarse.pixel_side
        parts.append(np.column_stack([offsets.real, offsets.imag]).clip(-3, 3))
    return np.hstack(parts)


def _translation(problem: Problem) -> series.Translation:
    coarse, fine, relation = problem.inputs.sampling, problem.fields.sampling, problem.relation
    blocks = maps.blocks_of(fine, coarse)
    inside = np.flatnonzero((blocks >= 0) & relation.is_kept.any())
    counts = np.bincount(blocks[inside], minlength=coarse.size)
    is_member = np.arange(counts.max()) < counts[:, None]
    members = np.zeros(is_member.shape, int)
    members[is_member] = inside[np.argsort(blocks[inside], kind="stable")]
    weights = fine.areas[members, None] if relation.is_by_area else 1
    areas = is_member[..., None] * weights * problem.is_known[members]
    ones = np.ones(len(relation.source))
    arrays = {
        "scale": problem.usual.scale,
        "errors": np.ones(problem.is_known.shape),
        "source": relation.source.clip(0),
        "is_kept": relation.is_kept,
        "factor": relation.factor,
        "offset": relation.offset,
        "members": members,
        "shares": areas / (areas.sum(axis=1, keepdims=True) + 1e-300),
        "block": blocks % (coarse.size + 1),
    }
    arrays |= {"share": ones, "mix": 0 * ones, "linear_mix": 0 * ones, "calibration": ones}
    return series.Translation(arrays, name="translation")


def _outline(problem: Problem) -> series.Outline:
    few = problem.training.few(_PIXELS_FOR_OUTLINE)
    presence = few.applied(lambda given: problem.regridded(given)[1]).max(axis=2, keepdims=True)
    has_target = ~np.isnan(few.targets)
    in_gaps = np.sum(has_target & (presence <= series.Outline.MIN_PRESENCE), (0, 1))
    # Where masks differ from sky to sky, a pixel may have been missed only by chance.
    is_anywhere = (has_target != has_target[0]).any(axis=(0, 1)) & (not problem.is_local)
    needs_input = in_gaps <= is_anywhere * _MIN_SHARE_IN_GAPS * has_target.sum(axis=(0, 1))
    arrays = {"is_known": problem.is_known | is_anywhere, "needs_input": needs_input}
    return series.Outline(arrays, name="fields")
