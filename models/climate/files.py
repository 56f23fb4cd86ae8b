"""From users' weather files to masks in netCDF, on the input's own grid."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd

import deepsphere_tf as ds
from deepsphere_tf import _reports
from deepsphere_tf._checks import optional_module
from deepsphere_tf._files import replacing
from deepsphere_tf._progress import say
from deepsphere_tf._task import Request
from deepsphere_tf.datasets.cam5 import formats
from deepsphere_tf.datasets.cam5.fields import (
    CHANNELS,
    CLASSES,
    LONGITUDE_OFFSET,
    MEANS,
    SAMPLING,
    STDS,
)


def predict(model: keras.Model, warning: str | None, request: Request) -> int:
    """Write each input's masks to `--output`, by default NAME_storms.nc, and list their sizes."""

    def answer(path: Path) -> dict[str, Any]:
        weather = formats.read(path, path.suffix, str(path))
        _check_channels(path, weather.fields)
        probabilities = model.predict(weather.fields, batch_size=8, verbose=0)
        probabilities[np.isnan(weather.fields).all(axis=2)] = np.nan
        output = _reports.path_for(request.output or Path(f"{path.stem}_storms.nc"), path, request)
        dataset = _as_dataset(probabilities, weather)
        dataset.attrs.update(
            source=path.name, model=model.name, **({"warning": warning} if warning else {})
        )
        with replacing(output) as temporary:
            compressed = {name: {"zlib": True} for name in dataset.data_vars}
            dataset.to_netcdf(temporary, engine="h5netcdf", encoding=compressed)
        mask = _mask(probabilities, axis=2)
        if request.plot:
            # The icosahedron is turned against the Earth: see LONGITUDE_OFFSET.
            globe = ds.Equiangular(360, 720)
            lat, lon = globe.lat[:: globe.nlon], globe.lon[: globe.nlon] - LONGITUDE_OFFSET
            ds.plot.values(
                globe,
                ds.io.to_grid(mask[0], SAMPLING, lat, lon).values.ravel(),
                title=f"{path.name}{' (model trained on synthetic storms)' if warning else ''}",
                classes=CLASSES,
                path=_reports.path_for(request.plot, path, request),
            )
        shares = {name: round(float(np.mean(mask == n)), 5) for n, name in enumerate(CLASSES) if n}
        return {"input": str(path), "output": str(output), **shares}

    rows = [row for _, row in _reports.each_readable(request.inputs, answer)]
    _reports.write_rows(pd.DataFrame(rows), dataclasses.replace(request, output=None))
    return len(request.inputs) - len(rows)


def _check_channels(path: Path, fields: np.ndarray) -> None:
    means = np.ma.masked_invalid(fields).mean(axis=(0, 1), dtype=np.float64).filled(np.nan)
    if empty := [name for name, mean in zip(CHANNELS, means, strict=True) if np.isnan(mean)]:
        raise ValueError(
            f"{path}: expected all 16 channels. Without any value: {', '.join(empty)}."
        )
    for (name, (unit, usual, _)), mean, off in zip(
        CHANNELS.items(), means, abs(means - MEANS) > 5 * STDS, strict=True
    ):
        if off:
            say(
                f"Warning: {path}: {name} averages {mean:.4g}, but about {usual:.4g} {unit} is "
                "usual. Check its unit."
            )


def _mask(probabilities: np.ndarray, axis: int) -> np.ndarray:
    return np.where(np.isnan(probabilities).any(axis), -1, probabilities.argmax(axis)).astype(
        np.int8
    )


def _as_dataset(probabilities: np.ndarray, weather: formats.Weather) -> Any:
    by_class = probabilities.transpose(0, 2, 1)
    if weather.grid:
        lat, lon = (axis.values for axis in weather.grid.values())
        by_class = ds.io.to_grid(by_class, SAMPLING, lat, lon - LONGITUDE_OFFSET).values
        space = list(weather.grid)
        coordinates = {name: axis.variable for name, axis in weather.grid.items()}
    else:
        space = ["vertex"]
        coordinates = {
            "lat": (space, SAMPLING.lat),
            "lon": (space, (SAMPLING.lon + LONGITUDE_OFFSET) % 360),
        }
    time = "time" if weather.time is None else weather.time.name
    flags = {
        "flag_values": np.arange(3, dtype=np.int8),
        "flag_meanings": " ".join(CLASSES),
        "comment": "-1 is missing",
    }
    dataset = optional_module("xarray", "climate").Dataset(
        {
            "mask": ([time, *space], _mask(by_class, axis=1), flags),
            "probability": ([time, "class", *space], by_class),
        },
        {**coordinates, "class": CLASSES},
    )
    return (
        dataset.squeeze(time)
        if weather.time is None
        else dataset.assign_coords({time: weather.time.variable})
    )
