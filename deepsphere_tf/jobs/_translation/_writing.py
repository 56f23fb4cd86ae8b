"""`predict` for `translate`: a file's fields and their deviations, and a picture of them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
from matplotlib.figure import Figure

from deepsphere_tf import plot
from deepsphere_tf._support import save_figure, unique_names, without_math
from deepsphere_tf.io import grids, maps
from deepsphere_tf.jobs._anomalies._timing import as_times
from deepsphere_tf.jobs._prediction import InputFile
from deepsphere_tf.jobs._translation._model import Parts
from deepsphere_tf.tasks import GAPS, Rows


@dataclasses.dataclass(frozen=True)
class Placing:
    """Moves a model's fields from its pixels to the points of a file."""

    fields: maps.Layout
    detail: tuple[float, ...]
    """The size of what each target's own points hold beyond the pixels."""

    def values(self, values: np.ndarray, file: maps.Maps, step: int) -> np.ndarray:
        """Return `(points, targets)`."""
        return self._placed(values, file, step, self.fields.channels)

    def deviations(self, std: np.ndarray, file: maps.Maps, step: int) -> np.ndarray:
        """Return `(points, targets)`. A deviation of 0, of a value that was given, stays."""
        placed = self._placed(std, file, step, ())
        return np.where(placed == 0, 0, np.hypot(placed, self.detail or 0))

    def _placed(
        self, values: np.ndarray, file: maps.Maps, step: int, channels: tuple[maps.Channel, ...]
    ) -> np.ndarray:
        # A pair's frames are those of the file's variable of that name, or else east and north.
        return file.placed(values, self.fields.sampling, step, channels, spreads=bool(self.detail))


def write_fields(
    file: InputFile, placing: Placing, blank: maps.Blank | None, descriptions: dict[str, dict]
) -> Rows:
    """Write each target and its deviation for every step, and draw the first step."""
    fields, source = placing.fields, file.maps
    form = blank.as_maps(fields.channels, source) if blank else source
    path, picture = file.result_path("translated", form.endings), file.picture_path()
    parts, dated = _forms(file.request.model)
    is_kept = parts.translation.array("is_kept").numpy() * (blank is None) > 0
    sources = parts.translation.array("source").numpy().astype(int)
    factor, offset = (parts.translation.array(name).numpy() for name in ("factor", "offset"))
    stds = unique_names([f"{name}_std" for name in fields.names], taken=fields.names)
    outputs = {}
    for name, std_name in zip(fields.names, stds, strict=True):
        outputs[name] = grids.Output(np.float32, descriptions[name])
        outputs[std_name] = outputs[name].deviation(name, "standard deviation of the error")
    dates = source.times or [source.observed or ""] * source.steps
    if parts.has_cycles and not dates[0]:
        file.request.warn(
            file.path, "it has no dates, so the season and the hour are inferred from its values."
        )
    first: list[np.ndarray] = []

    def steps() -> Iterator[dict[str, np.ndarray]]:
        for step, date in enumerate(dates):
            inputs = file.read(step)
            if date and parts.has_cycles:
                result = dated.predict_on_batch({"maps": inputs[None], "time": as_times([date])})[0]
            else:
                result = file.apply_model(inputs)
            if np.isnan(inputs).all():
                file.request.warn(file.path, "it has steps without any value, which stay missing.")
                result = result * np.nan
            else:
                _check(file, inputs, dict(zip(fields.names, result[..., 0].T, strict=True)), parts)
                first[:] = first or [inputs[:, sources[0]], result[:, 0, 0], result[:, 0, 1]]
            values, std = (
                placing.values(result[..., 0], form, step),
                placing.deviations(result[..., 1], form, step),
            )
            if is_kept.any():
                given = source.values(file.channels, step)[:, sources] * factor + offset
                is_given = is_kept & ~np.isnan(given)
                std = np.where(is_given, 0, np.maximum(std, placing.detail or 0))
                values = np.where(is_given, given, values)
            yield dict(
                zip(outputs, np.stack([values, std], axis=2).reshape(len(std), -1).T, strict=True)
            )
        if not first:
            raise ValueError(f"{source.label}: it has no value at any of the model's pixels.")

    form.write(path, maps.Answers(outputs, range(source.steps), steps()))
    if picture:
        _draw(file, fields, file.layout.channels[sources[0]], first, picture)
    return {"output": str(path), "maps": source.steps}


@functools.lru_cache(maxsize=1)  # One for all files, so that the model is traced once.
def _forms(model: keras.Model) -> tuple[Parts, keras.Model]:
    parts = Parts.of(model)
    return parts, parts.dated()


def _check(
    file: InputFile, inputs: np.ndarray, predictions: dict[str, np.ndarray], parts: Parts
) -> None:
    """Warn as `Request.check` does. But to a model that fills gaps, fewer of them do no harm."""
    request = file.request
    doubts = request.doubts(inputs, predictions, file.maps.steps)
    if GAPS in doubts and request.profile and not parts.fields.array("needs_input").numpy().any():
        ranges = [channel.observed for channel in request.profile.channels]
        shares = np.mean(~np.isnan(inputs), axis=0)
        varies = (
            r and r.least < r.most and share >= r.least
            for r, share in zip(ranges, shares, strict=True)
        )
        if all(varies):
            del doubts[GAPS]
    for subject, message in doubts.items():
        request.warn(file.path, message, subject)


def _draw(
    file: InputFile, fields: maps.Layout, shown: maps.Channel, values: list[np.ndarray], path: Path
) -> None:
    figure, target = Figure(figsize=(7, 13), layout="constrained"), fields.channels[0]
    figure.set_layout_engine("constrained", h_pad=0.12)
    low, high = np.nanquantile(values[1], [0.002, 0.998])
    view: dict[str, Any] = {"backdrop": fields.backdrop, "zoom": True}
    same_scale = {"vmin": low, "vmax": high}
    panels = [
        (
            file.layout.sampling,
            f"input: {shown.name}",
            shown,
            same_scale if shown == target else {},
        ),
        (fields.sampling, f"prediction: {target.name}", target, same_scale),
        (fields.sampling, "standard deviation of its error", target, {"cmap": "magma_r"}),
    ]
    for n, (sampling, title, channel, style) in enumerate(panels):
        ax = figure.add_subplot(3, 1, n + 1, projection="mollweide")
        plot.values(
            sampling,
            values[n],
            title=title,
            label=without_math(channel.unit),
            ax=ax,
            **view,
            **style,
        )
    save_figure(figure, path)
