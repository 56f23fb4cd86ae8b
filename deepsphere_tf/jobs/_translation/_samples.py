"""The examples that the linear methods are fitted to, and their clocks."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from deepsphere_tf._support import track
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._anomalies._timing import Record, as_times, timing_for
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.layers import series

_VALUES_IN_MEMORY = {"train": 10**8, "validation": 3 * 10**7}
_PIXELS_PER_BATCH = 2**17


@dataclasses.dataclass(frozen=True)
class Sample:
    """Some examples of a split, as the model meets them: with any noise and holes."""

    inputs: np.ndarray
    targets: np.ndarray
    clocks: np.ndarray

    @property
    def given(self) -> list[np.ndarray]:
        """What a model takes."""
        return [self.inputs, self.clocks]

    def few(self, pixels: int) -> Sample:
        """Return the first examples, which together have about so many pixels."""
        return self.part(slice(1 + pixels // self.targets.shape[1]))

    def batches(self) -> Iterator[Sample]:
        size = max(1, _PIXELS_PER_BATCH // self.targets.shape[1])
        return (self.part(slice(n, n + size)) for n in range(0, len(self.inputs), size))

    def part(self, rows: slice) -> Sample:
        return Sample(self.inputs[rows], self.targets[rows], self.clocks[rows])

    def applied(self, function: Callable[[list[np.ndarray]], np.ndarray]) -> np.ndarray:
        """Return a function of what is `given`, for all examples."""
        return np.concatenate([function(each.given) for each in self.batches()])


@functools.lru_cache(maxsize=1)
def record_of(data: JobData) -> Record:
    """Return what the dates can tell, which is nothing unless all examples have one."""
    dates = [(item.date, item.split) for item in (data.items or {}).values()]
    if all(date for date, _ in dates) and len({d for d, split in dates if split == "train"}) > 2:
        return Record.of(data)
    return Record(maps.Lead.parse("1d"), has_seasons=False, has_hours=False, times=as_times([None]))


def timing_of(data: JobData) -> series.Timing:
    return timing_for(data.spec.splitting.calendar, record_of(data).step)


def times_of(data: JobData, ids: np.ndarray) -> np.ndarray:
    """Return the times `(examples, 3)` of examples' ids."""
    return as_times((data.items or {})[name.decode()].date for name in ids)


def sample_of(data: JobData, split: str) -> tuple[Sample, np.ndarray]:
    """Return as many examples as a fit may hold, and their inputs without added noise and holes."""
    examples = data.task.examples_with_pairs(data.builder, split)
    size = sum(np.prod(each.shape) for each in examples.element_spec[1][:2])
    count = min(data.size(split), max(2, _VALUES_IN_MEMORY[split] // size))
    rows = [
        (example["id"], example["maps"], inputs, targets)
        for example, (inputs, targets, _) in track(
            examples.take(count).as_numpy_iterator(), f"Reading the {split} split", count
        )
    ]
    ids, stored, inputs, targets = map(np.array, zip(*rows, strict=True))
    return Sample(inputs, targets, timing_of(data).clock(times_of(data, ids)).numpy()), stored
