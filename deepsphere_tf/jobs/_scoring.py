"""A job's prepared data, as a target sees it when it chooses settings, fits and scores."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Item, read_items
from deepsphere_tf.jobs._observing import stored_noise
from deepsphere_tf.jobs._options import DataOptions
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._target import Method
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks import Builder, Task

_MAX_BASELINE_EXAMPLES = 4000
_NOISE_DRAWS = 6
_PIXELS_PER_BATCH = 2**18


@dataclasses.dataclass(frozen=True)
class Predicted:
    """One example of a scored split, with what each method makes of it."""

    item: Item | None
    """Where its files are. It is None in data that version 0.1.0 prepared."""
    inputs: np.ndarray
    target: np.ndarray
    outputs: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class JobData:
    """A job's prepared examples, with their description and the job's settings.

    Attributes:
        spec: The description of the data.

    Examples:
        >>> sphere, rng = ds.Healpix(2), np.random.default_rng(0)
        >>> for n in range(8):
        ...     ds.io.write_healpix(f"maps/{n % 2}/{n}.fits", rng.normal(size=48), sphere)
        >>> builder = ds.tasks.prepared(ds.tasks.builder("user_files/classify", source="maps"))
        >>> data = ds.jobs.Classify.with_defaults().data(builder)
        >>> inputs, labels = next(data.batches("train"))
        >>> inputs.shape, labels.shape
        ((6, 48, 1), (6,))
    """

    # Two are equal if their builder is one, so that what is fitted to it can be cached.
    spec: DataSpec = dataclasses.field(compare=False)
    task: Task = dataclasses.field(compare=False)
    builder: Builder

    @property
    def options(self) -> Any:
        """The job's settings."""
        return self.task.options

    @property
    def data_options(self) -> DataOptions:
        """The settings `data.*`."""
        return self.builder.builder_config

    @property
    def training_size(self) -> int:
        """The number of training examples, which is 0 in data that is all for testing."""
        return self.size("train")

    def size(self, split: str) -> int:
        """Return the number of a split's examples, or 0 if the data lacks it."""
        splits = self.builder.info.splits
        return splits[split].num_examples if split in splits else 0

    def batches(self, split: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the inputs and the encoded targets of each batch, without augmentation."""
        for _, inputs, targets in self.task.stream(self.builder, split):
            yield inputs, targets

    def training_batches(self, limit: int = _MAX_BASELINE_EXAMPLES) -> Iterator[tuple]:
        """Yield about `limit` training examples, in no order, as `batches` does."""
        if self.training_size:
            count = 1 + limit // self.task.recipe.batch_size
            yield from itertools.islice(self.batches("train"), count)

    def noisy_batches(self, split: str, limit: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield at most `limit` examples. With `data.noise`, each recurs with other noise.

        They are the same whatever the settings of the training, so a fit to them is too.
        """
        spec, noise = self.spec, stored_noise(self.spec, Path(self.builder.data_dir))
        size = max(1, min(64, _PIXELS_PER_BATCH // spec.sampling.size))
        shape = spec.sampling.size, len(spec.inputs.channels)
        pairs = self.builder.as_dataset(split).map(
            lambda e: (tf.reshape(e["maps"], shape), spec.target.encoded(e["target"], spec))
        )
        batches = pairs.repeat(1 if noise is None else _NOISE_DRAWS).take(limit).batch(size)
        rng = np.random.default_rng(list(split.encode()))
        for inputs, targets in batches.as_numpy_iterator():
            if noise is not None:
                inputs = inputs + noise * rng.standard_normal(inputs.shape, np.float32)
            yield inputs, targets

    def predicted(self, methods: Mapping[str, Method], split: str) -> Iterator[Predicted]:
        """Yield each example of a split with each method's output."""
        items = (self.items or {}) if self.scores_at_points else {}
        for examples, inputs, targets in self.task.stream(self.builder, split):
            outputs = {name: np.asarray(method(inputs)) for name, method in methods.items()}
            for n, name in enumerate(examples["id"]):
                of_example = {method: batch[n] for method, batch in outputs.items()}
                yield Predicted(items.get(name.decode()), inputs[n], targets[n], of_example)

    @property
    def items(self) -> dict[str, Item] | None:
        """Each example's files by its id, unless version 0.1.0 prepared the data."""
        return _items_of(self.builder)

    @property
    def scores_at_points(self) -> bool:
        """Whether maps are scored at the files' own points, and not on the model's pixels."""
        return self.items is not None and self.task.turning is None

    @property
    def place(self) -> str:
        """Where maps can be scored, for the report."""
        if self.items is None:
            return "on the model's pixels (add --rebuild for the files' own grid)"
        return "on the files' own grid"

    def files(self) -> ExampleFiles:
        """Return a reader of the user's own files, to be used in a `with` block."""
        layout, withheld = self.spec.inputs, self.spec.target.withheld_channels()
        opener = maps.opener_for(layout, mask=self.spec.preparation.mask, unwanted=withheld)
        return ExampleFiles(opener, layout)


@functools.lru_cache(maxsize=1)
def _items_of(builder: Builder) -> dict[str, Item] | None:
    return read_items(Path(builder.data_dir))


def at_points(values: np.ndarray, xyz: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Give each direction the values `(pixels, n)` of the pixel that it lies in, or else NaN."""
    pixels = pixels_of(xyz, sampling)
    return np.where(pixels[:, None] >= 0, values[pixels], np.nan)


def pixels_of(xyz: np.ndarray, sampling: Sampling) -> np.ndarray:
    pixels, is_placed = np.full(len(xyz), -1), np.isfinite(xyz).all(axis=1)
    pixels[is_placed] = sampling.nearest(xyz[is_placed])
    return pixels


def point_weights(file: maps.Maps, step: int, sampling: Sampling) -> np.ndarray:
    """Return the area that each of a file's own points stands for, `(points,)`.

    Where the file does not tell, the points in each of the model's pixels share its area.
    """
    if (areas := file.point_areas()) is not None:
        return areas
    pixels = pixels_of(file.point_directions(step), sampling)
    counts = np.bincount(pixels[pixels >= 0], minlength=sampling.size)
    return np.where(pixels >= 0, sampling.areas[pixels] / np.maximum(counts[pixels], 1), 0)
