"""The paper's network for shapes, trained with cross-entropy plus a triplet loss."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal
from urllib.parse import quote

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import special

import deepsphere_tf as ds
from deepsphere_tf._support import Skipped, printable
from deepsphere_tf.graphs import heuristic_width
from deepsphere_tf.io import archives, meshes
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.models.shapes import retrieval
from deepsphere_tf.tasks import (
    Builder,
    Request,
    Scores,
    Task,
    classification_scores,
    linear_discriminant,
)

_BASELINE_DEGREES = 16
_LABELS = ("id", "label", "sublabel")


class Shapes(Task):
    """`(pixels, 6)` to class probabilities; the mean before the dense layer is the descriptor."""

    @dataclasses.dataclass(frozen=True)
    class Options:
        filters: tuple[int, ...] = (16, 32, 64, 128, 256)
        order: int = 3
        k: int = 8
        width: Literal["optimal", "heuristic"] = "optimal"
        """The paper's is heuristic. Equiangular graphs use neither this nor k."""
        normalized: bool = False
        triplet_weight: float = 1.0
        label_smoothing: float = 0.0

    options: Options
    predict_options = ("rankings",)
    suffixes: ClassVar[tuple[str, ...]] = meshes.MESH_SUFFIXES
    typical = 0.55, 0.25
    """Round figures for the mean and the spread of the channels."""
    pictured = 0, "distance from the sphere to the surface"

    def network(self, data: Builder) -> keras.Model:
        body = self._body(data, data.info.features["label"].num_classes)
        # One flat model, so that users can cut it at the layer `embedding`.
        maps = keras.Input(body.input.shape[1:], name="maps")
        x = ds.layers.Standardize(input_sampling(body), *self.typical)(maps)
        for layer in body.layers[1:-1]:
            x = type(layer).from_config(layer.get_config())(x)
        return keras.Model(
            maps, keras.layers.Softmax(name="probabilities")(x), name=self.recipe.model
        )

    def _body(self, data: Builder, classes: int) -> keras.Model:
        own = self.options
        return ds.networks.classifier(
            self._graph(data.sampling), 6, classes, own.filters, own.order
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
        spectra, unrotated = _power_spectra(input_sampling(model)), f"{split}_unrotated"
        suffixes = {split: ""} | (
            {unrotated: "_unrotated"} if unrotated in data.info.splits else {}
        )

        def keep(examples: dict, maps: np.ndarray, _: Any) -> dict[str, np.ndarray]:
            return {key: examples[key] for key in _LABELS} | {"spectra": spectra(maps)}

        read = self.reader(self.all_outputs(model), data, suffixes, keep)
        discriminant = linear_discriminant(read("train")["spectra"], read("train")["label"])
        scores = {}
        for name, suffix in suffixes.items():
            found = read(name)
            rows = list(zip(*(found[key] for key in _LABELS), strict=True))
            outputs, linear = found["outputs"], discriminant(found["spectra"])
            scores[f"model{suffix}"] = _scores(
                data, rows, outputs["probabilities"], outputs["embedding"]
            )
            scores[f"power_spectrum{suffix}"] = _scores(
                data, rows, linear, special.softmax(linear, axis=1)
            )
        return scores

    def describe(self, data: Builder) -> dict[str, Any]:
        return {
            "input": "distance, cosine and sine for the mesh, then for its hull: see "
            "ds.io.project_mesh",
            "units": "none",
            "classes": data.info.features["label"].names,
        }

    def files(self, inputs: list[Path]) -> list[Path]:
        """A folder stands for the meshes below it."""
        return list(
            dict.fromkeys(mesh for path in inputs for mesh in _meshes_at(path, self.suffixes))
        )

    def answer(self, path: Path, request: Request) -> dict[str, Any]:
        sampling = input_sampling(request.model)
        views = self._views(path, sampling)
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

    def _views(self, path: Path, sampling: ds.Sampling) -> np.ndarray:
        """The maps over which an answer is averaged."""
        return ds.io.project_mesh(ds.io.read_mesh(path), sampling)[None]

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


def _meshes_at(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = []
    with Skipped() as skipped:
        for file in sorted(path.rglob("[!.]*")):
            if file.is_file() and archives.single(file).suffix in suffixes:
                found.append(file)
            elif file.is_symlink() or not file.is_dir():
                skipped.add(file, "that are no meshes")
    return found or [path]


def _id_of(path: Path) -> str:
    """The file's name as one word. What cannot stand in a list is encoded as in a URL."""
    plain = (c if c.isprintable() and c != " " else quote(os.fsencode(c)) for c in path.stem)
    return re.sub(r"^\.", "%2E", "".join(plain))[:200]


def _scores(
    data: Builder, rows: list[tuple], scores: np.ndarray, descriptors: np.ndarray
) -> dict[str, float]:
    """`rows` has the id, class and subclass of each shape."""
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
    return classification_scores(np.array([row[1] for row in rows]), scores) | figures


def _power_spectra(sampling: ds.Sampling) -> Callable[[np.ndarray], np.ndarray]:
    """The baseline's features, which no rotation changes: each channel's log power by degree."""
    degrees, orders = np.tril_indices(_BASELINE_DEGREES)
    angles = np.radians([90 - sampling.lat, sampling.lon])
    harmonics = special.sph_harm_y(degrees[:, None], orders[:, None], *angles) * sampling.areas
    harmonics[orders > 0] *= np.sqrt(2)
    basis = np.concatenate([harmonics.real, harmonics.imag]).astype(np.float32)
    by_degree = np.arange(_BASELINE_DEGREES)[:, None] == np.tile(degrees, 2)

    def spectra(maps: np.ndarray) -> np.ndarray:
        power = np.tensordot(by_degree, np.tensordot(basis, maps, (1, 1)) ** 2, 1)
        return np.log(power.transpose(1, 0, 2).reshape(len(maps), -1) + 1e-4)

    return spectra
