"""Reading point clouds, and projecting them onto shells."""

import numpy as np
import pytest
import trimesh
from fuzzing import assert_survives
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds

SPHERE = ds.Healpix(8)
POINTS = np.array([[1.5, -2, 3e-2], [4, 5.25, 6], [-7, 8, 0]])
TEXTS = {
    "spaces": "1.5 -2 3e-2\n4 5.25 6\n-7 8 0\n",
    "commas and colours": "1.5,-2,.03,9,9,9\r\n4,5.25,6,9,9,9\r\n-7,8,0,9,9,9",
    "decimal commas": "1,5;-2;0,03\n4;5,25;6\n-7;8;0\n",
    "a header": '"id", "z", "y", "x"\n0, .03, -2, 1.5\n1, 6, 5.25, 4\n2, 0, 8, -7\n',
    "CloudCompare": "//X Y Z\n3\n1.5 -2 0.03\n4 5.25 6\n-7 8 0\n",
    "NumPy's header": "# id x y z\n0 1.5 -2 .03\n1 4 5.25 6\n2 -7 8 0\n",
    "units and spaces": "My id,X (m),Y (m),Z (m)\n7,1.5,-2,.03\n8,4,5.25,6\n9,-7,8,0",
    "a surveyor's": "Point;Easting;Northing;Elevation\n1;1.5;-2;.03\n2;4;5.25;6\n3;-7;8;0\n",
    "pandas": ",0,1,2\n0,1.5,-2,.03\n1,4,5.25,6\n2,-7,8,0\n",
    "pandas without an index": "0,1,2\n1.5,-2,.03\n4,5.25,6\n-7,8,0\n",
    "a title and gaps": "My scan\nnan nan nan\n1.5\t-2\t.03\n\n4\t5.25\t6\n-7\t8\t0\n",
}


def on_sphere(count, seed=0):
    points = np.random.default_rng(seed).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_write_it(name, tmp_path):
    (tmp_path / "a.xyz").write_text(TEXTS[name], "utf-8-sig")
    assert np.array_equal(ds.io.read_cloud(tmp_path / "a.xyz"), POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3\n4 5\n", "line 2.*3 columns"),
        ("3\n1 2 3\n4 5 6\n", "the 3 points"),
        ("1 2 3\n4 inf 6\n5 x 7", "line 3"),
        ("1 2 3\n1 2 3\n", "two distinct points"),
        ("", "two distinct points"),
        ("id,x,y\n0,1,5\n1,4,7\n", "name x, y and z"),
        ("id,x,y,z\n0,1,5,1\n1,4,7,2\nTotal,5,12,3", "row of totals"),
        ("id a b c\n0 1 2 3\n1 4 5 7\n", "name x, y and z"),
        ("".join(f"{n} 1 2 {n * n}\n" for n in range(30)), "counts the rows"),
        (("1.5 2 " * 100 + "\n") * 3, "a line for each point"),
    ],
)
def test_broken_text_raises_with_the_file_name(text, cause, tmp_path):
    (tmp_path / "a.xyz").write_text(text)
    with pytest.raises(ValueError, match=f"a.xyz.*{cause}"):
        ds.io.read_cloud(tmp_path / "a.xyz")


def test_damaged_text_gives_an_error_or_points(tmp_path):
    (tmp_path / "a.xyz").write_text(TEXTS["a header"])
    assert_survives(ds.io.read_cloud, tmp_path / "a.xyz")


def test_ply_and_arrays_give_their_points_and_meshes_are_drawn_by_area(tmp_path):
    points = on_sphere(50)
    trimesh.PointCloud(points).export(tmp_path / "a.ply")
    np.save(tmp_path / "b.npy", np.c_[points, points].T)
    for name in "a.ply", "b.npy":
        assert np.allclose(ds.io.read_cloud(tmp_path / name), points)
    trimesh.creation.box((1, 2, 4)).export(tmp_path / "c.stl")
    drawn = ds.io.read_cloud(tmp_path / "c.stl", 20_000) / [0.5, 1, 2]
    assert np.isclose(abs(drawn), 1).mean(axis=0) == pytest.approx([4 / 7, 2 / 7, 1 / 7], abs=0.01)
    assert np.mean(drawn[drawn[:, 0] > 0.999, 1:] ** 2) == pytest.approx(1 / 3, abs=0.01)


def test_shells_hold_the_surface_whatever_its_density():
    """A ball faces its centre, and a disc slants away."""
    even = on_sphere(20_000)
    # Four times as dense around the poles. The mirror image keeps the centre in place.
    dense = even[(abs(even[:, 2]) > 0.5) | (np.arange(len(even)) % 4 == 0)][:512]
    disc = even[:, :2] / np.hypot(*even.T[:2])[:, None] * abs(even[:, 2:]) ** 0.5
    ball, flat = (
        np.expm1(ds.io.project_cloud(cloud, SPHERE))
        for cloud in (np.r_[dense, -dense], np.c_[disc, 0 * disc[:, 0]])
    )
    assert ball[:, :28].max() < 1e-4 and np.log1p(ball[:, -1]).min() > 0.95
    polar = abs(SPHERE.xyz[:, 2]) > 0.5
    assert ball[polar, 28].mean() < 2.2 * ball[~polar, 28].mean()
    assert (
        ball[:, 29].sum() < 0.05 * ball[:, 28].sum() and flat[:, 17].sum() > 0.8 * flat[:, 16].sum()
    )
    assert not flat[abs(SPHERE.lat) > 15, :-1].any()


def test_a_scan_that_is_denser_on_one_side_keeps_its_centre():
    ball = on_sphere(100_000)
    uneven = ball[(ball[:, 0] > 0) | (np.arange(len(ball)) % 4 == 0)]
    assert ds.io.project_cloud(uneven, SPHERE)[:, -1].min() > 0.8  # 0.54 about the points' mean.


def test_units_order_and_position_do_not_matter_and_a_turn_turns_the_maps():
    points = on_sphere(700) * [1, 0.6, 0.3] + on_sphere(700, 1) * 0.1
    maps = ds.io.project_cloud(points, SPHERE)
    assert np.allclose(ds.io.project_cloud(1e-3 * points[::-1] + 5e5, SPHERE), maps, atol=1e-3)
    quarter = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    turned = ds.io.project_cloud(points, SPHERE, quarter)
    assert np.allclose(turned[SPHERE.nearest(SPHERE.xyz @ quarter.T)], maps, atol=1e-3)
