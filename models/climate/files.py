"""From users' weather files to masks in netCDF, on the input's own grid."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import deepsphere_tf as ds
from deepsphere_tf._support import optional_module, replacing, say
from deepsphere_tf.datasets.cam5 import (
    CHANNELS,
    CLASSES,
    LONGITUDE_OFFSET,
    MEANS,
    SAMPLING,
    STDS,
    formats,
)
from deepsphere_tf.tasks import Request


def answer(path: Path, request: Request) -> dict[str, Any]:
    """Write a file's masks to `--output`, by default NAME_storms.nc, and give their sizes."""
    model, warning = request.model, request.metadata.get("warning")
    weather = formats.read(path, path.suffix, str(path))
    _check_channels(path, weather.fields)
    probabilities = model.predict(weather.fields, batch_size=8, verbose=0)
    probabilities[np.isnan(weather.fields).all(axis=2)] = np.nan
    output = request.path_for(request.output or Path(f"{path.stem}_storms.nc"), path)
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
            path=request.path_for(request.plot, path),
        )
    shares = {name: round(float(np.mean(mask == n)), 5) for n, name in enumerate(CLASSES) if n}
    return {"output": str(output), **shares}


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
