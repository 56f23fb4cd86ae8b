"""What the three tasks share: the graph of the stations, and reading a user's files onto it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np

import deepsphere_tf as ds
from deepsphere_tf._support import say, track
from deepsphere_tf.datasets.ghcn import is_answer, read_observations
from deepsphere_tf.io import tables
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.tasks import GAPS, Builder, Identity, Request, Task

_MAX_DAYS = 366 * 100


@dataclasses.dataclass(frozen=True)
class StationOptions:
    filters: tuple[int, ...] = (50, 100, 100)
    order: int = 4
    k: int = 5
    normalized: bool = False
    embedding: int = 0
    """How many learned features each station has."""


class StationTask(Task):
    """A task on the stations of the `ghcn` data set."""

    options: StationOptions
    predict_options = ("start", "end", "units")
    scoring_options = ()

    def identify(self, example: dict[str, np.ndarray], data: Builder) -> Identity:
        """Identify an example by its date, since a model is scored only on its own stations."""
        date = bytes(example["date"]).decode()
        return Identity(key=date, time=float(np.datetime64(date, "s").astype(int)))

    def unused_settings(self, data: Builder) -> Mapping[str, str]:
        graph = () if self.options.order else ("k", "normalized")
        return dict.fromkeys(graph, "with order=0 there is no graph")

    def loss(self) -> keras.Loss:
        return ds.losses.MaskedMeanSquaredError()

    def is_answer(self, path: Path) -> bool:
        return is_answer(path)

    def _graph(self, data: Builder) -> ds.Graph:
        stations = ds.Points(data.metadata["lat"], data.metadata["lon"])
        return ds.Graph(stations, self.options.k, normalized=self.options.normalized)

    def _with_station_features(self, x: Any, stations: ds.Sampling, data: Builder) -> Any:
        """Append learned features, which start from each station's position and elevation."""
        if not self.options.embedding:
            return x
        known = np.c_[stations.xyz, np.array(data.metadata["elevation"]) / 1000]
        channels = self.options.embedding
        return ds.layers.PixelEmbedding(stations, channels, known[:, :channels])(x)

    @staticmethod
    def _require_same_stations(model: keras.Model, data: Builder) -> None:
        stations = input_sampling(model)
        if stations != ds.Points(data.metadata["lat"], data.metadata["lon"]):
            raise ValueError(
                f"Expected the model's stations, {stations}. {data.data_dir} has other ones "
                f"({len(data.metadata['stations'])}). Evaluate on data prepared from the files "
                "that the model was trained on, or use `predict`, which matches stations by id."
            )

    @staticmethod
    def _read(
        request: Request, element: str, history: int = 0
    ) -> Iterator[tuple[np.datetime64, np.ndarray]]:
        """Yield each date with values `(stations, days)`: its own, or those of its `history`.

        Dates without any value are left out.
        """
        if "start" not in request.options:
            raise ValueError("Expected --start DATE, the first day to predict for.")
        start = tables.parse_date("--start", request.options["start"])
        end = tables.parse_date("--end", request.options.get("end", start))
        if not 0 <= (end - start).astype(int) <= _MAX_DAYS:
            raise ValueError(
                f"Expected --end within 100 years after --start. Received {start} to {end}."
            )
        stations, units = request.metadata["stations"], request.options.get("units")
        lead = min(history, 1)  # A forecast's values end on the day before.
        period, before = (start - history, end - lead), history - lead
        observations = read_observations(request.inputs, [element], *period, units, request.failed)
        for why in request.failed.values():
            say(f"error: {why}")
        _report_stations(observations.reporting(), stations, element)
        asked = int((end - start).astype(int)) + 1
        windows = observations.windows(element, stations, slice(before, before + asked), before)
        predicted = 0
        for date, values in track(windows, "Predicting"):
            if np.isfinite(values).any():
                predicted += 1
                yield date + lead, values
        needed = f"{element} in the {history} days before" if history else element
        if not predicted:
            raise ValueError(f"The files have no {needed} for any date from {start} to {end}.")
        if predicted < asked:
            say(
                f"{asked - predicted} of the {asked} dates have no {needed}, and get no prediction."
            )


def warnings_of(
    request: Request,
    values: np.ndarray,
    min_share: float,
    predictions: Mapping[str, np.ndarray] | None = None,
) -> list[str]:
    """Return the warnings about one date, for which `min_share` of the stations should report."""
    start, end = (request.options.get(name, request.options["start"]) for name in ("start", "end"))
    days = 1 + (tables.parse_date("--end", end) - tables.parse_date("--start", start)).astype(int)
    are_few = np.isfinite(values).any(axis=1).mean() < min_share
    # The statistics of a few stations may well differ from those of all.
    doubts = request.doubts(None if are_few else values, predictions, int(days))
    if are_few:
        doubts[GAPS] = (
            f"under {min_share:.0%} of the model's stations report. It was not trained on so few, "
            "and the prediction may be far off."
        )
    return list(doubts.values())


def _report_stations(reporting: set[str], stations: list[str], element: str) -> None:
    matched = len(reporting & set(stations))
    say(
        f"Stations: {matched} of the model's {len(stations)} have {element} in this period, "
        f"{len(stations) - matched} are absent, and {len(reporting) - matched} in the "
        "files are unknown to the model."
    )
    if not matched:
        raise ValueError(
            f"Expected some of the model's stations, such as {stations[0]}. The files have "
            f"only others, such as {min(reporting)}."
        )


def regression_scores(targets: np.ndarray, outputs: np.ndarray) -> dict[str, float]:
    """Return the paper's MSE, MAE and R2, of `(examples, outputs)` arrays."""
    targets = targets.astype(np.float64)
    errors = outputs - targets
    return {
        "mse": float(np.mean(errors**2)),
        "mae": float(np.mean(abs(errors))),
        "r2": float(1 - np.mean(errors**2) / targets.var(axis=0).mean()),
    }
