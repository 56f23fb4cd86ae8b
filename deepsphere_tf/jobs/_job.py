"""`Job`: the task that learns any `Target` from a user's own files."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
import tensorflow_datasets as tfds
from matplotlib.figure import Figure

from deepsphere_tf import _runs
from deepsphere_tf._recipes import Recipe
from deepsphere_tf._support import StrPath, as_json, one_of, say
from deepsphere_tf.io import maps
from deepsphere_tf.jobs import _choices, _fine_tuning
from deepsphere_tf.jobs._backbones import (
    Backbone,
    Features,
    features_of,
    imported_backbone,
    model_input,
)
from deepsphere_tf.jobs._identity import identify
from deepsphere_tf.jobs._observing import stored_noise
from deepsphere_tf.jobs._options import JobOptions
from deepsphere_tf.jobs._prediction import Predictor, files_in_folders, is_of_kind
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._symmetries import turned_at_random
from deepsphere_tf.jobs._target import Method, Target
from deepsphere_tf.samplings import Healpix
from deepsphere_tf.tasks import (
    Builder,
    Field,
    Identity,
    Pair,
    Profile,
    Range,
    Request,
    Rows,
    Scores,
    Task,
)

_OUR_ARCHITECTURE = ("filters", "order", "directions", "residual", "norm", "equivariant")
_JOBS: dict[str, type[Job]] = {}


class Job(Task):
    """A target and a backbone, which learn from any maps that `ds.io` reads.

    A subclass names its `target`. The job's own name is that of the subclass in snake case.

    The backbone is ours, unless `ds.tasks.train` gets one: a function `f(maps, sampling)`. Its
    `maps` are a Keras tensor `(batch, pixels, channels)`. They are standardised, with gaps as 0,
    and followed by any marks of gaps and positions. It returns its features and their sampling,
    which may be coarser. For whole maps the features may also be `(batch, n)`, with the sampling
    None. The job adds its head. The function is called several times, and must make new layers.

    Examples:
        >>> def backbone(maps, sampling):
        ...     features = ds.layers.GraphConv(ds.Graph(sampling), 4, order=1)(maps)
        ...     return ds.layers.MaxPool(sampling)(features), sampling.coarsen()
        >>> sphere, rng = ds.Healpix(2), np.random.default_rng(0)
        >>> for n in range(8):
        ...     ds.io.write_healpix(f"maps/{n % 2}/{n}.fits", rng.normal(size=48), sphere)
        >>> data = ds.tasks.prepared(ds.tasks.builder("user_files/classify", source="maps"))
        >>> ds.jobs.Classify.with_defaults().network(data, backbone).output_shape
        (None, 2)

        To train it: `ds.tasks.train("classify", source="maps", backbone=backbone)`.
    """

    @dataclasses.dataclass(frozen=True)
    class Options(JobOptions):
        """The settings of the network. A job whose target needs more subclasses this."""

    target: ClassVar[type[Target]]
    """What the job learns."""
    name: ClassVar[str]
    pixels_per_batch: ClassVar[int] = 2**16
    """About how many pixels a batch has by default."""
    predictor: ClassVar[type[Predictor]] = Predictor

    options: Any
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {"schedule": "cosine", "weight_decay": 0.5}
    }
    automatic: ClassVar[Collection[str]] = (
        *("batch_size", "epochs", "learning_rate"),
        *("filters", "directions", "positions", "symmetries", "equivariant"),
    )
    predict_options: ClassVar[Collection[str]] = ("variables", "ordering", "mask", "select")
    scoring_options: ClassVar[Collection[str] | None] = ()
    earlier_data_options: ClassVar[Mapping[str, Any]] = {"gap": 0}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "target" in vars(cls):
            cls.name = tfds.core.naming.camelcase_to_snakecase(cls.__name__)
            if getattr(_JOBS.get(cls.name), "__module__", cls.__module__) != cls.__module__:
                raise TypeError(f"There is a job called {cls.name} already. Rename the class.")
            cls.dataset, cls.writes_output = f"user_files/{cls.name}", cls.target.per_pixel
            _JOBS[cls.name] = cls

    def __init__(self, recipe: Recipe) -> None:
        # A later command may be given in another folder.
        named = {key: str(recipe.data.get(key, "")) for key in ("target", "mask", "noise", "nz")}
        paths = {key: str(Path(name).resolve()) for key, name in named.items() if _is_path(name)}
        lists: dict[str, list[str]] = {}
        for key in {"forcings", "target"} - paths.keys():
            words = maps.names(recipe.data.get(key, ""))
            resolved = [str(Path(word).resolve()) if _is_path(word) else word for word in words]
            lists |= {} if resolved == words else {key: resolved}
        super().__init__(dataclasses.replace(recipe, data=recipe.data | paths | lists))

    @staticmethod
    def all() -> Mapping[str, type[Job]]:
        """Return every job that has been imported, by its name."""
        return dict(_JOBS)

    @classmethod
    def with_defaults(cls) -> Self:
        """Return the job with its default settings, to look at its parts outside a run."""
        return cls(Recipe(cls.name, cls.__name__, "default", str(cls.dataset)))

    @classmethod
    def spec(cls, data: Builder) -> DataSpec:
        """Return the description of prepared data."""
        # A simulator may prepare its examples as `user_files` would, and then names their job.
        dataset = f"user_files/{data.metadata['job']}" if "job" in data.metadata else data.dataset
        job = one_of("the data set", dataset, [str(cls.dataset)]).partition("/")[2]
        return DataSpec.from_json(data.metadata, _JOBS[job].target)

    def data(self, data: Builder) -> JobData:
        """Return prepared data as this job's target sees it."""
        return JobData(self.spec(data), self, data)

    # Training

    def builder_arguments(self, source: StrPath | None, run: Path | None) -> dict[str, Any]:
        if not self.recipe.dataset.startswith("user_files/"):
            return super().builder_arguments(source, run)
        if run is None:
            start = self.options.from_
            return {
                "source": source,
                "like": _fine_tuning.json_for_fine_tuning(start) if start else {},
            }
        metadata, trained_on = _runs.metadata(run), _runs.source(run)
        if trained_on and (source is None or Path(source).resolve() == Path(trained_on)):
            return {"source": trained_on, "like": metadata["started_like"]}
        stored = _runs.recipe(run).data
        for name in "inputs", "spins", "nside", "history", *self.target.foreign_options():
            if self.recipe.data.get(name) != stored.get(name):
                raise ValueError(
                    f"`evaluate` would not use data.{name}: the files are read as the model takes "
                    "them. Remove the setting."
                )
        return {"source": source, "like": _fine_tuning.json_for_scoring(metadata)}

    def choices(self, data: Builder, given: Mapping[str, Any], devices: int) -> dict[str, Any]:
        job_data = self.data(data)
        spec = job_data.spec
        if given.get("order") and (reason := self.unused_settings(data).get("order")):
            # `train` refuses all else, but takes a setting at its default for harmless.
            raise ValueError(f"{self.recipe.model} would not use `order`: {reason}.")
        chosen = _choices.data_choices(spec)
        chosen |= _choices.training_choices(job_data, given, devices, self.pixels_per_batch)
        chosen |= {} if self.options.from_ else _choices.network_choices(job_data)
        sizes = ", ".join(f"{s.num_examples} {name}" for name, s in data.info.splits.items())
        say(f"Examples: {sizes}.")
        for line in _choices.data_in_words(job_data):
            say(line)
        finest, sampling = spec.preparation.finest_nside, spec.target.sampling(spec)
        if isinstance(sampling, Healpix) and finest > sampling.nside:
            say(f"The files have detail up to nside={finest}.")
        if spec.splitting.gap is None:
            say(
                f"Warning: version 0.1.0 prepared {data.data_dir}, with no gap between the splits "
                "and no regard for dates in labels.csv. For a new run, add --rebuild."
            )
        return chosen | spec.target.choices(job_data, chosen | dict(given))

    def unused_settings(self, data: Builder) -> Mapping[str, str]:
        unused = {}
        if self.target.per_pixel or self.spec(data).inputs.kind != "sky":
            unused["symmetries"] = "it is for skies with one target for the whole map"
        if self.options.from_:
            fixed = *_OUR_ARCHITECTURE, "positions", "backbone"
            return unused | dict.fromkeys(fixed, "the network is that of `from`")
        if self.options.backbone:
            return unused | dict.fromkeys(_OUR_ARCHITECTURE, "the network is that of `backbone`")
        return unused

    def started_from(self) -> Path | None:
        try:
            return _runs.find(self.options.from_) if self.options.from_ else None
        except (OSError, ValueError):  # It may be gone by the time of `evaluate`.
            return None

    def network(self, data: Builder, backbone: Backbone | None = None) -> keras.Model:
        """Build the model. Only this imports a backbone that the settings name."""
        job_data, options, title = self.data(data), self.options, self.recipe.model
        if options.from_:
            description, head = self.describe(data), functools.partial(self.head, data=job_data)
            return _fine_tuning.fine_tuned_model(
                options.from_, job_data.spec.sampling, description, head, title
            )
        if backbone is None and options.backbone:
            backbone = imported_backbone(options.backbone)
        # `train` has filled in these settings, but a caller outside a run may not have.
        usual = _choices.network_choices(job_data)
        unchosen = {name: value for name, value in usual.items() if not getattr(options, name)}
        return self.new_network(job_data, dataclasses.replace(options, **unchosen), backbone)

    def new_network(
        self, data: JobData, options: JobOptions, backbone: Backbone | None
    ) -> keras.Model:
        """Build a model that starts from no other, given options with all choices made."""
        inputs = model_input(data.spec)
        features = features_of(inputs, data.spec, options, backbone)
        return keras.Model(inputs, self.head(features, data), name=self.recipe.model)

    def head(self, features: Features, data: JobData) -> Any:
        """Return the model's output. Override this when the job's options change the target's."""
        return data.spec.target.head(features, data.spec)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        """Return an example's inputs and target as they are stored. `pairing` encodes them."""
        return example["maps"], example["target"]

    def pairing(self, data: Builder, epoch: int | None) -> Pair:
        spec = self.spec(data)
        shape = spec.sampling.size, spec.inputs.history * len(spec.inputs.channels)
        areas = spec.target.sampling(spec).areas
        weights = (areas / areas.mean()).astype(np.float32)
        noise = stored_noise(spec, Path(data.data_dir))

        def pair(example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
            inputs, stored = self.pair(example, seed, training)
            inputs, target = tf.reshape(inputs, shape), spec.target.encoded(stored, spec)
            if epoch is not None:
                inputs, target = self.augmented(inputs, target, seed, spec, epoch)
            if noise is not None:
                inputs += noise * tf.random.stateless_normal(shape, tf.random.fold_in(seed, 1))
            return (
                (inputs, target, tf.constant(weights))
                if spec.target.per_pixel
                else (inputs, target)
            )

        return pair

    def augmented(
        self, inputs: tf.Tensor, target: tf.Tensor, seed: tf.Tensor, spec: DataSpec, epoch: int
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Change a training example at random, by the stateless `seed`, before any noise."""
        if self.options.symmetries != "none" and isinstance(spec.sampling, Healpix):
            spins, mirrors = spec.inputs.spins, self.options.symmetries == "all"
            inputs = turned_at_random(inputs, seed, spec.sampling, spins, mirrors)
        return inputs, target

    def loss(self) -> keras.Loss:
        return self.target.loss(self.options)

    def metrics(self) -> list[keras.Metric]:
        return self.target.metrics()

    def calibrate(self, model: keras.Model, data: Builder) -> None:
        self.spec(data).target.calibrate(model, self.data(data))

    # What a run records

    def describe(self, data: Builder) -> dict[str, Any]:
        spec = self.spec(data)
        layout, statistics = spec.inputs, spec.statistics
        description = {
            "job": self.name,
            "input": "the channels at each pixel, in their units; NaN where missing",
            "channels": layout.names * layout.history,
            "units": [channel.unit for channel in layout.channels] * layout.history,
            "typical": {"mean": statistics.mean, "std": statistics.std, "gaps": statistics.gaps},
            "masked": bool(self.recipe.data.get("mask")) and statistics.gaps,
            "layout": data.metadata["layout"],
            "started_like": spec.preparation.earlier_json,
        }
        if spec.preparation.smoothing:
            description["smoothing"] = spec.preparation.smoothing
        if spec.preparation.constant_channels:
            description["constant_channels"] = spec.preparation.constant_channels
        return as_json(description | spec.target.describe(self.data(data)))

    def data_summary(self, data: Builder) -> list[str]:
        return _choices.data_in_words(self.data(data))

    def identify(self, example: dict[str, np.ndarray], data: Builder) -> Identity:
        return identify(example, data)

    def input_difference(self, stored: dict[str, Any], new: dict[str, Any]) -> str:
        ours, theirs = (maps.Layout.from_config(each["layout"]) for each in (stored, new))
        if ours.sampling != theirs.sampling:
            return f"The model takes maps on {ours.sampling}, but the data is on {theirs.sampling}."
        for wanted, actual in zip(ours.channels, theirs.channels, strict=True):
            # Version 0.1.0 did not store the unit of a level.
            actual = dataclasses.replace(actual, level_unit=wanted.level_unit and actual.level_unit)
            texts = wanted.in_words(), actual.in_words()
            if texts[0] != texts[1]:
                return f"The model reads {texts[0]}, but the data has {texts[1]}."
        return ""

    def named_targets(self, target: Any, metadata: dict[str, Any]) -> Mapping[str, np.ndarray]:
        return self.target.from_description(metadata).named_values(target, metadata["channels"])

    def rough_profile(self, metadata: dict[str, Any]) -> Profile:
        typical = metadata["typical"]
        observed = None if typical["gaps"] else Range(1, 1)
        observed = Range(0, 1 - 1e-9) if metadata.get("masked") else observed
        return Profile.roughly(metadata["channels"], typical["mean"], typical["std"], observed)

    # Scoring

    def methods(self, model: keras.Model, data: JobData) -> dict[str, Method]:
        """Return the model and the baselines that are scored beside it."""
        return {"model": model.predict_on_batch, **data.spec.target.baselines(data)}

    def assess(self, model: keras.Model, data: Builder, split: str) -> tuple[Scores, Figure | None]:
        job_data = self.data(data)
        return job_data.spec.target.score(self.methods(model, job_data), job_data, split)

    def fields(self, model: keras.Model, data: Builder) -> tuple[Field, Field]:
        spec = self.spec(data)
        inputs = Field(spec.sampling, spec.inputs.spins * spec.inputs.history)
        return inputs, Field(spec.target.sampling(spec), spec.target.spins(spec))

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        return self.assess(model, data, split)[0]

    # Predicting

    def files_for(self, inputs: list[Path], metadata: dict[str, Any]) -> list[Path]:
        """Replace each folder by its files of the model's kind."""
        kind = metadata["layout"]["kind"]
        return files_in_folders(inputs, functools.partial(is_of_kind, kind), kind)

    def predict(self, request: Request) -> pd.DataFrame:
        return self.predictor(request, self.target.from_description(request.metadata)).table()

    def answer(self, path: Path, request: Request) -> Rows:
        alone = dataclasses.replace(request, inputs=[path])
        return self.predictor(alone, self.target.from_description(request.metadata)).rows(path)


def _is_path(text: str) -> bool:
    """Tell a path from a bare word, which may be a variable whatever lies in this folder."""
    return bool({*text} & {*"./"}) and Path(text).exists()
