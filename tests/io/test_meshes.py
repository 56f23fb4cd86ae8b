import sys

import numpy as np
import pytest
import samples
import trimesh
from helpers import quick
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds
from deepsphere_tf.io._meshes import parse_mesh

SPHERE = ds.Healpix(8)
# In general position, so that no ray meets an edge, where the normal is a matter of rounding.
TILT = Rotation.from_euler("xyz", [0.3, 0.5, 0.7]).as_matrix()


def project(mesh, sampling=SPHERE, rotation=TILT):
    return ds.io.project_mesh(
        mesh if isinstance(mesh, tuple) else (mesh.vertices, mesh.faces), sampling, rotation
    )


def test_a_sphere():
    assert np.allclose(project(trimesh.creation.icosphere(5)), [0.01, 1, 0] * 2, atol=0.03)
    assert abs(project(trimesh.creation.icosphere(5))[:, 0] - 0.01).max() < 1e-3


@pytest.mark.parametrize("sampling", [SPHERE, ds.Equiangular(9, 14), ds.Icosahedral(2)], ids=repr)
def test_a_box(sampling):
    half = 0.99 * np.array([1, 2, 3]) / np.sqrt(14)
    rays = abs(sampling.xyz @ TILT)
    cosine = rays[np.arange(len(rays)), (half / rays).argmin(axis=1)]
    expected = [1 - (half / rays).min(axis=1), cosine, np.sqrt(1 - cosine**2)] * 2
    assert np.allclose(project(trimesh.creation.box((1, 2, 3)), sampling).T, expected, atol=1e-5)


def test_rays_through_a_hole_miss_the_mesh_but_not_its_hull():
    maps = project(trimesh.creation.torus(1, 0.2), ds.Points([89], [10]), None)[0]
    assert maps[:3].tolist() == [1, 0, 0] and maps[3] == pytest.approx(
        1 - 0.99 * 0.2 / 1.2, abs=1e-3
    )


def test_rotating_the_mesh_rotates_the_maps():
    chair, turn = samples.furniture()["chair"], Rotation.from_euler("xy", [1, 2])
    x, y, z = turn.apply(SPHERE.xyz.copy()).T
    turned_pixels = ds.Points(np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x)))
    turned = project(
        (turn.apply(np.array(chair.vertices) @ TILT.T), chair.faces), turned_pixels, None
    )
    assert np.allclose(turned, project(chair), atol=1e-4)


def test_units_position_winding_and_subdivision_do_not_matter():
    chair = samples.furniture()["chair"]
    vertices, faces = trimesh.remesh.subdivide(
        chair.vertices, chair.faces, face_index=np.arange(15)
    )
    faces[::2] = faces[::2, ::-1]
    stray = np.concatenate([vertices, [[1e4, 0, 0]]])
    for scale in 1e-6, 1e6:
        assert np.allclose(project((scale * (stray + 5000), faces)), project(chair), atol=1e-4)


def test_a_flat_mesh():
    maps = project(([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2], [0, 2, 3]]))
    assert np.allclose(maps[:, [0, 3]], 1, atol=2e-3)
    assert np.allclose(maps[:, 1], abs(SPHERE.xyz @ TILT[:, 2]), atol=1e-4)


@pytest.mark.parametrize("kind", ["obj", "off", "ply", "ascii.ply", "stl", "ascii.STL", "glb"])
def test_every_format_gives_the_same_maps(kind, tmp_path):
    chair, path = samples.furniture()["chair"], tmp_path / f"chair.{kind}"
    options = {"ascii.ply": {"encoding": "ascii"}, "ascii.STL": {"file_type": "stl_ascii"}}
    chair.export(path, **options.get(kind, {}))
    assert np.allclose(project(ds.io.read_mesh(path)), project(chair), atol=1e-4)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 - 3])
    with pytest.raises(ValueError, match="chair"):
        ds.io.read_mesh(path)


def test_glb_nodes_are_placed(tmp_path):
    scene = trimesh.Scene()
    for x in 0, 5:
        scene.add_geometry(
            trimesh.creation.box(), transform=trimesh.transformations.translation_matrix([x, 0, 0])
        )
    scene.export(tmp_path / "two.glb")
    assert np.ptp(ds.io.read_mesh(tmp_path / "two.glb")[0], axis=0).tolist() == [6, 1, 1]


OBJ = """# M\u00f6bel
mtllib missing.mtl
o first
v 0 0 0
v 2 0 0 1.0
v 2 2 0
v 0 2 0
vt 0 0
usemtl wood
f -4/1 -3/1 -2/1 -1/1
f 1 2
g an L, whose fan would leave it
v 2 1 1
v 1 1 1
v 1 2 1
v 0 2 1
v 0 0 1
v 2 0 1
f -6//1 -5//1 -4//1 \\
  8/1/1 9 10
"""
OFF = "OFF4 1 0\n0 0 0\n# a comment\n2 0 0\n2 2 0\n\n0 2 0\n4 0 1 2 3 255 0 0\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "change", [str, str.upper, lambda text: text.replace("\n", "\r\n").replace("2 0", "2,0 0")]
)
@pytest.mark.parametrize(
    ("text", "suffix", "area"), [(OBJ, ".obj", 7), (OFF, ".off", 4)], ids=["obj", "off"]
)
def test_text_meshes_in_any_encoding_case_and_line_ending(text, suffix, area, change, encoding):
    assert trimesh.Trimesh(
        *parse_mesh(change(text).encode(encoding), suffix, "x")
    ).area == pytest.approx(area)


@quick
@given(st.lists(st.floats(0.1, 1), min_size=4, max_size=12))
def test_any_star_shaped_polygon_keeps_its_area(radii):
    angles = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    text = "".join(
        f"v {r * np.cos(a)} 3 {r * np.sin(a)}\n" for r, a in zip(radii, angles, strict=True)
    )
    text += "f " + " ".join(str(n + 1) for n in range(len(radii)))
    area = np.sin(angles[1]) / 2 * np.dot(radii, np.roll(radii, 1))
    assert trimesh.Trimesh(*parse_mesh(text.encode(), ".obj", "x")).area == pytest.approx(area)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.obj", b"", "empty"),
        ("x.obj", b"v 0 0 0\nv 1 0 0\n", "point cloud"),
        ("x.ply", trimesh.PointCloud(np.eye(3)).export(file_type="ply"), "point cloud"),
        ("x.obj", b"v 0 0 0\nf 1 2 3\n", "not among"),
        ("x.obj", b"v 0 0 0\nf 1 1 99999999999999999999999\n", "not among"),
        ("x.obj", b"v 0 0 0\nv 0 zero 0\n", "line 2"),
        ("x.obj", b"v 0 0 0\nv 1 0 0\nv 2 0 0\nf 1 2 3", "line or a point"),
        ("x.obj", b"v 0 0 0\nv 1 0 0\nv 2 nan 0\nf 1 2 3", "finite"),
        ("x.off", b"OFF\n9999999999 1 0\n", "claims"),
        (
            "x.ply",
            b"ply\nformat binary_little_endian 1.0\nelement vertex 9999999999\nend_header\n",
            "claims",
        ),
        ("x.stl", bytes(80) + b"\xff\xff\xff\xff", "claims"),
        ("x.glb", b"glTF", "damaged"),
        ("x.fbx", b"", "one of .obj"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_mesh_raises_with_its_file_name(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        ds.io.read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", ["chair", "table", "flat", "torus"])
def test_without_embree_the_maps_are_the_same(name, monkeypatch):
    pytest.importorskip("embreex")
    flat = trimesh.Trimesh([[0, 0, 0], [2, 0, 0], [0, 1, 0], [2, 1, 0]], [[0, 1, 2], [1, 3, 2]])
    mesh = (samples.furniture() | {"flat": flat, "torus": trimesh.creation.torus(1, 0.3)})[name]
    views = [(TILT, (0, 0, 0)), (TILT @ np.diag([1, 2, 0.7]), (0.05, -0.02, 0.08))]

    def maps():
        return [ds.io.project_mesh((mesh.vertices, mesh.faces), ds.Healpix(16), *v) for v in views]

    expected = maps()
    monkeypatch.setitem(sys.modules, "embreex", None)
    assert np.allclose(maps(), expected, atol=1e-3)
