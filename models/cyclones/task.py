"""`segment`, for the lows that a tracking algorithm found in ERA5."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import special

import deepsphere_tf as ds
from deepsphere_tf._general import Body, Reading, Segment, contrasts, layout_of, result_path
from deepsphere_tf._support import save_figure, say
from deepsphere_tf.io import maps
from deepsphere_tf.models.cyclones import fields, network
from deepsphere_tf.models.cyclones.centres import Centres
from deepsphere_tf.models.cyclones.variations import Variations
from deepsphere_tf.samplings import to_lat_lon
from deepsphere_tf.tasks import Builder, Request, Rows

_CLASSES = ["background", "cyclone"]
_COLUMNS = ["time", "lat", "lon", "pressure_hpa", "probability"]
_LOWEST = 85_000  # Pa. The record at sea level is 87,000.


class Cyclones(Segment):
    """Pressure in Pa and vorticity in 1/s, which may be all NaN, to probabilities `(pixels, 2)`."""

    predict_options = ("variables",)
    screen_form = "csv"

    def _fresh(self, body: Body, data: Builder) -> keras.Model:
        logits = network.logits(body.inputs, self._sphere(body.layout), self.options)
        return keras.Model(body.inputs, self._probabilities(logits), name=self.recipe.model)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        inputs, labels, weights = super().pair(example, seed, training)
        if training:
            inputs, labels = Variations(self._sphere(self._layout))(inputs, labels, seed)
        return inputs, labels, weights

    def describe(self, data: Builder) -> dict[str, Any]:
        own = {"input": "msl and vo at 850 hPa. Without vorticity, pass NaN", "classes": _CLASSES}
        return super().describe(data) | own

    def _methods(self, model: keras.Model, data: Builder) -> dict[str, Callable[..., np.ndarray]]:
        sphere = layout_of(data).sampling

        def depth(inputs: np.ndarray) -> np.ndarray:
            """The simplest rule: pressure below its surroundings, by 300 Pa for even odds."""
            pressure = np.array([contrasts(one[:, :1], sphere) for one in inputs])
            odds = (pressure[..., -1] - pressure[..., 1]) / 300 - 1
            return special.softmax(np.stack([0 * odds, odds], axis=2), axis=2)

        return super()._methods(model, data) | {
            "depth": depth,
            "model_on_pressure": lambda x: model.predict_on_batch(x * np.array([1, np.nan], "f4")),
        }

    def _variables(self, file: maps.Maps, layout: maps.Layout, given: dict[str, Any]) -> list[str]:
        if named := [fields.at_850(file, name) for name in maps.names(given.get("variables", ""))]:
            needed = dataclasses.replace(layout, channels=layout.channels[: len(named)])
            names = [*(super()._variables(file, needed, {"variables": named}) or []), ""][:2]
        else:
            names = fields.variables(file)
        fields.settle_pressure_unit(file, names[0])
        return names

    def _predict(self, request: Request) -> pd.DataFrame:
        """Calm weather has the same columns."""
        return super()._predict(request).reindex(columns=["input", *_COLUMNS])

    def _answer(self, reading: Reading, path: Path) -> Rows:
        """A row for each centre. The picture is of the first step."""
        file, request, sphere = reading.file, reading.request, self._sphere(reading.layout)
        output, centres = result_path(reading, path, "cyclones"), Centres(sphere)
        if not reading.channels[1].name:
            say(f"{file.label} has no vorticity at 850 hPa: using the pressure alone.")
        rows: list[dict[str, Any]] = []
        picture, figures = request.plot and request.path_for(request.plot, path), []

        def note(step: int, inputs: np.ndarray, probabilities: np.ndarray) -> None:
            _check_pressure(reading, inputs[:, 0])
            xyz, likelihood = centres(np.where(np.isnan(inputs[:, 0]), 0, probabilities[:, 1]))
            (lat, lon), when = to_lat_lon(xyz), file.times[step] if file.times else step
            pressure = inputs[sphere.nearest(xyz), 0] / 100 if len(xyz) else []
            found = np.column_stack([lat, lon.round(2) % 360, pressure, likelihood]).round(2)
            found = found[~np.isnan(found[:, 2])].tolist()
            rows.extend(dict(zip(_COLUMNS, [when, *own], strict=True)) for own in found)
            if picture and not step:
                title = f"Cyclones in {path.name}{f' at {when}' if file.times else ''}"
                figures.append(_map(sphere, probabilities[:, 1], lat, lon, title))

        self._write(reading, output, note)
        if picture:
            save_figure(figures[0], picture)
        say(f"Wrote {output}. It has {len(rows)} centres in {file.steps} steps.")
        return rows

    @staticmethod
    def _sphere(layout: maps.Layout) -> ds.Healpix:
        if not (isinstance(layout.sampling, ds.Healpix) and layout.sampling.is_whole_sky):
            raise ValueError(f"Expected a global grid to train on. Received {layout.sampling}.")
        return layout.sampling


def _check_pressure(reading: Reading, pressure: np.ndarray) -> None:
    if (pressure < _LOWEST).any():
        raise ValueError(
            f"{reading.file.label}: expected the pressure at sea level. {reading.channels[0].name} "
            f"falls to {np.nanmin(pressure) / 100:.4g} hPa. Is it that at the surface?"
        )
    if (share := np.isnan(pressure).mean()) > 0.02:
        message = f"{share:.0%} of the globe has no pressure, so the answer is not to be trusted."
        reading.warn("globe", message)


def _map(sphere: ds.Healpix, probability: np.ndarray, lat: Any, lon: Any, title: str) -> Any:
    style: dict[str, Any] = {"label": "probability", "cmap": "Blues", "vmin": 0, "vmax": 1}
    figure = ds.plot.values(sphere, probability, title=title, **style)
    figure.axes[0].plot(np.radians((lon + 180) % 360 - 180), np.radians(lat), "+", color="red")
    return figure
