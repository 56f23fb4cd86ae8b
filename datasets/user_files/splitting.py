"""Holding examples out: the latest of a series, or else whole groups."""

from __future__ import annotations

import bisect
import collections
import dataclasses
import hashlib
import itertools
import math

import numpy as np

from deepsphere_tf._sources import MIN_TIMES, Timeline
from deepsphere_tf._support import say
from deepsphere_tf.datasets.user_files import relatives
from deepsphere_tf.datasets.user_files.relatives import EARLIER_SPLITS, LEFT_OUT
from deepsphere_tf.io import maps, tables
from deepsphere_tf.jobs import DataOptions, Item

# A gap that the user did not ask for leaves each split at least this share of its times.
_MIN_SHARE_KEPT = {"train": 0.75, "validation": 0.5}


@dataclasses.dataclass(frozen=True)
class Division:
    """The examples in their splits, and how they were divided."""

    items: list[Item]
    method: str
    gap: str = ""
    """The time between the splits, as `data.gap` takes it. Empty if they are not by time."""
    reach: float = 0.0
    """In seconds. An example that is this close to a training example is no fair test."""
    memory: float = 0.0
    """For how long the targets stay correlated: in seconds, or without dates in steps."""
    left_out: list[Item] = dataclasses.field(default_factory=list)
    """The items that are in no split, as those in a gap are."""


@dataclasses.dataclass(frozen=True)
class Dependence:
    """What tells which examples are not independent of each other."""

    fingerprints: np.ndarray
    """Of each example's inputs, `(examples, n)`."""
    labels: list[np.ndarray]
    """Arrays of `(examples, columns)`. The one that stays correlated longest sets the gap."""
    calendar: str = "standard"
    lead: maps.Lead | None = None
    """Of a forecast. It sets the gap in place of the labels."""
    whole_files: bool = False
    """Whether the steps of a file share a label that would give each other away."""


def divide(items: list[Item], options: DataOptions, dependence: Dependence) -> Division:
    """Give each item a split. Those in a gap, and copies of held-out ones, are left out."""
    timeline = Timeline.of(items, dependence.calendar, 2 if dependence.lead else MIN_TIMES)
    groups = relatives.groups_of(items, dependence.whole_files)
    if _are_concurrent(groups, timeline):
        if any(item.group for item in items):
            say(
                "The groups cover the same times, so they are taken to be independent, and are "
                "held out whole. To split by time, remove the column group."
            )
        timeline = Timeline(np.full(len(items), np.nan))
    copies = relatives.copies_of(dependence.fingerprints)
    families = relatives.families_of(items, groups, copies, timeline.ordered)
    holdout = _Holdout(
        items, options, timeline, families, relatives.inherit_splits(items, families)
    )

    is_series = bool(timeline.ordered.any())
    lead = math.ceil(timeline.steps_in(str(dependence.lead or 0)) - 0.1) if is_series else 0
    labels = dependence.labels if is_series else []
    memory = lead or max(map(timeline.decorrelation_steps, labels), default=1)
    if options.gap == "":
        gap: float = holdout.default_gap(memory, lead) if is_series else 0
        setting = timeline.as_setting(int(gap))
    elif is_series or str(options.gap) == "0":
        gap, setting = timeline.steps_in(options.gap), str(options.gap)
    else:
        raise ValueError(
            "data.gap is the time between the splits of a series, but these examples are not "
            "split by time. Remove the setting, or date the files in labels.csv."
        )
    splits = holdout.splits(gap)
    if lost := {*holdout.splits(0)} - {*splits, LEFT_OUT}:
        raise ValueError(f"data.gap={setting} leaves no example for the {min(lost)} split.")
    if gap and (count := np.sum(splits == LEFT_OUT)):
        say(f"Left out {count} examples, for a gap of {setting} between the splits.")
    holdout.warn_of_interleaved(splits)
    splits = relatives.without_crossing_copies(items, splits, copies)
    divided = [
        dataclasses.replace(item, split=split)
        for item, split in zip(items, splits, strict=True)
        if split != LEFT_OUT
    ]
    if not is_series:
        return Division(divided, holdout.method)
    reach = (gap + 0.5) * timeline.step.length if timeline.step else 0
    left_out = [
        dataclasses.replace(item, split=None)
        for item, split in zip(items, splits, strict=True)
        if split == LEFT_OUT
    ]
    duration = memory * (timeline.step.length if timeline.step else 1)
    return Division(divided, holdout.method, setting, reach, duration, left_out)


@dataclasses.dataclass(frozen=True)
class _Holdout:
    """Chooses the test and validation examples, for any gap."""

    items: list[Item]
    options: DataOptions
    timeline: Timeline
    families: np.ndarray
    """For each item, a number that it shares with those that must stay in its split."""
    given: np.ndarray
    """The split that the files state for each item, or None."""

    @property
    def method(self) -> str:
        """Say how the items are divided, for the printed summary and the model card."""
        if {*self.given} >= {"test", "validation"}:
            return "as the files say"
        if any(map(_is_date, [self.options.test, self.options.validation])):
            return "by time"
        whole = "by group" if any(item.group for item in self.items) else "by file"
        if self.timeline.ordered.all():
            return "by time"
        return f"by time, and {whole} where undated" if self.timeline.ordered.any() else whole

    def splits(self, gap: float) -> np.ndarray:
        """Return each item's split, with `gap` steps left out around the held-out times."""
        splits = np.array([split or "train" for split in self.given], object)
        for split, wish in ("test", self.options.test), ("validation", self.options.validation):
            if split not in self.given:
                splits[self._held_out(np.flatnonzero(splits == "train"), split, wish)] = split
            elif wish != getattr(DataOptions, split):
                raise ValueError(
                    f"Expected no data.{split}: the files say which are in that split."
                )
            elif self.options.gap in ("", 0, "0") and self._is_interleaved(splits, split):
                continue
            earlier = np.isin(splits, EARLIER_SPLITS[split])
            splits[earlier & self.timeline.near(splits == split, gap)] = LEFT_OUT
        return splits

    def default_gap(self, wanted: int, lead: int) -> int:
        """Return the wanted gap in steps, or as much as the record affords with this lead."""
        without_gap = self._count_times(self.splits(0))
        needed = {
            split: max(share * without_gap[split], min(without_gap[split], 2 * lead + 1))
            for split, share in _MIN_SHARE_KEPT.items()
        }

        def is_too_long(gap: int) -> bool:
            left = self._count_times(self.splits(gap))
            return any(left[split] < count for split, count in needed.items())

        gap = bisect.bisect_left(range(1, wanted + 1), True, key=is_too_long)
        if gap < wanted > 1:
            cause = "The lead is" if lead else "The labels stay correlated for"
            say(
                f"Warning: {cause} {wanted} steps, but so short a record affords a gap of only "
                f"{gap} between the splits. The scores may be too optimistic: see data.gap."
            )
        return gap

    def warn_of_interleaved(self, splits: np.ndarray) -> None:
        """Warn if the files themselves put held-out times among the training times."""
        if self.options.gap in ("", 0, "0") and self.timeline.step:
            for split in EARLIER_SPLITS:
                if split in self.given and self._is_interleaved(splits, split):
                    say(
                        f"Warning: the files put examples in the {split} split whose times lie "
                        "among those of the other splits. If all are of one series, the scores "
                        "will be too optimistic. Set data.gap to leave out their neighbours."
                    )

    def _is_interleaved(self, splits: np.ndarray, split: str) -> bool:
        held = self.timeline.positions[(splits == split) & self.timeline.ordered]
        others = self.timeline.positions[np.isin(splits, EARLIER_SPLITS[split])]
        return bool(len(held) and np.any((others >= held.min()) & (others <= held.max())))

    def _count_times(self, splits: np.ndarray) -> dict[str, int]:
        positions, ordered = self.timeline.positions, self.timeline.ordered
        return {name: len({*positions[(splits == name) & ordered]}) for name in _MIN_SHARE_KEPT}

    def _held_out(self, pool: np.ndarray, split: str, wish: float | str) -> np.ndarray:
        """Return the indices in `pool` that go into a split, given its share or its first date."""
        if not len(pool) or wish == 0:
            return pool[:0]
        if _is_date(wish):
            return self._from_date(pool, split, wish)
        if float(wish) < 0:
            raise ValueError(f"Expected data.{split} to be a share or a date. Received {wish}.")
        if (share := float(wish) * len(self.items) / len(pool)) >= 1:
            return pool
        in_series = self.timeline.ordered[pool]
        # A few undated files beside a series only train.
        others = pool[~in_series]
        others = others[:0] if in_series.any() and share * len(others) < 1 else others
        held = [*self._latest(pool[in_series], share), *self._stratified(others, share)]
        return np.array(held, int)

    def _from_date(self, pool: np.ndarray, split: str, wish: float | str) -> np.ndarray:
        start = tables.parse_time(
            f"data.{split}", wish if isinstance(wish, str) else f"{wish:04.0f}0101"
        )
        if undated := [self.items[n] for n in pool if not self.items[n].date]:
            raise ValueError(f"{undated[0].paths[0]} has no dates: give data.{split} as a share.")
        dates = np.array([str(self.items[n].date) for n in pool])
        if not (dates >= start).any():
            raise ValueError(
                f"Expected data.{split} to be no later than {max(dates)}. Received {wish}."
            )
        return pool[dates >= start]

    def _latest(self, pool: np.ndarray, share: float) -> list[int]:
        """Return the last `share` of the times. A family goes by its first time."""
        first = np.full(len(self.items), np.inf)
        np.minimum.at(first, self.families[pool], self.timeline.positions[pool])
        starts, held = first[self.families[pool]], list[int]()
        for line in self._time_lines(pool, starts, share):
            held += pool[line][_are_latest(starts[line], share)].tolist()
        return held

    def _time_lines(self, pool: np.ndarray, starts: np.ndarray, share: float) -> list[np.ndarray]:
        """Return masks of `pool`: one for all, or one a class where each has its own period."""
        everything = [np.ones(len(pool), bool)] * bool(len(pool))
        classes = np.array([self._class_of(n) for n in pool])
        lines = [classes == label for label in np.unique(classes)]
        periods = sorted((starts[line].min(), starts[line].max()) for line in lines)
        apart = all(a[1] < b[0] for a, b in itertools.pairwise(periods))
        if len(lines) < 2 or any(item.group for item in self.items):
            return everything
        untrained = {*classes} - {*classes[~_are_latest(starts, share)]}
        return lines if apart or 2 * len(untrained) >= len(lines) else everything

    def _stratified(self, pool: np.ndarray, share: float) -> list[int]:
        """Return about `share` of each class's families, chosen by hash."""
        members = collections.defaultdict(list)
        for n in pool:
            members[self.families[n]].append(n)
        classes = {key: sorted({*map(self._class_of, indices)}) for key, indices in members.items()}

        def rank(family: int) -> tuple[list[int], bytes]:
            first = self.items[members[family][0]]
            name = first.group or first.digest or first.title
            return classes[family], hashlib.sha256(ascii(name).encode()).digest()

        held, trained = list[int](), set[int]()
        due = max(0.5, 1 - share * (len(members) - 1))
        for family in sorted(members, key=rank):
            due += share
            # The first family of each class is left to train on.
            if due > 0.999 and trained >= set(classes[family]):
                due -= 1
                held += members[family]
            else:
                trained |= set(classes[family])
        return held

    def _class_of(self, index: int) -> int:
        """Return the number of an item's class. In jobs without classes, all have the same."""
        return int(self.items[index].numbers[0]) if self.items[index].label else 0


def _is_date(wish: float | str) -> bool:
    return isinstance(wish, str) or wish > 1


def _are_latest(times: np.ndarray, share: float) -> np.ndarray:
    distinct = np.unique(times)
    kept = max(1, len(distinct) - max(1, round(share * len(distinct))))
    return times > distinct[kept - 1]


def _are_concurrent(groups: np.ndarray, timeline: Timeline) -> bool:
    """Tell whether most groups span the whole record, as the runs of a simulation do."""
    positions, groups = timeline.positions[timeline.ordered], groups[timeline.ordered]
    if not len(positions):
        return False
    first, last = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, -np.inf)
    np.minimum.at(first, groups, positions)
    np.maximum.at(last, groups, positions)
    spans = (last - first)[np.unique(groups)]
    return len(spans) > 1 and bool(np.median(spans) > np.ptp(positions) / 2)
