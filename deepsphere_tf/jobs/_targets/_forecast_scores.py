"""Scoring forecasts at the points of the user's own files, as `predict` would write them."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from deepsphere_tf import plot
from deepsphere_tf._support import track, without_math
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.jobs._scoring import JobData, Predicted, at_points, point_weights
from deepsphere_tf.jobs._statistics import Moments
from deepsphere_tf.jobs._target import Method
from deepsphere_tf.tasks import Evaluation, Measure, root_mean_of_sums, summed

_MAX_CLIMATOLOGY_STEPS = 2000


def score_forecasts(
    methods: Mapping[str, Method], data: JobData, split: str, targets: Sequence[str], lead: str
) -> tuple[Evaluation, Figure]:
    """Return each target's area-weighted RMSE, and a map of the model's errors in the first."""
    layout = data.spec.inputs
    columns = [layout.names.index(name) for name in targets]
    terms, on_pixels = collections.defaultdict(list), Moments()
    with data.files() as files:
        climatology = _climatology_at_points(data, files) if "climatology" in methods else None
        for example in data.predicted(methods, split):
            truth, weights, forecasts = _at_files_points(example, files, climatology)
            # All methods are scored at the same points.
            is_known = ~np.isnan(sum(forecasts.values(), truth)).T[columns]
            for method, forecast in forecasts.items():
                squares = np.square(forecast - truth).T[columns]
                terms[method].append(summed(squares, is_known * weights))
            on_pixels.add((example.outputs["model"] - example.target)[None, :, columns[0]])
    measures = [
        Measure(
            f"{layout.names[column]}_rmse",
            {method: np.array(rows)[:, n] for method, rows in terms.items()},
            root_mean_of_sums,
            unit=layout.channels[column].unit,
        )
        for n, column in enumerate(columns)
    ]
    picture = plot.values(
        layout.sampling,
        np.where(on_pixels.count, np.hypot(on_pixels.mean, on_pixels.std), np.nan),
        title=f"{targets[0]}, {lead} ahead, on the {split} split",
        label=f"root mean squared error {without_math(measures[0].unit)}",
        cmap="Reds",
        vmin=0,
    )
    return Evaluation(measures=measures, place=data.place), picture


def _at_files_points(
    example: Predicted, files: ExampleFiles, climatology: _Fields | None
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return the truth and each forecast as `(points, channels)`, and the points' areas.

    Only the forecast change is regridded, and added to the file's own values. Where the points
    differ from one step to the next, the truth's points take the whole forecast of their pixel,
    and are not scored where that pixel had no input.
    """
    layout, item, width = files.layout, example.item, len(files.layout.channels)
    outputs = {method: output[:, :width] for method, output in example.outputs.items()}
    if item is None:
        return example.target[:, :width].astype(np.float64), layout.sampling.areas, outputs
    later, latest = item.later[0], example.inputs[:, :width]
    start, truth, file = _Fields.of(item, files), _Fields.of(later, files), files.open(later.paths)
    channels = file.matched(layout)

    def placed(values: np.ndarray) -> np.ndarray:
        return file.placed(values, layout.sampling, later.step, channels)

    base = start.values
    if not start.has_points_of(truth):
        base = np.where(
            np.isnan(at_points(latest, truth.xyz, layout.sampling)), np.nan, placed(latest)
        )
    forecasts = {method: base + placed(output - latest) for method, output in outputs.items()}
    if "climatology" in outputs:
        # A pixel's mean would lack the detail that the other forecasts keep.
        means = placed(outputs["climatology"])
        if climatology and climatology.has_points_of(truth):
            means = np.where(np.isnan(climatology.values), means, climatology.values)
        forecasts["climatology"] = means
    return truth.values, point_weights(file, later.step, layout.sampling), forecasts


@dataclasses.dataclass(frozen=True)
class _Fields:
    """The model's channels at a file's own points."""

    values: np.ndarray
    xyz: np.ndarray

    @classmethod
    def of(cls, item: Item, files: ExampleFiles) -> _Fields:
        file = files.open(item.paths)
        values = file.values(file.matched(files.layout), item.step).astype(np.float64)
        return cls(values, file.point_directions(item.step))

    def has_points_of(self, other: _Fields) -> bool:
        return np.array_equal(self.xyz, other.xyz, equal_nan=True)


def _climatology_at_points(data: JobData, files: ExampleFiles) -> _Fields | None:
    """Return the training mean at the points of the last training file, if its files are known."""
    items = [item for item in (data.items or {}).values() if item.split == "train"]
    if not items:
        return None
    if len(items) > _MAX_CLIMATOLOGY_STEPS:  # Evenly spaced steps could all be at one hour.
        chosen = np.random.default_rng(0).choice(len(items), _MAX_CLIMATOLOGY_STEPS, replace=False)
        items = [items[n] for n in sorted(chosen)]
    last, moments = _Fields.of(items[-1], files), Moments()
    for item in track(items, "Averaging the training maps", len(items)):
        if (fields := _Fields.of(item, files)).has_points_of(last):
            moments.add(fields.values[None])
    if moments.count.max() < len(items) / 2:
        return None
    return _Fields(np.where(moments.count, moments.mean, np.nan), last.xyz)
