"""What a worker does: read some steps of a file onto the model's pixels, with their targets."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf.datasets.user_files.events import labels_of
from deepsphere_tf.datasets.user_files.listing import Item
from deepsphere_tf.datasets.user_files.survey import Opener
from deepsphere_tf.io import maps
from deepsphere_tf.tasks import Examples

_VALUES_A_PART = 2**22

Read = Callable[[tuple[Path, ...], int], np.ndarray]
"""From files and a step to its map."""


@dataclasses.dataclass(frozen=True)
class Reader:
    job: str
    opener: Opener
    layout: maps.Layout
    label: maps.Channel | None
    views: int
    """Of each training mesh. All but the first are turned at random."""

    def parts(self, items: list[Item]) -> list[list[Item]]:
        """Runs of one file's steps, small enough for a worker to hand back."""
        size = self.layout.sampling.size * len(self.layout.channels) * self.layout.history
        length = max(1, _VALUES_A_PART // size)
        ordered = sorted(items, key=lambda item: (item.paths, item.step))
        runs = itertools.groupby(ordered, lambda item: (item.paths, item.step // length))
        return [list(run) for _, run in runs]

    def __call__(self, part: list[Item]) -> Examples:
        with contextlib.ExitStack() as stack:
            opened = functools.cache(lambda p, **how: stack.enter_context(self.opener(p, **how)))
            read = functools.partial(self._maps, opened)
            # A step of a series is in the history or the target of several examples.
            read_step = functools.cache(read) if self.job == "forecast" else read
            return [each for item in part for each in self._examples(item, opened, read_step)]

    def _examples(
        self, item: Item, opened: Callable[..., maps.Maps], read: Read
    ) -> Iterator[tuple[str, dict]]:
        """One for each view, unless it has no input or no target."""
        name, width = ascii(f"{item.name}:{item.time or item.step}")[1:-1], len(self.layout.names)
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        for view in range(self.views if item.split == "train" else 1):
            if view:
                opened(item.paths).rotation = Rotation.random(rng=rng).as_matrix()
            inputs = self.layout.stacked(
                [read(own.paths, own.step) for own in (item, *item.earlier)]
            )
            target = self._target(item, inputs, opened, read)
            latest = target[:, :width] if self.job == "forecast" else target
            if not (np.isnan(inputs[:, :width]).all() or np.isnan(latest).all()):
                yield f"{name}:{item.step}:{view}", {"maps": inputs, "target": target, "id": name}

    def _maps(
        self, opened: Callable[..., maps.Maps], paths: tuple[Path, ...], step: int
    ) -> np.ndarray:
        file = opened(paths)
        inputs = file.read(self.layout.sampling, file.matched(self.layout), step)
        if (abs(inputs) > 1e29).any():
            raise ValueError(f"{file.label}: expected values below 1e29. Use a larger unit.")
        return inputs.astype(np.float32)

    def _target(
        self, item: Item, inputs: np.ndarray, opened: Callable[..., maps.Maps], read: Read
    ) -> np.ndarray:
        """Where there is no input, there is nothing to learn."""
        if self.job == "forecast":
            later = self.layout.stacked([read(own.paths, own.step) for own in item.target])
            gaps = np.isnan(inputs[:, : len(self.layout.channels)])
            return np.where(np.tile(gaps, self.layout.history), np.float32(np.nan), later)
        if self.job == "segment":
            labels = np.where(np.isnan(inputs).all(axis=1), np.nan, self._labels(item, opened))
            return labels[:, None].astype(np.float32)
        return np.array(item.target, np.float64).reshape(1, -1)

    def _labels(self, item: Item, opened: Callable[..., maps.Maps]) -> np.ndarray:
        assert self.label
        if isinstance(item.target, np.ndarray):
            return labels_of(item.target, self.layout.sampling)
        if isinstance(item.target, Path):
            file = opened((item.target,), labels=True)
            if len(file.channels) != 1 or file.steps != opened(item.paths).steps:
                raise ValueError(
                    f"{file.label}: expected one channel of class numbers, for each step of "
                    f"{item.name}. Received {len(file.channels)} channels and {file.steps} steps."
                )
            (channel,) = file.channels.values()
            if file.times and item.time and file.steps > 1:
                if len(steps := maps.steps_at([item.time], file.times)[item.time]) != 1:
                    raise ValueError(f"{file.label}: expected one step of labels at {item.time}.")
                item = dataclasses.replace(item, step=steps[0])
        else:
            file = opened(item.paths)
            (channel,) = file.matched(dataclasses.replace(self.layout, channels=(self.label,)))
        labels = file.read_labels(self.layout.sampling, channel, item.step)
        if (labels % 1 > 0).any():
            raise ValueError(
                f"{file.label}: expected whole numbers as labels. {channel.name} has "
                f"{labels[labels % 1 > 0][0]:g}."
            )
        return np.where((labels >= 0) | np.isin(labels, list(channel.classes)), labels, np.nan)
