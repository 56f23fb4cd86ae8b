"""From the dates of a job's examples to the times and the clocks that its model takes."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.layers import series

_DAY = 86_400
_DAYS_IN_YEAR = {"noleap": 365, "all_leap": 366, "360_day": 360}
_MIN_YEARS_FOR_SEASONS, _MIN_DAYS_FOR_HOURS = 0.9, 2


@dataclasses.dataclass(frozen=True)
class Record:
    """What the dates of the training examples can tell."""

    step: maps.Lead
    """The usual time between them."""
    has_seasons: bool
    """Whether they span a year, in shorter steps."""
    has_hours: bool
    """Whether they span some days, in shorter steps."""
    times: np.ndarray
    """Their times in order, `(dates, 3)`."""

    @classmethod
    def of(cls, data: JobData) -> Record:
        dates = {i.date for i in (data.items or {}).values() if i.date and i.split == "train"}
        calendar = data.spec.splitting.calendar or "standard"
        offsets = dict(zip(dates, maps.seconds(list(dates), calendar), strict=True))
        ordered = sorted(dates, key=offsets.__getitem__)
        spacing = data.spec.inputs.spacing
        step = maps.Lead.parse(spacing) if spacing else maps.Lead.between(ordered, calendar)
        days = (offsets[ordered[-1]] - offsets[ordered[0]]) / _DAY
        return cls(
            step,
            has_seasons=step.length < 200 * _DAY and days >= _MIN_YEARS_FOR_SEASONS * 365,
            has_hours=step.length < 0.6 * _DAY and days >= _MIN_DAYS_FOR_HOURS,
            times=as_times(ordered),
        )


def as_times(dates: Iterable[str | None]) -> np.ndarray:
    """Return the month, the day and the hour of ISO dates in any calendar, as `(dates, 3)`.

    No date counts as the start of a year.
    """
    fields = [re.findall(r"\d+", date or "2001-01-01T00:00:00")[1:6] for date in dates]
    month, day, hour, minute, second = np.array(fields, np.float32).reshape(-1, 5).T
    return np.stack([month, day, hour + minute / 60 + second / 3600], axis=1)


def timing_for(
    calendar: str | None,
    step: maps.Lead,
    lead: maps.Lead | None = None,
    new_maps: int = 0,
    history: int = 1,
) -> series.Timing:
    """Return the timing of a clock whose moments are those of the new maps and of the history."""
    year = _DAYS_IN_YEAR.get(calendar or "", 365.25)
    lengths = [31, year - 337, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
    if step.months or year == 360:
        starts = (np.arange(12) + 0.5 * bool(step.months)) / 12
    else:
        starts = (np.cumsum(lengths) - lengths) / year

    def duration(span: maps.Lead) -> np.ndarray:
        return np.array([span.months / 12 + span.seconds / _DAY / year, span.seconds / _DAY])

    ahead = duration(lead or maps.Lead())
    moments = [ahead - n * duration(step) for n in range(new_maps)]
    moments += [-n * duration(step) for n in range(history)]
    return series.Timing(
        tuple(starts.tolist()),
        0 if step.months else 1 / year,
        tuple((float(years), float(days)) for years, days in moments),
        (float(ahead[0]), float(ahead[1])),
    )


def time_lookup(data: JobData) -> Callable[[tf.Tensor], tf.Tensor]:
    """Return a function for `tf.data`, from examples' ids `(batch,)` to times `(batch, 3)`."""

    def keys_of(ids: Sequence[str] | tf.Tensor) -> tf.Tensor:
        return tf.strings.to_hash_bucket_fast(ids, 2**62)

    items = data.items or {}
    keys = keys_of(list(items)).numpy()
    times = as_times(item.date for item in items.values())[keys.argsort()]
    return lambda ids: tf.gather(times, tf.searchsorted(np.sort(keys), keys_of(ids)))


def dated_examples(
    data: JobData, split: str, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
    """Yield the stored inputs, the target and the date of up to `count` examples, in no order."""
    assert data.items is not None
    reading = tfds.ReadConfig(try_autocache=False)
    examples = data.builder.as_dataset(split, read_config=reading).take(count)
    for example in examples.as_numpy_iterator():
        yield example["maps"], example["target"], str(data.items[example["id"].decode()].date)
