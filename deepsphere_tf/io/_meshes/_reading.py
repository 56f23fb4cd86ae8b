"""Reading triangle meshes."""

import contextlib
import urllib.parse
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, one_of
from deepsphere_tf.io import _archives
from deepsphere_tf.io._meshes._gltf import linked_uris, parse_gltf
from deepsphere_tf.io._meshes._libraries import FREESURFER_SIGNATURE, parse_surface
from deepsphere_tf.io._meshes._obj import parse_obj
from deepsphere_tf.io._meshes._off import parse_off
from deepsphere_tf.io._meshes._ply import parse_ply
from deepsphere_tf.io._meshes._polygons import Mesh, check_indices, extent, triangulate
from deepsphere_tf.io._meshes._stl import parse_stl

_PARSERS = {".obj": parse_obj, ".off": parse_off, ".ply": parse_ply, ".stl": parse_stl}
_GLTF = (".glb", ".gltf")

MESH_SUFFIXES = (*_PARSERS, *_GLTF)
MAX_MESH_BYTES = 2**31


def read_mesh(path: StrPath) -> Mesh:
    """Read a mesh as vertices `(n, 3)` and triangles `(m, 3)`.

    The file may be OBJ, OFF, PLY, STL, GLB, glTF, GIFTI or one of FreeSurfer's surfaces. Polygons
    are triangulated. Faces without area and unused vertices are dropped. The vertices are in the
    file's units, and each triangle holds three vertex numbers, counted from 0.

    Materials and textures may be missing. The only other files that are opened are a glTF file's
    buffers, and only in its own folder or below.

    Examples:
        A square becomes two triangles:

        >>> with open("square.obj", "w") as file:
        ...     print("v 0 0 0", "v 2 0 0", "v 2 2 0", "v 0 2 0", "f 1 2 3 4", sep="\\n", file=file)
        >>> vertices, triangles = ds.io.read_mesh("square.obj")
        >>> vertices[2].tolist(), triangles.tolist()
        ([2.0, 2.0, 0.0], [[0, 1, 2], [0, 2, 3]])
    """
    member = _archives.single(path)
    data, linked_files, _ = mesh_bytes(member)
    return parse_mesh(data, member.suffix, member.label, linked_files)


def mesh_bytes(member: _archives.Member) -> tuple[bytes, dict[str, bytes], list[str]]:
    """Return a file's bytes, the bytes of the files that it links to by URI, and their labels."""
    data, linked_files, labels = member.read(MAX_MESH_BYTES), dict[str, bytes](), []
    with naming_file(member.label):
        uris = sorted(linked_uris(data)) if member.suffix in _GLTF else []
        for uri in uris:
            if urllib.parse.urlsplit(uri).scheme:
                raise ValueError(
                    f"it links to {uri[:200]!r}, but its buffers must be files in its own folder "
                    "or below."
                )
            linked = member.beside(urllib.parse.unquote(uri))
            linked_files[uri] = linked.read(
                max(1, MAX_MESH_BYTES - sum(map(len, linked_files.values())))
            )
            labels.append(linked.label)
    return data, linked_files, labels


def parse_mesh(
    data: bytes, suffix: str, label: str, linked_files: Mapping[str, bytes] | None = None
) -> Mesh:
    """Parse what `mesh_bytes` returns into a mesh, as `read_mesh` does. Errors name `label`."""
    with naming_file(label):
        return checked_mesh(*parse_triangles(data, suffix, linked_files))


def parse_triangles(data: bytes, suffix: str, linked_files: Mapping[str, bytes] | None) -> Mesh:
    """Parse and triangulate a file by its suffix. The result may have no triangles."""
    if suffix == ".gii" or data.startswith(FREESURFER_SIGNATURE):
        return parse_surface(data, suffix)
    if one_of("the file's ending", suffix, [*MESH_SUFFIXES, ".gii"]) in _GLTF:
        return triangulate(parse_gltf(data, linked_files or {}))
    return triangulate(_PARSERS[suffix](data))


def checked_mesh(positions: ArrayLike, triangles: ArrayLike) -> Mesh:
    """Validate a mesh, and drop its triangles without area and its unused vertices."""
    vertices, faces = np.asarray(positions, np.float64), np.asarray(triangles)
    if not faces.size:
        description = (
            f"a point cloud of {len(vertices)} vertices" if vertices.size else "an empty mesh"
        )
        raise ValueError(f"a mesh with faces is needed, but this is {description}.")
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or faces.dtype.kind not in "iu":
        raise ValueError(
            f"expected vertices (n, 3) and integer triangles (m, 3). Received "
            f"{vertices.shape} and {faces.shape}."
        )
    check_indices(faces, len(vertices))
    corners = vertices[faces]
    size = extent(corners)
    sides = (corners[:, 1:] - corners[:, :1]) / size
    faces = faces[np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) > 1e-15]
    if not faces.size:
        raise ValueError("the mesh has no surface: every face is a line or a point.")
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[used], faces.reshape(-1, 3)


@contextlib.contextmanager
def naming_file(label: str) -> Iterator[None]:
    """Start the message of any `ValueError` from the block with the file's `label`."""
    try:
        with np.errstate(all="ignore"):  # A value that overflows is refused later, as not finite.
            yield
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error
