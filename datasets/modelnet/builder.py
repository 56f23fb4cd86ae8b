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
    """ModelNet's shapes, or any meshes in folders `CLASS/train` and `CLASS/test`.

    An example has the `label` of its class's folder and `maps` of shape `(pixels, 6)`, as from
    `ds.io.project_mesh`. The configuration `modelnet40_points` holds point clouds instead.

    Examples:
        `resolution` is the nside of the maps:

        >>> from deepsphere_tf.datasets.modelnet import Modelnet
        >>> data = Modelnet(config="custom", data_dir="data", resolution=8)
        >>> data.info.features["maps"].shape
        (768, 6)
    """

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
        """Return the entry of `source` that is named after the configuration, or else `source`."""
        stem = self.builder_config.name.partition("-")[0]
        if self.of_clouds and (source / f"{stem}.npz").is_file():
            return [source / f"{stem}.npz"]
        named = archives.entry_named(source, [stem, stem.removesuffix("_points")])
        if named is None:
            return [source]
        # Prefer the unpacked folder to its archive, since people add their own meshes to it.
        unpacked = named.with_name(archives.stem(named))
        return [unpacked if unpacked.is_dir() else named]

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
        class_folders = functools.cache(lambda: _class_folders(root, suffixes))
        labels, all_in_subfolders = set(), True
        for member in archives.walk(root, skipped=skipped):
            if member.suffix not in suffixes:
                skipped.add(member.label, "that are no meshes")
            elif folders := (
                _folders_from_class(member.path.parent.parts, class_folders)
                or _folders_from_class(member.folders, class_folders)
            ):
                label = printable(folders[0])
                labels.add(label)
                all_in_subfolders &= len(folders) > 2
                # TFDS stores UTF-8, which a file's name need not be.
                name = printable("/".join([*folders, member.path.name]))
                yield Shape(name, str(member.split(SPLITS)), label, label), member
            else:
                skipped.add(member.label, "that lie in no CLASS/train, CLASS/val or CLASS/test")
        if all_in_subfolders and len(labels) == 1:
            raise ValueError(
                f"{root}: expected CLASS/train/MESH. Found only {labels.pop()}/train/FOLDER/MESH "
                "and the like: put each class's folder above its train and test folders."
            )


def _folders_from_class(folders: Folders, class_folders: Callable[[], set[Folders]]) -> Folders:
    """Return a mesh's folders from its class downwards, or () if it has no class.

    The class is the folder just above a split's folder, such as `train`.
    """
    starts = [n for n, name in enumerate(folders[1:]) if name.strip().lower() in SPLITS]
    if len(starts) > 1:
        # In chair/train/test the class is chair. In vehicles/train/test it is train.
        starts = [n for n in starts if folders[: n + 1] in class_folders()][:1] or starts
    return folders[starts[-1] :] if starts else ()


def _class_folders(root: Path, suffixes: tuple[str, ...]) -> set[Folders]:
    """Return the folders with a split's subfolder, such as `train`, that directly holds meshes."""
    return {
        folders[:-1]
        for member in archives.walk(root, skipped=Skipped())
        for folders in (member.path.parent.parts, member.folders)
        if member.suffix in suffixes and folders and folders[-1].lower() in SPLITS
    }
