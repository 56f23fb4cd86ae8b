"""From a user's file to a map of cyclones and a row for each centre."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf._support import save_figure, say
from deepsphere_tf.io import maps
from deepsphere_tf.models.cyclones import fields
from deepsphere_tf.models.cyclones.centres import Centres
from deepsphere_tf.samplings import to_lat_lon
from deepsphere_tf.tasks import WARNINGS, Rows

_COLUMNS = ["time", "lat", "lon", "pressure_hpa", "probability"]
_MIN_PRESSURE = 85_000  # Pa. The record at sea level is 87,000.
_MAX_SHARE_MISSING = 0.02


class CentrePredictor(jobs.Predictor):
    """Finds the two fields under their usual names, and lists the centres of the cyclones."""

    def table(self) -> pd.DataFrame:
        """Calm weather gives no rows, but the same columns."""
        return super().table().reindex(columns=["input", *_COLUMNS, WARNINGS])

    def variable_names(self, file: maps.Maps) -> list[str]:
        named = [
            fields.at_850(file, name) for name in maps.names(self.options.get("variables", ""))
        ]
        if named:
            names = [*jobs.named_variables(file, named, self.layout.names[: len(named)]), ""][:2]
        else:
            names = fields.variables(file)
        fields.settle_pressure_unit(file, names[0])
        return names

    def predict(self, file: jobs.InputFile) -> Rows:
        """Write the map, and return a row for each centre. The picture is of the first step."""
        sphere, times = file.layout.sampling, file.maps.times
        assert isinstance(sphere, ds.Healpix) and isinstance(self.target, jobs.PixelClasses)
        output, picture, centres = (
            file.result_path("cyclones"),
            file.picture_path(),
            Centres(sphere),
        )
        if not file.channels[1].name:
            say(f"{file.maps.label} has no vorticity at 850 hPa: using the pressure alone.")
        rows: list[dict[str, Any]] = []
        figures = []

        def observe(step: int, inputs: np.ndarray, probabilities: np.ndarray) -> None:
            _check_pressure(file, inputs[:, 0])
            xyz, likelihood = centres(np.where(np.isnan(inputs[:, 0]), 0, probabilities[:, 1]))
            (lat, lon), when = to_lat_lon(xyz), times[step] if times else step
            pressure = inputs[sphere.nearest(xyz), 0] / 100 if len(xyz) else []
            table = np.column_stack([lat, lon.round(2) % 360, pressure, likelihood]).round(2)
            for centre in table[~np.isnan(table[:, 2])].tolist():
                rows.append(dict(zip(_COLUMNS, [when, *centre], strict=True)))
            if picture and not step:
                title = f"Cyclones in {file.path.name}{f' at {when}' if times else ''}"
                figures.append(_draw(sphere, probabilities[:, 1], lat, lon, title))

        self.target.write(file, output, observe)
        if picture:
            save_figure(figures[0], picture)
        say(f"Wrote {output}. It has {len(rows)} centres in {file.maps.steps} steps.")
        return rows


def _check_pressure(file: jobs.InputFile, pressure: np.ndarray) -> None:
    if (pressure < _MIN_PRESSURE).any():
        raise ValueError(
            f"{file.maps.label}: expected the pressure at sea level. {file.channels[0].name} "
            f"falls to {np.nanmin(pressure) / 100:.4g} hPa. Is it that at the surface?"
        )
    if (share := np.isnan(pressure).mean()) > _MAX_SHARE_MISSING:
        message = f"{share:.0%} of the globe has no pressure, so the result is not to be trusted."
        file.request.warn(file.path, message, "globe")


def _draw(
    sphere: ds.Healpix, probability: np.ndarray, lat: np.ndarray, lon: np.ndarray, title: str
) -> Figure:
    style: dict[str, Any] = {"label": "probability", "cmap": "Blues", "vmin": 0, "vmax": 1}
    figure = ds.plot.values(sphere, probability, title=title, backdrop="earth", **style)
    figure.axes[0].plot(np.radians((lon + 180) % 360 - 180), np.radians(lat), "+", color="red")
    return figure
