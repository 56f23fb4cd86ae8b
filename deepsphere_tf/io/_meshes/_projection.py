"""Projecting a mesh onto the six spherical maps that the DeepSphere paper uses."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from deepsphere_tf.io._meshes._polygons import Mesh
from deepsphere_tf.io._meshes._rays import CENTRE_TOLERANCE, Surface
from deepsphere_tf.io._meshes._reading import checked_mesh
from deepsphere_tf.samplings import Sampling, unit

_RADIUS = 0.99


def project_mesh(
    mesh: tuple[ArrayLike, ArrayLike],
    sampling: Sampling,
    rotation: ArrayLike | None = None,
    shift: ArrayLike = (0, 0, 0),
) -> np.ndarray:
    """Project a mesh onto six maps, by casting a ray from each pixel towards the sphere's centre.

    The mesh is centred on the centroid of its surface, shifted, rotated, and scaled to radius 0.99
    inside the unit sphere.

    Args:
        mesh: Vertices `(n, 3)` in any unit, and triangles `(m, 3)`, as `read_mesh` returns them.
        sampling: The pixels at which the rays start.
        rotation: A 3 by 3 matrix to apply to the mesh.
        shift: The offset `(x, y, z)` of the centred mesh, as a fraction of its radius.

    Returns:
        Float32 maps of shape `(pixels, 6)`: the distance to the surface in sphere radii, and the
        unsigned cosine and sine of the angle between ray and normal; then the same three for the
        convex hull. A ray that reaches the centre without a hit gives 1, 0, 0.

    Examples:
        A ray meets a face of an octahedron head-on, at a distance of 1 - 0.99 / sqrt(3):

        >>> vertices = np.concatenate([np.eye(3), -np.eye(3)])
        >>> triangles = [(x, y, z) for x in (0, 3) for y in (1, 4) for z in (2, 5)]
        >>> above_a_face = ds.Points(lat=[35.26], lon=[45])
        >>> maps = ds.io.project_mesh((vertices, triangles), above_a_face)
        >>> [round(value, 2) for value in maps[0].tolist()]
        [0.43, 1.0, 0.0, 0.43, 1.0, 0.0]
    """
    return Projector(checked_mesh(*mesh)).maps(sampling, rotation, shift)


def checked_rotation(rotation: ArrayLike | None) -> np.ndarray:
    matrix = np.eye(3) if rotation is None else np.asarray(rotation, np.float64)
    if matrix.shape != (3, 3):
        raise ValueError(f"Expected a 3 by 3 rotation matrix. Received {matrix.shape}.")
    return matrix


def centred(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Centre a mesh on its surface's centroid, and scale it to radius 1.

    Return the new vertices, `(n, 3)`, and each face's fraction of the area, `(m,)`.
    """
    vertices, faces = mesh
    vertices = (vertices - vertices.min(axis=0)) / np.ptp(vertices, axis=0).max()
    a, b, c = vertices[faces.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    vertices = vertices - areas @ (a + b + c) / (3 * areas.sum())
    return vertices / np.linalg.norm(vertices, axis=1).max(), areas / areas.sum()


class Projector:
    """A mesh prepared for projection in many poses. The rays are moved, not the mesh."""

    def __init__(self, mesh: Mesh) -> None:
        vertices = centred(mesh)[0]
        self._surfaces = [Surface(vertices, mesh[1]), Surface(*_hull(vertices))]

    def maps(self, sampling: Sampling, matrix: ArrayLike | None, shift: ArrayLike) -> np.ndarray:
        """Return the `(pixels, 6)` maps of `project_mesh`. `matrix` may also stretch the mesh."""
        matrix = checked_rotation(matrix)
        shift = np.asarray(shift, np.float64)
        moved_hull = (self._surfaces[1].vertices + shift) @ matrix.T
        inverse = np.linalg.inv(matrix) * np.linalg.norm(moved_hull, axis=1).max() / _RADIUS
        ray_starts = sampling.xyz @ inverse.T
        channels = []
        for surface in self._surfaces:
            distance, normals = surface.first_hits(-shift, ray_starts)
            hit = distance <= 1 + CENTRE_TOLERANCE
            cosine = np.minimum(abs(np.sum(unit(normals @ inverse) * sampling.xyz, axis=1)), 1)
            channels += [np.minimum(distance, 1), hit * cosine, hit * np.sqrt(1 - cosine**2)]
        return np.stack(channels, axis=1, dtype=np.float32)


def _hull(vertices: np.ndarray) -> Mesh:
    try:
        faces = ConvexHull(vertices).simplices
    except QhullError:
        # A flat mesh has no volume: give it a little.
        normal = np.linalg.eigh(np.cov(vertices.T))[1][:, 0]
        vertices = np.concatenate([vertices + 1e-6 * normal, vertices - 1e-6 * normal])
        faces = ConvexHull(vertices).simplices
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[used], faces.reshape(-1, 3)
