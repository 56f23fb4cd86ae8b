"""For a dated `regress`: the numbers' own cycles, and a linear estimate from the anomalies."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import keras
import msgspec
import numpy as np

from deepsphere_tf import layers
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._climatology import Climatology, DatedValues, latest_maps
from deepsphere_tf.jobs._anomalies._patterns import (
    amplitudes_of,
    anomaly_scale,
    leading_patterns,
    ridge_on_patterns,
)
from deepsphere_tf.jobs._anomalies._timing import Record, as_times, dated_examples, timing_for
from deepsphere_tf.jobs._backbones import Backbone, features_of, model_input
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.layers import series


@dataclasses.dataclass(frozen=True)
class LinearStart:
    """The fitted layers. In a model, each has the name that it has here."""

    guessed_time: series.GuessedTime
    clock: series.Clock
    cycles: series.Cycles
    linear: series.LinearEstimates

    @classmethod
    def of(cls, model: keras.Model) -> LinearStart | None:
        """Return a model's linear start, if it has one."""
        found = series.named_layers(model, [field.name for field in dataclasses.fields(cls)])
        return cls(*found) if found else None

    @classmethod
    def fit(cls, data: JobData, mean: Sequence[float], std: Sequence[float]) -> LinearStart:
        """Fit to the training split. The numbers are standardised by their `mean` and `std`."""
        spec, record, splits = data.spec, Record.of(data), ("train", "validation")
        areas = spec.sampling.areas / spec.sampling.areas.mean()
        timing = timing_for(spec.splitting.calendar, record.step)
        fields = [latest_maps(data, split, timing) for split in splits]
        climatology = Climatology.fit(fields[0], fields[1], areas, record)
        anomalies = [each.values - climatology.at(each.waves) for each in fields]
        scale = anomaly_scale(anomalies[0], spec)
        anomalies = [np.nan_to_num(each / scale) for each in anomalies]
        patterns = leading_patterns(anomalies[0], areas)
        amplitudes = [amplitudes_of(each, patterns, areas) for each in anomalies]

        numbers = []
        for split, each in zip(splits, fields, strict=True):
            targets = np.array([y for _, y, _ in dated_examples(data, split, len(each.waves))])
            numbers.append(DatedValues((targets - mean) / std, each.waves))
        cycles = Climatology.fit(numbers[0], numbers[1], np.ones(1), record)
        departures = [(each.values - cycles.at(each.waves))[:, 0] for each in numbers]
        weights = []
        for columns in zip(departures[0].T, departures[1].T, strict=True):
            training, validation = (
                (x[~np.isnan(y), None], y[~np.isnan(y), None])
                for x, y in zip(amplitudes, columns, strict=True)
            )
            weights.append(ridge_on_patterns(training, validation))
        arrays = {
            "mean": cycles.mean[0],
            "amplitudes": cycles.amplitudes[0],
            "kernel": (patterns * (areas[:, None] / scale)[:, :, None]) @ np.hstack(weights),
            "scale": scale,
        }
        return cls(
            climatology.guessing_layer(scale, timing, 1, record),
            series.Clock(timing, name="clock"),
            climatology.as_layer(),
            series.LinearEstimates(arrays, cycles.terms, name="linear"),
        )

    def model(
        self,
        spec: DataSpec,
        options: JobOptions,
        backbone: Backbone | None,
        head: layers.Estimates,
        name: str,
    ) -> keras.Model:
        """Return a model of maps alone, whose network sees their anomalies."""
        scale = tuple(self.linear.array("scale").numpy().tolist())
        statistics = msgspec.structs.replace(spec.statistics, mean=(0,) * len(scale), std=scale)
        anomalies = model_input(spec)
        of_anomalies = msgspec.structs.replace(spec, statistics=statistics)
        features = features_of(anomalies, of_anomalies, options, backbone).pooled()
        network = keras.Model(anomalies, features, name="network")
        start, inputs = LinearStart(*map(series.copied, vars(self).values())), model_input(spec)
        estimate, anomalies = start.applied(inputs, start.guessed_time(inputs))
        embedding = keras.layers.Identity(name="embedding")(network(anomalies))
        return keras.Model(inputs, head(embedding, estimate), name=name)

    def dated(self, model: keras.Model) -> keras.Model:
        """Return the form of a model with this start that takes `maps` and their `time`."""
        inputs = {
            "maps": keras.Input(model.input.shape[1:], name="maps"),
            "time": keras.Input((3,), dtype="float32", name="time"),
        }
        estimate, anomalies = self.applied(inputs["maps"], inputs["time"])
        outputs = model.get_layer("parameters")(model.get_layer("network")(anomalies), estimate)
        return keras.Model(inputs, outputs, name="dated")

    def applied(self, inputs: Any, time: Any) -> tuple[Any, Any]:
        """Return the standardised linear estimate and the anomalies."""
        clock = self.clock(time)
        return self.linear([inputs, self.cycles([inputs, clock]), clock])

    def usual(self, items: Sequence[Item]) -> np.ndarray:
        """Return the standardised numbers' climatology at the items' dates."""
        clock = self.clock.timing.clock(as_times(str(item.date) for item in items))
        return self.linear.climatology(clock).numpy()


def numbers_a_lead_earlier(data: JobData, lead: maps.Lead) -> dict[str, Item]:
    """Return, by each item's id, the item a lead before it, whose numbers are known by then."""
    items, calendar = (data.items or {}).values(), data.spec.splitting.calendar or "standard"
    by_date: dict[tuple, list[Item]] = {}
    for item in items:
        by_date.setdefault((item.group, item.date), []).append(item)
    later = lead.links({str(item.date) for item in items}, calendar, Record.of(data).step)
    return {
        ends[0].id: starts[0]
        for (group, date), starts in by_date.items()
        if len(starts) == 1 == len(ends := by_date.get((group, later.get(date)), []))
    }
