"""Every format gives a polygon's true surface, and survives damage."""

import base64
import json
import struct
import sys
import tarfile
import types

import numpy as np
import pytest
from fuzzing import assert_survives, capped
from matplotlib.path import Path as Outline
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds
from deepsphere_tf.io import archives, meshes

TILT = Rotation.from_euler("xyz", [0.3, 0.5, 0.7]).as_matrix()
PYRAMID = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0.5, 0.5, 1)])
PYRAMID_FACES = [(0, 1, 4), (3, 2, 1, 0), (1, 2, 4), (2, 3, 4), (3, 0, 4)]


def areas(mesh):
    a, b, c = mesh[0][mesh[1].T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


def parse(data, suffix):
    return meshes.parse_mesh(data, suffix, f"x{suffix}")


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def obj(points, faces):
    return lines([*(("v", *p) for p in points), *(("f", *np.add(f, 1)) for f in faces)])


def off(points, faces, header="OFF", extra=()):
    head = [[header], [len(points), len(faces), 0]]
    return lines([*head, *((*p, *extra) for p in points), *((len(f), *f, 9, 9, 9) for f in faces)])


def binary_off(points, faces):
    body = b"".join(struct.pack(">6f", *point, 0, 0, 1) for point in points)
    body += b"".join(struct.pack(f">{len(f) + 2}if", len(f), *f, 1, 0.5) for f in faces)
    return b"NOFF BINARY\n" + struct.pack(">3i", len(points), len(faces), 0) + body


def ply(points, faces, order="", element="face"):
    """With properties and elements before, between and after those that matter."""
    form = {"": "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    head = (
        f"ply\nformat {form} 1.0\ncomment M\u00f6bel, before end_header\n"
        "element material 1\nproperty list uchar short Name\n"
        f"element vertex {len(points)}\nproperty uchar red\n"
        "property double z\nproperty double x\nproperty double y\n"
        f"element {element} {len(faces)}\nproperty short flags\n"
        "property list ushort int vertex_index\nproperty list uchar float texcoord\n"
        "element edge 1\nproperty int vertex1\nend_header\n"
    )
    rows = [
        ("B2h", (2, 7, 7)),
        *(("B3d", (10, z, x, y)) for x, y, z in points),
        *((f"hH{len(f)}iB2f", (-1, len(f), *f, 2, 0.5, 0.25)) for f in faces),
        ("i", (0,)),
    ]
    if not order:
        return head.encode() + lines(row for _, row in rows)
    return head.encode() + b"".join(struct.pack(order + kinds, *row) for kinds, row in rows)


def stl(points, faces):
    loops = (lines(("vertex", *points[n]) for n in face) for face in faces)
    facets = (b"facet normal 0 0 0\nouter loop\n%sendloop\nendfacet\n" % loop for loop in loops)
    return b"".join(b"solid vertex\n%sendsolid vertex\n" % facet for facet in facets)


WRITERS = {
    "x.obj": obj,
    "x.off": off,
    "colours.off": lambda *mesh: off(*mesh, "STCNOFF", [0.5] * 9),
    "four.off": lambda points, faces: off(2 * points, faces, "4OFF", [2]),
    "dimensions.off": lambda *mesh: off(*mesh, "nOFF\n3"),
    "bare.off": lambda *mesh: off(*mesh, ""),
    "binary.off": binary_off,
    "x.ply": ply,
    "little.ply": lambda *mesh: ply(*mesh, "<"),
    "big.ply": lambda *mesh: ply(*mesh, ">"),
    "x.stl": stl,
}


def comb(teeth):
    top = [
        p
        for n in range(teeth)
        for p in [(2 * n, 5), (2 * n + 1, 5), (2 * n + 1, 1), (2 * n + 2, 1)]
    ]
    return [(0, 0), *top, (2 * teeth, 0)], 6 * teeth


SQUARE, HOLE = [(0, 0), (4, 0), (4, 4), (0, 4), (0, 0)], [(1, 1), (1, 3), (3, 3), (3, 1), (1, 1)]
OUTLINES = {
    "dart": ([(0, 0), (2, 1), (4, 0), (2, 4)], 6),
    "collinear": ([(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (1, 1.5), (1, 2), (0, 2), (0, 1)], 3),
    "repeated": ([(0, 0), (0, 0), (2, 0), (2, 1), (1, 1), (1, 1), (1, 2), (0, 2), (0, 0)], 3),
    "whisker": ([(0, 0), (2, 0), (2, 1), (5, 1), (2, 1), (2, 2), (0, 2)], 4),
    "keyhole": (SQUARE + HOLE, 12),
    "pinched": ([(0, 0), (1, 1), (2, 0), (2, 2), (1, 1), (0, 2)], 2),
    "bow tie": ([(0, 0), (2, 2), (2, 0), (0, 2)], 2),
    "uneven bow tie": ([(0, 0), (3, 3), (3, -1), (0, 1)], 5.1),
    "comb": comb(70),
}


def tilted(outline):
    return np.pad(np.array(outline, float), [(0, 0), (0, 1)]) @ TILT.T + 3


@pytest.mark.parametrize("name", WRITERS)
def test_polygons_keep_their_area_in_every_format(name):
    def area(*mesh):
        return areas(parse(WRITERS[name](*mesh), name[-4:])).sum()

    assert area(PYRAMID, PYRAMID_FACES) == pytest.approx(1 + 5**0.5)
    assert area(PYRAMID, PYRAMID_FACES[2:]) == pytest.approx(0.75 * 5**0.5)
    for outline, expected in OUTLINES.values():
        assert area(tilted(outline), [range(len(outline))]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", list(OUTLINES)[:-1])
def test_triangles_lie_inside_wherever_the_outline_begins(name):
    outline, expected = OUTLINES[name]
    for start in range(len(outline)):
        for way in 1, -1:
            mesh = parse(obj(tilted(outline), [np.roll(range(len(outline)), start)[::way]]), ".obj")
            middles = (mesh[0][mesh[1]].mean(axis=1) - 3)[areas(mesh) > 1e-9] @ TILT
            assert Outline(outline).contains_points(middles[:, :2]).all()
            assert areas(mesh).sum() == pytest.approx(expected)


def test_a_face_of_forty_thousand_corners():
    outline, expected = comb(10_000)
    with capped():
        mesh = parse(ply(tilted(outline), [range(len(outline))], "<"), ".ply")
    assert areas(mesh).sum() == pytest.approx(expected)


def test_a_bent_face_keeps_its_corners_and_its_shadow():
    x, y = np.array(SQUARE + HOLE, float).T
    points = np.stack([x, y, (x - 2) * (y - 2) / 8], axis=1)
    vertices, faces = parse(obj(points, [range(10)]), ".obj")
    assert {*map(tuple, vertices)} == {*map(tuple, points)}
    assert areas((vertices * [1, 1, 0], faces)).sum() == pytest.approx(12)


def test_an_ambiguous_face_is_refused():
    turns = np.arange(5) * 0.8 * np.pi
    with pytest.raises(ValueError, match="number 1, of 5 corners, goes twice around"):
        parse(obj(tilted(np.c_[np.cos(turns), np.sin(turns)]), [range(5)]), ".obj")
    for looped in [(0, 3), (4, 0), (2, 3), (1, 0), (4, 4)], SQUARE + HOLE[::-1]:
        with pytest.raises(ValueError, match="goes twice around"):
            parse(obj(tilted(looped), [range(len(looped))]), ".obj")
    turns = np.linspace(0, 3.5 * np.pi, 20)
    band = [[np.cos(a), np.sin(a), z] for z, way in [(0, 1), (1, -1)] for a in turns[::way]]
    with pytest.raises(ValueError, match="far from flat"):
        parse(obj(band, [range(40)]), ".obj")


@pytest.mark.parametrize("order", ["", "<", ">"])
def test_triangle_strips_begin_anew_at_minus_one_and_in_each_row(order):
    strips = [(1, 0, 2, 3, -1, 0, 1, 4, 2), (2, 3, 4, 0)]
    mesh = parse(ply(PYRAMID, strips, order, "tristrips"), ".ply")
    assert areas(mesh).sum() == pytest.approx(1 + 5**0.5)
    a, b, c = mesh[0][mesh[1].T]
    assert np.sum(np.cross(a, b) * c) / 6 == pytest.approx(1 / 3)  # All face outwards.


def test_a_long_face_may_be_wrapped():
    text = b"OFF\n4 1 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n4 0 1\n2 3\n"
    assert areas(parse(text, ".off")).sum() == 1


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("x.off", b"5 5 0", b"5 4 0", "Found more"),
        ("x.off", b"5 5 0", b"19999999 19999999 0", "line 13|truncated"),
        ("x.ply", b"face 5", b"face 4", "no more rows"),
        ("x.ply", b"-1 3 0 1 4", b"-1 3 0 1.5 4", "whole vertex numbers"),
        ("x.ply", b"property uchar red", b"proper7y uchar red", "line 7.*damaged"),
        ("x.ply", b"\n2 7 7\n", b"\n2 7\n", "a row of 3 numbers"),
        ("big.ply", b"face 5", b"face 4", "damaged"),
        ("big.ply", b"vertex 5", b"vertex 19999999", "truncated"),
        ("big.ply", b"list ushort int", b"list uint int", "truncated|claims"),
        ("x.stl", b"vertex 0.5", b"vortex 0.5", "three vertices"),
        ("x.obj", b"f 1 2 5", b"surf 0 1 0 1 1 2 3 4", "free-form"),
    ],
)
def test_what_contradicts_the_header_is_refused(name, old, new, message):
    with capped(), pytest.raises(ValueError, match=message):
        parse(WRITERS[name](PYRAMID, PYRAMID_FACES).replace(old, new), name[-4:])


def scene():
    """The pyramid as a fan and a strip, in interleaved vertices. Its apex is a sparse value."""
    rows = np.pad(PYRAMID * [1, 1, 0], [(0, 0), (1, 0)]).astype("<f4").tobytes()
    data = rows + bytes([4, 0, 1, 2, 3, 0, 1, 0, 2, 3, 0, 0]) + PYRAMID[4].astype("<f4").tobytes()
    apex = {
        "count": 1,
        "indices": {"bufferView": 1, "componentType": 5121},
        "values": {"bufferView": 1, "byteOffset": 12},
    }
    floats = {"componentType": 5126, "type": "VEC3"}
    whole = {"bufferView": 1, "componentType": 5121, "type": "SCALAR"}
    parts = [{"indices": 1, "mode": 6}, {"indices": 2, "mode": 5}, {"mode": 1}]
    return data, {
        "asset": {"version": "2.0"},
        "extensionsRequired": ["KHR_texture_basisu"],
        "buffers": [{"byteLength": len(data)}],
        "bufferViews": [
            {"buffer": 0, "byteLength": 80, "byteStride": 16},
            {"buffer": 0, "byteOffset": 80, "byteLength": 24},
        ],
        "accessors": [
            {"bufferView": 0, "byteOffset": 4, "count": 5, "sparse": apex, **floats},
            {"count": 6, **whole},
            {"byteOffset": 6, "count": 4, **whole},
        ],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, **part} for part in parts]}],
        "nodes": [
            {
                "children": [1],
                "matrix": [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 10, 0, 0, 1],
                "mesh": 0,
            },
            {"mesh": 0, "scale": [2, 2, -2], "rotation": [0, 0, 0.5**0.5, 0.5**0.5]},
            {"mesh": 0, "translation": [0, 0, 99]},
        ],
        "scene": 1,
        "scenes": [{"nodes": [2]}, {"nodes": [0]}],
    }


def glb(data, document):
    text = json.dumps(document).encode()
    chunks = [(text + b" " * (-len(text) % 4), b"JSON"), (data, b"BIN\0")]
    body = b"".join(struct.pack("<I4s", len(chunk), kind) + chunk for chunk, kind in chunks)
    return struct.pack("<4sII", b"glTF", 2, 12 + len(body)) + body


def gltf(data, document, uri=None):
    embedded = f"data:application/octet-stream;base64,{base64.b64encode(data).decode()}"
    document["buffers"][0]["uri"] = uri or embedded
    return json.dumps(document).encode()


@pytest.mark.parametrize("name", ["x.glb", "embedded.gltf", "beside.gltf"])
def test_a_gltf_scene(name, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "my mesh.bin").write_bytes(scene()[0])
    uri = "./parts/my%20mesh.bin" if name == "beside.gltf" else None
    (tmp_path / name).write_bytes(glb(*scene()) if name == "x.glb" else gltf(*scene(), uri))
    mesh = ds.io.read_mesh(tmp_path / name)
    assert areas(mesh).sum() == pytest.approx(5 * (1 + 5**0.5))
    assert np.allclose([mesh[0].min(axis=0), mesh[0].max(axis=0)], [[8, 0, -2], [11, 2, 1]])
    assert_survives(ds.io.read_mesh, tmp_path / name)


def test_quantized_and_morphed_positions():
    data, document = scene()
    document["extensionsRequired"] = ["KHR_mesh_quantization"]
    document["bufferViews"].append({"buffer": 0, "byteOffset": len(data), "byteLength": 15})
    small = {"bufferView": 2, "componentType": 5121, "normalized": True, "count": 5, "type": "VEC3"}
    document["accessors"].append(small)
    document["scene"], document["meshes"][0]["weights"] = 0, [2.55]
    for primitive in document["meshes"][0]["primitives"]:
        primitive["targets"] = [{"POSITION": 3}]
    data += (100 * PYRAMID).astype(np.uint8).tobytes()
    assert areas(parse(glb(data, document), ".glb")).sum() == pytest.approx(4 * (1 + 5**0.5))


@pytest.mark.parametrize(
    "uri", ["../x.bin", "%2e%2e/x.bin", "..\\x.bin", "{}", "file://{}", "link"]
)
def test_gltf_opens_nothing_outside_its_folder(uri, tmp_path):
    outside, path = tmp_path / "x.bin", tmp_path / "inner" / "x.gltf"
    outside.write_bytes(scene()[0])
    path.parent.mkdir()
    (path.parent / "link").symlink_to(outside)
    path.write_bytes(gltf(*scene(), uri.format(outside)))
    with pytest.raises(ValueError, match="x.gltf: .*its own folder"):
        ds.io.read_mesh(path)


def test_a_linked_buffer_in_a_tar_file_is_refused(tmp_path):
    (tmp_path / "x.gltf").write_bytes(gltf(*scene(), "x.bin"))
    with tarfile.open(tmp_path / "x.tar", "w") as archive:
        archive.add(tmp_path / "x.gltf", "x.gltf")
    with pytest.raises(ValueError, match="x.gltf: .*x.bin.*Unpack"):
        [meshes.mesh_bytes(member) for member in archives.walk(tmp_path / "x.tar")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"extensionsRequired": ["EXT_meshopt_compression"]}, "EXT_meshopt_compression"),
        ({"asset": {"version": "1.0"}}, "version 2"),
        ({"nodes": [{"children": [0]}]}, "twice"),
        ({"nodes": [{"mesh": -1}]}, "damaged"),
        ({"nodes": [{"mesh": 0, "extensions": {"EXT_mesh_gpu_instancing": {}}}]}, "instancing"),
    ],
)
def test_unreadable_gltf_raises_with_the_reason(change, message):
    data, document = scene()
    with pytest.raises(ValueError, match=message):
        parse(glb(data, document | change), ".glb")


def test_a_small_scene_cannot_claim_much_memory():
    data, document = scene()
    document["accessors"][0]["count"] = 6_000_000
    del document["accessors"][0]["bufferView"]
    with capped(), pytest.raises(ValueError, match="claims"):
        parse(glb(data, document), ".glb")


def test_draco_is_decoded_by_its_library_or_asks_for_it(monkeypatch):
    data, document = scene()
    packed = {"KHR_draco_mesh_compression": {"bufferView": 1, "attributes": {"POSITION": 0}}}
    document["meshes"] = [{"primitives": [{"attributes": {"POSITION": 0}, "extensions": packed}]}]
    document["extensionsRequired"] = list(packed)
    del document["accessors"][0]["bufferView"]
    monkeypatch.setitem(sys.modules, "DracoPy", None)
    with pytest.raises(ValueError, match="Draco.*pip install DracoPy"):
        parse(glb(data, document), ".glb")
    decoded = {data[80:]: types.SimpleNamespace(points=PYRAMID, faces=[[0, 1, 2]])}
    monkeypatch.setitem(sys.modules, "DracoPy", types.SimpleNamespace(decode=decoded.get))
    assert areas(parse(glb(data, document), ".glb")) == pytest.approx([0.5, 2])


@pytest.mark.parametrize("name", [*WRITERS, "strips.ply", "binary.stl"])
def test_damaged_meshes(name, tmp_path):
    points = np.concatenate([PYRAMID, tilted(SQUARE + HOLE)]).round(3)
    facets = np.pad(PYRAMID[[[0, 1, 4], [1, 2, 4]]].reshape(2, 9), [(0, 0), (3, 0)])
    others = {
        "strips.ply": ply(PYRAMID, [(1, 0, 2, 3, -1, 0, 1, 4, 2)], "<", "tristrips"),
        "binary.stl": struct.pack("<80xI12f2x12f2x", 2, *facets.ravel()),
    }
    data = others.get(name) or WRITERS[name](points, [*PYRAMID_FACES, range(5, 15)])
    (tmp_path / name).write_bytes(data)
    assert_survives(ds.io.read_mesh, tmp_path / name)
