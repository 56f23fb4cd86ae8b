"""What a worker does: read some steps of a file onto the model's pixels, with their targets."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf.io import maps
from deepsphere_tf.jobs import ExampleFiles, Item, Symmetry, Target
from deepsphere_tf.tasks import Examples, fingerprint, view_generator

_VALUES_PER_PART = 2**22


@dataclasses.dataclass(frozen=True)
class Summary:
    """What the splitting needs to know of one step."""

    fingerprint: np.ndarray
    target: list[np.ndarray]
    """The result of `Target.summary`."""


@dataclasses.dataclass(frozen=True)
class Reader:
    """Makes examples of items. It is sent to worker processes."""

    target: Target
    opener: maps.Opener
    layout: maps.Layout
    views: int = 1
    """How many examples each training mesh gives. All but the first are rotated at random."""
    footprints: tuple[Symmetry, ...] = ()
    """For masked skies, the rotation of each view instead."""

    def parts(self, items: list[Item]) -> list[list[Item]]:
        """Group items into runs of one file's steps, small enough for a worker to hand back."""
        size = self.layout.sampling.size * len(self.layout.channels) * self.layout.history
        length = max(1, _VALUES_PER_PART // size)
        ordered = sorted(items, key=lambda item: (item.paths, item.step))
        files = (list(run) for _, run in itertools.groupby(ordered, lambda item: item.paths))
        return [own[n : n + length] for own in files for n in range(0, len(own), length)]

    def views_of(self, item: Item) -> int:
        """Return how many examples an item gives."""
        return self.views if item.split == "train" else 1

    def __call__(self, part: list[Item]) -> Examples:
        with ExampleFiles(self.opener, self.layout) as files:
            return [example for item in part for example in self._examples(item, files)]

    def summaries(self, part: list[Item]) -> list[Summary]:
        """Summarise each step of a part, as the model would see it."""
        with ExampleFiles(self.opener, self.layout) as files:
            return [
                Summary(fingerprint(files.inputs(item)), self.target.summary(item, files))
                for item in part
            ]

    def _examples(self, item: Item, files: ExampleFiles) -> Iterator[tuple[str, dict]]:
        """Yield an example for each view, unless it has no input or no target."""
        rng = view_generator(item.id)
        for view in range(self.views_of(item)):
            if not view:
                latest = files.inputs(item)
            elif self.footprints:
                if (turned := files.other_footprint(item, self.footprints[view])) is None:
                    continue
                latest = turned
            else:
                latest = files.turned_inputs(item, Rotation.random(rng=rng))
            inputs = self.layout.stacked([latest, *map(files.inputs, item.earlier)])
            target = self.target.read(item, inputs, files)
            if not (target is None or np.isnan(target).all() or np.isnan(latest).all()):
                example = {
                    "maps": inputs,
                    "target": target.astype(self.target.dtype),
                    "id": item.id,
                }
                yield f"{item.id}:{item.step}:{view}", example
