"""What tells a job's examples apart, and which of them depend on each other."""

from __future__ import annotations

import functools
import math
import re

import msgspec
import numpy as np

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._spec import Splitting
from deepsphere_tf.tasks import Builder, Identity, fingerprint

_ID = re.compile(r"(?P<file>.*?):((?P<step>\d+)|(?P<time>-?\d+-\d\d-\d\dT[\d:.]+))", re.DOTALL)


def identify(example: dict[str, np.ndarray], data: Builder) -> Identity:
    """Identify an example by its latest map, its id, its file's group and its time."""
    splitting, width = _splitting_and_width(data)
    name = bytes(example["id"]).decode()
    parts = _ID.fullmatch(name)
    file, step, time = parts.group("file", "step", "time") if parts else (name, None, None)
    seconds = math.nan
    if time := time or splitting.dates.get(file):
        seconds = _seconds(time, splitting.calendar)
    elif step and splitting.method == "by time":
        seconds = float(step)  # The steps have an order, but no dates.
    group = splitting.groups.get(file, "")
    is_series = splitting.method.startswith("by time") or splitting.method == "as the files say"
    cluster = "" if group or (is_series and not math.isnan(seconds)) else file
    values = fingerprint(example["maps"][:, :width])
    return Identity(values, name, group, cluster, seconds, memory=splitting.memory)


@functools.lru_cache(maxsize=1)
def _splitting_and_width(data: Builder) -> tuple[Splitting, int]:
    metadata = dict(data.metadata.items())
    return msgspec.convert(metadata, Splitting), len(metadata["layout"]["channels"])


def _seconds(time: str, calendar: str | None) -> float:
    """Version 0.1.0 did not store the calendar, so a date such as 30 February has no place."""
    try:
        return float(maps.seconds([time], calendar or "standard")[0])
    except ValueError:
        return math.nan
