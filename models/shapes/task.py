"""The paper's network for shapes, trained with cross-entropy plus a triplet loss."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal
from urllib.parse import quote

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import special

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf._support import printable
from deepsphere_tf.graphs import heuristic_width
from deepsphere_tf.io import archives, meshes
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.models.shapes import retrieval
from deepsphere_tf.tasks import Builder, Evaluation, Identity, Measure, Request, Scores, Task

_LABELS = ("id", "label", "sublabel")


class Shapes(Task):
    """`(pixels, 6)` to class probabilities; the mean before the dense layer is the descriptor."""

    @dataclasses.dataclass(frozen=True)
    class Options:
        filters: tuple[int, ...] = (16, 32, 64, 128, 256)
        order: int = 3
        k: int = 8
        width: Literal["optimal", "heuristic"] = "optimal"
        """How the kernel width is chosen. The paper's is heuristic."""
        normalized: bool = False
        triplet_weight: float = 1.0
        label_smoothing: float = 0.0

    options: Options
    predict_options = ("rankings",)
    scoring_options: ClassVar[tuple[str, ...]] = ()
    suffixes: ClassVar[tuple[str, ...]] = meshes.MESH_SUFFIXES
    typical = 0.55, 0.25
    """Round figures for the mean and the spread of the channels."""
    pictured = 0, "distance from the sphere to the surface"

    def network(self, data: Builder) -> keras.Model:
        body = self._body(data, data.info.features["label"].num_classes)
        # One flat model, so that users can cut it at the layer `embedding`.
        maps = keras.Input(body.input.shape[1:], name="maps")
        x = ds.layers.Standardize(input_sampling(body), *self.typical)(maps)
        copies = {body.input: x}
        for layer in body.layers[1:-1]:
            inputs = keras.tree.map_structure(copies.__getitem__, layer.input)
            x = copies[layer.output] = type(layer).from_config(layer.get_config())(inputs)
        return keras.Model(
            maps, keras.layers.Softmax(name="probabilities")(x), name=self.recipe.model
        )

    def unused_settings(self, data: Builder) -> Mapping[str, str]:
        if not self.options.order:
            graph = [name for name in ("k", "width", "normalized") if name in self.recipe.options]
            return dict.fromkeys(graph, "with order=0 there is no graph")
        if "width" in self.recipe.options and isinstance(data.sampling, ds.Equiangular):
            return dict.fromkeys(["k", "width"], "an equiangular graph has four fixed neighbours")
        return {}

    def identify(self, example: dict[str, np.ndarray], data: Builder) -> Identity:
        by_values = super().identify(example, data)
        return dataclasses.replace(by_values, name=bytes(example["id"]).decode())

    def channel_names(self, metadata: dict[str, Any]) -> list[str]:
        return super().channel_names(metadata) or list(ds.io.maps.PROJECTED)

    def _body(self, data: Builder, classes: int) -> keras.Model:
        options = self.options
        return ds.networks.classifier(
            self._graph(data.sampling), 6, classes, options.filters, options.order
        )

    def all_outputs(self, model: keras.Model) -> keras.Model:
        outputs = {"probabilities": model.output, "embedding": model.get_layer("embedding").output}
        return keras.Model(model.input, outputs, name=model.name)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        label = example["label"]
        return tf.cast(example["maps"], tf.float32), {"probabilities": label, "embedding": label}

    def loss(self) -> keras.Loss:
        return ds.losses.MaskedCrossentropy(label_smoothing=self.options.label_smoothing)

    def metrics(self) -> Any:
        return {"probabilities": [keras.metrics.SparseCategoricalAccuracy("accuracy")]}

    def compile_options(self, data: Builder) -> dict[str, Any]:
        return {
            "loss": {"probabilities": self.loss(), "embedding": ds.losses.SemiHardTriplet()},
            "loss_weights": {"probabilities": 1.0, "embedding": self.options.triplet_weight},
            "metrics": self.metrics(),
        }

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        classes = data.info.features["label"].num_classes
        if model.output.shape[1] != classes:
            raise ValueError(
                f"Expected data with the model's {model.output.shape[1]} classes. "
                f"{data.data_dir} has {classes}."
            )
        sampling, unrotated = input_sampling(model), f"{split}_unrotated"
        suffixes = {split: "", unrotated: "_unrotated"}
        suffixes = {
            name: end for name, end in suffixes.items() if not end or name in data.info.splits
        }

        def keep(examples: dict, maps: np.ndarray, _: Any) -> dict[str, np.ndarray]:
            spectra = jobs.baselines.harmonic_spectra(maps, sampling)
            return {key: examples[key] for key in _LABELS} | {"spectra": spectra}

        read = self.reader(self.all_outputs(model), data, suffixes, keep)
        linear = jobs.baselines.linear_discriminant(
            read("train")["spectra"], read("train")["label"]
        )
        scores = {}
        for name, suffix in suffixes.items():
            rows = list(zip(*(read(name)[key] for key in _LABELS), strict=True))
            outputs, logits = read(name)["outputs"], linear(read(name)["spectra"])
            scores[f"model{suffix}"] = _scores(
                data, rows, outputs["probabilities"], outputs["embedding"]
            )
            scores[f"power_spectrum{suffix}"] = _scores(
                data, rows, logits, special.softmax(logits, axis=1)
            )
        by_method = {
            "model": read(split)["outputs"]["probabilities"],
            "power_spectrum": linear(read(split)["spectra"]),
        }
        return Evaluation(scores, [Measure.accuracy(read(split)["label"], by_method)])

    def describe(self, data: Builder) -> dict[str, Any]:
        return {
            "input": "distance, cosine and sine for the mesh, then for its hull: see "
            "ds.io.project_mesh",
            "units": "none",
            "classes": data.info.features["label"].names,
        }

    def files(self, inputs: list[Path]) -> list[Path]:
        """Replace each folder by the meshes below it."""
        return jobs.files_in_folders(inputs, self._is_shape_file, "mesh")

    def _is_shape_file(self, path: Path) -> bool:
        return path.is_file() and archives.single(path).suffix in self.suffixes

    def answer(self, path: Path, request: Request) -> dict[str, Any]:
        sampling = input_sampling(request.model)
        views = self._views(path, request)
        request.check(path, views[0])
        outputs = {
            name: y.mean(axis=0) for name, y in request.model.predict_on_batch(views).items()
        }
        best = outputs["probabilities"].argmax()
        label = request.metadata["classes"][best]
        probability = round(float(outputs["probabilities"][best]), 4)
        if request.plot:
            title = printable(f"{path.name}: {label} ({probability:.0%})")
            ds.plot.values(
                sampling,
                views[0, :, self.pictured[0]],
                title=title,
                label=self.pictured[1],
                path=request.path_for(request.plot, path),
            )
        return {"label": label, "probability": probability, "embedding": outputs["embedding"]}

    def _views(self, path: Path, request: Request) -> np.ndarray:
        """Return the maps over which a prediction is averaged, `(views, pixels, channels)`."""
        return ds.io.project_mesh(ds.io.read_mesh(path), input_sampling(request.model))[None]

    def predict(self, request: Request) -> pd.DataFrame:
        folder = request.options.get("rankings")
        if folder:
            ids = {_id_of(path) for path in request.inputs}
            if len(ids) < len(request.inputs):
                raise ValueError(
                    "Expected files with different names: in ranked lists, the name is the id."
                )
            for name in ids:
                request.writable(Path(folder, name))
        rows = super().predict(request)
        if folder and not rows.empty:
            names = [_id_of(Path(name)) for name in rows["input"]]
            lists = retrieval.rank(names, np.stack(rows["embedding"]), rows["label"].to_numpy())
            retrieval.write_rankings(lists, folder)
        return rows.drop(columns="embedding", errors="ignore")

    def _graph(self, sampling: ds.Sampling) -> ds.Graph:
        k, normalized = self.options.k, self.options.normalized
        if isinstance(sampling, ds.Equiangular):
            return ds.Graph(sampling, 4, "inverse_distance", normalized=normalized)
        width = None if self.options.width == "optimal" else heuristic_width(sampling, k)
        return ds.Graph(sampling, k, kernel_width=width, normalized=normalized)


def _id_of(path: Path) -> str:
    """Return a file's name as one word. What cannot stand in a list is encoded as in a URL."""
    plain = (c if c.isprintable() and c != " " else quote(os.fsencode(c)) for c in path.stem)
    return re.sub(r"^\.", "%2E", "".join(plain))[:200]


def _scores(
    data: Builder, rows: list[tuple], scores: np.ndarray, descriptors: np.ndarray
) -> dict[str, float]:
    """Score classes and retrieval. `rows` has the id, class and subclass of each shape."""
    names = data.info.features["label"].names
    labels = {
        name.decode(): (names[kind], subkind.decode()) for name, kind, subkind in sorted(rows)
    }
    rankings = retrieval.rank([row[0].decode() for row in rows], descriptors, scores.argmax(axis=1))
    table = retrieval.score(rankings, labels)
    figures = {
        f"{mean}_{name}": float(value)
        for mean in ("micro", "macro")
        for name, value in table.loc[mean].items()
    }
    return jobs.classification_scores(np.array([row[1] for row in rows]), scores) | figures
