"""For a forecast: the steps before each, and those a lead later."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._items import ABSENT, Item

# Several runs of a model may have the same times. Each is then followed within its file or folder.
_SERIES: list[Callable[[Item], Any]] = [
    lambda item: item.paths,
    lambda item: item.paths[0].parent,
    lambda item: None,
]
# The splits at which a history ends, by its own. None is that of the gap between two splits.
_ENDS_OF_HISTORY: dict[str | None, tuple[str | None, ...]] = {
    "train": ("validation", "test", None),
    "validation": ("test",),
}


def usual_step(items: list[Item], calendar: str) -> maps.Lead:
    """Return the usual time between the items, which must all have one."""
    if undated := [item for item in items if not item.time]:
        raise ValueError(
            f"{undated[0].paths[0]}: expected dates to forecast from: a time coordinate such as "
            "'hours since 2026-01-01', a column time, or labels.csv with the columns file and time."
        )
    times = sorted({str(item.time) for item in items})
    if len(times) < 2:
        raise ValueError(f"{items[0].paths[0]}: expected a series. Received only {times[0]}.")
    return maps.Lead.between(times, calendar)


def paired(
    items: list[Item], calendar: str, lead: maps.Lead, layout: maps.Layout, looks_back: bool
) -> list[Item]:
    """Return the items that have a map a lead later, with their `earlier` and `later` maps.

    Nothing is taken from across a gap in the times, or from another split. Only the history of a
    test example may reach into the times before its split, as it does in `predict`. With
    `looks_back`, so may that of a validation example, but not into the test split, and a history
    has `ABSENT` for a time that the series lacks.
    """
    step = maps.Lead.parse(layout.spacing)
    before = {m: n for n, m in _links(items, calendar, step, step).items()}
    as_one = [dataclasses.replace(item, split=None) for item in items]
    after = _links(items, calendar, lead, step)

    def chain(n: int, length: int, links: dict[int, int]) -> tuple[Item, ...]:
        return (
            items[n],
            *(chain(links[n], length - 1, links) if length > 1 and n in links else ()),
        )

    @functools.cache
    def steps_back(count: int) -> dict[int, int]:
        """Map each item's index to that of the item so many steps earlier, in any split."""
        span = maps.Lead(count * step.months, count * step.seconds)
        return {m: n for n, m in _links(as_one, calendar, span, step).items()}

    def history(n: int) -> tuple[Item, ...]:
        split = items[n].split
        if not looks_back:
            return chain(n, layout.history, steps_back(1) if split == "test" else before)[1:]
        earlier = list(chain(n, layout.history, steps_back(1))[1:])
        for count in range(len(earlier) + 1, layout.history):
            earlier.append(items[steps_back(count)[n]] if n in steps_back(count) else ABSENT)
        ends = _ENDS_OF_HISTORY.get(split, ())
        earlier = [*itertools.takewhile(lambda i: i is ABSENT or i.split not in ends, earlier)]
        while earlier and earlier[-1] is ABSENT:
            earlier.pop()
        return tuple(earlier)

    unknown = layout.new_maps(lead)
    pairs = [
        dataclasses.replace(items[n], earlier=history(n), later=chain(m, unknown, before))
        for n, m in after.items()
    ]
    if lacking := {item.split for item in items if item.split} - {item.split for item in pairs}:
        times = [str(item.time) for item in items]
        raise ValueError(
            f"{items[0].paths[0]}: the {min(lacking)} split has no two steps that are {lead} "
            f"apart. The steps are {usual_step(items, calendar)} apart, from {min(times)} to "
            f"{max(times)}. Change data.lead, data.validation or data.test."
        )
    return pairs


def with_further_leads(pairs: list[Item], leads: int) -> list[Item]:
    """Give each result of `paired` the maps of so many leads, as far as its split has them."""
    by_id = {item.id: item for item in pairs}

    def further(item: Item) -> Iterator[tuple[Item, ...]]:
        while item.later[0].id in by_id:
            item = by_id[item.later[0].id]
            yield item.later

    return [
        dataclasses.replace(item, further=tuple(itertools.islice(further(item), leads - 1)))
        for item in pairs
    ]


def _links(items: list[Item], calendar: str, lead: maps.Lead, step: maps.Lead) -> dict[int, int]:
    """Map the index of each item to that of the item a lead later."""
    later = lead.links({str(item.time) for item in items}, calendar, step)
    at = collections.defaultdict(list)
    for n, item in enumerate(items):
        at[item.split, item.group, item.member, item.time].append(n)
    links = {}
    for (split, group, member, time), now in at.items():
        then = at.get((split, group, member, later.get(str(time))), [])
        for n in now:
            for series in _SERIES:
                starts = [m for m in now if series(items[m]) == series(items[n])]
                ends = [m for m in then if series(items[m]) == series(items[n])]
                if len(starts) == len(ends) == 1:
                    links[n] = ends[0]
                    break
    return links
