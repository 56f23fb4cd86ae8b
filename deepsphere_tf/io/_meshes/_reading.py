"""Reading triangle meshes."""

import io
import json
import re
import struct
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath, one_of, optional_module
from deepsphere_tf.io import _archives
from deepsphere_tf.io._meshes._mesh_text import check_count, parse_obj, parse_off
from deepsphere_tf.io._meshes._polygons import triangulate
from deepsphere_tf.io._tables import text as _text

MESH_SUFFIXES = (".obj", ".off", ".ply", ".stl", ".glb")
MAX_MESH_BYTES = 2**31

Mesh = tuple[np.ndarray, np.ndarray]


def read_mesh(path: StrPath) -> Mesh:
    """Read an OBJ, OFF, PLY, STL or GLB file as vertices `(n, 3)` and triangles `(m, 3)`.

    No other file is opened, so materials and textures may be missing.
    """
    member = _archives.single(path)
    return parse_mesh(member.read(MAX_MESH_BYTES), member.suffix, member.label)


def parse_mesh(data: bytes, suffix: str, label: str) -> Mesh:
    """As `read_mesh`, for a file's bytes."""
    try:
        if one_of("the file's ending", suffix, MESH_SUFFIXES) in (".obj", ".off"):
            positions, polygons = (parse_obj if suffix == ".obj" else parse_off)(_lines(data))
            vertices = np.array(positions, np.float64).reshape(-1, 3)
            _check_indices(np.array([n for polygon in polygons for n in polygon]), len(vertices))
            return checked_mesh(vertices, triangulate(vertices, polygons))
        return checked_mesh(*_with_trimesh(data, suffix))
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error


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
    _check_indices(faces, len(vertices))
    corners = vertices[faces]
    if not np.isfinite(corners).all():
        raise ValueError("expected finite coordinates. Received NaN or infinity.")
    sides = (corners[:, 1:] - corners[:, :1]) / (np.ptp(corners, axis=(0, 1)).max() or 1)
    faces = faces[np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) > 1e-15]
    if not faces.size:
        raise ValueError("expected a surface. Every face is a line or a point.")
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[used], faces.reshape(-1, 3)


def _check_indices(indices: np.ndarray, vertices: int) -> None:
    if indices.size and (indices.min() < 0 or indices.max() >= vertices):
        raise ValueError(f"a face uses a vertex that is not among the {vertices} that there are.")


def _lines(data: bytes) -> Iterator[str]:
    return _text.lines_of(io.BufferedReader(io.BytesIO(data)))  # type: ignore[arg-type]


def _with_trimesh(data: bytes, suffix: str) -> Mesh:
    trimesh = optional_module("trimesh", "shapes")
    data = _as_trimesh_expects(data, suffix)
    try:
        scene = trimesh.load_scene(io.BytesIO(data), suffix[1:], process=False, skip_materials=True)
        parts = scene.dump()
    except Exception as error:  # trimesh has no error type of its own.
        raise ValueError(f"expected a whole {suffix} mesh. It is damaged ({error!r}).") from error
    surfaces = [part for part in parts if isinstance(part, trimesh.Trimesh)]
    if not surfaces:
        points = [np.empty((0, 3)), *(part.vertices for part in parts)]
        return np.concatenate(points), np.empty((0, 3), int)
    joined = trimesh.util.concatenate(surfaces)
    return joined.vertices, joined.faces


def _as_trimesh_expects(data: bytes, suffix: str) -> bytes:
    """Check what the header claims, and turn the text forms of PLY and STL into plain ASCII."""
    if suffix == ".glb":
        try:
            (length,) = struct.unpack_from("<I", data, 12)
            counts = [
                int(a["count"]) for a in json.loads(data[20 : 20 + length]).get("accessors", [])
            ]
        except (struct.error, ValueError, KeyError, TypeError, AttributeError):
            raise ValueError("expected a binary glTF file. Its header is damaged.") from None
        check_count("faces", max(counts, default=0) // 3)
        return data
    start = _text.decoded(io.BufferedReader(io.BytesIO(data[:65536]))).read().lower()  # type: ignore[arg-type]
    if suffix == ".stl":
        claimed = int.from_bytes(data[80:84], "little")
        if len(data) == 84 + 50 * claimed:
            return data
        if not re.search(r"facet\s+normal|endsolid", start):
            check_count("faces", claimed)
            raise ValueError(
                f"expected {claimed} faces, as the header says: the file is truncated."
            )
    else:
        counts = [int(n) for n in re.findall(r"^element\s+\w+\s+(\d+)", start, re.M)]
        check_count("vertices or faces", max(counts, default=0))
        if not re.search(r"^format\s+ascii", start, re.M):
            return data
    lines = [line.strip().lower().replace(",", ".") for line in _lines(data) if line.strip()]
    if suffix == ".stl":
        whole = any(line.startswith("endsolid") for line in lines[-3:])
    else:
        whole = "end_header" in lines and len(lines) - lines.index("end_header") > sum(counts)
    if not whole:
        raise ValueError("expected the whole mesh. The file is truncated.")
    return "\n".join(lines).encode("ascii", "replace")
