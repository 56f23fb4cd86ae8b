"""Spherical MNIST (Cohen et al. 2018): python benchmarks/spherical_mnist.py FOLDER

FOLDER holds MNIST's four IDX files. By default, an equivariant network is trained for 20 epochs on
upright (NR) and on rotated (R) digits. With --table, a small network is trained briefly on upright
digits with each of several settings. The same command resumes where it was stopped.
"""

import argparse
import dataclasses
import functools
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
from turns import seconds

import deepsphere_tf as ds

SPHERE = ds.Healpix(16)
VALIDATION = 5000  # The last of the training digits.
EQUIVARIANT = {"equivariant": True, "residual": True, "learning_rate": 3e-3}
NETWORKS: dict[str, dict[str, Any]] = {
    "equivariant": EQUIVARIANT | {"filters": [16, 32, [64] * 6]},
    "wide": EQUIVARIANT | {"filters": [32, [32, 48], [64] * 4], "weight_decay": 0.02},
    "relative": {"directions": "relative", "pool": "smooth", "k": 20, "weights": "fitted"},
    "none": {"directions": "none", "pool": "smooth", "k": 20, "weights": "fitted"},
}
SHORT_RUN = {"filters": [16, 32, 48, 64], "epochs": 3, "digits": 20_000, "strain": 0}
FITTED = {"directions": "relative", "weights": "fitted", "pool": "smooth"}
TABLE = {
    "defaults": {},
    "relative": {"directions": "relative"},
    "fitted_and_smooth": FITTED,
    "k_20": FITTED | {"k": 20},
    "equivariant_isotropic": {"equivariant": True, "directions": "none"},
    "equivariant": {"equivariant": True},
}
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
        "default": {"learning_rate": 5e-3, "schedule": "cosine", "weight_decay": 0.01, "epochs": 20}
    }

    @dataclasses.dataclass(frozen=True)
    class Options:
        """What is empty or 0 is left to the network's defaults."""

        filters: tuple[int | tuple[int, ...], ...] = (16, (32, 32), (64, 64, 64, 64))
        equivariant: bool = False
        residual: bool = False
        directions: Literal["", "none", "relative"] = ""
        pool: Literal["", "max", "mean", "smooth"] = ""
        weights: Literal["", "gaussian", "fitted"] = ""
        k: int = 0
        rotated: bool = True
        strain: float = 0.08
        """How far a training digit is stretched at random. That never turns it."""
        digits: int = 0
        """How many of the training digits an epoch takes, if not all."""

    def network(self, data: ds.tasks.Builder) -> keras.Model:
        names = "filters", "equivariant", "residual", "directions", "pool", "weights", "k"
        given = {name: value for name in names if (value := getattr(self.options, name))}
        return ds.networks.classifier(SPHERE, 1, 10, **given)

    def batches(
        self, data: ds.tasks.Builder, split: str, epoch: int | None = None
    ) -> tf.data.Dataset:
        batches, count = super().batches(data, split, epoch), self.options.digits
        return batches if epoch is None else batches.take(count // self.recipe.batch_size or -1)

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


def relative_cost(filters: Any) -> float:
    """Return the time of an equivariant network's training step over that at the defaults."""
    rng, steps = np.random.default_rng(0), []
    batch = rng.random((32, SPHERE.size, 1), np.float32), rng.integers(10, size=32)
    for equivariant in True, False:
        model = ds.networks.classifier(SPHERE, 1, 10, filters, equivariant=equivariant)
        model.compile("adam", "sparse_categorical_crossentropy")
        steps.append(functools.partial(model.train_on_batch, *batch))
    return float(np.median([seconds(steps[0]) / seconds(steps[1]) for _ in range(100)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs/spherical_mnist"))
    parser.add_argument("--split", default="test", help="use validation while you tune")
    parser.add_argument("--settings", type=json.loads, default={}, help='as {"epochs": 2}')
    parser.add_argument("--networks", nargs="+", choices={*NETWORKS, *TABLE})
    parser.add_argument("--trained", nargs="+", default=["NR", "R"], choices=["NR", "R"])
    parser.add_argument("--table", action="store_true", help="compare the settings in short runs")
    parser.add_argument("--cost", action="store_true", help="only time a training step")
    given = parser.parse_args()
    if given.cost:
        for network in SHORT_RUN, NETWORKS["equivariant"], NETWORKS["wide"]:
            filters = network["filters"]
            print(f"With the filters {filters}, the ratio is {relative_cost(filters):.2f}.")
        return
    data, table = IdxDigits(source=given.folder), {}
    for name in given.networks or (TABLE if given.table else ["equivariant"]):
        row = table[name] = {}
        for trained in ["NR"] if given.table else given.trained:
            settings = SHORT_RUN | TABLE[name] if given.table else NETWORKS[name]
            settings = settings | {"rotated": trained == "R"} | given.settings
            output = given.output / f"{name}_{'short' if given.table else trained}"
            run = ds.tasks.train(Digits, data, settings=settings, output=output, split=given.split)
            row["parameters"] = ds.models.load(run).count_params()
            for tested in dict.fromkeys([trained, "R"]):
                rotated = {"rotated": tested == "R"}
                scores = ds.tasks.evaluate(run, data, settings=rotated, split=given.split)
                row[f"{trained}/{tested}"] = round(100 * scores["model"]["accuracy"], 2)
    print(pd.DataFrame.from_dict(table | PUBLISHED, orient="index").to_string(na_rep=""))


if __name__ == "__main__":
    main()
