"""Shapes as point clouds, on concentric shells."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, Literal

import keras
import numpy as np
import tensorflow as tf
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf._support import say
from deepsphere_tf.io import meshes
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.models.shapes.task import Shapes
from deepsphere_tf.tasks import Builder, Request

_MIN_POINTS = 200
_SHARE_THINNED = 0.25  # So many of the training views have between that and all points.
_JITTER = 0.01  # The largest noise, relative to the radius.


class Clouds(Shapes):
    """The maps of `ds.io.project_cloud` to class probabilities."""

    @dataclasses.dataclass(frozen=True)
    class Options:
        nside: int = 8
        shells: int = 8
        filters: tuple[int | tuple[int, ...], ...] = (64, (128, 128), (192, 256))
        order: int = 3
        k: int = 8
        directions: Literal["none", "relative"] = "relative"
        pool: Literal["max", "mean", "smooth"] = "mean"
        equivariant: bool = False
        """Whether the network chooses its graphs and its pooling, in place of `k` and `pool`."""
        residual: bool = False
        stretch: float = 0.15
        """Each axis of a training cloud is scaled by up to this share."""
        triplet_weight: float = 1.0
        label_smoothing: float = 0.1
        blended: float = 0.0
        """The share of the epochs that use mixup."""
        with_validation: bool = False
        """Whether the validation shapes train too, for a recipe that is already chosen."""

    options: Any
    suffixes = meshes.CLOUD_SUFFIXES
    typical = 0.1, 0.3
    pictured = -1, "how far the shape reaches"

    def _body(self, data: Builder, classes: int) -> keras.Model:
        options = self.options
        if options.with_validation:
            say("The validation shapes train too. To tune a recipe, pass --preset held_out.")
        sphere = ds.Healpix(options.nside)
        return ds.networks.classifier(
            sphere if options.equivariant else ds.Graph(sphere, options.k, "fitted"),
            len(meshes.shell_channels(options.shells)),
            classes,
            options.filters,
            options.order,
            pool=options.equivariant or options.pool,
            directions=options.directions,
            residual=options.residual,
            equivariant=options.equivariant,
        )

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        sphere, label = ds.Healpix(self.options.nside), example["label"]

        def view(points: np.ndarray, seed: np.ndarray) -> np.ndarray:
            rng = np.random.default_rng(seed)
            points = self._varied(points, rng) if training else points
            rotation = Rotation.random(rng=rng).as_matrix()
            return ds.io.project_cloud(points, sphere, rotation, self.options.shells)

        maps = tf.numpy_function(view, [example["points"], seed], tf.float32, stateful=False)
        maps.set_shape((sphere.size, len(meshes.shell_channels(self.options.shells))))
        return maps, {"probabilities": label, "embedding": label}

    def examples_with_pairs(
        self, data: Builder, split: str, epoch: int | None = None
    ) -> tf.data.Dataset:
        pairs = super().examples_with_pairs(data, split, epoch)
        if epoch is None or not self.options.with_validation:
            return pairs
        return pairs.concatenate(super().examples_with_pairs(data, "validation", epoch))

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        classes = data.info.features["label"].num_classes

        def one_hot(maps: tf.Tensor, targets: dict[str, tf.Tensor]) -> tuple:
            return maps, targets | {"probabilities": tf.one_hot(targets["probabilities"], classes)}

        batches = super().batches(data, split, epoch).map(one_hot)
        if not self.recipe.in_first(self.options.blended, epoch):
            return batches
        return jobs.with_mixup(batches, self.recipe.mixup_seed(epoch), "probabilities")

    def compile_options(self, data: Builder) -> dict[str, Any]:
        options, smoothing = super().compile_options(data), self.options.label_smoothing
        options["loss"]["probabilities"] = keras.losses.CategoricalCrossentropy(False, smoothing)
        accuracy = keras.metrics.CategoricalAccuracy("accuracy")
        return options | {"metrics": {"probabilities": [accuracy]}}

    def _varied(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        thinned = rng.random() < _SHARE_THINNED
        kept = rng.permutation(points)[: rng.integers(_MIN_POINTS if thinned else 900, 1025)]
        kept = kept * np.exp(rng.uniform(-self.options.stretch, self.options.stretch, 3))
        mirror = rng.choice([-1, 1])
        return rng.normal(mirror * kept, rng.uniform(0, _JITTER))

    def describe(self, data: Builder) -> dict[str, Any]:
        return super().describe(data) | {
            "input": "concentric shells: see ds.io.project_cloud",
            "channels": meshes.shell_channels(self.options.shells),
        }

    def _views(self, path: Path, request: Request) -> np.ndarray:
        """Return twelve views, resampled and rotated, so that neither draw nor grid decides."""
        points, shells = ds.io.read_cloud(path), self.options.shells
        if (count := len(np.unique(points[:: 1 + len(points) // 1024], axis=0))) < _MIN_POINTS:
            request.warn(path, f"it has {count} distinct points, too few for a sound prediction.")
        sampling = input_sampling(request.model)
        turns = [np.eye(3), *Rotation.random(11, rng=np.random.default_rng(0)).as_matrix()]
        return np.stack(
            [ds.io.project_cloud(points, sampling, turn, shells, n) for n, turn in enumerate(turns)]
        )
