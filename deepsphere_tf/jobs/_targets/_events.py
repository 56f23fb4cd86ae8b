"""Labels from a table of events: all that lies within an event's radius belongs to it."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepsphere_tf._support import is_missing_label, merged_spellings, say
from deepsphere_tf.io import maps, tables, text
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.samplings import Points, Sampling, to_xyz

_EARTH_KM, _MIDNIGHT = 6371, "00:00:00"
_RADIANS = {"km": 1 / _EARTH_KM, "deg": np.pi / 180, "arcmin": np.pi / 10_800}


def with_events(
    items: list[Item], file: Path, radius: str, known_classes: Sequence[str] = ()
) -> tuple[list[Item], list[str]]:
    """Return the items and the classes. `numbers` has each event's x, y, z, radius and class."""
    table, lat, lon = tables.read_places(file)
    column = next((name for name in ("label", "class") if name in table), None)
    kinds = table.text(column) if column else np.full(len(lat), "event")
    if column and (empty := kinds == "").any():
        raise table.error(column, empty, "expected a class for every event")
    table.note(
        np.array(list(map(is_missing_label, kinds))),
        "the label is missing, so the event's pixels are neither learned nor scored",
    )
    named = [str(kind) for kind in kinds if not is_missing_label(kind)]
    spellings = merged_spellings(named, say, ["background", *known_classes])
    classes = list(dict.fromkeys(["background", *sorted(set(spellings.values()))]))
    numbers = [classes.index(spellings[kind]) if kind in spellings else np.nan for kind in kinds]
    rows = np.column_stack([to_xyz(lat, lon), _radii(table, str(radius)), numbers])
    events = collections.defaultdict(list)
    items_by_event = _items_of_events(table, items)
    for row, indices in enumerate(items_by_event):
        for index in indices:
            events[index].append(row)
    if not events:
        raise ValueError(
            f"{file}: no event matches any map. An event needs the `time` of a map's step, or "
            f"the name of a map's `file`. The first map is {items[0].name}, with the time "
            f"{items[0].time or 'unknown'}."
        )
    has_no_map = np.array([not indices for indices in items_by_event])
    table.note(has_no_map, "left out, for no map is of that event")
    flat = (tuple(rows[events[n]].ravel().tolist()) for n in range(len(items)))
    return [dataclasses.replace(i, numbers=x) for i, x in zip(items, flat, strict=True)], classes


def labels_on_pixels(item: Item, sampling: Sampling) -> np.ndarray:
    """Return the class of the nearest of an item's events that reaches each pixel, or else 0."""
    # An event that is smaller than a pixel still has one, but a station may be far from it.
    return labels_at(item, sampling.xyz, None if isinstance(sampling, Points) else sampling)


def labels_at(item: Item, xyz: np.ndarray, pixels: Sampling | None = None) -> np.ndarray:
    """Return the same for unit vectors `(points, 3)`, which are the centres of any `pixels`."""
    labels, closest = np.zeros(len(xyz)), np.full(len(xyz), -np.inf)
    for *centre, radius, number in np.reshape(item.numbers, (-1, 5)):
        cosine = xyz @ centre
        inside = cosine >= np.cos(radius)
        if pixels and (pixel := pixels.nearest(np.array([centre]))) >= 0:
            inside[pixel] = True
        inside &= cosine > closest
        labels[inside], closest[inside] = number, cosine[inside]
    return labels


def as_radians(length: str) -> float | None:
    """Return the angle of a length such as 500km, 4deg or 30arcmin, or None for other text."""
    for unit, radians in _RADIANS.items():
        if match := re.fullmatch(rf"(\d+\.?\d*) *{unit}(rees?)?", length.strip().lower()):
            return float(match[1]) * radians
    return None


def _radii(table: text.Table, radius: str) -> np.ndarray:
    """Return each event's radius in radians, from the setting or a column such as radius_km."""
    if (angle := as_radians(radius)) is not None:
        return np.full(len(table.cells), min(np.pi, angle))
    for unit, radians in _RADIANS.items():
        if not radius and (column := f"radius{unit}") in table:
            if (wrong := ~((radii := table.numbers(column)) >= 0)).any():
                raise table.error(column, wrong, "expected a radius")
            return np.minimum(np.pi, radii * radians)
    raise ValueError(
        f"{table.label}: expected the events' radius with its unit, as in --set data.radius=500km "
        f"(or deg or arcmin), or a column such as radius_km. Received {radius or 'none'}."
    )


def _times(table: text.Table) -> list[str]:
    """Return each event's time. Tracks often have the hour in a column of its own."""
    times = list(table.times("time"))
    if "hour" not in table or any(time[11:] != _MIDNIGHT for time in times):
        return times
    if (wrong := ~np.isin(hours := table.numbers("hour"), range(24))).any():
        raise table.error("hour", wrong, "expected a whole hour from 0 to 23")
    return [f"{time[:11]}{hour:02.0f}:00:00" for time, hour in zip(times, hours, strict=True)]


def _items_of_events(table: text.Table, items: list[Item]) -> list[set[int]]:
    """Return, for each event, the indices of the items at its time and in its file."""
    criteria = []
    if "time" in table and all(item.time for item in items):
        times, steps = _times(table), [str(item.time) for item in items]
        if {time[11:] for time in times} == {_MIDNIGHT} and len({s[11:] for s in steps}) > 1:
            say(f"Warning: {table.label} has no hours, so its events label only the maps of 00:00.")
        at_time = maps.steps_at(set(times), steps)
        criteria.append([set(at_time[time]) for time in times])
    if "file" in table:
        named = collections.defaultdict(set)
        for n, item in enumerate(items):
            for name in item.name, item.paths[0].name, maps.stem(item.paths[0]):
                named[name].add(n)
        criteria.append([named[name.replace("\\", "/")] for name in table.text("file")])
    if not criteria:
        raise ValueError(
            f"{table.label}: expected a column file, or for maps with dates a column time, to say "
            f"which map each event is in. Received {', '.join(table.top)}."
        )
    return [set.intersection(*sets) for sets in zip(*criteria, strict=True)]
