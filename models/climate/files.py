"""From users' weather files to masks in netCDF, on the input's own grid and times."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np

import deepsphere_tf as ds
from deepsphere_tf._support import optional_module, printable, say
from deepsphere_tf.datasets.cam5 import (
    CHANNELS,
    CLASSES,
    LONGITUDE_OFFSET,
    MEANS,
    SAMPLING,
    STDS,
    formats,
)
from deepsphere_tf.io import grids
from deepsphere_tf.tasks import Request

_FLAGS = {
    "flag_values": np.arange(len(CLASSES), dtype=np.int8),
    "flag_meanings": " ".join(CLASSES),
    "valid_min": np.int8(0),
    "comment": "-1 is missing",
}
_OUTPUTS = {
    "mask": grids.Output(np.int8, _FLAGS),
    "probability": grids.Output(np.float32, {}, ("class",)),
}


def answer(path: Path, request: Request) -> dict[str, Any]:
    """Write a file's masks to `--output`, by default NAME_storms.nc, and give their sizes."""
    unpacked = path.with_suffix("") if path.suffix.lower() in (".gz", ".xz", ".bz2") else path
    output = request.path_for(request.output or Path(f"{unpacked.stem}_storms.nc"), path)
    picture = request.plot and request.path_for(request.plot, path)
    name, warning = printable(path.name), request.metadata.get("warning")
    attrs = {"source": name, "model": request.model.name} | (
        {"warning": warning} if warning else {}
    )
    shares = np.zeros(len(CLASSES))
    with formats.opened(path, unpacked.suffix, str(path)) as file:
        grid, extras = file.grid or _vertices(), {**file.bounds, "class": CLASSES}
        back = file.grid and grids.onto_grid(SAMPLING, grid.turned(-LONGITUDE_OFFSET))
        with grids.writing(output, _OUTPUTS, grid, file.steps, extras, attrs) as write:
            for step, probabilities in enumerate(_predictions(path, file, request.model)):
                placed, mask = back(probabilities) if back else probabilities, _mask(probabilities)
                write(step, {"mask": _mask(placed), "probability": placed})
                shares += [np.mean(mask == n) / file.steps.count for n in range(len(CLASSES))]
                if not step:
                    first = mask
    if picture:
        _plot(first, f"{name}{' (model trained on synthetic storms)' if warning else ''}", picture)
    storms = {title: round(float(shares[n]), 5) for n, title in enumerate(CLASSES) if n}
    return {"output": str(output), **storms}


def _predictions(path: Path, file: formats.WeatherFile, model: keras.Model) -> Iterator[np.ndarray]:
    """`(classes, vertices)` for each step. The channels are checked once all have been seen."""
    sums, counts = np.zeros((2, len(CHANNELS)))
    for weather in file:
        for fields in weather.fields:
            there = ~np.isnan(fields)
            sums, counts = sums + np.nansum(fields, 0, np.float64), counts + there.sum(axis=0)
            yield np.where(there.any(axis=1), model.predict_on_batch(fields[None])[0].T, np.nan)
    if empty := [name for name, count in zip(CHANNELS, counts, strict=True) if not count]:
        raise ValueError(
            f"{path}: expected all 16 channels. Without any value: {', '.join(empty)}."
        )
    means = sums / counts
    for (name, (unit, usual, _)), mean, off in zip(
        CHANNELS.items(), means, abs(means - MEANS) > 5 * STDS, strict=True
    ):
        if off:
            say(
                f"Warning: {path}: {name} averages {mean:.4g}, but about {usual:.4g} {unit} is "
                "usual. Check its unit."
            )


def _mask(probabilities: np.ndarray) -> np.ndarray:
    missing = np.isnan(probabilities).any(axis=0)
    return np.where(missing, -1, probabilities.argmax(axis=0)).astype(np.int8)


def _vertices() -> grids.Grid:
    lat, lon = SAMPLING.lat, (SAMPLING.lon + LONGITUDE_OFFSET) % 360
    along = optional_module("xarray", "climate").Variable
    coords = {"lat": along("vertex", lat), "lon": along("vertex", lon)}
    return grids.Grid(("vertex",), lat, lon, coords)


def _plot(mask: np.ndarray, title: str, path: Path) -> None:
    # The icosahedron is turned against the Earth: see LONGITUDE_OFFSET.
    globe = ds.Equiangular(360, 720)
    lat, lon = globe.lat[:: globe.nlon], globe.lon[: globe.nlon] - LONGITUDE_OFFSET
    values = ds.io.to_grid(mask, SAMPLING, lat, lon).values.ravel()
    ds.plot.values(globe, values, title=title, classes=CLASSES, path=path)
