"""`Target`: all that differs from one job to another."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import keras
import msgspec
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from deepsphere_tf._support import Skipped, as_json
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._options import DataOptions
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks import PROJECTIONS, Evaluation, Rows, fingerprint

if TYPE_CHECKING:
    from deepsphere_tf.jobs._backbones import Features
    from deepsphere_tf.jobs._files import ExampleFiles
    from deepsphere_tf.jobs._items import Item, Listing, Source
    from deepsphere_tf.jobs._prediction import InputFile
    from deepsphere_tf.jobs._scoring import JobData
    from deepsphere_tf.jobs._spec import DataSpec

Method = Callable[[np.ndarray], np.ndarray]
"""A model or a baseline. It maps a batch of inputs, `(batch, pixels, channels)`, to outputs."""
StoredExamples = Mapping[str, Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]]
"""For each split, a function that yields the stored inputs and target of each example."""


class Target(msgspec.Struct, frozen=True, kw_only=True):
    """What a job learns: how it is read, predicted, scored and written.

    A target is an immutable value. Its fields describe the targets of one data set, such as their
    classes, and are stored with that data. Each step of the preparation returns a new value.

    A subclass defines `read`, `head`, `loss`, `score` and `predict`, and a `Job` names it.
    docs/jobs.md has a whole one.

    Examples:
        >>> class Maximum(ds.jobs.Target, frozen=True):
        ...     def read(self, item, inputs, files):
        ...         return np.nanmax(inputs, axis=0, keepdims=True)  # (1, channels)
        >>> Maximum().read(None, np.array([[280.0], [291.5]]), None)
        array([[291.5]])
    """

    per_pixel: ClassVar[bool] = False
    """Whether there is a target at each pixel, and not one for the whole map."""
    dtype: ClassVar[type] = np.float32
    """The type in which the result of `read` is stored."""
    options_type: ClassVar[type[DataOptions]] = DataOptions
    """The settings `data.*`."""
    special_options: ClassVar[tuple[str, ...]] = ()
    """Which it uses of the settings that only some jobs take, such as `lead` and `noise`."""
    lies_in_files: ClassVar[bool] = False
    """Whether `data.target` may name a file or a folder of targets, which is then no input."""
    is_shared_by_steps: ClassVar[bool] = False
    """Whether the steps of a file have one target, by which they would give each other away."""
    depends_on_size: ClassVar[bool] = False
    """Whether a mesh's size is an input by default."""

    @classmethod
    def foreign_options(cls) -> list[str]:
        """Return the settings `data.*` that only other targets use."""
        special = "lead", "history", "radius", "background", "ignore", "noise", "smoothing"
        return [name for name in special if name not in cls.special_options]

    @classmethod
    def named_files(cls, options: DataOptions) -> list[str]:
        """Return the settings' words that may name files which are no examples."""
        return [options.target] if cls.lies_in_files and isinstance(options.target, str) else []

    # Preparing the data, in this order

    @classmethod
    def from_listing(
        cls, listing: Listing, options: DataOptions, skipped: Skipped
    ) -> tuple[Self, list[Item]]:
        """Return the target and the files to use, from what folders and labels.csv say of them."""
        return cls(), listing.items

    def with_source(self, source: Source) -> tuple[Self, list[Item]]:
        """Return the target and the items, now that each file has been opened."""
        return self, source.items

    def withheld_channels(self) -> list[str]:
        """Return the names of the files' channels that hold the target, and must be no input."""
        return []

    def required_channels(self) -> list[str]:
        """Return the names of channels that are inputs even if `data.inputs` leaves them out."""
        return []

    def other_inputs(self) -> list[str]:
        """Return the names of constant fields that the model reads, but which are no channels."""
        return []

    def input_layout(self, layout: maps.Layout, source: Source) -> maps.Layout:
        """Return the model's input. A series may add a history to it."""
        return layout

    def with_inputs(self, layout: maps.Layout, source: Source) -> tuple[Self, maps.Layout]:
        """Return the target and `input_layout`. Override this if the target depends on those."""
        return self, self.input_layout(layout, source)

    def lead_time(self) -> maps.Lead | None:
        """Return how far ahead of the inputs the target lies. It sets the gap between splits."""
        return None

    def summary(self, item: Item, files: ExampleFiles) -> list[np.ndarray]:
        """Return a few vectors for an item's target, whose autocorrelation sets the default gap."""
        target = self.read(item, files.inputs(item), files)
        if target is None:
            return [np.full(PROJECTIONS, np.nan)] if self.per_pixel else []
        if self.per_pixel:
            return [np.nan_to_num(fingerprint(target)[:PROJECTIONS])]
        return list(np.reshape(target, (-1, 1)))

    def linked(self, items: list[Item], layout: maps.Layout, calendar: str) -> list[Item]:
        """Return the items that become examples, with any `earlier` and `later` steps.

        An item without a `split` lies in a gap between the splits, and becomes no example.
        """
        return items

    def read(self, item: Item, inputs: np.ndarray, files: ExampleFiles) -> np.ndarray | None:
        """Return an item's target, as `(pixels, n)` or `(1, n)`, with NaN where it is unknown.

        `inputs` are the item's, `(pixels, channels)`. An example without a target is left out.
        """
        raise NotImplementedError

    def measured(self, examples: StoredExamples, layout: maps.Layout, source: Source) -> Self:
        """Return the target with what it needs to know of the written examples, such as scales.

        The first split of `examples` is that for training, if there is one.
        """
        return self

    # Training

    def sampling(self, spec: DataSpec) -> Sampling:
        """Return the pixels of a target that is `per_pixel`. By default, those of the inputs."""
        return spec.sampling

    def spins(self, spec: DataSpec) -> tuple[int, ...]:
        """Return the spins of a target that is `per_pixel`, unless it is all scalars."""
        return ()

    def head(self, features: Features, spec: DataSpec) -> Any:
        """Return the model's output, from `features.pooled()` or `features.per_pixel(n)`."""
        raise NotImplementedError

    def constant_inputs(self, spec: DataSpec) -> np.ndarray | None:
        """Return channels `(pixels, n)` for a network that may know where each pixel lies."""
        return None

    def encoded(self, stored: tf.Tensor, spec: DataSpec) -> tf.Tensor:
        """Return what the loss takes for the stored result of `read`."""
        shape = (self.sampling(spec).size, -1) if self.per_pixel else (-1,)
        return tf.reshape(stored, shape)

    @classmethod
    def loss(cls, options: Any) -> keras.Loss:
        """Return the loss, given the job's options."""
        raise NotImplementedError

    @classmethod
    def metrics(cls) -> list[keras.Metric]:
        """Return what to log beside the loss."""
        return []

    def choices(self, data: JobData, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return further settings that suit the data, given those that are chosen so far."""
        return {}

    def remark_on(self, channel: maps.Channel, data: JobData) -> str:
        """Return what a user should know of an input channel beside its unit and spin."""
        return ""

    def remarks(self, data: JobData) -> list[str]:
        """Return lines about the target, which follow those about the inputs."""
        return []

    def calibrate(self, model: keras.Model, data: JobData) -> None:
        """Adjust the best epoch's weights, before they are stored."""

    # Scoring

    def baselines(self, data: JobData) -> dict[str, Method]:
        """Fit the methods that an expert would try first. Their outputs are like the model's."""
        return {}

    def score(
        self, methods: Mapping[str, Method], data: JobData, split: str
    ) -> tuple[Evaluation, Figure | None]:
        """Score the `model` and the baselines on a split, and draw the model's errors."""
        raise NotImplementedError

    # Predicting

    def describe(self, data: JobData) -> dict[str, Any]:
        """Return what the model's metadata says of the target. By default, all its fields."""
        return {"target": as_json(msgspec.to_builtins(self))}

    @classmethod
    def from_description(cls, metadata: Mapping[str, Any]) -> Self:
        """Return the target as far as `describe` has told it, which must be enough to predict."""
        return msgspec.convert(metadata["target"], cls, strict=False)

    def named_values(self, target: np.ndarray, inputs: Sequence[str]) -> Mapping[str, np.ndarray]:
        """Return the numbers in an encoded target whose range predictions should keep to.

        `inputs` are the names of the input channels.
        """
        return {}

    def predict(self, file: InputFile) -> Rows:
        """Apply the model to an open file, write any maps, and return the file's rows."""
        raise NotImplementedError
