"""The paper's six spherical maps of a mesh."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from deepsphere_tf.io._meshes._polygons import Mesh
from deepsphere_tf.io._meshes._rays import AT_CENTRE, Surface
from deepsphere_tf.io._meshes._reading import checked_mesh
from deepsphere_tf.samplings import Sampling, unit

_RADIUS = 0.99


def project_mesh(
    mesh: tuple[ArrayLike, ArrayLike],
    sampling: Sampling,
    rotation: ArrayLike | None = None,
    shift: ArrayLike = (0, 0, 0),
) -> np.ndarray:
    """Look at a mesh from each pixel of the unit sphere towards its centre.

    The mesh is centred on the centroid of its surface, moved, rotated and scaled to radius 0.99.

    Args:
        mesh: Vertices and triangles, as `read_mesh` returns them.
        sampling: Where the rays start.
        rotation: A 3 by 3 matrix.
        shift: How far to move the centred mesh, as a share of its radius.

    Returns:
        `(pixels, 6)`: the distance to the surface, and the unsigned cosine and sine of the angle
        between ray and normal; then the same for the convex hull. A ray that reaches the centre
        without a hit gives 1, 0, 0.
    """
    return Projector(checked_mesh(*mesh)).maps(sampling, rotation, shift)


def checked_rotation(rotation: ArrayLike | None) -> np.ndarray:
    matrix = np.eye(3) if rotation is None else np.asarray(rotation, np.float64)
    if matrix.shape != (3, 3):
        raise ValueError(f"Expected a 3 by 3 rotation matrix. Received {matrix.shape}.")
    return matrix


def centred(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The vertices at radius 1 around the surface's centroid, and each face's share of the area."""
    vertices, faces = mesh
    vertices = (vertices - vertices.min(axis=0)) / np.ptp(vertices, axis=0).max()
    a, b, c = vertices[faces.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    vertices = vertices - areas @ (a + b + c) / (3 * areas.sum())
    return vertices / np.linalg.norm(vertices, axis=1).max(), areas / areas.sum()


class Projector:
    """One mesh, ready to be seen in many ways: the rays are moved, and not the mesh."""

    def __init__(self, mesh: Mesh) -> None:
        vertices = centred(mesh)[0]
        self._surfaces = [Surface(vertices, mesh[1]), Surface(*_hull(vertices))]

    def maps(self, sampling: Sampling, matrix: ArrayLike | None, shift: ArrayLike) -> np.ndarray:
        """The maps of the mesh moved by `shift`, then rotated or stretched by `matrix`."""
        matrix = checked_rotation(matrix)
        shift = np.asarray(shift, np.float64)
        outline = (self._surfaces[1].vertices + shift) @ matrix.T
        inverse = np.linalg.inv(matrix) * np.linalg.norm(outline, axis=1).max() / _RADIUS
        reach = sampling.xyz @ inverse.T
        channels = []
        for surface in self._surfaces:
            share, normals = surface.first_hits(-shift, reach)
            hit = share <= 1 + AT_CENTRE
            cosine = np.minimum(abs(np.sum(unit(normals @ inverse) * sampling.xyz, axis=1)), 1)
            channels += [np.minimum(share, 1), hit * cosine, hit * np.sqrt(1 - cosine**2)]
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
