"""What worker processes do with one mesh: parse it, fingerprint it, and project it."""

from __future__ import annotations

import dataclasses
import zlib
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from deepsphere_tf.io import meshes
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks._builder import Examples

_COPY_TOLERANCE = 2e-5  # Text files round coordinates to about six digits.
_STORED_POINTS = 4 * meshes.POINTS


@dataclasses.dataclass(frozen=True)
class Shape:
    """A mesh file and its labels."""

    id: str
    split: str
    label: str
    sublabel: str
    origin: str = ""
    """The file, for messages."""
    parsed: Path = Path()
    """Where its vertices and faces wait for the projection."""

    @property
    def labels(self) -> dict[str, str]:
        return {"label": self.label, "sublabel": self.sublabel, "id": self.id}


MeshFile = tuple[Shape, bytes, str, dict[str, bytes]]
"""A mesh's labels, its file's contents and ending, and the files that it links to."""


@dataclasses.dataclass(frozen=True)
class Views:
    """Projects a mesh `count` times, each time rotated, shifted and stretched at random."""

    sampling: Sampling
    count: int = 1
    rotate: bool = False
    translation: float = 0.0
    stretch: float = 0.0

    def __call__(self, shape: Shape) -> Examples:
        with np.load(shape.parsed) as stored:
            projector = meshes.Projector((stored["vertices"].astype(np.float64), stored["faces"]))
        rng = view_generator(shape.id)
        examples: Examples = []
        for view in range(self.count):
            matrix = np.diag(np.exp(rng.uniform(-self.stretch, self.stretch, 3)))
            if self.rotate:
                matrix = Rotation.random(rng=rng).as_matrix() @ matrix
            shift = Rotation.random(rng=rng).apply([rng.uniform(0, self.translation), 0, 0])
            maps = projector.maps(self.sampling, matrix, shift).astype(np.float16)
            examples.append((f"{shape.id}:{view}", {"maps": maps, **shape.labels}))
        return examples


def view_generator(name: str) -> np.random.Generator:
    """Return the source of a mesh's random views, which no worker or order of work changes."""
    return np.random.default_rng(zlib.crc32(name.encode()))


def parse(file: MeshFile) -> tuple[Shape, np.ndarray | str]:
    """Store a file's mesh at `shape.parsed`. Return its fingerprint, or what is wrong with it."""
    shape, data, suffix, linked_files = file
    try:
        mesh = meshes.parse_mesh(data, suffix, shape.origin, linked_files)
        vertices, shares = meshes.centred(mesh)
        vertices = vertices.astype(np.float32)
        meshes.Projector((vertices.astype(np.float64), mesh[1]))
    except (ValueError, RuntimeError) as error:
        return shape, _error_with_file_name(shape, error)
    np.savez(shape.parsed, vertices=vertices, faces=mesh[1].astype(np.int32))
    return shape, _fingerprint(vertices[mesh[1]].astype(np.float64), shares)


def parse_cloud(file: MeshFile) -> tuple[Shape, np.ndarray | str]:
    """Store and fingerprint the points of a cloud, or points drawn from a mesh, like `parse`."""
    shape, data, suffix, linked_files = file
    try:
        vertices, faces = meshes.parse_shape(data, suffix, shape.origin, linked_files)
    except (ValueError, RuntimeError) as error:
        return shape, _error_with_file_name(shape, error)
    if faces.size:
        vertices, shares = meshes.centred((vertices, faces))
        fingerprint = _fingerprint(vertices[faces], shares)
    else:
        vertices = (vertices - vertices.min(axis=0)) / np.ptp(vertices, axis=0).max()
        vertices -= vertices.mean(axis=0)
        vertices /= (radii := np.linalg.norm(vertices, axis=1)).max()
        spread = np.linalg.eigvalsh(np.cov(vertices.T))
        fingerprint = np.array([*spread, radii.mean() / radii.max()])
    points = meshes.points_of((vertices, faces), _STORED_POINTS)
    kept = np.random.default_rng(0).permutation(len(points))[:_STORED_POINTS]
    np.savez(shape.parsed, points=points[kept].astype(np.float16))
    return shape, fingerprint


def stored_cloud(shape: Shape) -> Examples:
    """Return the one example of a cloud that `parse_cloud` has stored."""
    with np.load(shape.parsed) as stored:
        return [(shape.id, {"points": stored["points"], **shape.labels})]


def _error_with_file_name(shape: Shape, error: Exception) -> str:
    return str(error) if shape.origin in str(error) else f"{shape.origin}: {error}"


def copy_groups(fingerprints: np.ndarray) -> np.ndarray:
    """Return a number for each mesh, which it shares with its copies and with no others."""
    pairs = KDTree(fingerprints).query_pairs(_COPY_TOLERANCE, p=np.inf, output_type="ndarray")
    links = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), shape=(len(fingerprints),) * 2)
    return csgraph.connected_components(links, directed=False)[1]


def _fingerprint(corners: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return moments of the surface, which ignore units, position, rotation and face order."""
    # A triangle's edge midpoints integrate quadratics exactly.
    points = ((corners + np.roll(corners, 1, axis=1)) / 2).reshape(-1, 3)
    weights = np.repeat(shares / 3, 3)
    spread = np.linalg.eigvalsh(points.T * weights @ points)
    area = np.linalg.norm(
        np.cross(*np.moveaxis(corners[:, 1:] - corners[:, :1], 1, 0)), axis=1
    ).sum()
    return np.array([*spread, np.log(area) / 10])
