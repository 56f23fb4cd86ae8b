"""The `cam5` data set: sixteen fields and a class at each vertex of the level-5 icosahedron."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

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
    """The number of simulated maps in each split."""

    train_maps: int = 2400
    validation_maps: int = 120
    test_maps: int = 480


@dataclasses.dataclass
class FilesConfig(tfds.core.BuilderConfig):
    """A published layout of real files, known by their ending."""

    suffix: str = ".npz"


class Cam5(Builder):
    """Global weather with tropical cyclones and atmospheric rivers marked.

    An example has `fields` `(10242, 16)` in physical units on `Icosahedral(5)`, `labels` `(10242,)`
    and a `name`. A label is 0 for background, 1 for a cyclone, 2 for a river and -1 if missing.

    Examples:
        >>> from deepsphere_tf.datasets.cam5 import Cam5
        >>> data = Cam5(config="synthetic", data_dir="tfds")
        >>> data.info.features["fields"].shape, data.builder_config.train_maps
        ((10242, 16), 2400)
    """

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

    def download_and_prepare(self, **kwargs: Any) -> None:
        """Build the data set, unless it is on disk. A simulated one refuses a source."""
        if isinstance(self.builder_config, SyntheticConfig) and self.source is not None:
            raise ValueError(
                f"{self.dataset} is simulated, and would not read the source {self.source}. Leave "
                "the source out, or choose the data set cam5/ugscnn, cam5/deepcam or "
                "cam5/climatenet for your files."
            )
        super().download_and_prepare(**kwargs)

    def rebuilt(self) -> Self:
        """Prepare the data again. Earlier releases recorded a source even for simulated data."""
        if isinstance(self.builder_config, SyntheticConfig):
            self.metadata.pop("source", None)
        return super().rebuilt()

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
                name: self._generate_examples(Source.examples, sources)
                for name, sources in splits.items()
            }
        generators = {}
        for number, name in enumerate(["train", "validation", "test"], 2):
            count = whole_number(f"{name}_maps", getattr(config, f"{name}_maps"), 1)
            generators[name] = self._generate_examples(
                _simulate_example, [(n, number) for n in range(count)]
            )
        return generators

    def _generate_examples(self, make: Any, items: list[Any]) -> Any:
        return self.examples_of(make, items)


def _simulate_example(seed: tuple[int, int]) -> Examples:
    fields, labels = synthetic.simulate(list(seed))
    name = f"synthetic-{seed[1]}-{seed[0]}"
    return [(name, {"fields": fields, "labels": labels.astype(np.int8), "name": name})]
