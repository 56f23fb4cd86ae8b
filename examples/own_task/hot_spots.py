"""A data set and a task of your own: count the hot spots on a noisy sphere."""

import dataclasses

import numpy as np
import tensorflow_datasets as tfds

import deepsphere_tf as ds

SPHERE = ds.Healpix(8)


class HotSpots(ds.tasks.Builder):
    def _info(self):
        maps = tfds.features.Tensor(shape=(SPHERE.size, 1), dtype=np.float32)
        return self.make_info({"maps": maps, "spots": np.float32})

    def _split_generators(self, dl_manager):
        seeds = {"train": range(800), "validation": range(800, 900), "test": range(900, 1000)}
        return {split: self._generate_examples(numbers) for split, numbers in seeds.items()}

    def _generate_examples(self, seeds):
        for seed in seeds:
            rng = np.random.default_rng(seed)
            centres = rng.choice(SPHERE.xyz, rng.integers(1, 9))
            heat = np.exp(50 * (SPHERE.xyz @ centres.T - 1)).sum(axis=1, keepdims=True)
            maps = heat + rng.normal(0, 0.1, heat.shape)
            yield seed, {"maps": maps.astype(np.float32), "spots": len(centres)}


class CountSpots(ds.tasks.Task):
    dataset = "hot_spots"

    @dataclasses.dataclass(frozen=True)
    class Options:
        filters: tuple[int, ...] = (8, 16)

    def network(self, data):
        return ds.networks.regressor(SPHERE, channels=1, outputs=1, filters=self.options.filters)

    def pair(self, example, seed, training):
        return example["maps"], example["spots"]

    def loss(self):
        return "mse"
