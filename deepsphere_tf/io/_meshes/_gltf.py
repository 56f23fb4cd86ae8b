"""The surface of a glTF scene: each mesh, wherever a node places it."""

import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf.io._meshes._gltf_file import DRACO, GltfFile, naming_damage, unreadable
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


def linked_files(data: bytes) -> set[str]:
    """The addresses of the buffers that are not in the file itself."""
    with naming_damage():
        return GltfFile(data, {}).links()


def parse_gltf(data: bytes, beside: Mapping[str, bytes]) -> Polygons:
    """The default scene, without skins or animations."""
    vertices, faces, count = [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
    with naming_damage():
        file = GltfFile(data, beside)
        for primitive, weights, matrix in _placed_primitives(file):
            points, triangles = _surface(file, primitive)
            for weight, target in zip(weights, primitive.get("targets", []), strict=False):
                if weight and "POSITION" in target:
                    points = points + weight * file.array(target["POSITION"], "VEC3")
            check_indices(triangles, len(points))
            vertices.append(points @ matrix[:3, :3].T + matrix[:3, 3])
            faces.append(count + triangles[:, :: -1 if np.linalg.det(matrix) < 0 else 1])
            count += len(points)
    corners = np.concatenate(faces)
    return polygons(np.concatenate(vertices), np.full(len(corners), 3), corners)


def _placed_primitives(file: GltfFile) -> list[tuple[Json, list[float], np.ndarray]]:
    """With the weights of its morph targets, and its matrix. Small files can repeat much."""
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
    nodes = file.document.get("nodes")
    if not nodes:
        yield from (({"mesh": n}, np.eye(4)) for n in range(len(file.document.get("meshes", []))))
        return
    if file.document.get("scenes"):
        roots = file.item("scenes", file.document.get("scene", 0)).get("nodes", [])
    else:
        roots = sorted(set(range(len(nodes))).difference(*(n.get("children", []) for n in nodes)))
    waiting, seen = [(root, np.eye(4)) for root in reversed(roots)], set()
    while waiting:
        index, above = waiting.pop()
        if index in seen:
            raise ValueError(f"expected a tree of nodes. Node {index} is in the scene twice.")
        seen.add(index)
        node = file.item("nodes", index)
        if _INSTANCING in node.get("extensions", {}):
            raise unreadable(_INSTANCING)
        matrix = above @ _matrix(node)
        waiting += [(child, matrix) for child in reversed(node.get("children", []))]
        if "mesh" in node:
            yield node, matrix


def _matrix(node: Json) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_quat(node.get("rotation", [0, 0, 0, 1])).as_matrix()
    matrix[:3, :3] *= node.get("scale", 1)
    matrix[:3, 3] = node.get("translation", 0)
    if "matrix" in node:
        return np.array(node["matrix"], np.float64).reshape(4, 4).T @ matrix
    return matrix


def _surface(file: GltfFile, primitive: Json) -> Mesh:
    positions = primitive["attributes"]["POSITION"]
    packed = primitive.get("extensions", {}).get(DRACO)
    if packed and "bufferView" not in file.item("accessors", positions):
        return _from_draco(bytes(file.view(packed["bufferView"])))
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
        raise ValueError(f"expected three corners for each triangle. Found {len(corners)}.")
    cut = {_TRIANGLES: np.asarray, _STRIP: strip, _FAN: fan}[mode]
    return points, cut(corners).reshape(-1, 3)  # type: ignore[operator]


def _from_draco(packed: bytes) -> Mesh:
    try:
        draco = importlib.import_module("DracoPy")
    except ImportError:
        raise ValueError(
            f"it is compressed with Draco ({DRACO}). Run `pip install DracoPy`, or export the "
            "mesh without compression."
        ) from None
    try:
        mesh = draco.decode(packed)
        return np.asarray(mesh.points, np.float64), np.asarray(mesh.faces, np.int64).reshape(-1, 3)
    except Exception as error:  # DracoPy's errors share no base class.
        raise ValueError(
            f"expected a mesh compressed with Draco. It is damaged ({error!r})."
        ) from error
