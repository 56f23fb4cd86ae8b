"""What a task must define for the library to train, evaluate and apply its models."""

from __future__ import annotations

import abc
import dataclasses
import functools
import keyword
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
import tensorflow_datasets as tfds
from matplotlib.figure import Figure

from deepsphere_tf import io
from deepsphere_tf._recipes import SETTINGS, Recipe
from deepsphere_tf._support import StrPath, as_json, field_value, marked_missing, one_of, track
from deepsphere_tf._training import plainly_named
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.tasks import _pipeline
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._comparison import Scores
from deepsphere_tf.tasks._identity import Identity, identity_by_values
from deepsphere_tf.tasks._pipeline import Pair
from deepsphere_tf.tasks._profile import Profile
from deepsphere_tf.tasks._request import Request
from deepsphere_tf.tasks._rows import Rows, collect_rows
from deepsphere_tf.tasks._turning import Field, Turning


class Task(abc.ABC):
    """A network, the pairs of input and target that it learns from, and its loss.

    A subclass defines `network`, `pair` and `loss`. All else has a default.

    The task's own settings are the fields of a nested dataclass `Options`, each with a type and a
    default. Users change them with `--set`, and the task reads them from `self.options`. A run
    that was stored before a field existed gets the field's default.

    Examples:
        >>> class MeanOfMap(ds.tasks.Task):
        ...     dataset = "hot_spots"  # The name of a Builder.
        ...     def network(self, data):
        ...         return ds.networks.regressor(ds.Healpix(8), channels=1, outputs=1)
        ...     def pair(self, example, seed, training):
        ...         return example["maps"], example["spots"]  # (pixels, 1), and one number.
        ...     def loss(self):
        ...         return "mse"
        >>> MeanOfMap.__abstractmethods__  # Nothing is left to define: ds.tasks.train takes it.
        frozenset()
    """

    @dataclasses.dataclass(frozen=True)
    class Options:
        """No settings."""

    dataset: ClassVar[str | None] = None
    """The data set to train on, as `NAME` or `NAME/CONFIGURATION`. By default, the task's name."""
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"default": {}}
    """Named sets of settings, such as `{"quick": {"epochs": 2}}`. The first is the default."""
    automatic: ClassVar[Collection[str]] = ()
    """The settings that `choices` may fill in."""
    predict_options: ClassVar[Collection[str]] = ()
    """The names that `Request.options` may hold."""
    writes_output: ClassVar[bool] = False
    """Whether `answer` writes `Request.output` itself. Otherwise the rows go there."""
    screen_form: ClassVar[str] = "table"
    """How the command prints the rows: `table`, or `csv` where they are many."""
    scoring_options: ClassVar[Collection[str] | None] = None
    """The options that can change a trained model's scores. By default `evaluate` takes all."""
    earlier_data_options: ClassVar[Mapping[str, Any]] = {}
    """The options that make the builder split the data as it did for runs of version 0.1.0."""

    options: Any
    turning: Turning | None = None
    """How a split is turned, while `evaluate --rotated` scores it."""

    def __init__(self, recipe: Recipe) -> None:
        # A setting that is one of Python's keywords has a field such as `from_`.
        names = [field.name for field in dataclasses.fields(self.Options)]
        fields = {
            name[:-1] if keyword.iskeyword(name[:-1]) and name[-1] == "_" else name: name
            for name in names
        }
        for name in recipe.options.keys() - fields:
            one_of("the setting", name, sorted([*SETTINGS, *fields]))
        self.options = self.Options(
            **{
                fields[name]: field_value(self.Options, fields[name], value)
                for name, value in recipe.options.items()
            }
        )
        values = dataclasses.asdict(self.options)
        options = as_json({name: values[field] for name, field in fields.items()})
        self.recipe = dataclasses.replace(recipe, options=options)

    # Training

    @abc.abstractmethod
    def network(self, data: Builder) -> keras.Model:
        """Build an untrained model that takes raw values."""

    @abc.abstractmethod
    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        """Return an example's input and target. Randomness must come from the stateless `seed`."""

    @abc.abstractmethod
    def loss(self) -> keras.Loss | str:
        """Return the loss of the network's output, or its name."""

    def metrics(self) -> Any:
        """Return what to log beside the loss: a list, or a list for each named output."""
        return []

    def pairing(self, data: Builder, epoch: int | None) -> Pair:
        """Return `pair`. Override this when the pairs depend on the data set or on the epoch."""
        return self.pair

    def builder_arguments(self, source: StrPath | None, run: Path | None) -> dict[str, Any]:
        """Return the builder's arguments besides the settings: to train, or to score `run`."""
        return {"source": source}

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        """Return settings that suit the data. Those that the user has `given` prevail."""
        return {}

    def unused_settings(self, data: Builder) -> Mapping[str, str]:
        """Return the options that have no effect, given the others, each with the reason.

        `train` refuses to change them.
        """
        return {}

    def started_from(self) -> Path | None:
        """Return the folder of the model that this run fine-tunes, if it does."""
        return None

    def calibrate(self, model: keras.Model, data: Builder) -> None:  # noqa: B027
        """Adjust the best epoch's weights, before they are stored."""

    def compile_options(self, data: Builder) -> dict[str, Any]:
        """Return the losses and metrics of the `trainee`, as `Model.compile` takes them."""
        return {"loss": self.loss(), "metrics": self.metrics()}

    def all_outputs(self, model: keras.Model) -> keras.Model:
        """Return the model as it is trained and served, which may have more outputs."""
        return model

    def further_signatures(self, model: keras.Model) -> Mapping[str, keras.Model]:
        """Return other forms of the model to serve, by the names of their signatures."""
        return {}

    def trainee(self, model: keras.Model) -> keras.Model:
        """Return the sub-model to train. Override this when `batches` yields fixed features."""
        return self.all_outputs(model)

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        """Return batches of pairs: shuffled and augmented for an `epoch`, or else always alike."""
        pairs = self.examples_with_pairs(data, split, epoch).map(lambda _, pair: pair)
        return _pipeline.batched(pairs, self.recipe.batch_size, training=epoch is not None)

    def examples_with_pairs(
        self, data: Builder, split: str, epoch: int | None = None
    ) -> tf.data.Dataset:
        """Return each example with its pair, in the order of `batches`."""
        pair = self.pairing(data, epoch)
        if self.turning and split == self.turning.split:
            pair = self.turning.applied(pair)
        return _pipeline.with_pairs(data, split, pair, self.recipe.seed, epoch)

    # What a run records

    def describe(self, data: Builder) -> dict[str, Any]:
        """Return what a client needs to know, such as units. By default, the classes of `label`."""
        label = dict(data.info.features.items()).get("label")
        return {"classes": label.names} if isinstance(label, tfds.features.ClassLabel) else {}

    def data_summary(self, data: Builder) -> list[str]:
        """Return lines about the data, beyond its sizes, for the model card."""
        return []

    def identify(self, example: dict[str, np.ndarray], data: Builder) -> Identity:
        """Return what tells an example from others, and what it is not independent of.

        By default that is a fingerprint of the example's largest array of floats.
        """
        return identity_by_values(example)

    def input_difference(self, stored: dict[str, Any], new: dict[str, Any]) -> str:
        """Say how two results of `describe` differ beyond their channels' names and units."""
        return ""

    def channel_names(self, metadata: dict[str, Any]) -> list[str]:
        """Return names for the input's first channels, which warnings may speak of."""
        return list(dict.fromkeys(metadata.get("channels", ())))

    def named_targets(self, target: Any, metadata: dict[str, Any]) -> Mapping[str, np.ndarray]:
        """Return the numbers in one example's target whose range predictions should keep to.

        By default they are the `parameters` of `describe`, if the target has one number for each.
        """
        names = metadata.get("parameters")
        if isinstance(names, list) and getattr(target, "shape", None) == (len(names),):
            return dict(zip(names, target, strict=True))
        return {}

    def rough_profile(self, metadata: dict[str, Any]) -> Profile | None:
        """Return what to check inputs against, for a run that has no profile of its own."""
        return None

    # Scoring

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        """Return figures for the `model` and for any baselines. By default, loss and metrics.

        Return an `Evaluation` to have the report say whether the model beats the baselines.
        """
        served = self.all_outputs(model)
        scored = keras.Model(served.input, served.output)
        scored.compile(**plainly_named(self.compile_options(data)))
        return {"model": scored.evaluate(self.batches(data, split), verbose=0, return_dict=True)}

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure | None]:
        """Return the scores at the end of a run, and any picture of its errors."""
        return self.evaluate(model, data, split), None

    def fields(self, model: keras.Model, data: Builder) -> tuple[Field, Field]:
        """Return how the input and the target turn. Override this if either has a spin."""
        return Field(input_sampling(model)), Field(input_sampling(model))

    def stream(self, data: Builder, split: str) -> Iterator[tuple]:
        """Yield the examples, inputs and targets of each batch of a split, as NumPy arrays."""
        size = self.recipe.batch_size
        batches = _pipeline.batched(self.examples_with_pairs(data, split), size, training=False)
        for examples, pair in track(batches.as_numpy_iterator(), "Evaluating", len(batches)):
            yield examples, pair[0], pair[1]

    def reader(
        self,
        model: keras.Model,
        data: Builder,
        scored: Collection[str],
        keep: Callable[..., dict[str, Any]],
    ) -> Callable[[str], dict[str, Any]]:
        """Return a function from a split's name to named arrays, which reads each split once.

        Args:
            model: Its outputs are added under the name `outputs`.
            data: The prepared data set.
            scored: The splits to run the model on.
            keep: Gives named arrays for the examples, inputs and targets of a batch.
        """

        @functools.cache
        def read(split: str) -> dict[str, Any]:
            batches = [
                keep(examples, inputs, targets)
                | ({"outputs": model.predict_on_batch(inputs)} if split in scored else {})
                for examples, inputs, targets in self.stream(data, split)
            ]
            return keras.tree.map_structure(lambda *parts: np.concatenate(parts), *batches)

        return read

    # Predicting

    def files_for(self, inputs: list[Path], metadata: dict[str, Any]) -> list[Path]:
        """Return `files`. Override this when they depend on what `describe` said."""
        return self.files(inputs)

    def files(self, inputs: list[Path]) -> list[Path]:
        """Return the files that the user's paths stand for. By default, the paths themselves."""
        return inputs

    def is_answer(self, path: Path) -> bool:
        """Tell whether a file is an earlier output, which may be replaced in an input folder."""
        return False

    def answer(self, path: Path, request: Request) -> Rows:
        """Predict for one file and return its rows. If this raises, other files are still read.

        By default the file is a `.npy` array of the model's input, and the row has its outputs.
        """
        if len(request.model.inputs) > 1:
            raise ValueError(f"{type(self).__name__} has several inputs, and must define `answer`.")
        shape, member = request.model.inputs[0].shape[1:], io.archives.single(path)
        with member.open() as stream:
            values = marked_missing(io.read_npy(stream, member.label))
        if shape not in (values.shape, (*values.shape, 1)):
            raise ValueError(f"expected an array of shape {shape}. Received {values.shape}.")
        inputs = keras.tree.pack_sequence_as(request.model.input, [values.reshape(1, *shape)])
        outputs = request.model.predict_on_batch(inputs)
        flat = keras.tree.flatten(outputs)
        predictions = self.named_targets(flat[0][0], request.metadata)
        request.check(path, values.reshape(len(values), -1), predictions)
        if not isinstance(outputs, dict):
            outputs = {f"outputs_{n}" if flat[1:] else "outputs": y for n, y in enumerate(flat)}
        return {name: batch[0].tolist() for name, batch in outputs.items()}

    def predict(self, request: Request) -> pd.DataFrame:
        """Return the rows for all files. Override this when the files must be read together."""
        return collect_rows(request, lambda path: self.answer(path, request))
