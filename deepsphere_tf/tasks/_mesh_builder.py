"""From labelled mesh files to spherical maps. SHREC'17 and ModelNet share this."""

from __future__ import annotations

import abc
import collections
import dataclasses
import hashlib
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from deepsphere_tf._support import Skipped, one_of, ordered_map, say, track, whole_number
from deepsphere_tf.io import archives, meshes
from deepsphere_tf.samplings import Equiangular, Healpix, Sampling
from deepsphere_tf.tasks._builder import Builder, Examples, array
from deepsphere_tf.tasks._mesh_views import (
    MeshFile,
    Shape,
    Views,
    copy_groups,
    parse,
    parse_cloud,
    stored_cloud,
)

_VALIDATION_SHARE = 0.1


@dataclasses.dataclass
class MeshConfig(tfds.core.BuilderConfig):
    """The sampling, and how training meshes are augmented."""

    sampling: str = "healpix"
    resolution: int = 32
    """HEALPix's nside, or the equiangular bandwidth b, for 2b by 2b pixels."""
    views: int = 3
    translation: float = 0.1
    stretch: float = 0.0
    """Each axis of a training mesh is scaled by up to this share."""
    rotate: bool = False
    """Turn every mesh at random, and add the split `test_unrotated`."""


class MeshBuilder(Builder, skip_registration=True):  # type: ignore[call-arg]
    """Parses every mesh once, keeps its copies in one split, and then projects.

    A configuration that is no `MeshConfig` stores points instead, of clouds and meshes alike.
    """

    @property
    def of_clouds(self) -> bool:
        """Whether the examples are points, and not projected maps."""
        return not isinstance(self.builder_config, MeshConfig)

    @property
    def sampling(self) -> Sampling:
        config = self.builder_config
        if one_of("`sampling`", config.sampling, ["healpix", "equiangular"]) == "healpix":
            return Healpix(config.resolution)
        return Equiangular(2 * config.resolution, 2 * config.resolution)

    @abc.abstractmethod
    def _meshes(self, source: Path, skipped: Skipped) -> Iterator[tuple[Shape, archives.Member]]:
        """Yield each mesh file with its labels. Every other file goes to `skipped`."""

    def _info(self) -> tfds.core.DatasetInfo:
        name, shape = ("points", (None, 3)) if self.of_clouds else ("maps", (self.sampling.size, 6))
        features = {
            name: array(shape, np.float16),
            "label": tfds.features.ClassLabel(),
            "sublabel": tfds.features.Text(),
            "id": tfds.features.Text(),
        }
        return self.make_info(features, supervised_keys=(name, "label"))

    def _download_and_prepare(self, dl_manager: Any, download_config: Any) -> None:
        # Beside the data set, where Beam's workers can read too.
        with tempfile.TemporaryDirectory(prefix=".meshes-", dir=self.data_dir) as folder:
            self._parsed_folder = Path(folder).resolve()
            super()._download_and_prepare(dl_manager, download_config)

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        config, source = self.builder_config, self.source_path(dl_manager)
        with Skipped() as skipped:
            shapes, fingerprints = self._parse_all(source, skipped)
            splits = self._split_with_copies_together(shapes, copy_groups(fingerprints), skipped)
        self.metadata["skipped"] = skipped.by_reason
        self.info.features["label"].names = self._classes(shapes)
        if empty := [name for name, members in splits.items() if not members]:
            raise ValueError(
                f"{source}: expected readable meshes for the {empty[0]} split. Found none. "
                "Whatever lies below a test folder, at any depth, is for testing."
            )
        if untrained := {s.label for s in shapes} - {s.label for s in splits["train"]}:
            say(f"These classes have no mesh to train on: {', '.join(sorted(untrained))}.")
        if self.of_clouds:
            return {
                name: self._generate_examples(stored_cloud, members)
                for name, members in splits.items()
            }
        plain = Views(self.sampling, rotate=config.rotate)
        count = whole_number("views", config.views, 1)
        augmented = Views(self.sampling, count, config.rotate, config.translation, config.stretch)
        work = {
            name: (augmented if name == "train" else plain, members)
            for name, members in splits.items()
        }
        if config.rotate:
            work["test_unrotated"] = Views(self.sampling), splits["test"]
        return {name: self._generate_examples(*arguments) for name, arguments in work.items()}

    def _generate_examples(self, views: Callable[[Shape], Examples], shapes: list[Shape]) -> Any:
        return self.examples_of(views, shapes)

    def _classes(self, shapes: list[Shape]) -> list[str]:
        return sorted({shape.label for shape in shapes})

    def _contents(
        self, source: Path, skipped: Skipped, skip: Callable[[str], None]
    ) -> Iterator[MeshFile]:
        linked = set()
        for shape, member in self._meshes(source, skipped):
            try:
                data, linked_files, labels = meshes.mesh_bytes(member)
            except (OSError, ValueError) as error:
                skip(str(error))
                continue
            linked.update(labels)
            yield dataclasses.replace(shape, origin=member.label), data, member.suffix, linked_files
        # A glTF file's buffers have been used after all.
        unused = {
            reason: [file for file in files if file not in linked]
            for reason, files in skipped.by_reason.items()
        }
        skipped.by_reason = {reason: files for reason, files in unused.items() if files}

    def _distinct_files(
        self, source: Path, skipped: Skipped, skip: Callable[[str], None]
    ) -> Iterator[MeshFile]:
        seen, ids = set(), collections.Counter[str]()
        for n, (shape, data, suffix, linked_files) in enumerate(
            self._contents(source, skipped, skip)
        ):
            # An archive often lies beside its own unpacked folder.
            digests = (hashlib.sha256(part).digest() for part in (data, *linked_files.values()))
            if (identity := (dataclasses.replace(shape, origin=""), *digests)) in seen:
                skipped.add(shape.origin, "that are copies of others")
                continue
            seen.add(identity)
            ids[shape.id] += 1
            if ids[shape.id] > 1:
                shape = dataclasses.replace(shape, id=f"{shape.id}~{ids[shape.id]}")
                say(f"{shape.origin} shares its name with another mesh. Its id is {shape.id}.")
            parsed = self._parsed_folder / f"{n}.npz"
            yield dataclasses.replace(shape, parsed=parsed), data, suffix, linked_files

    def _parse_all(self, source: Path, skipped: Skipped) -> tuple[list[Shape], np.ndarray]:
        broken: list[str] = []

        def skip(problem: str) -> None:
            broken.append(problem)
            say(f"Skipped {problem}")

        files = self._distinct_files(source, skipped, skip)
        shapes, fingerprints = [], []
        results = ordered_map(parse_cloud if self.of_clouds else parse, files)
        for shape, result in track(results, "Reading meshes"):
            if isinstance(result, str):
                skip(result)
            else:
                shapes.append(shape)
                fingerprints.append(result)
        say(f"Read {len(shapes)} meshes, and skipped {len(broken)} broken ones.")
        self.metadata["broken"] = broken
        if not shapes:
            raise ValueError(
                f"{source}: found no readable mesh. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
            )
        return shapes, np.array(fingerprints)

    def _split_with_copies_together(
        self, shapes: list[Shape], groups: np.ndarray, skipped: Skipped
    ) -> dict[str, list[Shape]]:
        """Keep copies only in the last split that has one, so that the test split stays whole."""
        splits: dict[str, list[Shape]] = {"train": [], "validation": [], "test": []}
        families = collections.defaultdict(list)
        for shape, group in zip(shapes, groups, strict=True):
            families[group].append(shape)
        kept, dropped = [], []
        for family in families.values():
            last_split = max((shape.split for shape in family), key=list(splits).index)
            kept.append([shape for shape in family if shape.split == last_split])
            dropped += [shape for shape in family if shape.split != last_split]
        held_out = set()
        if not any(shape.split == "validation" for shape in shapes):
            names = [min(s.id for s in family) for family in kept if family[0].split == "train"]
            names.sort(key=lambda name: zlib.crc32(name.encode()))
            held_out = set(names[: max(1, round(_VALIDATION_SHARE * len(names)))])
        for family in kept:
            splits["validation" if min(s.id for s in family) in held_out else family[0].split] += (
                family
            )
        for shape in dropped:
            skipped.add(shape.origin, "whose mesh has a copy in a later split")
        self.metadata["dropped_copies"] = sorted(shape.id for shape in dropped)
        return splits
