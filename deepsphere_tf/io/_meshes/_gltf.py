"""Parsing a glTF scene into one mesh, with each part where its nodes place it."""

import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf.io._meshes._gltf_file import (
    DRACO,
    GltfFile,
    reporting_damage,
    unsupported_extension,
)
from deepsphere_tf.io._meshes._polygons import (
    Mesh,
    Polygons,
    check_count,
    check_indices,
    fan,
    polygons,
    strip,
)

_TRIANGLES, _STRIP, _FAN = 4, 5, 6  # The modes below these are points and lines.
_INSTANCING = "EXT_mesh_gpu_instancing"

Json = dict[str, Any]


def linked_uris(data: bytes) -> set[str]:
    """Return the URIs of the buffers that are stored outside the glTF file."""
    with reporting_damage():
        return GltfFile(data, {}).links()


def parse_gltf(data: bytes, linked_files: Mapping[str, bytes]) -> Polygons:
    """Parse the default scene, ignoring skins and animations."""
    vertices, faces, vertex_count = [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
    with reporting_damage():
        file = GltfFile(data, linked_files)
        for primitive, weights, matrix in _placed_primitives(file):
            points, triangles = _surface(file, primitive)
            for weight, target in zip(weights, primitive.get("targets", []), strict=False):
                if weight and "POSITION" in target:
                    points = points + weight * file.array(target["POSITION"], "VEC3")
            check_indices(triangles, len(points))
            vertices.append(points @ matrix[:3, :3].T + matrix[:3, 3])
            mirrored = np.linalg.det(matrix) < 0
            faces.append(vertex_count + (triangles[:, ::-1] if mirrored else triangles))
            vertex_count += len(points)
    corners = np.concatenate(faces)
    return polygons(np.concatenate(vertices), np.full(len(corners), 3), corners)


def _placed_primitives(file: GltfFile) -> list[tuple[Json, list[float], np.ndarray]]:
    """Return each primitive with the weights of its morph targets and its 4 by 4 transform.

    The total size is checked first, because a small file can repeat a mesh many times.
    """
    placed, vertices, faces = [], 0, 0
    for node, matrix in _placed_nodes(file):
        mesh = file.item("meshes", node["mesh"])
        for primitive in mesh["primitives"]:
            if (positions := primitive["attributes"].get("POSITION")) is None:
                continue
            corners = file.item("accessors", primitive.get("indices", positions))["count"]
            faces += corners // 3 if primitive.get("mode", _TRIANGLES) <= _TRIANGLES else corners
            vertices += file.item("accessors", positions)["count"]
            check_count("faces", faces)
            check_count("vertices", vertices)
            placed.append((primitive, node.get("weights", mesh.get("weights", [])), matrix))
    return placed


def _placed_nodes(file: GltfFile) -> Iterator[tuple[Json, np.ndarray]]:
    """Yield each node of the scene that has a mesh, with its 4 by 4 world transform."""
    nodes = file.document.get("nodes")
    if not nodes:
        yield from (({"mesh": n}, np.eye(4)) for n in range(len(file.document.get("meshes", []))))
        return
    if file.document.get("scenes"):
        roots = file.item("scenes", file.document.get("scene", 0)).get("nodes", [])
    else:
        children = {child for node in nodes for child in node.get("children", [])}
        roots = sorted(set(range(len(nodes))) - children)
    stack, seen = [(root, np.eye(4)) for root in reversed(roots)], set()
    while stack:
        index, parent_matrix = stack.pop()
        if index in seen:
            raise ValueError(
                f"node {index} is in the scene twice, but glTF nodes must form a tree."
            )
        seen.add(index)
        node = file.item("nodes", index)
        if _INSTANCING in node.get("extensions", {}):
            raise unsupported_extension(_INSTANCING)
        matrix = parent_matrix @ _node_transform(node)
        stack += [(child, matrix) for child in reversed(node.get("children", []))]
        if "mesh" in node:
            yield node, matrix


def _node_transform(node: Json) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_quat(node.get("rotation", [0, 0, 0, 1])).as_matrix()
    matrix[:3, :3] *= node.get("scale", 1)
    matrix[:3, 3] = node.get("translation", 0)
    if "matrix" in node:
        return np.array(node["matrix"], np.float64).reshape(4, 4).T @ matrix
    return matrix


def _surface(file: GltfFile, primitive: Json) -> Mesh:
    """Return a primitive's vertices and triangles. Points and lines give no triangles."""
    positions = primitive["attributes"]["POSITION"]
    draco = primitive.get("extensions", {}).get(DRACO)
    if draco and "bufferView" not in file.item("accessors", positions):
        return _from_draco(bytes(file.view(draco["bufferView"])))
    if not {"bufferView", "sparse"} & file.item("accessors", positions).keys():
        raise KeyError("bufferView")
    points = file.array(positions, "VEC3")
    corners = np.arange(len(points))
    if "indices" in primitive:
        corners = file.array(primitive["indices"], "SCALAR")[:, 0].astype(np.int64)
    mode = primitive.get("mode", _TRIANGLES)
    if mode in range(_TRIANGLES):
        return points, np.empty((0, 3), np.int64)
    if mode == _TRIANGLES and len(corners) % 3:
        raise ValueError(
            f"a list of triangles has {len(corners)} corners, which is not a multiple of 3."
        )
    to_triangles = {_TRIANGLES: np.asarray, _STRIP: strip, _FAN: fan}[mode]
    return points, to_triangles(corners).reshape(-1, 3)  # type: ignore[operator]


def _from_draco(compressed: bytes) -> Mesh:
    try:
        draco = importlib.import_module("DracoPy")
    except ImportError:
        raise ValueError(
            f"it is compressed with Draco ({DRACO}). Run `pip install DracoPy`, or export the "
            "mesh without compression."
        ) from None
    try:
        mesh = draco.decode(compressed)
        return np.asarray(mesh.points, np.float64), np.asarray(mesh.faces, np.int64).reshape(-1, 3)
    except Exception as error:  # DracoPy's errors share no base class.
        raise ValueError(f"its Draco-compressed mesh is damaged ({error!r}).") from error
