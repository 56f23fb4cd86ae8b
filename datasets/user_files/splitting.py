"""Holding examples out: the latest of a series, or else whole groups."""

from __future__ import annotations

import collections
import dataclasses
import hashlib
from collections.abc import Callable, Iterable
from typing import Any

from deepsphere_tf._support import say
from deepsphere_tf.datasets.user_files.listing import Item
from deepsphere_tf.datasets.user_files.options import Options
from deepsphere_tf.io import tables

_FEWEST_TIMES = 5  # Of fewer, the files are no series.


def with_splits(items: list[Item], options: Options, timed_list: bool) -> tuple[list[Item], str]:
    """The items, each in a split, and how they were divided."""
    if options.test == 1:
        return [dataclasses.replace(item, split="test") for item in items], "not at all"
    items = _with_their_kin(items)
    given = {item.split for item in items}
    order = _order(items, options.job, timed_list)
    items = [dataclasses.replace(item, split=item.split or "train") for item in items]
    for split, wish in ("test", options.test), ("validation", options.validation):
        free = [n for n, item in enumerate(items) if item.split == "train"]
        if split in given and wish != getattr(Options, split):
            raise ValueError(f"Expected no data.{split}: the files say which are in that split.")
        if split in given or not free:
            continue
        pool = {n: items[n] for n in free}
        held: Iterable[int]
        if isinstance(wish, str) or wish > 1:
            held = _from_date(pool, split, wish)
        elif wish < 0:
            raise ValueError(f"Expected data.{split} to be a share or a date. Received {wish}.")
        elif (share := wish * len(items) / len(free)) >= 1 or not share:
            held = free if share else []
        else:
            classify = options.job == "classify"
            by_class = classify and not timed_list
            held = (
                _latest(pool, share, order, by_class) if order else _spread(pool, share, classify)
            )
        for n in held:
            items[n] = dataclasses.replace(items[n], split=split)
    if given >= {"test", "validation"}:
        return items, "as the files say"
    dated = any(isinstance(wish, str) or wish > 1 for wish in (options.test, options.validation))
    return items, "by time" if order or dated else "by group" if items[0].group else "by file"


def _order(items: list[Item], job: str, timed_list: bool) -> Callable[[Item], Any] | None:
    """What puts the items in sequence, if they are a series."""
    if any(item.group for item in items):
        return None
    if job == "regress" and not timed_list:
        return None
    times = {item.time for item in items}
    if None not in times and (len(times) >= _FEWEST_TIMES or job == "forecast"):
        return lambda item: item.time
    if len({item.paths for item in items}) < _FEWEST_TIMES <= max(item.step for item in items):
        return lambda item: item.step
    return None


def _from_date(pool: dict[int, Item], split: str, wish: float | str) -> list[int]:
    start = tables.parse_time(
        f"data.{split}", wish if isinstance(wish, str) else f"{wish:04.0f}0101"
    )
    if undated := [item for item in pool.values() if not item.time]:
        raise ValueError(f"{undated[0].paths[0]} has no dates: give data.{split} as a share.")
    held = [n for n, item in pool.items() if str(item.time) >= start]
    if not held:
        last = max(str(item.time) for item in pool.values())
        raise ValueError(f"Expected data.{split} to be no later than {last}. Received {wish}.")
    return held


def _latest(
    pool: dict[int, Item], share: float, order: Callable[[Item], Any], by_class: bool
) -> Iterable[int]:
    """Where each file is of one class, each class has a time line of its own."""
    lines = collections.defaultdict(list)
    for n, item in pool.items():
        lines[item.target if by_class else None].append(n)
    for line in lines.values():
        times = sorted({order(pool[n]) for n in line})
        late = set(times[max(1, len(times) - max(1, round(share * len(times)))) :])
        yield from (n for n in line if order(pool[n]) in late)


def _spread(pool: dict[int, Item], share: float, classify: bool) -> Iterable[int]:
    """Groups in an order of chance within each class, and every so many of them."""
    groups = collections.defaultdict(list)
    for n, item in pool.items():
        groups[item.group or item.digest or item.name].append(n)
    classes = {
        name: sorted({pool[n].target for n in members} if classify else ())
        for name, members in groups.items()
    }
    ranked = sorted(groups, key=lambda g: (classes[g], hashlib.sha256(ascii(g).encode()).digest()))
    trained: set[str] = set()
    due = max(0.5, 1 - share * (len(ranked) - 1))
    for place, name in enumerate(ranked):
        due += share
        # The first group of each class is left to train on.
        if due > 0.999 and place and trained >= set(classes[name]):
            due -= 1
            yield from groups[name]
        else:
            trained |= set(classes[name])


def _with_their_kin(items: list[Item]) -> list[Item]:
    """What has no split joins its group, or its copy. Marks that divide those get a warning."""
    homes: dict[str, Item] = {}
    divided = []
    for item in filter(lambda own: own.split, items):
        for key in filter(None, [item.group, item.digest]):
            if (other := homes.setdefault(key, item)).split != item.split:
                divided.append(f"{other.name} ({other.split}) and {item.name} ({item.split})")
    if divided:
        say(f"Warning: {divided[0]} are of one group, or the same. The scores will flatter.")
    kin = (homes.get(item.group or "") or homes.get(item.digest) or item for item in items)
    pairs = zip(items, kin, strict=True)
    return [dataclasses.replace(item, split=item.split or own.split) for item, own in pairs]
