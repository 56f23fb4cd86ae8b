"""The paper's network for shapes, trained with cross-entropy plus a triplet loss."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import special

import deepsphere_tf as ds
from deepsphere_tf._baselines import classification_scores, linear_discriminant
from deepsphere_tf._builder import Builder
from deepsphere_tf._checks import one_of
from deepsphere_tf._task import Request, Scores, Task
from deepsphere_tf.graphs._widths import heuristic_width
from deepsphere_tf.models.shapes import files, retrieval

# Round figures for the six channels, which all lie between 0 and 1.
_MEAN, _STD = 0.55, 0.25
_BASELINE_DEGREES = 16


class Shapes(Task):
    """`(pixels, 6)` to class probabilities; the mean before the dense layer is the descriptor."""

    def network(self, data: Builder) -> keras.Model:
        sampling, classes = data.sampling, data.info.features["label"].num_classes
        body = ds.networks.classifier(
            self._graph(sampling), 6, classes, self.options["filters"], self.options["order"]
        )
        # One flat model, so that users can cut it at the layer `embedding`.
        maps = keras.Input((sampling.size, 6), name="maps")
        x = ds.layers.Standardize(sampling, _MEAN, _STD)(maps)
        for layer in body.layers[1:-1]:
            x = type(layer).from_config(layer.get_config())(x)
        return keras.Model(
            maps, keras.layers.Softmax(name="probabilities")(x), name=self.recipe.model
        )

    def all_outputs(self, model: keras.Model) -> keras.Model:
        outputs = {"probabilities": model.output, "embedding": model.get_layer("embedding").output}
        return keras.Model(model.input, outputs, name=model.name)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        label = example["label"]
        return tf.cast(example["maps"], tf.float32), {"probabilities": label, "embedding": label}

    def loss(self) -> keras.Loss:
        return ds.losses.MaskedCrossentropy(label_smoothing=self.options["label_smoothing"])

    def compile_options(self, data: Builder) -> dict[str, Any]:
        return {
            "loss": {"probabilities": self.loss(), "embedding": ds.losses.SemiHardTriplet()},
            "loss_weights": {"probabilities": 1.0, "embedding": self.options["triplet_weight"]},
            "metrics": {"probabilities": [keras.metrics.SparseCategoricalAccuracy("accuracy")]},
        }

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        classes = data.info.features["label"].num_classes
        if model.output.shape[1] != classes:
            raise ValueError(
                f"Expected data with the model's {model.output.shape[1]} classes. "
                f"{data.data_dir} has {classes}."
            )
        spectra, model = _power_spectra(data.sampling), self.all_outputs(model)
        known = [
            (spectra(x), y["probabilities"])
            for x, y in self.batches(data, "train").as_numpy_iterator()
        ]
        discriminant = linear_discriminant(*map(np.concatenate, zip(*known, strict=True)))

        def scores_on(split: str, suffix: str) -> Scores:
            batches = [
                (y["probabilities"], y["embedding"], discriminant(spectra(x)))
                for x, _, y in self.predictions(model, data, split)
            ]
            probabilities, embeddings, linear = map(np.concatenate, zip(*batches, strict=True))
            examples = self.examples_with_pairs(data, split).map(
                lambda e, _: (e["id"], e["label"], e["sublabel"])
            )
            rows = list(examples.as_numpy_iterator())
            return {
                f"model{suffix}": _scores(data, rows, probabilities, embeddings),
                f"power_spectrum{suffix}": _scores(
                    data, rows, linear, special.softmax(linear, axis=1)
                ),
            }

        unrotated = f"{split}_unrotated"
        return scores_on(split, "") | (
            scores_on(unrotated, "_unrotated") if unrotated in data.info.splits else {}
        )

    def describe(self, data: Builder) -> dict[str, Any]:
        return {
            "input": "distance, cosine and sine for the mesh, then for its hull: see "
            "ds.io.project_mesh",
            "units": "none",
            "classes": data.info.features["label"].names,
        }

    def predict(self, model: keras.Model, metadata: dict[str, Any], request: Request) -> int:
        return files.predict(self.all_outputs(model), metadata["classes"], request)

    def _graph(self, sampling: ds.Sampling) -> ds.Graph:
        k, normalized = self.options["k"], self.options["normalized"]
        if isinstance(sampling, ds.Equiangular):
            return ds.Graph(sampling, 4, "inverse_distance", normalized=normalized)
        optimal = one_of("`width`", self.options["width"], ["optimal", "heuristic"]) == "optimal"
        width = None if optimal else heuristic_width(sampling, k)
        return ds.Graph(sampling, k, kernel_width=width, normalized=normalized)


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
