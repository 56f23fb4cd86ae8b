"""Scales and frequencies, from one pass over the prepared examples."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from deepsphere_tf.io import maps
from deepsphere_tf.samplings import pack

_MOST_CLASSES = 1000


@dataclasses.dataclass
class Moments:
    """The mean and the spread of each column. Sums are about the first mean, to keep digits."""

    origin: Any = None
    sums: Any = 0

    def add(self, rows: np.ndarray) -> None:
        there = ~np.isnan(rows)
        first = np.nansum(rows, 0, np.float64) / np.maximum(there.sum(axis=0), 1)
        self.origin = first if self.origin is None else np.where(self.count, self.origin, first)
        offsets = np.where(there, rows - self.origin, 0)
        self.sums += np.array([there.sum(axis=0), offsets.sum(axis=0), (offsets**2).sum(axis=0)])

    @property
    def count(self) -> np.ndarray:
        return self.sums[0]

    @property
    def mean(self) -> np.ndarray:
        return self.origin + self.sums[1] / np.maximum(self.count, 1)

    @property
    def std(self) -> np.ndarray:
        squares = self.sums[2] / np.maximum(self.count, 1)
        return np.sqrt(np.maximum(0, squares - (self.mean - self.origin) ** 2))


def statistics_of(examples: Iterable[dict], job: str, layout: maps.Layout) -> dict[str, Any]:
    """Of the inputs, and of the numbers to regress or the changes to forecast."""
    inputs, targets, by_pixel, trends = (Moments() for _ in range(4))
    width, size = len(layout.channels), 0
    for example in examples:
        given, size = example["maps"][:, :width], size + len(example["maps"])
        inputs.add(given)
        if job == "forecast":
            targets.add(example["target"] - np.tile(given, layout.history))
            trends.add(example["maps"][:, :-width] - example["maps"][:, width:])
            by_pixel.add(given[None])
        elif job == "regress":
            targets.add(example["target"])
    if empty := [name for name, count in zip(layout.names, inputs.count, strict=True) if not count]:
        raise ValueError(f"No example to train on has a value of {', '.join(empty)}.")
    mean, std = _pairs_alike(inputs.mean, inputs.std, layout.spins)
    # What varies only by rounding is constant.
    std = np.where(std > 1e-7 * abs(mean), std, np.where(mean, abs(mean), 1))
    found = {"mean": mean.tolist(), "std": std.tolist(), "gaps": bool((inputs.count < size).any())}
    if job == "regress":
        found |= {"target_mean": targets.mean.tolist(), "target_std": targets.std.tolist()}
    elif job == "forecast":
        for name, own in ("change", targets), ("trend", trends):
            spins = layout.spins * (len(own.mean) // width)
            found[name] = _pairs_alike(0 * own.mean, np.hypot(own.mean, own.std), spins)[1].tolist()
        usual = np.where(by_pixel.count, by_pixel.mean, mean)
        found["climatology"] = pack(usual.ravel(), "<f4")
    return found


def counting(
    examples: Iterable[dict], areas: np.ndarray, totals: collections.Counter[int]
) -> Iterator[dict]:
    """The same examples. As they pass, `totals` gets how much each label covers."""
    for example in examples:
        labels = example["target"].ravel()
        there = ~np.isnan(labels)
        values, which = np.unique(labels[there], return_inverse=True)
        totals.update(dict(zip(map(int, values), np.bincount(which, areas[there]), strict=True)))
        if len(totals) > _MOST_CLASSES:
            raise ValueError(f"Expected at most {_MOST_CLASSES} classes. The labels have more.")
        yield example


def _pairs_alike(mean: np.ndarray, std: np.ndarray, spins: tuple[int, ...]) -> tuple[Any, Any]:
    """A pair with a spin has no mean, and one scale."""
    mean, std = mean.copy(), std.copy()
    for n in np.flatnonzero(spins)[::2]:
        std[n : n + 2] = np.sqrt(np.mean(mean[n : n + 2] ** 2 + std[n : n + 2] ** 2))
        mean[n : n + 2] = 0
    return mean, std
