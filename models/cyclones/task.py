"""`segment`, for the lows that a tracking algorithm found in ERA5."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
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
from deepsphere_tf.tasks import Builder, Rows

_CLASSES = ["background", "cyclone"]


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
        if len(maps.names(given.get("variables", ""))) == 1:
            alone = dataclasses.replace(layout, channels=layout.channels[:1])
            names = [*(super()._variables(file, alone, given) or []), ""]
        else:
            names = super()._variables(file, layout, given) or fields.variables(file)
        fields.settle_pressure_unit(file, names[0])
        return names

    def _answer(self, reading: Reading, path: Path) -> Rows:
        """A row for each centre. The picture is of the first step."""
        file, request, sphere = reading.file, reading.request, self._sphere(reading.layout)
        output, centres = result_path(reading, path, "cyclones"), Centres(sphere)
        rows: list[dict[str, Any]] = []
        picture, figures = request.plot and request.path_for(request.plot, path), []

        def note(step: int, inputs: np.ndarray, probabilities: np.ndarray) -> None:
            xyz, likelihood = centres(probabilities[:, 1])
            (lat, lon), when = to_lat_lon(xyz), file.times[step] if file.times else step
            pressure = inputs[sphere.nearest(xyz), 0] / 100 if len(xyz) else []
            found = np.column_stack([lat, lon, pressure, likelihood]).round(2).tolist()
            names = "lat", "lon", "pressure_hpa", "probability"
            rows.extend({"time": when, **dict(zip(names, own, strict=True))} for own in found)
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


def _map(sphere: ds.Healpix, probability: np.ndarray, lat: Any, lon: Any, title: str) -> Any:
    style: dict[str, Any] = {"label": "probability", "cmap": "Blues", "vmin": 0, "vmax": 1}
    figure = ds.plot.values(sphere, probability, title=title, **style)
    figure.axes[0].plot(np.radians((lon + 180) % 360 - 180), np.radians(lat), "+", color="red")
    return figure
