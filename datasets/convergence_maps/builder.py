"""The `convergence_maps` data set: NESTED skies or their patches, without noise."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import tensorflow_datasets as tfds
from etils import epath

from deepsphere_tf._support import digest, optional_module, track, whole_number
from deepsphere_tf.datasets.convergence_maps import simulation, zenodo
from deepsphere_tf.datasets.convergence_maps.cosmologies import Universe
from deepsphere_tf.datasets.convergence_maps.survey import Survey, SurveyConfig
from deepsphere_tf.tasks import Builder, Examples, array

_VALIDATION_SHARE = 0.2
_MEASURED_EXAMPLES = 300
_SPLITS = ["train", "validation", "test"]
_LABELS = ["omega_m", "sigma_8", "s8", "redshift"]

Sky = tuple[int, int, np.ndarray]  # Label, number, values.


@dataclasses.dataclass
class PatchConfig(tfds.core.BuilderConfig):
    """A sky is cut into `12 * patch_order**2` patches."""

    patch_order: int = 4
    nside: int = 1024


@dataclasses.dataclass
class LognormalConfig(PatchConfig):
    """The number of simulated skies per class in each split."""

    train_skies: int = 8
    validation_skies: int = 2
    test_skies: int = 4


@dataclasses.dataclass
class CosmologiesConfig(tfds.core.BuilderConfig):
    """The number of whole skies in each split. Each sky has its own random cosmology."""

    nside: int = 128
    train_skies: int = 4000
    validation_skies: int = 500
    test_skies: int = 1000


_SIMULATED_CONFIGS = LognormalConfig, CosmologiesConfig, SurveyConfig


class ConvergenceMaps(Builder):
    """Weak-lensing convergence maps, labelled with their cosmology. No sky is in two splits.

    `kappa` is the dimensionless convergence, without noise, of shape `(pixels, 1)` in NESTED
    order. It is one patch with a `label` of 0 or 1, or in the configuration `cosmologies` a whole
    sky with `omega_m`, `sigma_8`, `s8` and `redshift`. The configuration `survey` has instead
    the examples that the job `regress` takes: the shear or the convergence of several bins.

    Examples:
        At `patch_order=2`, a sky of 3,072 pixels is cut into 48 patches:

        >>> from deepsphere_tf.datasets.convergence_maps import ConvergenceMaps
        >>> data = ConvergenceMaps(data_dir="data", nside=16, patch_order=2)
        >>> data.info.features["kappa"].shape, data.info.features["label"].names
        ((64, 1), ['omega_m=0.26', 'omega_m=0.31'])
    """

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [  # noqa: RUF012
        LognormalConfig(name="lognormal"),
        *(PatchConfig(name=f"zenodo_order{order}", patch_order=order) for order in (1, 2, 4)),
        CosmologiesConfig(name="cosmologies"),
        SurveyConfig(name="survey"),
    ]
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "The zenodo configurations need training.zip and testing.zip of Zenodo record 1303272."
    )

    @property
    def patch_size(self) -> int:
        """The number of pixels in one patch."""
        nside, order = self.builder_config.nside, self.builder_config.patch_order
        max_order = whole_number("nside", nside, 1, 8192)
        whole_number("patch_order", order, 1, max_order)
        if nside & (nside - 1) or order & (order - 1):
            raise ValueError(
                f"Expected nside and patch_order to be powers of 2. Received {nside} and {order}."
            )
        return (nside // order) ** 2

    def download_and_prepare(self, **kwargs: Any) -> None:
        """Build the data set, unless it is on disk. A simulated one refuses a source."""
        if isinstance(self.builder_config, _SIMULATED_CONFIGS) and self.source is not None:
            raise ValueError(
                f"{self.dataset} is simulated, and would not read the source {self.source}. Leave "
                "the source out, choose a data set such as convergence_maps/zenodo_order1 for the "
                "Zenodo files, or train `classify` or `regress` on maps of your own."
            )
        super().download_and_prepare(**kwargs)

    def rebuilt(self) -> Self:
        """Prepare the data again. Earlier releases recorded a source even for simulated data."""
        if isinstance(self.builder_config, _SIMULATED_CONFIGS):
            self.metadata.pop("source", None)
        return super().rebuilt()

    def identity(self) -> dict[str, Any]:
        """Add the contents of a survey's files, so that a changed one is simulated anew."""
        names = [self.options.get(key) for key in ("nz", "mask", "noise")]
        files = [Path(name) for name in names if isinstance(name, str) and Path(name).is_file()]
        return self.options | ({"files": [*map(digest, files)]} if files else {})

    @functools.cached_property
    def _survey(self) -> Survey:
        return Survey.of(self.builder_config)

    def _download_and_prepare(self, dl_manager: Any, download_config: Any) -> None:
        super()._download_and_prepare(dl_manager, download_config)
        if isinstance(self.builder_config, SurveyConfig):
            examples = [*tfds.as_numpy(self.as_dataset("train").take(_MEASURED_EXAMPLES))]
            spec = self._survey.spec(examples, Path(self.data_dir))
            self.metadata.update(spec.to_json(), job="regress")

    def _info(self) -> tfds.core.DatasetInfo:
        config = self.builder_config
        if isinstance(config, SurveyConfig):
            features = {"maps": array((None, None)), "target": array((None, None), np.float64)}
            return self.make_info({**features, "id": np.str_})
        if isinstance(config, CosmologiesConfig):
            if whole_number("nside", config.nside, 8, 1024) & (config.nside - 1):
                raise ValueError(f"Expected nside to be a power of 2. Received {config.nside}.")
            kappa = array((12 * config.nside**2, 1), np.float16)
            return self.make_info(
                {"kappa": kappa, "sky": np.int64, **dict.fromkeys(_LABELS, np.float32)}
            )
        names = [f"omega_m={cosmology['omega_m']}" for cosmology in simulation.COSMOLOGIES]
        features = {
            "kappa": array((self.patch_size, 1)),
            "label": tfds.features.ClassLabel(names=names),
            "sky": np.int64,
            "patch": np.int64,
        }
        return self.make_info(features, supervised_keys=("kappa", "label"))

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        if isinstance(self.builder_config, SurveyConfig):
            examples = self._survey.simulation()
            return {
                split: self.examples_of(examples, self._sky_numbers(split)) for split in _SPLITS
            }
        if isinstance(self.builder_config, CosmologiesConfig):
            optional_module("pyccl", "cosmo")
            make = functools.partial(_simulate_example, self.builder_config.nside)
            return {split: self.examples_of(make, self._sky_numbers(split)) for split in _SPLITS}
        if isinstance(self.builder_config, LognormalConfig):
            skies = {split: self._simulated_skies(split) for split in _SPLITS}
        else:
            skies = self._zenodo_skies(self.source_path(dl_manager))
        return {split: self._generate_examples(skies[split]) for split in skies}

    def _generate_examples(self, skies: Iterable[Sky]) -> Iterator[tuple[str, dict[str, Any]]]:
        for label, sky, kappa in skies:
            for patch, values in enumerate(kappa.reshape(-1, self.patch_size, 1)):
                yield (
                    f"{label}-{sky}-{patch}",
                    {"kappa": values, "label": label, "sky": sky, "patch": patch},
                )

    def _sky_numbers(self, split: str) -> range:
        """Return the numbers of a split's skies. They are the seeds, so no two splits share one."""
        count = getattr(self.builder_config, f"{split}_skies")
        first = _SPLITS.index(split) * 10**6
        return range(first, first + whole_number(f"{split}_skies", count, 1, 10**6))

    def _simulated_skies(self, split: str) -> Iterator[Sky]:
        numbers = self._sky_numbers(split)
        for sky in track(numbers, f"Simulating {split} skies", len(numbers)):
            for label in (0, 1):
                yield (
                    label,
                    sky,
                    simulation.simulate(label, self.builder_config.nside, [label, sky]),
                )

    def _zenodo_skies(self, folder: Path) -> dict[str, Iterator[Sky]]:
        """Return the paper's skies by split. Validation is the last fifth of the training skies."""
        listed = {
            part: {sky for sky, _ in zenodo.members(folder, part)}
            for part in ("training", "testing")
        }
        numbers = [
            sorted(n for sky_label, n in listed["training"] if sky_label == label)
            for label in (0, 1)
        ]
        if min(map(len, numbers)) < 2 or not listed["testing"]:
            raise ValueError(
                f"{folder}: expected files kappa_omega_m_0p26_s_<n>.npy and ..._0p31_..., at least "
                f"two of each for training. Found {len(numbers[0])} and {len(numbers[1])}, and "
                f"{len(listed['testing'])} for testing."
            )
        held_out = {
            (label, n)
            for label, class_numbers in enumerate(numbers)
            for n in class_numbers[-max(1, round(_VALIDATION_SHARE * len(class_numbers))) :]
        }

        def skies(part: str, wanted: set[tuple[int, int]]) -> Iterator[Sky]:
            chosen = (
                (sky, member)
                for sky, member in zenodo.members(folder, part, quiet=True)
                if sky in wanted
            )
            for (label, number), member in track(chosen, f"Smoothing {part} skies", len(wanted)):
                yield label, number, zenodo.preprocess(member, self.builder_config.nside)

        if shared := listed["training"] & listed["testing"]:
            raise ValueError(f"{folder}: sky {min(shared)[1]} is in both training and testing.")
        return {
            "train": skies("training", listed["training"] - held_out),
            "validation": skies("training", held_out),
            "test": skies("testing", listed["testing"]),
        }


def _simulate_example(nside: int, number: int) -> Examples:
    rng = np.random.default_rng(number)
    universe = Universe.draw(rng)
    kappa = universe.sky(nside, rng).astype(np.float16)[:, None]
    labels = {name: getattr(universe, name) for name in _LABELS}
    return [(str(number), {"kappa": kappa, "sky": number, **labels})]
