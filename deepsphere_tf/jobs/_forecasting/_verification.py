"""Forecasts beside the truth, at the points of the user's own files, as `predict` writes them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._forecasting._forecaster import Forecaster, Step
from deepsphere_tf.jobs._forecasting._model import CALIBRATED_LEADS
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.jobs._scoring import JobData, at_points, point_weights

LONG_ROLLS = 48
"""How many examples, which come in random order, are rolled beyond their first lead."""


@dataclasses.dataclass(frozen=True)
class Verified:
    """The forecasts from one example for one lead. Arrays are `(points, channels)`."""

    example: int
    leads: int
    truth: np.ndarray
    forecasts: dict[str, np.ndarray]
    std: np.ndarray | None
    weights: np.ndarray
    """Each point's area, or 0 where the truth or any forecast is missing."""
    xyz: np.ndarray


def verified(
    forecaster: Forecaster, data: JobData, split: str, methods: Sequence[str]
) -> Iterator[Verified]:
    """Yield the forecasts of each example of a split, lead by lead."""
    items = data.items or {}
    examples = (
        (items[name.decode()], inputs)
        for batch, all_inputs, _ in data.task.stream(data.builder, split)
        for name, inputs in zip(batch["id"], all_inputs, strict=True)
    )
    with data.files() as files:
        for number, (item, inputs) in enumerate(examples):
            chain = [item]
            while number < LONG_ROLLS and len(chain) < CALIBRATED_LEADS:
                following = items.get(chain[-1].later[0].id)
                if following is None or following.split != item.split:
                    break
                chain.append(following)
            later = ([files.inputs(i) for i in link.later if forecaster.forcings] for link in chain)
            steps = forecaster.roll(inputs, item.time, later, methods)
            for link, step in zip(chain, steps, strict=True):
                yield _verified(number, step, item, link.later[0], forecaster, files)


def _verified(
    number: int, step: Step, start: Item, end: Item, forecaster: Forecaster, files: ExampleFiles
) -> Verified:
    """Add the forecast change to the start's own values.

    Where the points differ from one map to the next, the truth's points take the whole forecast of
    their pixel, and are not scored where that pixel had no input.
    """
    layout = files.layout
    first, last = files.open(start.paths), files.open(end.paths)
    xyz = last.point_directions(end.step)
    has_start = np.array_equal(first.point_directions(start.step), xyz, equal_nan=True)
    file, index = (first, start.step) if has_start else (last, end.step)
    channels = file.matched(layout)
    changes, base, std = forecaster.at_points(step, file, index, channels, has_start)
    if has_start:
        base = file.values(channels, index).astype(np.float64)
    else:
        base = np.where(np.isnan(at_points(step.start, xyz, layout.sampling)), np.nan, base)
    forecasts = {method: base + change for method, change in changes.items()}
    truth = last.values(last.matched(layout), end.step).astype(np.float64)
    is_known = ~np.isnan(sum(forecasts.values(), truth))
    weights = is_known * point_weights(last, end.step, layout.sampling)[:, None]
    return Verified(number, step.leads, truth, forecasts, std, weights, xyz)
