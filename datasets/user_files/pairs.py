"""For a forecast: the steps before each, and those a lead later."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

from deepsphere_tf.datasets.user_files.listing import Item
from deepsphere_tf.io import maps

# Several runs of a model may have the same times. Each is then followed within its file or folder.
_SERIES: list[Callable[[Item], Any]] = [
    lambda item: item.paths,
    lambda item: item.paths[0].parent,
    lambda item: None,
]


def usual_step(items: list[Item], calendar: str) -> maps.Lead:
    if undated := [item for item in items if not item.time]:
        raise ValueError(
            f"{undated[0].paths[0]}: expected dates to forecast from: a time coordinate such as "
            "'hours since 2026-01-01', a column time, or labels.csv with the columns file and time."
        )
    times = sorted({str(item.time) for item in items})
    if len(times) < 2:
        raise ValueError(f"{items[0].paths[0]}: expected a series. Received only {times[0]}.")
    return maps.Lead.between(times, calendar)


def paired(items: list[Item], calendar: str, lead: maps.Lead, layout: maps.Layout) -> list[Item]:
    """The items that have a follower. Nothing is taken from across a gap, or from another split."""
    step = maps.Lead.parse(layout.spacing)
    before = {m: n for n, m in _links(items, calendar, step, step).items()}
    after = _links(items, calendar, lead, step)

    def chain(n: int, length: int) -> tuple[Item, ...]:
        return (items[n], *(chain(before[n], length - 1) if length > 1 and n in before else ()))

    unknown = layout.new_maps(lead)
    pairs = [
        dataclasses.replace(
            items[n], earlier=chain(n, layout.history)[1:], target=chain(m, unknown)
        )
        for n, m in after.items()
    ]
    if lacking := {str(item.split) for item in items} - {item.split for item in pairs}:
        times = [str(item.time) for item in items]
        raise ValueError(
            f"{items[0].paths[0]}: the {min(lacking)} split has no two steps that are {lead} "
            f"apart. The steps are {usual_step(items, calendar)} apart, from {min(times)} to "
            f"{max(times)}. Change data.lead, data.validation or data.test."
        )
    return pairs


def _links(items: list[Item], calendar: str, lead: maps.Lead, step: maps.Lead) -> dict[int, int]:
    """From each item to the one a lead later."""
    later = lead.links({str(item.time) for item in items}, calendar, step)
    at = collections.defaultdict(list)
    for n, item in enumerate(items):
        at[item.split, item.group, item.time].append(n)
    links = {}
    for (split, group, time), now in at.items():
        then = at.get((split, group, later.get(str(time))), [])
        for n in now:
            for series in _SERIES:
                own, others = (
                    [m for m in t if series(items[m]) == series(items[n])] for t in (now, then)
                )
                if len(own) == len(others) == 1:
                    links[n] = others[0]
                    break
    return links
