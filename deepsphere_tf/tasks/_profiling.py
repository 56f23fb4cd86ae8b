"""Measuring a task's training data, for the check of later inputs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import keras
import numpy as np

from deepsphere_tf._support import track
from deepsphere_tf.layers import find_sampling
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._profile import Profile
from deepsphere_tf.tasks._task import Task

_MAX_EXAMPLES = 2000  # Of each split.
_MIN_EXAMPLES = 100
_VALUE_BUDGET = 1e8  # Caps examples * pixels * channels, unless that leaves too few examples.


def training_profile(task: Task, model: keras.Model, data: Builder) -> Profile | None:
    """Return statistics of the first augmented training examples and the first validation ones.

    A model has no profile unless exactly one of its inputs is a map on its sampling.
    """
    sampling, inputs = find_sampling(model), keras.tree.flatten(model.input)
    on_sampling = [
        n for n, x in enumerate(inputs) if sampling and x.shape[1:-1] == (sampling.size,)
    ]
    if not sampling or len(on_sampling) != 1:
        return None
    metadata, index = task.describe(data), on_sampling[0]
    given = keras.tree.flatten(task.examples_with_pairs(data, "train").element_spec[1][0])
    if len(given) != len(inputs) or not given[index].shape[:1].is_compatible_with([sampling.size]):
        return None  # The task's (input, target) pairs feed only a part of its model.
    names, width = task.channel_names(metadata), inputs[index].shape[2] or 1
    if not 0 < len(names) <= width:
        title = (
            "its map" if inputs[index].name.startswith(("input", "keras")) else inputs[index].name
        )
        names = [title] if width == 1 else [f"channel {n + 1}" for n in range(width)]
    count = int(np.clip(_VALUE_BUDGET / sampling.size / len(names), _MIN_EXAMPLES, _MAX_EXAMPLES))

    def examples() -> Iterator[tuple[np.ndarray, Mapping[str, np.ndarray]]]:
        for split, epoch in ("train", 0), ("validation", None):
            pairs = task.examples_with_pairs(data, split, epoch).map(lambda _, pair: pair)
            first = itertools.islice(pairs.as_numpy_iterator(), count)
            for pair in track(first, f"Measuring the {split} split"):
                maps = keras.tree.flatten(pair[0])[index].reshape(sampling.size, -1)
                yield maps, task.named_targets(pair[1], metadata)

    return Profile.of(examples(), sampling, names)
