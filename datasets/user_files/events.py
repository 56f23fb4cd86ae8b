"""Labels from a table of events: all within a radius of each belongs to it."""

from __future__ import annotations

import collections
import dataclasses
import re
from pathlib import Path

import numpy as np

from deepsphere_tf._support import say
from deepsphere_tf.datasets.user_files.listing import Item
from deepsphere_tf.io import maps, tables, text
from deepsphere_tf.samplings import Points, Sampling, to_xyz

_EARTH_KM, _MIDNIGHT = 6371, "00:00:00"
_RADIANS = {"km": 1 / _EARTH_KM, "deg": np.pi / 180, "arcmin": np.pi / 10_800}


def with_events(items: list[Item], file: Path, radius: str) -> tuple[list[Item], list[str]]:
    """Each item with its events, as rows of x, y, z, radius and class; and the classes."""
    table, lat, lon = tables.read_places(file)
    column = next((name for name in ("label", "class") if name in table), None)
    kinds = table.text(column) if column else np.full(len(lat), "event")
    if column and (empty := kinds == "").any():
        raise table.error(column, empty, "expected a class for every event")
    classes = list(dict.fromkeys(["background", *sorted(map(str, set(kinds)))]))
    numbers = list(map(classes.index, kinds))
    rows = np.column_stack([to_xyz(lat, lon), _radii(table, str(radius)), numbers])
    events = collections.defaultdict(list)
    for row, owners in enumerate(belonging := _owners(table, items)):
        for owner in owners:
            events[owner].append(row)
    if not events:
        raise ValueError(
            f"{file}: no event is at the time or in the file of a map. The first map is "
            f"{items[0].name}, at {items[0].time or 'no time'}."
        )
    table.note(np.array([not own for own in belonging]), "left out, for no map is of that event")
    items = [dataclasses.replace(item, target=rows[events[n]]) for n, item in enumerate(items)]
    return items, classes


def labels_of(events: np.ndarray, sampling: Sampling) -> np.ndarray:
    """The class of the nearest event that reaches each pixel, or else 0."""
    labels, closest = np.zeros(sampling.size), np.full(sampling.size, -np.inf)
    for *centre, radius, number in events:
        cosine = sampling.xyz @ centre
        inside = cosine >= np.cos(radius)
        # An event that is smaller than a pixel still has one.
        if not isinstance(sampling, Points) and (own := sampling.nearest(np.array([centre]))) >= 0:
            inside[own] = True
        inside &= cosine > closest
        labels[inside], closest[inside] = number, cosine[inside]
    return labels


def _radii(table: text.Table, radius: str) -> np.ndarray:
    """From the setting, or else from a column such as radius_km."""
    for unit, radians in _RADIANS.items():
        if given := re.fullmatch(rf"(\d+\.?\d*) *{unit}(rees?)?", radius.strip().lower()):
            return np.full(len(table.cells), min(np.pi, float(given[1]) * radians))
        if not radius and (column := f"radius{unit}") in table:
            if (wrong := ~((radii := table.numbers(column)) >= 0)).any():
                raise table.error(column, wrong, "expected a radius")
            return np.minimum(np.pi, radii * radians)
    raise ValueError(
        f"{table.label}: expected the events' radius with its unit, as in --set data.radius=500km "
        f"(or deg or arcmin), or a column such as radius_km. Received {radius or 'none'}."
    )


def _times(table: text.Table) -> list[str]:
    """Tracks often have the hour in a column of its own."""
    times = list(table.times("time"))
    if "hour" not in table or any(time[11:] != _MIDNIGHT for time in times):
        return times
    if (wrong := ~np.isin(hours := table.numbers("hour"), range(24))).any():
        raise table.error("hour", wrong, "expected a whole hour from 0 to 23")
    return [f"{time[:11]}{hour:02.0f}:00:00" for time, hour in zip(times, hours, strict=True)]


def _owners(table: text.Table, items: list[Item]) -> list[set[int]]:
    """For each event, the items of its time and its file."""
    criteria = []
    if "time" in table and all(item.time for item in items):
        times, steps = _times(table), [str(item.time) for item in items]
        if {time[11:] for time in times} == {_MIDNIGHT} and len({s[11:] for s in steps}) > 1:
            say(f"Warning: {table.label} has no hours, so its events label only the maps of 00:00.")
        found = {time: set(own) for time, own in maps.steps_at(set(times), steps).items()}
        criteria.append([found[time] for time in times])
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
    return [set.intersection(*each) for each in zip(*criteria, strict=True)]
