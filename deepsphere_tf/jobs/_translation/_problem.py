"""What all linear methods share: the examples as anomalies, and the values to predict."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._translation import _samples
from deepsphere_tf.jobs._translation._samples import Sample
from deepsphere_tf.jobs._translation._surroundings import regridding
from deepsphere_tf.jobs._translation._usual import Relation, climatologies
from deepsphere_tf.layers import series

Estimator = Callable[[list[np.ndarray]], np.ndarray]
"""From `[maps, clock]` to the targets or their anomalies, `(batch, pixels, targets)`."""

_PRIOR_EXAMPLES = 10  # A pixel's own size counts as much as the overall one after so many.
_PIXELS_FOR_GAINS = 2**18


class Problem:
    """The examples of training and validation, and the climatology of inputs and targets."""

    def __init__(self, data: JobData, fields: maps.Layout) -> None:
        self.inputs, self.fields = data.spec.inputs, fields
        self.record, self.timing = _samples.record_of(data), _samples.timing_of(data)
        self.training, stored = _samples.sample_of(data, "train")
        self.validation, held_out = _samples.sample_of(data, "validation")
        self.samples = [self.training, self.validation]
        self.relation = Relation.of(self.training, self.inputs, fields)
        self.usual_inputs, self.usual = climatologies(
            self.samples, [stored, held_out], (self.inputs, fields), self.relation, self.record
        )
        self.is_regridded = self.inputs.sampling != fields.sampling
        self.is_known = self.usual.climatology.is_known
        # Otherwise all places are alike, as on a simulated sky.
        self.is_local = bool(np.ptp(self.usual.climatology.mean, axis=0).any())

        self.gaps = np.isnan(self.training.inputs)
        # Only a field that goes on across its gaps is filled. Masked shear stays 0, as is usual.
        is_source = np.isin(np.arange(len(self.inputs.names)), self.relation.source)
        self.input_normals = self.usual_inputs.as_layer("input_normals")
        # Nothing was learned of how a constant's changes matter, so they must not count.
        is_unread = self.usual_inputs.is_constant & ~is_source
        scale = np.where(is_unread, np.inf, self.usual_inputs.scale)
        self.departures = series.Departures({"scale": scale}, name="departures")
        self.regridding = regridding(
            self.inputs, fields.sampling, is_source & self.gaps.any((0, 1))
        )

    def regridded(self, given: list[np.ndarray]) -> list[np.ndarray]:
        """Return the inputs' anomalies and their presence, on the target's pixels."""
        normals, levels = self.input_normals(given[1])
        return self.regridding.predict_on_batch([*self.departures([given[0], normals]), levels])[:2]

    def pairs(self, sample: Sample) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of the anomalies of inputs and of targets, with 0 in gaps."""
        for batch in sample.batches():
            targets = self.usual.anomalies(batch.targets, batch.clocks)
            yield self.regridded(batch.given)[0], np.nan_to_num(targets)

    def is_given(self, inputs: np.ndarray) -> np.ndarray:
        """Tell which of the targets' values are among these inputs."""
        if self.is_regridded:
            return np.zeros((len(inputs), *self.is_known.shape), bool)
        return self.relation.is_kept & ~np.isnan(inputs[..., self.relation.source])

    def wanted(self, sample: Sample) -> np.ndarray:
        """Return the targets' anomalies, with NaN where they are unknown or given."""
        anomalies = self.usual.anomalies(sample.targets, sample.clocks)
        return np.where(self.is_given(sample.inputs), np.nan, anomalies)

    def error(self, estimates: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return each target's sum of squared errors, weighted by area."""
        return np.nansum((estimates - wanted) ** 2 * self.fields.sampling.areas[:, None], (0, 1))

    def gains(self, estimates: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return the factor by which estimates best fit each target."""
        weighted = np.where(np.isnan(wanted), 0, estimates) * self.fields.sampling.areas[:, None]
        squares = np.sum(weighted * estimates, (0, 1)) + 1e-30
        return (np.nansum(weighted * wanted, (0, 1)) / squares).astype(np.float32)

    def gains_of(self, method: Estimator) -> np.ndarray:
        """Return the `gains` of a method, on some training examples."""
        few = self.training.few(_PIXELS_FOR_GAINS)
        return self.gains(few.applied(method), self.wanted(few))

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The usual size of each target's anomalies at each pixel, or NaN where it has none."""
        if not self.is_local:
            return np.ones(self.is_known.shape)
        anomalies = self.usual.anomalies(self.training.targets, self.training.clocks)
        return np.where(self.is_known, self.local_sizes(anomalies), np.nan)

    def local_sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the root mean square of targets at each pixel, drawn towards that of all."""
        sums = np.nansum(np.square(values), axis=0, dtype=float)
        counts = np.sum(~np.isnan(values), axis=0)
        overall = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1) + 1e-12
        squares = (sums + _PRIOR_EXAMPLES * overall) / (counts + _PRIOR_EXAMPLES)
        for n in np.flatnonzero(self.fields.spins)[::2]:
            squares[:, n : n + 2] = squares[:, n : n + 2].mean(axis=1, keepdims=True)
        return np.sqrt(squares)
