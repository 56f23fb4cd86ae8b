"""Examples that must not lie in different splits: the members of a group, and copies."""

from __future__ import annotations

import collections
from collections.abc import Hashable, Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from deepsphere_tf._support import say
from deepsphere_tf.jobs import Item
from deepsphere_tf.tasks import copy_tolerances, group_copies

LEFT_OUT = "left out"
EARLIER_SPLITS = {"test": ["train", "validation"], "validation": ["train"]}
"""For each held-out split, those that give way to it."""


def groups_of(items: list[Item], whole_files: bool) -> np.ndarray:
    """Number the items by their column `group`, or else by their files if these stay whole."""
    return _numbered(
        item.group or (item.origin if whole_files else n) for n, item in enumerate(items)
    )


def copies_of(fingerprints: np.ndarray) -> np.ndarray:
    """Return, for each example, the index of the first with the same values."""
    return group_copies(fingerprints, copy_tolerances(fingerprints))


def families_of(
    items: list[Item], groups: np.ndarray, copies: np.ndarray, in_series: np.ndarray
) -> np.ndarray:
    """Number the items so that each group shares a number.

    Outside a series, so do the steps of a file, and copies. Copies do not join families if that
    would make one of most examples, as when all runs of a simulation start from the same map.
    """
    alone = np.arange(len(items))
    files = _numbered(n if in_series[n] else item.origin for n, item in enumerate(items))
    families = _connected(groups, files)
    joined = _connected(families, np.where(in_series | in_series[copies], alone, copies))
    return joined if np.bincount(joined).max() <= len(items) / 2 else families


def inherit_splits(items: list[Item], families: np.ndarray) -> np.ndarray:
    """Give each item without a split that of its family. Warn if a group spans two splits.

    A group is what labels.csv names. A family joins groups with the copies of their members.
    """
    split_by_family: dict[int, str] = {}
    first_by_group: dict[str, Item] = {}
    conflicts = []
    for item, family in zip(items, families, strict=True):
        if item.split:
            split_by_family.setdefault(family, item.split)
            if (
                item.group
                and (other := first_by_group.setdefault(item.group, item)).split != item.split
            ):
                conflicts.append(f"{other.name} ({other.split}) and {item.name} ({item.split})")
    if conflicts:
        say(
            f"Warning: {conflicts[0]} share a group, but lie in different splits. Test scores will "
            "be too optimistic."
        )
    pairs = zip(items, families, strict=True)
    return np.array([item.split or split_by_family.get(family) for item, family in pairs], object)


def without_crossing_copies(
    items: list[Item], splits: np.ndarray, copies: np.ndarray
) -> np.ndarray:
    """Leave out each example that has a copy in a split that is held out from its own.

    A series that mostly repeats itself at later dates, as a climatology does, stays whole.
    """
    splits = splits.copy()
    for split, earlier in EARLIER_SPLITS.items():
        held = np.flatnonzero(splits == split)
        twin_of = dict(zip(copies[held], held, strict=True))
        crossing = np.flatnonzero(np.isin(splits, earlier) & np.isin(copies, copies[held]))
        if not len(crossing):
            continue
        first, twin = items[crossing[0]], items[twin_of[copies[crossing[0]]]]
        pair = f"{_title(first)} has the same values as {_title(twin)} of the {split} split"
        recurs = np.isin(copies[held], copies[crossing]).mean() > 0.5 and first.date != twin.date
        empties = (
            collections.Counter(splits[crossing]).items() & collections.Counter(splits).items()
        )
        if recurs or empties:
            say(f"Warning: {pair}, and so have many. Its scores will be too optimistic.")
            break
        splits[crossing] = LEFT_OUT
        say(f"Warning: {pair}. Left out {len(crossing)} such copies of held-out examples.")
    return splits


def _title(item: Item) -> str:
    return f"{item.title} at {item.time}" if item.time else item.title


def _numbered(keys: Iterable[Hashable]) -> np.ndarray:
    """Replace each key by the index of its first occurrence."""
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(key, n) for n, key in enumerate(keys)])


def _connected(*numberings: np.ndarray) -> np.ndarray:
    """Join the items that share a number in any of the numberings, which hold item indices."""
    count = len(numberings[0])
    ends = np.tile(np.arange(count), len(numberings)), np.concatenate(numberings)
    links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
    return _numbered(csgraph.connected_components(links, directed=False)[1])
