"""`translate`: the job that trains a model of `OtherFields`."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf._support import say
from deepsphere_tf.jobs._anomalies._timing import time_lookup
from deepsphere_tf.jobs._backbones import Backbone, Features, model_input
from deepsphere_tf.jobs._job import Job
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._scoring import JobData, point_weights
from deepsphere_tf.jobs._targets._other_fields import OtherFields
from deepsphere_tf.jobs._translation import _samples
from deepsphere_tf.jobs._translation._calibration import calibrate
from deepsphere_tf.jobs._translation._fitting import Fit
from deepsphere_tf.jobs._translation._holes import OTHERS, random_holes
from deepsphere_tf.jobs._translation._model import Parts, network_spins
from deepsphere_tf.jobs._translation._problem import Estimator, Problem
from deepsphere_tf.jobs._translation._scores import Compared, score_fields
from deepsphere_tf.jobs._translation._writing import Placing
from deepsphere_tf.tasks import Builder, Pair, Scores, batched, in_scoring_order

# Many blocks of a low order see finer detail than a few of a high one. Spin fields cost more.
_FILTERS, _FILTERS_WITH_SPINS = ((32, 32), (32, 32), 64), ((16, 16), 32, 32)
_MAX_MASKS, _PIXELS_IN_MASKS = 128, 2**25


class Translate(Job):
    """The job that gives fields `(pixels, targets, 2)` for maps `(pixels, channels)`.

    The last axis holds each target in its unit, and the standard deviation of its error. The model
    takes out the climatology, applies a linear filter, and adds a network's correction.

    Examples:
        >>> ds.jobs.Translate.name, ds.jobs.Translate.target.per_pixel
        ('translate', True)
    """

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        order: int = 1
        scales: tuple[float, ...] = ()
        """What each target's error is divided by in the loss."""

    target = OtherFields
    automatic = (*Job.automatic, "scales")
    pixels_per_batch = 50_000

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        chosen = super().choices(data, given, devices)
        spec, fields = self.spec(data), _target(self.data(data)).layout
        if "filters" in chosen:
            has_spins = any(network_spins(fields, fields.spins + spec.inputs.spins))
            filters = _FILTERS_WITH_SPINS if has_spins else _FILTERS
            chosen["filters"] = filters[: len(chosen["filters"])]
        fit = _fitted(self.data(data))
        if kept := list(itertools.compress(fields.names, fit.problem.relation.is_kept)):
            what = "coarse means" if fit.problem.is_regridded else "observed values"
            say(f"It keeps the {what} of {', '.join(kept)}.")
        last = fit.parts.translation
        errors = (
            np.sqrt(np.mean(last.array("errors").numpy() ** 2, axis=0))
            * last.array("scale").numpy()
        )
        return chosen | {"scales": [float(f"{error:.3g}") for error in errors]}

    def new_network(
        self, data: JobData, options: JobOptions, backbone: Backbone | None
    ) -> keras.Model:
        parts = _fitted(data).parts.with_network(data.spec, _target(data).layout, options, backbone)
        inputs = model_input(data.spec)
        return keras.Model(inputs, parts.of_maps(inputs), name=self.recipe.model)

    def head(self, features: Features, data: JobData) -> Any:
        parts = _fitted(data).parts.with_pretrained(features, _target(data).layout)
        return parts.of_maps(features.inputs)

    def network(self, data: Builder, backbone: Backbone | None = None) -> keras.Model:
        model = super().network(data, backbone)
        # A model to fine-tune may have kept none of its correction, and could then not learn.
        share = Parts.of(model).translation.array("share")
        share.assign(np.ones(share.shape))
        return model

    @staticmethod
    def dated(model: keras.Model) -> keras.Model | None:
        """Return the form of a model that takes `maps` and their `time`, if the time matters."""
        parts = Parts.of(model)
        return parts.dated() if parts.has_cycles else None

    def further_signatures(self, model: keras.Model) -> Mapping[str, keras.Model]:
        return {"dated": dated} if (dated := self.dated(model)) else {}

    # Training

    def trainee(self, model: keras.Model) -> keras.Model:
        return Parts.of(model).trainee()

    def pairing(self, data: Builder, epoch: int | None) -> Pair:
        pair, job_data = super().pairing(data, epoch), self.data(data)
        if not _target(job_data).gaps:
            return pair
        masks = tf.constant(_masks(job_data, epoch))

        def with_gaps(example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
            inputs, *rest = pair(example, seed, training)
            chosen = tf.random.stateless_uniform(
                (), tf.random.fold_in(seed, 2), 0, len(masks), tf.int32
            )
            return tf.where(masks[chosen], np.nan, inputs), *rest

        return with_gaps

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        job_data = self.data(data)
        time_of, timing = _time_lookup(job_data), _samples.timing_of(job_data)
        pairs = self.examples_with_pairs(data, split, epoch).map(lambda e, pair: (e["id"], *pair))
        return batched(pairs, self.recipe.batch_size, epoch is not None).map(
            lambda ids, inputs, *rest: ((inputs, timing.clock(time_of(ids))), *rest)
        )

    def calibrate(self, model: keras.Model, data: Builder) -> None:
        job_data = self.data(data)
        calibrate(Parts.of(model), _fitted(job_data).problem.validation, _target(job_data).layout)

    # Scoring

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure | None]:
        job_data, parts = self.data(data), Parts.of(model)
        linear = parts.linear().of_clock()

        def without_network(given: list[np.ndarray]) -> np.ndarray:
            return linear.predict_on_batch(given)[..., 0]

        methods: dict[str, Estimator]
        if {"train", "validation"} <= data.info.splits.keys():
            methods = {"model_linear": without_network, **_fitted(job_data).baselines()}
        else:  # No baseline can be fitted, so the model's own linear parts stand in for them.
            methods = {"linear": without_network, "climatology": lambda x: parts.normals(x[1])[0]}
        compared = self._compared(parts, methods, job_data, split)
        scale = parts.translation.array("scale").numpy()
        return score_fields(
            compared, _target(job_data).layout, scale, "on the target's own points", split
        )

    def _compared(
        self, parts: Parts, methods: Mapping[str, Estimator], data: JobData, split: str
    ) -> Iterator[tuple[Compared, Compared]]:
        """Yield each example at the target's own points, and on the model's pixels."""
        target, model = _target(data), parts.of_clock()
        placing, sampling = Placing(target.layout, target.detail), target.layout.sampling
        with data.files() as files:
            for examples, inputs, truth in self.stream(data.builder, split):
                times = _samples.times_of(data, examples["id"])
                given = [inputs, parts.clock(times).numpy()]
                values, std = np.moveaxis(model.predict_on_batch(given), 3, 0)
                batches = {"model": values} | {
                    name: np.asarray(f(given)) + 0 * values for name, f in methods.items()
                }
                for n, name in enumerate(examples["id"]):
                    estimates = {method: batch[n] for method, batch in batches.items()}
                    at_points = on_pixels = Compared(truth[n], estimates, std[n], sampling.areas)
                    if target.detail and data.scores_at_points:
                        file, step = target.file_of((data.items or {})[name.decode()], files)
                        at_points = Compared(
                            file.values(file.matched(target.layout), step),
                            {m: placing.values(x, file, step) for m, x in estimates.items()},
                            placing.deviations(std[n], file, step),
                            point_weights(file, step, sampling),
                        )
                    yield at_points, on_pixels


def _target(data: JobData) -> OtherFields:
    assert isinstance(data.spec.target, OtherFields)
    return data.spec.target


@functools.lru_cache(maxsize=1)  # A run builds its network several times.
def _fitted(data: JobData) -> Fit:
    return Fit(Problem(data, _target(data).layout))


_time_lookup = functools.lru_cache(maxsize=1)(time_lookup)


def _masks(data: JobData, epoch: int | None) -> np.ndarray:
    """Return the gaps from which each example draws its own, `(masks, pixels, 1 or channels)`."""
    target, sampling = _target(data), data.spec.sampling
    count = int(np.clip(_PIXELS_IN_MASKS // sampling.size, 8, _MAX_MASKS))
    if target.gaps == OTHERS:
        return _gaps_of_examples(data, count)
    return _holes(sampling, float(target.gaps), target.holes, count, epoch)[..., None]


@functools.lru_cache(maxsize=1)
def _gaps_of_examples(data: JobData, count: int) -> np.ndarray:
    split = "train" if data.training_size else next(iter(data.builder.info.splits))
    examples = in_scoring_order(data.builder, split).take(count).as_numpy_iterator()
    return np.array([np.isnan(example["maps"]) for example in examples])


_holes = functools.lru_cache(maxsize=2)(random_holes)
