"""The `shrec17` data set."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from etils import epath

from deepsphere_tf._support import Skipped, say
from deepsphere_tf.datasets.shrec17.labels import ORIGIN, PARTS, label_files, read_all
from deepsphere_tf.io import archives
from deepsphere_tf.tasks import SPLITS, MeshBuilder, MeshConfig, Shape


@dataclasses.dataclass
class Shrec17Config(MeshConfig):
    perturbed: bool = True
    """Whether to use the archives whose meshes the organisers rotated at random."""


class Shrec17(MeshBuilder):
    """The ShapeNet meshes of the SHREC'17 contest, in 55 classes.

    An example has a `label` and `maps` of shape `(pixels, 6)`, as from `ds.io.project_mesh`.

    Examples:
        The configuration chooses the sampling, here a grid of 128 by 128 pixels:

        >>> from deepsphere_tf.datasets.shrec17 import Shrec17
        >>> data = Shrec17(config="normal_equiangular", data_dir="data")
        >>> data.info.features["maps"].shape
        (16384, 6)
    """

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
        f"{{train,val,test}}.csv. The meshes need a ShapeNet account. {ORIGIN}"
    )

    def _meshes(self, source: Path, skipped: Skipped) -> Iterator[tuple[Shape, archives.Member]]:
        files = label_files(source)
        labelled = read_all(files)
        self._synsets = sorted({shape.label for shape in labelled.values()})
        parts = {part: self._archive(source, part) for part in PARTS}
        archives.skip_others(source, [*files, *parts.values()], skipped)
        ids_with_mesh = set()
        for part, archive in parts.items():
            for member in archives.walk(archive, skipped=skipped):
                if member.suffix != ".obj":
                    skipped.add(member.label, "that are no OBJ meshes")
                elif shape := labelled.get(member.path.stem.zfill(6)):
                    ids_with_mesh.add(shape.id)
                    in_part = dataclasses.replace(member, folders=(part, *member.folders))
                    split = str(in_part.split(SPLITS, SPLITS[shape.split]))
                    yield dataclasses.replace(shape, split=split), member
                else:
                    skipped.add(member.label, "that have no label")
        if absent := sorted(labelled.keys() - ids_with_mesh):
            say(f"{len(absent)} labelled ids have no mesh, such as {absent[0]}.")

    def _classes(self, shapes: list[Shape]) -> list[str]:
        # Taken from the label files, so that a missing mesh never shifts the class numbers.
        return self._synsets

    def _archive(self, source: Path, part: str) -> Path:
        perturbed = self.builder_config.perturbed
        stems = _stems(part, perturbed)
        if path := archives.entry_named(source, stems):
            return path
        advice = self.MANUAL_DOWNLOAD_INSTRUCTIONS
        if other := archives.entry_named(source, _stems(part, not perturbed)):
            config = f"{'normal' if perturbed else 'perturbed'}_{self.builder_config.sampling}"
            advice = f"For {other.name}, choose the configuration shrec17/{config}."
        raise FileNotFoundError(f"{source} has no {stems[0]}.zip. {advice}")


def _stems(part: str, perturbed: bool) -> list[str]:
    return [f"{part}_perturbed"] if perturbed else [part, f"{part}_normal"]
