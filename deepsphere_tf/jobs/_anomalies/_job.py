"""`DatedJob`: a job whose model may take out the cycles, and start from a linear model."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import keras
import tensorflow as tf

from deepsphere_tf import _runs
from deepsphere_tf.jobs import _fine_tuning
from deepsphere_tf.jobs._anomalies._timing import time_lookup
from deepsphere_tf.jobs._job import Job
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.tasks import Builder, batched


class DatedJob(Job):
    """The base of `Forecast` and `Regress`.

    Its model takes maps alone, and infers their time. It trains, and is also served, with the time.
    """

    @dataclasses.dataclass(frozen=True)
    class Options(Job.Options):
        scales: tuple[float, ...] = ()
        """What each output's error is divided by in the loss."""
        start: Literal["linear", "plain"] = "plain"
        """What the network corrects: a linear model of the anomalies, or else the latest map or
        the numbers' mean. Runs that do not state it had a plain start."""

    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {**Job.presets["default"], "start": "linear"}
    }

    def is_series(self, data: JobData) -> bool:
        """Tell whether the data has the dates that a linear start needs."""
        return data.items is not None

    def starts_linear(self, data: JobData) -> bool:
        """Tell whether the model for this data has a linear start."""
        if self.options.start != "linear" or not self.is_series(data):
            return False
        if not self.options.from_:
            return True
        # A model that gets a new last layer loses its linear start.
        metadata = _runs.metadata(folder) if (folder := self.started_from()) else {}
        outputs = {"job": self.name, **data.spec.target.describe(data)}
        return "time" in metadata and not _fine_tuning.changed_outputs(metadata, outputs)

    def describe(self, data: Builder) -> dict[str, Any]:
        time = {"time": "the month, the day of the month and the hour in UTC of the latest map"}
        return super().describe(data) | (time if self.starts_linear(self.data(data)) else {})

    def dated_batches(self, data: Builder, split: str, epoch: int | None) -> tf.data.Dataset:
        """Return `batches`, with each batch's times `(batch, 3)` before its other parts."""
        time_of = _time_lookup(self.data(data))
        pairs = self.examples_with_pairs(data, split, epoch).map(lambda e, pair: (e["id"], *pair))
        return batched(pairs, self.recipe.batch_size, epoch is not None).map(
            lambda ids, *pair: (time_of(ids), *pair)
        )

    @staticmethod
    def dated(model: keras.Model) -> keras.Model | None:
        """Return the form of a model that is told the time, if it has one."""
        raise NotImplementedError

    def further_signatures(self, model: keras.Model) -> Mapping[str, keras.Model]:
        return {"dated": dated} if (dated := self.dated(model)) else {}


_time_lookup = functools.lru_cache(maxsize=1)(time_lookup)
