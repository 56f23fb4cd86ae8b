"""Reading point clouds, and sampling points from meshes."""

from __future__ import annotations

import io
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, one_of, say, whole_number
from deepsphere_tf.io import _archives
from deepsphere_tf.io._arrays import read_npy
from deepsphere_tf.io._meshes._libraries import FREESURFER_SIGNATURE, SCAN_SUFFIXES, parse_scan
from deepsphere_tf.io._meshes._polygons import Mesh, check_finite, extent
from deepsphere_tf.io._meshes._reading import (
    MESH_SUFFIXES,
    checked_mesh,
    mesh_bytes,
    naming_file,
    parse_triangles,
)
from deepsphere_tf.io._meshes._xyz import parse_xyz

TEXT_SUFFIXES = (".xyz", ".xyzn", ".xyzrgb", ".pts")
CLOUD_SUFFIXES = (*MESH_SUFFIXES, *TEXT_SUFFIXES, *SCAN_SUFFIXES, ".npy")
# Read only if the user names the file. In a folder, these are more likely to be something else.
_EXPLICIT_ONLY_SUFFIXES = (".txt", ".csv")
_NO_FACES = np.empty((0, 3), np.int64)


def read_cloud(path: StrPath, samples: int = 8192) -> np.ndarray:
    """Read the points of a PLY, XYZ, LAS, PCD or `.npy` file, or sample a mesh's surface.

    Args:
        path: A point cloud, or any file that `read_mesh` reads.
        samples: The number of points to sample from a mesh, uniformly by area and with a fixed
            seed. It does not affect a point cloud.

    Returns:
        The coordinates, of shape `(points, 3)`, in the file's units. Points with NaN are left out.

    Examples:
        A header says which columns hold the coordinates:

        >>> np.savetxt("scan.xyz", [[7, 0, 0, 1], [8, 2, 0, 1]], header="id x y z")
        >>> ds.io.read_cloud("scan.xyz").tolist()
        [[0.0, 0.0, 1.0], [2.0, 0.0, 1.0]]
    """
    return points_of(read_shape(path), whole_number("samples", samples, 1))


def read_shape(path: StrPath) -> Mesh:
    """Read a mesh or a cloud as vertices `(n, 3)` and triangles `(m, 3)`. For a cloud, m is 0."""
    member = _archives.single(path)
    data, linked_files, _ = mesh_bytes(member)
    return parse_shape(data, member.suffix, member.label, linked_files)


def parse_shape(
    data: bytes, suffix: str, label: str, linked_files: Mapping[str, bytes] | None = None
) -> Mesh:
    """Parse what `mesh_bytes` returns into vertices and triangles. A cloud has no triangles."""
    array = read_npy(io.BytesIO(data), label) if suffix == ".npy" else None
    with naming_file(label):
        known = *CLOUD_SUFFIXES, ".gii", *_EXPLICIT_ONLY_SUFFIXES
        is_surface = suffix == ".gii" or data.startswith(FREESURFER_SIGNATURE)
        if is_surface or one_of("the file's ending", suffix, known) in MESH_SUFFIXES:
            points, faces = parse_triangles(data, suffix, linked_files)
            if faces.size:
                return checked_mesh(points, faces)
        elif suffix in SCAN_SUFFIXES:
            points = parse_scan(data, suffix)
        else:
            points = parse_xyz(data) if array is None else _as_rows(array)
        kept = checked_cloud(points)
    if len(kept) < len(points):
        say(f"{label}: left out {len(points) - len(kept)} points without coordinates.")
    return kept, _NO_FACES


def checked_cloud(coordinates: ArrayLike) -> np.ndarray:
    """Validate points `(n, 3)`, and drop those with NaN, where a scanner saw nothing."""
    points = np.asarray(coordinates, np.float64)
    if points.shape[1:] != (3,):
        raise ValueError(f"expected points of shape (n, 3). Received {points.shape}.")
    points = points[~np.isnan(points).any(axis=1)]
    check_finite(points)
    if not len(points) or not np.ptp(points, axis=0).any():
        raise ValueError(
            f"a cloud needs at least two distinct points, but this one has {min(len(points), 1)}."
        )
    return points


def points_of(shape: Mesh, samples: int) -> np.ndarray:
    """Return a cloud's points, or `samples` points spread by area over a mesh, as `(n, 3)`."""
    vertices, faces = shape
    if not faces.size:
        return vertices
    sides = (vertices[faces[:, 1:]] - vertices[faces[:, :1]]) / extent(vertices)
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    rng = np.random.default_rng(0)
    corners = vertices[rng.choice(faces, samples, p=areas / areas.sum())]
    return np.einsum("pc,pcx->px", rng.dirichlet(np.ones(3), samples), corners)


def _as_rows(array: np.ndarray) -> np.ndarray:
    """Return the `(n, 3)` coordinates of an array that may be transposed or have more columns."""
    array = array[0] if array.ndim == 3 and len(array) == 1 else array
    if array.ndim == 2 and len(array) in (3, 6) and array.shape[1] > 12:
        array = array.T
    if array.ndim != 2 or not 3 <= array.shape[1] <= 12:
        raise ValueError(f"expected one cloud, of shape (n, 3). Received {array.shape}.")
    return array[:, :3]
