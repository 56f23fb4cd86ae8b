"""Triangulating polygons, and checking a mesh's counts and indices."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf.io._meshes._outlines import clip_ears, fill_crossing_outline

MAX_ELEMENTS = 20_000_000

Mesh = tuple[np.ndarray, np.ndarray]
"""Vertices `(n, 3)`, and triangles `(m, 3)` of vertex numbers."""


class Polygons(NamedTuple):
    """The vertices `(n, 3)` and faces of a file. A point cloud has vertices only."""

    vertices: np.ndarray
    sizes: np.ndarray
    """How many corners each face has."""
    corners: np.ndarray
    """The vertex numbers of all faces, concatenated."""


def polygons(positions: ArrayLike, sizes: ArrayLike, corners: ArrayLike) -> Polygons:
    """Build `Polygons` from lists or arrays, checking that every corner is a vertex."""
    vertices = np.asarray(positions, np.float64).reshape(-1, 3)
    check_indices(np.asarray(corners), len(vertices))
    return Polygons(vertices, np.asarray(sizes, np.int64), np.asarray(corners, np.int64).ravel())


def check_count(what: str, count: int) -> None:
    if not 0 <= count <= MAX_ELEMENTS:
        raise ValueError(
            f"the file claims {count} {what}, but the limit is {MAX_ELEMENTS}. It is damaged, or "
            "needs to be simplified."
        )


def check_indices(indices: np.ndarray, vertex_count: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < vertex_count:
        raise ValueError(
            f"a face uses a vertex that is not among the mesh's {vertex_count} vertices."
        )


def check_finite(points: np.ndarray) -> None:
    if not (abs(points) < 1e300).all():
        raise ValueError("expected finite coordinates. Received NaN or infinity.")


def extent(points: np.ndarray) -> float:
    """Return the longest side of the points' bounding box, or 1 if they all coincide."""
    check_finite(points)
    return np.ptp(points.reshape(-1, 3), axis=0).max() or 1.0


def strip(corners: np.ndarray) -> np.ndarray:
    """Return the triangles `(m, 3)` of a triangle strip. A negative number starts a new strip."""
    starts = np.arange(len(corners) - 2)
    triangles = corners[starts[:, None] + np.arange(3)]
    strip_starts = np.maximum.accumulate(np.where(triangles[:, 0] < 0, starts + 1, 0))
    odd = (starts - strip_starts) % 2 == 1  # Every second triangle has the opposite winding.
    triangles[odd] = triangles[odd][:, [1, 0, 2]]
    return triangles[(triangles >= 0).all(axis=1)]


def fan(corners: np.ndarray) -> np.ndarray:
    """Split polygons `(..., n)` into triangles `(..., n - 2, 3)` around their first corner."""
    second = np.arange(1, corners.shape[-1] - 1)
    return corners[..., np.stack([np.zeros_like(second), second, second + 1], axis=1)]


def triangulate(parsed: Polygons) -> Mesh:
    """Return vertices `(n, 3)`, and triangles `(m, 3)` that cover each polygon exactly once."""
    vertices, sizes, corners = parsed
    if not corners.size or (sizes == 3).all():
        return vertices, corners.reshape(-1, 3)
    check_count("triangles", np.maximum(sizes - 2, 0).sum())
    scale, starts = extent(vertices[corners]), np.cumsum(sizes) - sizes
    scaled = (vertices - vertices[corners[0]]) / scale
    triangles, added = [np.empty((0, 3), np.int64)], [np.empty((0, 3))]
    for size in np.unique(sizes[sizes >= 3]):  # Exporters write stray edges as faces.
        faces = np.flatnonzero(sizes == size)
        outlines = corners[starts[faces, None] + np.arange(size)]
        for _ in range(2):  # A concave quadrilateral is a fan from one of its first two corners.
            covered = _fan_covers(scaled, outlines)
            triangles.append(fan(outlines[covered]).reshape(-1, 3))
            faces, outlines = faces[~covered], np.roll(outlines[~covered], 1, axis=1)
        for face, outline in zip(faces, outlines, strict=True):
            if (ears := clip_ears(scaled[outline])) is not None:
                triangles.append(outline[ears])
            else:
                added.append(
                    fill_crossing_outline(scaled[outline], int(face) + 1) * scale
                    + vertices[corners[0]]
                )
    extra = np.concatenate(added)
    triangles.append(len(vertices) + np.arange(len(extra)).reshape(-1, 3))
    return np.concatenate([vertices, extra]), np.concatenate(triangles)


def _fan_covers(vertices: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """Return a mask of the polygons that a triangle fan covers exactly.

    It does if no triangle is flipped, and the fan goes around at most once.
    """
    a, b, c = vertices[np.moveaxis(fan(outlines), 2, 0)]
    normals = np.cross(b - a, c - a)
    face_normals = normals.sum(axis=1)
    # The normals of a bow tie's halves cancel, which leaves it without an orientation.
    lengths = np.linalg.norm(normals, axis=2)
    has_orientation = np.linalg.norm(face_normals, axis=1) >= 1e-3 * lengths.sum(axis=1)
    angles = np.arctan2(lengths, np.einsum("ptx,ptx->pt", b - a, c - a))
    upright = (np.einsum("ptx,px->pt", normals, face_normals) >= 0).all(axis=1)
    return has_orientation & upright & (angles.sum(axis=1) <= 2 * np.pi)
