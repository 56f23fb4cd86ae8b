"""What a task must say for the library to train, evaluate and apply its models."""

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
from deepsphere_tf._support import StrPath, as_json, field_value, marked_missing, one_of, say, track
from deepsphere_tf._training import plainly_named
from deepsphere_tf.tasks import _pipeline
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._request import Request

Scores = dict[str, dict[str, float]]
"""Figures by method: the `model` and its baselines."""
Rows = dict[str, Any] | list[dict[str, Any]]
"""The answer for one file."""


class Task(abc.ABC):
    """A network, its pairs of input and target, and its loss. All else has a default.

    Settings of its own are the fields of a nested dataclass `Options`, each with a type and a
    default. Users change them with `--set`, and the task reads them from `self.options`. A run
    that was stored before a field existed gets the field's default.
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

    options: Any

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

    @abc.abstractmethod
    def network(self, data: Builder) -> keras.Model:
        """An untrained model that takes raw values."""

    @abc.abstractmethod
    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        """The input and target of an example. Randomness must come from the stateless `seed`."""

    @abc.abstractmethod
    def loss(self) -> keras.Loss | str:
        """The loss of the network's output."""

    def metrics(self) -> Any:
        """What to log beside the loss: a list, or a list for each named output."""
        return []

    def builder_arguments(self, source: StrPath | None, run: Path | None) -> dict[str, Any]:
        """What its builder gets besides the settings: to train, or to score the model in `run`."""
        return {"source": source}

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        """Settings that suit the data. Those that were `given` prevail."""
        return {}

    def calibrate(self, model: keras.Model, data: Builder) -> None:  # noqa: B027
        """Adjust the best epoch's weights, before they are stored."""

    def compile_options(self, data: Builder) -> dict[str, Any]:
        """The losses and metrics of the `trainee`, as `Model.compile` takes them."""
        return {"loss": self.loss(), "metrics": self.metrics()}

    def all_outputs(self, model: keras.Model) -> keras.Model:
        """The model as it is trained and served, which may have more outputs."""
        return model

    def trainee(self, model: keras.Model) -> keras.Model:
        """The part of the model that `batches` feed, where all before it is fixed."""
        return self.all_outputs(model)

    def describe(self, data: Builder) -> dict[str, Any]:
        """What a client needs to know, such as units. By default, the classes of `label`."""
        label = dict(data.info.features.items()).get("label")
        return {"classes": label.names} if isinstance(label, tfds.features.ClassLabel) else {}

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        """Figures for the `model` and for any baselines. By default, the loss and the metrics."""
        served = self.all_outputs(model)
        scored = keras.Model(served.input, served.output)
        scored.compile(**plainly_named(self.compile_options(data)))
        return {"model": scored.evaluate(self.batches(data, split), verbose=0, return_dict=True)}

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure | None]:
        """The scores at the end of a run, and any picture of its errors."""
        return self.evaluate(model, data, split), None

    def files_for(self, inputs: list[Path], metadata: dict[str, Any]) -> list[Path]:
        """`files`, where they depend on what `describe` said."""
        return self.files(inputs)

    def files(self, inputs: list[Path]) -> list[Path]:
        """The files that the user's paths stand for. By default, the paths themselves."""
        return inputs

    def is_answer(self, path: Path) -> bool:
        """Whether a file is an earlier `output`, which may be replaced even in an input folder."""
        return False

    def answer(self, path: Path, request: Request) -> Rows:
        """The row for one file, or several. An error costs these alone.

        By default the file is a `.npy` array of the model's input, and the row has its outputs.
        """
        if len(request.model.inputs) > 1:
            raise ValueError(f"{type(self).__name__} has several inputs, and must define `answer`.")
        shape, member = request.model.inputs[0].shape[1:], io.archives.single(path)
        with member.open() as stream:
            values = marked_missing(io.read_npy(stream, member.label))
        if shape not in (values.shape, (*values.shape, 1)):
            raise ValueError(f"expected an array of shape {shape}. Received {values.shape}.")
        given = keras.tree.pack_sequence_as(request.model.input, [values.reshape(1, *shape)])
        outputs = request.model.predict_on_batch(given)
        if not isinstance(outputs, dict):
            flat = keras.tree.flatten(outputs)
            outputs = {f"outputs_{n}" if flat[1:] else "outputs": y for n, y in enumerate(flat)}
        return {name: batch[0].tolist() for name, batch in outputs.items()}

    def predict(self, request: Request) -> pd.DataFrame:
        """The rows for all files. Redefine it where the files must be read together."""
        rows = []
        for path in track(request.inputs, "Predicting", len(request.inputs)):
            try:
                answer = self.answer(path, request)
                own = answer if isinstance(answer, list) else [answer]
                rows += [{"input": str(path), **row} for row in own]
            except Exception as error:  # Other libraries' readers raise almost anything.
                cause = (
                    str(error)
                    if isinstance(error, OSError | ValueError | ImportError)
                    else repr(error)
                )
                request.failed[path] = cause if str(path) in cause else f"{path}: {cause}"
                say(f"error: {request.failed[path]}")
        # The strings of pandas cannot hold a file name that is not UTF-8.
        names = pd.Series([row.pop("input") for row in rows], dtype=object)
        table = pd.DataFrame(rows, names.index)
        table.insert(0, "input", names)
        return table

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        """Batches of pairs: shuffled and augmented for an `epoch`, or else always the same."""
        pairs = self.examples_with_pairs(data, split, epoch).map(lambda _, pair: pair)
        return _pipeline.batched(pairs, self.recipe.batch_size, training=epoch is not None)

    def examples_with_pairs(
        self, data: Builder, split: str, epoch: int | None = None
    ) -> tf.data.Dataset:
        """Each example with its pair, in the order of `batches`."""
        return _pipeline.with_pairs(data, split, self.pair, self.recipe.seed, epoch)

    def stream(self, data: Builder, split: str) -> Iterator[tuple]:
        """The examples, inputs and targets of each batch of a split, as NumPy arrays."""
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
        """For `evaluate`: a function from a split's name to arrays, which reads each split once.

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
