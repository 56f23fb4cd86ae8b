"""The `shrec17` data set."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from etils import epath

from deepsphere_tf._support import say
from deepsphere_tf.datasets.shrec17.labels import read_labels
from deepsphere_tf.io import archives
from deepsphere_tf.tasks import SPLITS, MeshBuilder, MeshConfig, Shape

_PARTS = ("train", "val", "test")


@dataclasses.dataclass
class Shrec17Config(MeshConfig):
    perturbed: bool = True
    """Use the archives whose meshes the organisers turned at random."""


class Shrec17(MeshBuilder):
    """ShapeNet meshes in 55 classes, as six spherical maps."""

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [  # noqa: RUF012
        Shrec17Config(
            name=f"{variant}_{sampling}",
            perturbed=variant == "perturbed",
            sampling=sampling,
            resolution=resolution,
        )
        for variant in ("perturbed", "normal")
        for sampling, resolution in [("healpix", 32), ("equiangular", 64)]
    ]
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Expected {train,val,test}[_perturbed].zip or their folders, and all.csv or "
        "{train,val,test}.csv. They need a ShapeNet account."
    )

    def _meshes(self, source: Path) -> Iterator[tuple[Shape, archives.Member]]:
        listed = {shape.id: shape for shape in self._labels(source)}
        self._synsets = sorted({shape.label for shape in listed.values()})
        parts = [self._archive(source, part) for part in _PARTS]
        found, unlisted = set(), 0
        for archive in parts:
            for member in archives.walk(archive):
                if member.suffix != ".obj":
                    continue
                if shape := listed.get(member.path.stem.zfill(6)):
                    found.add(shape.id)
                    yield dataclasses.replace(shape, split=SPLITS[shape.split]), member
                else:
                    unlisted += 1
        if unlisted or len(found) < len(listed):
            say(
                f"{len(listed) - len(found)} labelled ids have no mesh, and {unlisted} meshes no "
                "label."
            )

    def _classes(self, shapes: list[Shape]) -> list[str]:
        # From the labels, so that a missing mesh never shifts the numbers of the classes.
        return self._synsets

    def _labels(self, source: Path) -> list[Shape]:
        if (source / "all.csv").exists():
            return read_labels(source / "all.csv")
        if not (source / "train.csv").exists():
            raise FileNotFoundError(
                f"{source} has no label files. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
            )
        return [shape for part in _PARTS for shape in read_labels(source / f"{part}.csv", part)]

    def _archive(self, source: Path, part: str) -> Path:
        stems = [f"{part}_perturbed"] if self.builder_config.perturbed else [part, f"{part}_normal"]
        for path in (source / f"{stem}{ending}" for stem in stems for ending in (".zip", "")):
            if path.exists():
                return path
        raise FileNotFoundError(
            f"{source} has no {stems[0]}.zip. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
        )
