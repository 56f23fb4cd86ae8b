"""Spherical MNIST (Cohen et al. 2018): python benchmarks/spherical_mnist.py FOLDER

FOLDER holds MNIST's four IDX files. Isotropic filters, relative ones and `equivariant=True` are
each trained on upright (NR) and on rotated (R) digits, and scored on both. The same command resumes
where it was stopped.
"""

import argparse
import dataclasses
import gzip
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
import tensorflow_datasets as tfds

import deepsphere_tf as ds

SPHERE = ds.Healpix(16)
VALIDATION = 5000  # The last of the training digits.
# On upright digits, longer training learns to tell "up" from the grid, and NR/R falls.
EPOCHS = {"R": 20, "NR": 2}
EQUIVARIANT = {"equivariant": True, "directions": "relative", "epochs": 20}
EQUIVARIANT |= {"filters": [[16], [32], [48], [64]]}
PUBLISHED = {
    "S2CNN (Cohen et al. 2018)": {"NR/NR": 96, "R/R": 95, "NR/R": 94},
    "UGSCNN (Jiang et al. 2019)": {"NR/NR": 99.2},
    "spin-weighted CNN (google-research/spherical-cnn)": {"R/R": 99.5},
}


class IdxDigits(ds.tasks.Builder):
    def _info(self) -> tfds.core.DatasetInfo:
        image = tfds.features.Tensor(shape=(28, 28), dtype=np.uint8, encoding="bytes")
        return self.make_info({"image": image, "label": tfds.features.ClassLabel(num_classes=10)})

    def _split_generators(self, dl_manager: Any) -> dict[str, Iterator]:
        def read(name: str, header: int) -> np.ndarray:
            with gzip.open(self.source_path(dl_manager) / f"{name}-ubyte.gz") as stream:
                return np.frombuffer(stream.read(), np.uint8, offset=header)

        def digits(part: str, span: slice) -> Iterator:
            images = read(f"{part}-images-idx3", 16).reshape(-1, 28, 28)
            return self._generate_examples(images[span], read(f"{part}-labels-idx1", 8)[span])

        return {
            "train": digits("train", slice(-VALIDATION)),
            "validation": digits("train", slice(-VALIDATION, None)),
            "test": digits("t10k", slice(None)),
        }

    def _generate_examples(self, images: np.ndarray, labels: np.ndarray) -> Iterator:
        for n, (image, label) in enumerate(zip(images, labels, strict=True)):
            yield n, {"image": image, "label": label}


class Digits(ds.tasks.Task):
    presets = {  # noqa: RUF012
        "default": {"learning_rate": 5e-3, "schedule": "cosine", "weight_decay": 0.01}
    }

    @dataclasses.dataclass(frozen=True)
    class Options:
        directions: Literal["none", "relative"] = "relative"
        equivariant: bool = False
        rotated: bool = True
        filters: tuple[tuple[int, ...], ...] = ((16,), (32, 32), (64, 64, 64, 64))
        order: int = 3
        pool: Literal["max", "mean", "smooth"] = "smooth"
        k: int = 20
        strain: float = 0.08
        """How far a training digit is stretched at random. That never turns it."""

    def network(self, data: ds.tasks.Builder) -> keras.Model:
        options = self.options
        graph = ds.Graph(SPHERE, options.k, weights="fitted")
        return ds.networks.classifier(
            graph,
            1,
            10,
            options.filters,
            options.order,
            pool=options.pool,
            directions=options.directions,
            equivariant=options.equivariant,
        )

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        rotation = random_rotation(seed) if self.options.rotated else tf.eye(3)
        a, b, c = tf.unstack(tf.random.stateless_normal([3], seed + 2**40))
        stretch = tf.eye(2) + training * self.options.strain * tf.stack([[a, b], [b, c]])
        return projected(example["image"], rotation, stretch), example["label"]

    def loss(self) -> keras.Loss:
        return ds.losses.MaskedCrossentropy(label_smoothing=0.02)

    def metrics(self) -> list[keras.Metric]:
        return [keras.metrics.SparseCategoricalAccuracy("accuracy")]


def random_rotation(seed: tf.Tensor) -> tf.Tensor:
    """Uniform over all rotations: two random axes, made orthogonal."""
    first, second = tf.unstack(tf.random.stateless_normal((2, 3), seed))
    x, y = (tf.math.l2_normalize(axis) for axis in (first, tf.linalg.cross(first, second)))
    return tf.stack([x, y, tf.linalg.cross(x, y)])


def projected(image: tf.Tensor, rotation: tf.Tensor, stretch: tf.Tensor) -> tf.Tensor:
    """Stereographically, as Cohen et al. do: the image's sides are 74 degrees from its centre."""
    xyz = tf.constant(SPHERE.xyz, tf.float32) @ rotation
    plane = 2 * xyz[:, :2] @ stretch / tf.maximum(1 - xyz[:, 2:], 1e-6)
    place = tf.clip_by_value((plane / 3 + 0.5) * 28 + 0.5, 0, 29)  # In a frame of zeros.
    corner, padded = tf.cast(place, tf.int32), tf.pad(tf.cast(image, tf.float32), [[1, 2]] * 2)
    share = place - tf.floor(place)
    return (1 / 255) * tf.add_n(
        [
            tf.gather(tf.reshape(padded, [-1]), (corner[:, :1] + i) * 31 + corner[:, 1:] + j)
            * abs(1 - i - share[:, :1])
            * abs(1 - j - share[:, 1:])
            for i in (0, 1)
            for j in (0, 1)
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs/spherical_mnist"))
    parser.add_argument("--split", default="test", help="use validation while you tune")
    parser.add_argument("--settings", type=json.loads, default={}, help='as {"epochs": 2}')
    parser.add_argument("--filters", nargs="+", default=["equivariant", "relative", "none"])
    parser.add_argument("--trained", nargs="+", default=["R", "NR"])
    given = parser.parse_args()
    data, table = IdxDigits(source=given.folder), {}
    for kind in given.filters:
        row = table[f"ours, {kind}"] = {}
        for trained in given.trained:
            settings = {"directions": kind, "rotated": trained == "R", "epochs": EPOCHS[trained]}
            settings |= (EQUIVARIANT if kind == "equivariant" else {}) | given.settings
            output = given.output / f"{kind}_{trained}"
            run = ds.tasks.train(Digits, data, settings=settings, output=output, split=given.split)
            row["parameters"] = ds.models.load(run).count_params()
            for tested in dict.fromkeys([trained, "R"]):
                rotated = {"rotated": tested == "R"}
                scores = ds.tasks.evaluate(run, data, settings=rotated, split=given.split)
                row[f"{trained}/{tested}"] = round(100 * scores["model"]["accuracy"], 2)
    print(pd.DataFrame.from_dict(table | PUBLISHED, orient="index").to_string(na_rep=""))


if __name__ == "__main__":
    main()
