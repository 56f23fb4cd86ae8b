"""Dense regression: each station's maximum temperature, from the five days before."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
from keras import ops

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf.datasets.ghcn import HISTORY_DAYS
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

_MIN_SHARE_OF_STATIONS = 0.5
_TYPICAL_CHANGE = 5.0  # Degrees Celsius, from one day to the next.


class Forecast(StationTask):
    """`(stations, 5)` to `(stations, 1)`, in degrees Celsius."""

    @dataclasses.dataclass(frozen=True)
    class Options(StationOptions):
        from_last_day: bool = False
        """Learn the change since each station's last reading."""
        directions: Literal["none", "compass"] = "none"
        coarser: tuple[int, ...] = ()
        """The widths of pooled levels, which see as far as the weather travels in a day."""

    options: Options
    screen_form = "csv"

    def network(self, data: Builder) -> keras.Model:
        graph, statistics = self._graph(data), data.metadata["statistics"]["tmax"]
        stations, mean, std = graph.sampling, statistics["mean"], statistics["std"]
        history = keras.Input((stations.size, HISTORY_DAYS), name="tmax_history")
        if self.options.from_last_day:
            usual = np.array(statistics["station_mean"], np.float32)[:, None]
            start: Any = usual
            for day in ops.split(history, HISTORY_DAYS, axis=2):
                start = ops.where(ops.isnan(day), start, day)
            features = [
                ds.layers.Standardize(stations, 0, _TYPICAL_CHANGE, mark_gaps=True)(
                    history - start
                ),
                ds.layers.Standardize(stations, mean, std)(start),
                ds.layers.Standardize(stations, usual, std)(start),
            ]
            x, scale = keras.layers.Concatenate()(features), _TYPICAL_CHANGE
        else:
            x, start, scale = ds.layers.Standardize(stations, mean, std)(history), mean, std
        x = self._with_station_features(x, stations, data)
        options = self.options
        levels: list[Any] = [options.filters, *options.coarser]
        body = ds.networks.unet(
            graph, x.shape[2], 1, levels, options.order, directions=options.directions
        )
        forecast = keras.layers.Identity(name="tmax")(body(x) * scale + start)
        return keras.Model(history, forecast, name=self.recipe.model)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        history = example["tmax_history"]
        gaps = tf.math.is_nan(history)
        # Train wherever there is something to go on, but validate as the score is defined.
        unfit = (tf.reduce_all if training else tf.reduce_any)(gaps, axis=1, keepdims=True)
        return history, tf.where(unfit, np.nan, example["tmax"])

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        self._require_same_stations(model, data)
        read = self.reader(model, data, [split], lambda _, x, y: {"past": x, "targets": y})
        past, targets = read("train")["past"], read("train")["targets"]
        scored = np.isfinite(targets[..., 0])
        linear = jobs.baselines.ridge(past[scored], targets[scored], penalties=[0])

        past, targets, outputs = (read(split)[key] for key in ("past", "targets", "outputs"))
        scored = np.isfinite(targets[..., 0])
        forecasts = {"model": outputs, "linear": linear(past), "persistence": past[..., -1:]}
        # In the United States many stations close their day in the morning, which may flatter.
        is_american = np.char.startswith(data.metadata["stations"], "US")
        regions = {"": scored, "_us": scored & is_american, "_elsewhere": scored & ~is_american}
        scores = {
            method + region: regression_scores(targets[there], forecast[there])
            | {"station_days": int(there.sum())}
            for region, there in regions.items()
            if not region or 0 < there.sum() < scored.sum()
            for method, forecast in forecasts.items()
        }
        squares = {m: summed((y - targets)[..., 0] ** 2, scored) for m, y in forecasts.items()}
        return Evaluation(scores, [Measure("mse", squares, unit="°C²")], "at the stations")

    def describe(self, data: Builder) -> dict[str, Any]:
        return {
            "input": "TMAX on the five days before, oldest first; NaN where missing",
            "output": "TMAX on the day",
            "units": "degrees Celsius",
            "stations": data.metadata["stations"],
        }

    def channel_names(self, metadata: dict[str, Any]) -> list[str]:
        return [f"TMAX of day -{days}" for days in range(HISTORY_DAYS, 0, -1)]

    def named_targets(self, target: Any, metadata: dict[str, Any]) -> Mapping[str, np.ndarray]:
        return {"tmax": target}

    def predict(self, request: Request) -> pd.DataFrame:
        stations, rows, warned = np.array(request.metadata["stations"]), [], []
        for date, past in self._read(request, "TMAX", HISTORY_DAYS):
            # A station without one reading in the five days gets no forecast.
            informed = np.isfinite(past).any(axis=1)
            forecast = request.model.predict_on_batch(past[None])[0, :, 0].astype(float)
            tmax = forecast[informed].round(2)
            warned.append(warnings_of(request, past, _MIN_SHARE_OF_STATIONS, {"tmax": tmax}))
            row = {"station": stations[informed], "date": str(date), "tmax": tmax}
            rows.append(pd.DataFrame(row | {WARNINGS: warned[-1:] * len(tmax)}))
        summarise_warnings(warned, "", "dates")
        if request.plot:
            ds.plot.values(
                input_sampling(request.model),
                np.where(informed, forecast, np.nan),
                title=f"Forecast for {date}",
                label="maximum temperature (°C)",
                cmap="RdYlBu_r",
                backdrop="earth",
                path=request.plot,
            )
        return pd.concat(rows, ignore_index=True)
