"""Rolling a model and its baselines forward, on the pixels and at a file's own points."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence

import keras
import numpy as np

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._timing import as_times
from deepsphere_tf.jobs._forecasting._detail import Detail
from deepsphere_tf.jobs._forecasting._model import Parts, forcing_columns

BASELINES = "persistence", "climatology", "damped_persistence", "linear"


@dataclasses.dataclass(frozen=True)
class Step:
    """The forecasts some leads ahead, each `(pixels, channels)`, by method."""

    leads: int
    start: np.ndarray
    """The latest map that they were made from."""
    forecasts: dict[str, np.ndarray]
    waves: tuple[np.ndarray, np.ndarray] | None
    """The clock's terms at the start, and at the time that is forecast."""


class Forecaster:
    """A model with the fitted parts that give its baselines.

    Args:
        model: A forecast model of either kind.
        layout: Its input.
        fitted: For a model that has no parts of its own. Without any, the baseline is persistence.
    """

    def __init__(
        self, model: keras.Model, layout: maps.Layout, fitted: Parts | None = None
    ) -> None:
        self._model, self.layout = model, layout
        self.own_parts = Parts.of(model)
        self._parts = self.own_parts or fitted
        self.methods = ["model", *(BASELINES if self._parts else BASELINES[:1])]
        self.forcings = list(self._parts.anomalies.forcings) if self._parts else []

    def roll(
        self,
        inputs: np.ndarray,
        date: str | None,
        later: Iterable[Sequence[np.ndarray]],
        methods: Sequence[str] = ("model",),
    ) -> Iterator[Step]:
        """Yield a step for each item of `later`.

        Args:
            inputs: The model's input, `(pixels, history * channels)`.
            date: That of its latest map. Without one, the time is inferred from the maps.
            later: For each step, the new maps that hold its forcings, the latest first.
            methods: Some of `self.methods`.
        """
        parts, width = self._parts, len(self.layout.channels)
        states = {method: inputs[None] for method in methods if method in ("model", "linear")}
        start = inputs[:, :width]
        if parts:
            time = as_times([date]) if date else parts.guessed_time(inputs[None])
            clock = parts.clock.timing.clock(time).numpy()
            waves_at_start = clock[0, -self.layout.history]
            anomaly = start - self._climatology(start, waves_at_start)
        for n, new_maps in enumerate(later):
            given, forecasts, waves = {}, {"persistence": start}, None
            if parts:
                given["clock"] = parts.clock.timing.clock(time, n).numpy()
                waves = waves_at_start, given["clock"][0, 0]
                if self.forcings:
                    count = clock.shape[1] - self.layout.history
                    known = forcing_columns(self.forcings, width, count)
                    given["forcings"] = self.layout.stacked(new_maps)[None][:, :, known]
                if {*methods} - states.keys():
                    # It has the gaps of the other forecasts.
                    forecasts["climatology"] = self._climatology(start, waves[1]) + 0 * start
                    fading = parts.linear.array("damping").numpy() ** (n + 1)
                    forecasts["damped_persistence"] = forecasts["climatology"] + fading * anomaly
            for method, state in states.items():
                states[method] = self.advanced(method, {"maps": state, **given})
                forecasts[method] = states[method][0, :, :width]
            yield Step(n + 1, start, {method: forecasts[method] for method in methods}, waves)

    def advanced(self, method: str, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """Apply the `model` or the `linear` forecast to a batch of maps, clocks and forcings."""
        if method == "linear":
            return self._linear.predict_on_batch(inputs)
        if self.own_parts is None:
            return self._model.predict_on_batch(inputs["maps"])
        return self._corrected.predict_on_batch(inputs)

    def at_points(
        self, step: Step, file: maps.Maps, index: int, channels: list[maps.Channel], has_start: bool
    ) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray | None]:
        """Move a step's forecasts to the points of a file's map.

        Args:
            step: The forecasts.
            file: The open file.
            index: The number of its map.
            channels: The model's channels, under the file's names.
            has_start: Whether that map is the one that the forecasts start from.

        Returns:
            Each method's change since the start, the start as the pixels give it, and the model's
            standard deviation if it has one. All are `(points, channels)`, in the model's units.
        """
        columns = [step.start, *(forecast - step.start for forecast in step.forecasts.values())]
        sampling = self.layout.sampling
        placed = file.placed(np.hstack(columns), sampling, index, channels * len(columns))
        coarse, *parts = np.split(placed, len(columns), axis=1)
        changes, std = dict(zip(step.forecasts, parts, strict=True)), None
        if self.own_parts:
            deviation = self.own_parts.forecast.deviation(step.leads).numpy()
            std = file.placed(np.where(np.isnan(step.start), np.nan, deviation), sampling, index)
        if step.waves and has_start:
            xyz = file.point_directions(index)
            before, after = (self._detail.cycles(xyz, waves) for waves in step.waves)
            detail = file.values(channels, index) - coarse
            kept = {"climatology": 0.0}
            for method in changes.keys() - {"persistence", "" if self.own_parts else "model"}:
                fading = kept.get(method, self._detail.damping**step.leads)
                # At a point that training did not have, the detail stays as it is.
                change = np.nan_to_num(after + fading * (detail - before) - detail)
                changes[method] = changes[method] + change
        return changes, coarse, std

    def _climatology(self, latest: np.ndarray, waves: np.ndarray) -> np.ndarray:
        assert self._parts
        return self._parts.cycles.call([latest[None], waves[None, None]]).numpy()[0, :, 0]

    @functools.cached_property
    def _detail(self) -> Detail:
        assert self._parts
        return Detail.from_layer(self._parts.detail)

    @functools.cached_property
    def _linear(self) -> keras.Model:
        assert self._parts
        return self._parts.stepper(corrected=False)

    @functools.cached_property
    def _corrected(self) -> keras.Model:
        assert self._parts
        return self._parts.stepper(corrected=True)
