"""From users' weather files to masks in netCDF, on the input's own grid and times."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf._support import optional_module, printable
from deepsphere_tf.datasets.cam5 import (
    CHANNELS,
    CLASSES,
    LONGITUDE_OFFSET,
    SAMPLING,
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


def segment_file(path: Path, request: Request) -> dict[str, Any]:
    """Write a file's masks to `--output`, by default NAME_storms.nc, and return their sizes."""
    unpacked = path.with_suffix("") if path.suffix.lower() in (".gz", ".xz", ".bz2") else path
    output = request.path_for(request.output or Path(f"{unpacked.stem}_storms.nc"), path)
    picture = request.plot and request.path_for(request.plot, path)
    name, warning = printable(path.name), request.metadata.get("warning")
    attrs = {"source": name, "model": request.model.name} | (
        {"warning": warning} if warning else {}
    )
    segmentation = jobs.Segmentation(SAMPLING, len(CLASSES))
    with formats.opened(path, unpacked.suffix, str(path)) as file:
        grid, extras = file.grid or _vertices(), {**file.bounds, "class": CLASSES}
        back = file.grid and grids.onto_grid(SAMPLING, grid.turned(-LONGITUDE_OFFSET))
        with grids.writing(output, _OUTPUTS, grid, file.steps, extras, attrs) as write:
            for step, probabilities in enumerate(_predictions(path, file, request)):
                segmentation.add(probabilities.T)
                placed = back(probabilities) if back else probabilities
                mask = jobs.likeliest(np.moveaxis(placed, 0, -1)).astype(np.int8)
                write(step, {"mask": mask, "probability": placed})
    if picture:
        title = f"{name} (model trained on synthetic storms)" if warning else name
        _plot(segmentation.first_labels, title, picture)
    return {"output": str(output), **dict(zip(CLASSES[1:], segmentation.shares[1:], strict=True))}


def _predictions(path: Path, file: formats.WeatherFile, request: Request) -> Iterator[np.ndarray]:
    """Yield probabilities of shape `(classes, vertices)` for each step."""
    counts = np.zeros(len(CHANNELS))
    for weather in file:
        for fields in weather.fields:
            there = ~np.isnan(fields)
            counts += there.sum(axis=0)
            request.check(path, fields, count=file.steps.count)
            probabilities = request.model.predict_on_batch(fields[None])[0].T
            yield np.where(there.any(axis=1), probabilities, np.nan)
    if empty := [name for name, count in zip(CHANNELS, counts, strict=True) if not count]:
        raise ValueError(
            f"{path}: expected all 16 channels. Without any value: {', '.join(empty)}."
        )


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
    ds.plot.values(globe, values, title=title, classes=CLASSES, backdrop="earth", path=path)
