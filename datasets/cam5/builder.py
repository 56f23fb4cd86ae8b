"""The `cam5` data set: sixteen fields and a class at each vertex of the level-5 icosahedron."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath

from deepsphere_tf._support import whole_number
from deepsphere_tf.datasets.cam5 import synthetic
from deepsphere_tf.datasets.cam5.fields import CHANNELS, SAMPLING
from deepsphere_tf.datasets.cam5.sources import Source, find_splits
from deepsphere_tf.tasks import Builder, Examples, array


@dataclasses.dataclass
class SyntheticConfig(tfds.core.BuilderConfig):
    """How many maps each split has."""

    train_maps: int = 2400
    validation_maps: int = 120
    test_maps: int = 480


@dataclasses.dataclass
class FilesConfig(tfds.core.BuilderConfig):
    suffix: str = ".npz"


class Cam5(Builder):
    """Global weather with tropical cyclones and atmospheric rivers marked."""

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [  # noqa: RUF012
        SyntheticConfig(name="synthetic"),
        FilesConfig(name="ugscnn", suffix=".npz"),
        FilesConfig(name="deepcam", suffix=".h5"),
        FilesConfig(name="climatenet", suffix=".nc"),
    ]
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Expected climate_sphere_l5.zip or its folder (ugscnn), data-*.h5 files (deepcam), "
        "or train/*.nc and test/*.nc (climatenet)."
    )

    def _info(self) -> tfds.core.DatasetInfo:
        features = {
            "fields": array((SAMPLING.size, len(CHANNELS))),
            "labels": array((SAMPLING.size,), np.int8),
            "name": tfds.features.Text(),
        }
        return self.make_info(features, supervised_keys=("fields", "labels"))

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        config = self.builder_config
        if isinstance(config, FilesConfig):
            splits = find_splits(self.source_path(dl_manager), config.suffix)
            # Stop now, and not hours later in a worker, if the files are of the wrong kind.
            splits["train"][0].examples()
            return {
                name: self._generate_examples(Source.examples, own) for name, own in splits.items()
            }
        jobs = {}
        for number, name in enumerate(["train", "validation", "test"], 2):
            count = whole_number(f"{name}_maps", getattr(config, f"{name}_maps"), 1)
            jobs[name] = self._generate_examples(_simulated, [(n, number) for n in range(count)])
        return jobs

    def _generate_examples(self, make: Any, items: list[Any]) -> Any:
        return self.examples_of(make, items)


def _simulated(seed: tuple[int, int]) -> Examples:
    fields, labels = synthetic.simulate(list(seed))
    name = f"synthetic-{seed[1]}-{seed[0]}"
    return [(name, {"fields": fields, "labels": labels.astype(np.int8), "name": name})]
