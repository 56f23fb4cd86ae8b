"""Reading triangle meshes."""

import contextlib
import urllib.parse
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, one_of
from deepsphere_tf.io import _archives
from deepsphere_tf.io._meshes._gltf import linked_files, parse_gltf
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
    """Read an OBJ, OFF, PLY, STL, GLB or glTF file as vertices `(n, 3)` and triangles `(m, 3)`.

    Materials and textures may be missing. Only a glTF file's buffers are opened, and only in
    its own folder or below.
    """
    member = _archives.single(path)
    data, beside, _ = mesh_bytes(member)
    return parse_mesh(data, member.suffix, member.label, beside)


def mesh_bytes(member: _archives.Member) -> tuple[bytes, dict[str, bytes], list[str]]:
    """A file's bytes, those of the files that it links to by address, and their labels."""
    data, beside, labels = member.read(MAX_MESH_BYTES), dict[str, bytes](), []
    with naming(member.label):
        for uri in sorted(linked_files(data)) if member.suffix in _GLTF else []:
            if urllib.parse.urlsplit(uri).scheme:
                raise ValueError(f"expected buffers in its own folder. It links to {uri[:200]!r}.")
            linked = member.beside(urllib.parse.unquote(uri))
            beside[uri] = linked.read(max(1, MAX_MESH_BYTES - sum(map(len, beside.values()))))
            labels.append(linked.label)
    return data, beside, labels


def parse_mesh(
    data: bytes, suffix: str, label: str, beside: Mapping[str, bytes] | None = None
) -> Mesh:
    """As `read_mesh`, for what `mesh_bytes` gives."""
    with naming(label):
        return checked_mesh(*parse_triangles(data, suffix, beside))


def parse_triangles(data: bytes, suffix: str, beside: Mapping[str, bytes] | None) -> Mesh:
    if one_of("the file's ending", suffix, MESH_SUFFIXES) in _GLTF:
        return triangulate(parse_gltf(data, beside or {}))
    return triangulate(_PARSERS[suffix](data))


def checked_mesh(positions: ArrayLike, triangles: ArrayLike) -> Mesh:
    """The triangles that have an area, and only the vertices that they use."""
    vertices, faces = np.asarray(positions, np.float64), np.asarray(triangles)
    if not faces.size:
        found = f"a point cloud of {len(vertices)} vertices" if vertices.size else "an empty mesh"
        raise ValueError(f"expected a surface of faces. Received {found}.")
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or faces.dtype.kind not in "iu":
        raise ValueError(
            f"expected vertices (n, 3) and whole-numbered triangles (m, 3). Received "
            f"{vertices.shape} and {faces.shape}."
        )
    check_indices(faces, len(vertices))
    corners = vertices[faces]
    size = extent(corners)
    sides = (corners[:, 1:] - corners[:, :1]) / size
    faces = faces[np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) > 1e-15]
    if not faces.size:
        raise ValueError("expected a surface. Every face is a line or a point.")
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[used], faces.reshape(-1, 3)


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # What overflows is refused as not finite.
            yield
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error
