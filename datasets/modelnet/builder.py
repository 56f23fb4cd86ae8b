"""The `modelnet` data set."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import tensorflow_datasets as tfds
from etils import epath

from deepsphere_tf._support import Skipped, printable
from deepsphere_tf.datasets.modelnet.packed import clouds_in
from deepsphere_tf.io import archives, meshes
from deepsphere_tf.tasks import SPLITS, MeshBuilder, MeshConfig, Shape

Folders = tuple[str, ...]


class Modelnet(MeshBuilder):
    """Shapes that are labelled by their folders, as six spherical maps or as points."""

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [  # noqa: RUF012
        *(
            MeshConfig(name=name, views=6, translation=0.05, stretch=0.1, rotate=True)
            for name in ("modelnet10", "modelnet40", "custom")
        ),
        tfds.core.BuilderConfig(name="modelnet40_points"),
    ]
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Expected a folder or an archive of CLASS/train/MESH and CLASS/test/MESH, such as "
        "ModelNet10.zip."
    )

    def source_files(self, source: Path) -> list[Path]:
        """A folder may hold several data sets: the one named after the configuration counts."""
        stem = self.builder_config.name.partition("-")[0]
        if self.of_clouds and (source / f"{stem}.npz").is_file():
            return [source / f"{stem}.npz"]
        named = archives.entry_named(source, [stem, stem.removesuffix("_points")])
        # Its folder comes before an archive, since people add their own meshes to it.
        unpacked = named and named.with_name(archives.stem(named))
        return [unpacked if unpacked and unpacked.is_dir() else named or source]

    def _contents(self, source: Path, skipped: Skipped, skip: Callable[[str], None]) -> Iterator:
        (root,) = self.source_files(source)
        if root.suffix.lower() != ".npz" or not self.of_clouds:
            return super()._contents(source, skipped, skip)
        return ((shape, data, ".npy", {}) for shape, data in clouds_in(root))

    def _meshes(self, source: Path, skipped: Skipped) -> Iterator[tuple[Shape, archives.Member]]:
        (root,) = self.source_files(source)
        if root != source:
            archives.skip_others(source, [root], skipped)
        elif self.source is None:
            stem = self.builder_config.name.partition("-")[0]
            raise FileNotFoundError(f"{source} has no {stem}. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}")
        suffixes = meshes.CLOUD_SUFFIXES if self.of_clouds else meshes.MESH_SUFFIXES
        classes = functools.cache(lambda: _class_folders(root, suffixes))
        labels, deep = set(), True
        for member in archives.walk(root, skipped=skipped):
            if member.suffix not in suffixes:
                skipped.add(member.label, "that are no meshes")
            elif place := (
                _from_class(member.path.parent.parts, classes)
                or _from_class(member.folders, classes)
            ):
                labels.add(label := printable(place[0]))
                deep &= len(place) > 2
                # TFDS stores UTF-8, which a file's name need not be.
                name = printable("/".join([*place, member.path.name]))
                yield Shape(name, str(member.split(SPLITS)), label, label), member
            else:
                skipped.add(member.label, "that lie in no CLASS/train, CLASS/val or CLASS/test")
        if deep and len(labels) == 1:
            raise ValueError(
                f"{root}: expected CLASS/train/MESH. Found only {labels.pop()}/train/FOLDER/MESH "
                "and the like: put each class's folder above its train and test folders."
            )


def _from_class(folders: Folders, classes: Callable[[], set[Folders]]) -> Folders:
    """The folders from a mesh's class down, if it has one: the class stands above a split."""
    starts = [n for n, name in enumerate(folders[1:]) if name.strip().lower() in SPLITS]
    if len(starts) > 1:
        # In chair/train/test the class is chair. In vehicles/train/test it is train.
        starts = [n for n in starts if folders[: n + 1] in classes()][:1] or starts
    return folders[starts[-1] :] if starts else ()


def _class_folders(root: Path, suffixes: tuple[str, ...]) -> set[Folders]:
    """The folders that have meshes directly in a split's folder."""
    return {
        folders[:-1]
        for member in archives.walk(root, skipped=Skipped())
        for folders in (member.path.parent.parts, member.folders)
        if member.suffix in suffixes and folders and folders[-1].lower() in SPLITS
    }
