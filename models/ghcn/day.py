"""Global regression: the day of the year, from one day's temperature or precipitation."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any, Literal

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
from keras import ops

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.models.ghcn.stations import (
    StationOptions,
    StationTask,
    regression_scores,
    warnings_of,
)
from deepsphere_tf.tasks import (
    WARNINGS,
    Builder,
    Evaluation,
    Measure,
    Request,
    Scores,
    summarise_warnings,
    summed,
)

_DAYS_PER_RADIAN = 365.25 / (2 * np.pi)
_MIN_SHARE_OF_STATIONS = {"TMAX": 0.7, "TMIN": 0.7, "PRCP": 0.55}  # About the least in training.


class DayOfYear(StationTask):
    """`(stations, 1)` to a sine and a cosine, since a sine alone confuses spring and autumn."""

    @dataclasses.dataclass(frozen=True)
    class Options(StationOptions):
        element: Literal["tmax", "tmin", "prcp"] = "tmax"
        dropout: float = 0.0
        """Each training day loses up to this share of its stations."""

    options: Options

    def network(self, data: Builder) -> keras.Model:
        graph, element = self._graph(data), self.options.element
        stations, statistics = graph.sampling, data.metadata["statistics"][element]
        values = keras.Input((stations.size, 1), name=element)
        # No channel marks the gaps: which stations report would give the training date away.
        if element == "prcp":
            typical = np.log1p(statistics["mean"]) / 2
            x = ds.layers.Standardize(stations, typical)(ops.log1p(values))
        else:
            usual = np.array(statistics["station_mean"])[:, None]
            x = ds.layers.Standardize(stations, usual, statistics["std"])(values)
        if self.options.embedding:
            # Spring and autumn differ in where it is warm: weigh each anomaly by its station.
            features = self._with_station_features(x, stations, data)[..., 1:]
            x = keras.layers.Concatenate()([x, x * features])
        body = ds.networks.regressor(
            graph, x.shape[2], 2, self.options.filters, self.options.order, pool=False
        )
        output = keras.layers.Identity(name="day_of_year")(body(x))
        return keras.Model(values, output, name=self.recipe.model)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        values = example[self.options.element]
        if training:
            rate_seed, mask_seed = tf.unstack(tf.random.split(seed))
            rate = tf.random.stateless_uniform((), rate_seed, 0, self.options.dropout)
            values = tf.where(
                tf.random.stateless_uniform(tf.shape(values), mask_seed) < rate, np.nan, values
            )
        return values, example["day_of_year"]

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        self._require_same_stations(model, data)
        read = self.reader(model, data, [split], lambda _, x, y: {"values": x, "days": y})
        values, targets, outputs = (read(split)[key] for key in ("values", "days", "outputs"))
        predictions = {"model": outputs, **self._baselines(read, values)}
        scores = {method: regression_scores(targets, y) for method, y in predictions.items()}
        ones = np.ones(len(targets))
        errors = {method: summed(_days_off(targets, y), ones) for method, y in predictions.items()}
        return Evaluation(scores, [Measure("days_off", errors, unit="days")])

    def _baselines(self, read: Callable[[str], dict], values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the predictions of a ridge, whose penalty is validated, and of the mean."""
        compress = np.log1p if self.options.element == "prcp" else np.asarray
        known, days = read("train")["values"], read("train")["days"]
        usual = np.ma.masked_invalid(compress(known[..., 0])).mean(axis=0).filled(np.nan)

        def anomalies(raw: np.ndarray) -> np.ndarray:
            return np.nan_to_num(compress(raw[..., 0]) - usual).astype(np.float64)

        known = anomalies(known)
        penalties = np.logspace(-3, 2, 11) * (np.mean(np.sum(known**2, axis=1)) or 1)
        validation = anomalies(read("validation")["values"]), read("validation")["days"]
        ridge = jobs.baselines.ridge(known, days, [*penalties], validation, standardise=False)
        return {"ridge": ridge(anomalies(values)), "mean": np.tile(days.mean(0), (len(values), 1))}

    def describe(self, data: Builder) -> dict[str, Any]:
        element = self.options.element
        return {
            "input": f"{element.upper()} on one day; NaN where missing",
            "output": "sine and cosine of 2 pi times the share of the year that has passed",
            "units": "millimetres" if element == "prcp" else "degrees Celsius",
            "stations": data.metadata["stations"],
        }

    def channel_names(self, metadata: dict[str, Any]) -> list[str]:
        return [self.options.element.upper()]

    def predict(self, request: Request) -> pd.DataFrame:
        element, rows = self.options.element.upper(), []
        for date, values in self._read(request, element):
            sine, cosine = request.model.predict_on_batch(values[None])[0]
            passed = int(np.floor(np.arctan2(sine, cosine) / (2 * np.pi) * 365 + 0.5)) % 365
            guess = f"{datetime.date(2001, 1, 1) + datetime.timedelta(passed):%d %B}"
            warned = warnings_of(request, values, _MIN_SHARE_OF_STATIONS[element])
            rows.append((str(date), np.isfinite(values).sum(), passed + 1, guess, warned))
        summarise_warnings([row[-1] for row in rows], "", "dates")
        if request.plot:
            ds.plot.values(
                input_sampling(request.model),
                values[:, 0],
                title=f"{date} looks like {guess}",
                label=f"{element} ({request.metadata['units']})",
                backdrop="earth",
                path=request.plot,
            )
        return pd.DataFrame(
            rows, columns=["date", "stations", "day_of_year", "looks_like", WARNINGS]
        )


def _days_off(targets: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Return each example's absolute error in days, the short way round the year."""
    turn = np.angle((outputs @ [1j, 1]) * np.conj(targets @ [1j, 1]))
    return abs(turn) * _DAYS_PER_RADIAN
