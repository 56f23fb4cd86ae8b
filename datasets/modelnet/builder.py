"""The `modelnet` data set."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from etils import epath

from deepsphere_tf.io import archives, meshes
from deepsphere_tf.tasks import SPLITS, MeshBuilder, MeshConfig, Shape


class Modelnet(MeshBuilder):
    """Meshes that are labelled by their folders, as six spherical maps."""

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [  # noqa: RUF012
        MeshConfig(name=name, views=6, translation=0.05, stretch=0.1, rotate=True)
        for name in ("modelnet10", "modelnet40", "custom")
    ]
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Expected a folder or an archive of CLASS/train/MESH and CLASS/test/MESH, such as "
        "ModelNet10.zip."
    )

    def _meshes(self, source: Path) -> Iterator[tuple[Shape, archives.Member]]:
        # A folder may hold several data sets: take the one named after the configuration.
        stem = self.builder_config.name.partition("-")[0]
        named = [p for p in sorted(source.glob("*")) if p.name.lower().partition(".")[0] == stem]
        if not named and self.source is None:
            raise FileNotFoundError(f"{source} has no {stem}. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}")
        for member in archives.walk(named[0] if named else source):
            if member.suffix in meshes.MESH_SUFFIXES and len(member.path.parts) >= 3:
                label, split, name = member.path.parts[-3:]
                if split.lower() in SPLITS:
                    yield (
                        Shape(f"{label}/{split}/{name}", SPLITS[split.lower()], label, label),
                        member,
                    )
