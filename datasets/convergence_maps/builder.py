"""The `convergence_maps` data set: NESTED skies or their patches, without noise."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath

from deepsphere_tf._support import optional_module, track, whole_number
from deepsphere_tf.datasets.convergence_maps import simulation, zenodo
from deepsphere_tf.datasets.convergence_maps.cosmologies import Universe
from deepsphere_tf.tasks import Builder, Examples, array

_VALIDATION_SHARE = 0.2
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
    """How many skies of each class each split has."""

    train_skies: int = 8
    validation_skies: int = 2
    test_skies: int = 4


@dataclasses.dataclass
class CosmologiesConfig(tfds.core.BuilderConfig):
    """How many whole skies each split has. Each has its own cosmology."""

    nside: int = 128
    train_skies: int = 4000
    validation_skies: int = 500
    test_skies: int = 1000


class ConvergenceMaps(Builder):
    """Patches or whole skies, labelled with their cosmology. No sky is in two splits."""

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [  # noqa: RUF012
        LognormalConfig(name="lognormal"),
        *(PatchConfig(name=f"zenodo_order{order}", patch_order=order) for order in (1, 2, 4)),
        CosmologiesConfig(name="cosmologies"),
    ]
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "The zenodo configurations need training.zip and testing.zip of Zenodo record 1303272."
    )

    @property
    def patch_size(self) -> int:
        nside, order = self.builder_config.nside, self.builder_config.patch_order
        whole_number("patch_order", order, 1, whole_number("nside", nside, 1, 8192))
        if nside & (nside - 1) or order & (order - 1):
            raise ValueError(
                f"Expected nside and patch_order to be powers of 2. Received {nside} and {order}."
            )
        return (nside // order) ** 2

    def _info(self) -> tfds.core.DatasetInfo:
        if isinstance(config := self.builder_config, CosmologiesConfig):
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
        if isinstance(self.builder_config, CosmologiesConfig):
            optional_module("pyccl", "cosmo")
            make = functools.partial(_whole_sky, self.builder_config.nside)
            return {split: self.examples_of(make, self._numbers(split)) for split in _SPLITS}
        if isinstance(self.builder_config, LognormalConfig):
            skies = {split: self._simulated(split) for split in _SPLITS}
        else:
            skies = self._measured(self.source_path(dl_manager))
        return {split: self._generate_examples(own) for split, own in skies.items()}

    def _generate_examples(self, skies: Iterable[Sky]) -> Iterator[tuple[str, dict[str, Any]]]:
        for label, sky, kappa in skies:
            for patch, values in enumerate(kappa.reshape(-1, self.patch_size, 1)):
                yield (
                    f"{label}-{sky}-{patch}",
                    {"kappa": values, "label": label, "sky": sky, "patch": patch},
                )

    def _numbers(self, split: str) -> range:
        """A sky's number is its seed, and each split has its own range of them."""
        count = getattr(self.builder_config, f"{split}_skies")
        first = _SPLITS.index(split) * 10**6
        return range(first, first + whole_number(f"{split}_skies", count, 1, 10**6))

    def _simulated(self, split: str) -> Iterator[Sky]:
        numbers = self._numbers(split)
        for sky in track(numbers, f"Simulating {split} skies", len(numbers)):
            for label in (0, 1):
                yield (
                    label,
                    sky,
                    simulation.simulate(label, self.builder_config.nside, [label, sky]),
                )

    def _measured(self, folder: Path) -> dict[str, Iterator[Sky]]:
        listed = {
            part: {sky for sky, _ in zenodo.members(folder, part)}
            for part in ("training", "testing")
        }
        numbers = [sorted(n for own, n in listed["training"] if own == label) for label in (0, 1)]
        if min(map(len, numbers)) < 2 or not listed["testing"]:
            raise ValueError(
                f"{folder}: expected files kappa_omega_m_0p26_s_<n>.npy and ..._0p31_..., at least "
                f"two of each for training. Found {len(numbers[0])} and {len(numbers[1])}, and "
                f"{len(listed['testing'])} for testing."
            )
        held_out = {
            (label, n)
            for label, own in enumerate(numbers)
            for n in own[-max(1, round(_VALIDATION_SHARE * len(own))) :]
        }

        def skies(part: str, wanted: set[tuple[int, int]]) -> Iterator[Sky]:
            chosen = (
                found for found in zenodo.members(folder, part, quiet=True) if found[0] in wanted
            )
            for (label, number), member in track(chosen, f"Smoothing {part} skies", len(wanted)):
                yield label, number, zenodo.preprocessed(member, self.builder_config.nside)

        if shared := listed["training"] & listed["testing"]:
            raise ValueError(f"{folder}: sky {min(shared)[1]} is in both training and testing.")
        return {
            "train": skies("training", listed["training"] - held_out),
            "validation": skies("training", held_out),
            "test": skies("testing", listed["testing"]),
        }


def _whole_sky(nside: int, number: int) -> Examples:
    universe = Universe.drawn(rng := np.random.default_rng(number))
    kappa = universe.sky(nside, rng).astype(np.float16)[:, None]
    labels = {name: getattr(universe, name) for name in _LABELS}
    return [(str(number), {"kappa": kappa, "sky": number, **labels})]
