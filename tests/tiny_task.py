"""A task that trains in a second, on a folder of `CLASS/NUMBER.npy`."""

import dataclasses

import keras
import numpy as np
import tensorflow_datasets as tfds
from helpers import noise

import deepsphere_tf as ds

SPHERE = ds.Healpix(1)


def write_maps(folder, classes=("cold", "warm"), seed=0):
    for label, name in enumerate(classes):
        (folder / name).mkdir(parents=True)
        for n in range(6):
            np.save(folder / name / f"{n}.npy", noise(12, 1, seed=seed + n) + label)
    return folder


@dataclasses.dataclass
class FolderConfig(tfds.core.BuilderConfig):
    flip: bool = False
    scale: float = 1.0


class MapFolder(ds.tasks.Builder):
    BUILDER_CONFIGS = [FolderConfig(name="plain")]  # noqa: RUF012

    def _info(self):
        maps = tfds.features.Tensor(shape=(12, 1), dtype=np.float32)
        return self.make_info({"maps": maps, "label": tfds.features.ClassLabel()})

    def _split_generators(self, dl_manager):
        files = sorted(self.source_path(dl_manager).glob("*/*.npy"))
        self.info.features["label"].names = sorted({file.parent.name for file in files})
        parts = {"train": "0123", "validation": "4", "test": "5"}
        return {
            split: self._generate_examples([file for file in files if file.stem in own])
            for split, own in parts.items()
        }

    def _generate_examples(self, files):
        for file in files:
            label = file.parent.name
            yield f"{label}{file.stem}", {"maps": np.load(file), "label": label}


class Tiny(ds.tasks.Task):
    dataset = "map_folder"
    presets = {"quick": {"epochs": 1, "batch_size": 4, "learning_rate": 0.1}}  # noqa: RUF012

    def network(self, data):
        return keras.Sequential(
            [ds.layers.GlobalAveragePool(SPHERE), keras.layers.Dense(2, "softmax")]
        )

    def pair(self, example, seed, training):
        return example["maps"], example["label"]

    def loss(self):
        return ds.losses.MaskedCrossentropy()
