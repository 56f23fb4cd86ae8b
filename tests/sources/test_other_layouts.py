"""Arrays of skies, cropped panoramas, scans and surfaces of the brain."""

from pathlib import Path

import h5py
import healpy
import laspy
import nibabel
import numpy as np
import pypcd4
import pytest
from layout_samples import examples
from PIL import Image
from scipy.spatial import ConvexHull

import deepsphere_tf as ds
from deepsphere_tf.io import grids, maps

RNG = np.random.default_rng(0)
STACK = RNG.normal(size=(7, 192, 2)).astype("f4")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_cosmogrid():
    bins = RNG.normal(size=(11, 768)).astype("f4")
    with h5py.File("projected_probes_maps.h5", "w") as file:
        for n, values in enumerate(bins, 1):
            file[f"kg/stage3_lensing{n}"] = values
        file["nz"] = np.ones((100, 2))
    info = np.zeros(11, [("lower_z", "f4"), ("name", "S8")])
    np.savez_compressed("compressed_shells.npz", shells=(bins > 0).astype("u2"), shell_info=info)
    with pytest.raises(ValueError, match="data.ordering"):
        examples("projected_probes_maps.h5")
    with maps.open_maps([Path("projected_probes_maps.h5")], "ring") as file:
        assert [*file.channels] == [f"kg/stage3_lensing{n + 1}" for n in range(11)]
        nested = file.read(ds.Healpix(8), [*file.channels.values()], 0)
    assert np.array_equal(nested[:, 9], healpy.reorder(bins[9], r2n=True))
    (shells,) = examples("compressed_shells.npz", ordering="ring")[0].values()
    assert np.array_equal([*shells.values()], bins > 0) and "shells_10" in shells


def test_a_grid_with_768_rows_is_no_sky():
    with h5py.File("cam5.h5", "w") as file:
        file["climate/labels_0"] = np.zeros((768, 1152), "i1")
    assert maps.form_of(Path("cam5.h5")) == "grid"


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["maps"] = values


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("maps.npy", np.save),
        ("maps.npy", lambda path, values: np.save(path, np.asfortranarray(values))),
        ("maps.npy", lambda path, values: np.save(path, values.transpose(0, 2, 1))),
        ("maps.npz", np.savez_compressed),
        ("maps.h5", write_hdf5),
    ],
)
def test_a_stack_gives_a_sky_for_each_row(name, write):
    write(name, STACK)
    found, _ = examples(name, ordering="nested")
    assert np.array_equal([np.transpose([*one.values()]) for one in found.values()], STACK)
    Path(f"cut_{name}").write_bytes(Path(name).read_bytes()[:-200])
    with pytest.raises((OSError, ValueError), match=f"cut_{name} is truncated"):
        examples(f"cut_{name}", ordering="nested")


@pytest.mark.parametrize("has_index", [False, True])
def test_a_table_labels_the_rows_of_a_stack(has_index, prepare):
    Path("in").mkdir()
    skies = RNG.normal(size=(100, 192)) + np.arange(100)[:, None]
    np.save("in/maps.npy", skies)
    order = RNG.permutation(100)[:90] if has_index else range(100)
    rows = [f"{n}," * has_index + f"{n},{n // 5}" for n in order]
    Path("in/labels.csv").write_text("\n".join(["index," * has_index + "mean,group", *rows]))

    splits, metadata = prepare("regress", "in", ordering="ring")

    found = [one for split in splits.values() for one in split.values()]
    assert sorted(one["target"].item() for one in found) == sorted(order)
    assert all(abs(one["maps"].mean() - one["target"].item()) < 0.4 for one in found)
    groups = [{one["target"].item() // 5 for one in split.values()} for split in splits.values()]
    assert sum(map(len, groups)) == 20 and metadata["division"] == "by group"


def test_a_table_with_too_few_rows_is_refused():
    np.save("maps.npy", STACK)
    Path("labels.csv").write_text("omega\n1\n2\n3\n")
    with pytest.raises(ValueError, match="holds 7 maps, but it is listed 3 times"):
        examples(".", ordering="ring")


def test_a_stack_is_masked_and_written_as_a_stack():
    np.save("maps.npy", STACK)
    sky = ds.Healpix(4)
    ds.io.write_healpix("mask.fits", (sky.lat > 0) * 1.0, sky)
    with maps.open_maps([Path("maps.npy")], "nested", "mask.fits") as file:
        steps = [{"k": file.values([file.channels["1"]], n)[:, 0]} for n in range(7)]
        for name in "out.npy", "out.npz":
            file.write(Path(name), maps.Answers({"k": grids.Output("f4", {})}, range(7), steps))
    wanted = np.where(sky.lat > 0, STACK[..., 1], np.nan)
    np.testing.assert_array_equal(np.load("out.npy")[..., 0], wanted)
    np.testing.assert_array_equal(np.load("out.npz")["k"], wanted)


def cropped(path, size, projection="equirectangular"):
    """The picture shows longitudes 90 to 270 and latitudes 60 to -30, in red and green."""
    tags = {"ProjectionType": projection, "FullPanoWidthPixels": 720, "FullPanoHeightPixels": 360}
    tags |= {"CroppedAreaImageWidthPixels": 360, "CroppedAreaImageHeightPixels": 180}
    tags |= {"CroppedAreaLeftPixels": 180, "CroppedAreaTopPixels": 60}
    xmp = "".join(f"<GPano:{key}>{value}</GPano:{key}>" for key, value in tags.items())
    down, across = (np.mgrid[: size[1], : size[0]] + 0.5) * 180 / size[0]
    colours = np.round(np.dstack([across, down, 0 * down])).astype("u1")
    Image.fromarray(colours).save(path, xmp=xmp.encode(), lossless=True)


def test_a_cropped_panorama_lies_where_its_tags_say():
    cropped("small.webp", (180, 90))
    sphere = ds.Healpix(8)
    found = ds.io.formats.read("small.webp", sphere)
    inside = (abs(sphere.lon - 180) < 88) & (abs(sphere.lat - 15) < 43)
    outside = (abs(sphere.lon - 180) > 93) | (abs(sphere.lat - 15) > 48)
    assert np.allclose(255 * found["red"][inside], sphere.lon[inside] - 90, atol=1.5)
    assert np.allclose(255 * found["green"][inside], 60 - sphere.lat[inside], atol=1.5)
    assert np.isnan(found["red"][outside]).all()
    for size, projection, message in [
        ((180, 70), "equirectangular", "cropped again"),
        ((180, 90), "cylindrical", "cylindrical"),
    ]:
        cropped("bad.webp", size, projection)
        with pytest.raises(ValueError, match=f"bad.webp.*{message}"):
            ds.io.formats.read("bad.webp", sphere)


def test_labels_without_tags_share_the_crop_of_their_panorama(prepare):
    for folder in "in", "labels":
        Path(folder).mkdir()
    for n in range(6):
        cropped(f"in/{n}.webp", (120 + 2 * n, 60 + n))
        Image.fromarray(np.tile((np.arange(120) > 60).astype("u1"), (60, 1))).save(
            f"labels/{n}.png"
        )
    splits, metadata = prepare("segment", "in", target=str(Path("labels").resolve()), nside=8)
    sphere = ds.Sampling.from_config(metadata["layout"]["pixels"])
    labels = next(iter(splits["train"].values()))["target"].ravel()
    inside = (abs(sphere.lat - 15) < 38) & (abs(abs(sphere.lon - 180) - 45) < 35)
    assert np.array_equal(labels[inside], sphere.lon[inside] > 180)
    assert not (labels[sphere.lat < -40] >= 0).any()


@pytest.mark.parametrize("name", ["a.las", "a.laz", "ascii.pcd", "binary.pcd", "lzf.pcd"])
def test_scans(name):
    points = np.round(RNG.uniform(-9, 9, (1001, 3)), 2) + ([5e5, 4e6, 0] if "la" in name else 0)
    if name.endswith(".pcd"):
        encoding = pypcd4.Encoding(name[:-4].replace("lzf", "binary_compressed"))
        pypcd4.PointCloud.from_xyz_points(points).save(name, encoding)
    else:
        scan = laspy.create(point_format=6)
        scan.header.offsets = points.min(axis=0)
        scan.xyz = points
        scan.write(name)
    np.testing.assert_allclose(ds.io.read_cloud(name), points, rtol=0, atol=1e-4)
    Path(f"cut_{name}").write_bytes(Path(name).read_bytes()[:-600])
    with pytest.raises(ValueError, match=f"cut_{name}: it is truncated"):
        ds.io.read_cloud(f"cut_{name}")


def gifti(path, *arrays):
    darrays = [nibabel.gifti.GiftiDataArray(values, intent) for values, intent in arrays]
    nibabel.save(nibabel.GiftiImage(darrays=darrays), path)


@pytest.mark.parametrize("is_gifti", [False, True])
def test_values_on_the_cortex_lie_on_their_hemispheres_sphere(is_gifti):
    sphere = ds.Icosahedral(2)
    faces = ConvexHull(sphere.xyz).simplices.astype("i4")
    for subject in range(2):
        (folder := Path(f"in/sub{subject}")).mkdir(parents=True)
        for side, sign in ("lh", 1), ("rh", -1):
            corners = (100 * sign * sphere.xyz + [3, 0, 0]).astype("f4")
            measures = {"thickness": sign * sphere.xyz[:, 2], "sulc": sign * sphere.xyz[:, 0]}
            if is_gifti:
                gifti(
                    folder / f"{side}.sphere.surf.gii", (corners, "pointset"), (faces, "triangle")
                )
            else:
                nibabel.freesurfer.write_geometry(folder / f"{side}.sphere.reg", corners, faces)
                nibabel.freesurfer.write_geometry(folder / f"{side}.sphere", -corners, faces)
            for name, values in measures.items():
                if is_gifti:
                    gifti(folder / f"{side}.{name}.shape.gii", (values.astype("f4"), "shape"))
                else:
                    nibabel.freesurfer.write_morph_data(folder / f"{side}.{name}", values)

    values, points = ds.io.read_surface(folder / f"rh.thickness{'.shape.gii' * is_gifti}")

    assert isinstance(points, ds.Points) and np.allclose(values[:, 0], points.xyz[:, 2], atol=1e-5)
    found, _ = examples("in")
    assert [list(one) for one in found.values()] == [["sulc", "thickness"]] * 4
    mesh = ds.io.read_mesh(folder / ("lh.sphere.surf.gii" if is_gifti else "lh.sphere.reg"))
    assert np.allclose(mesh[0], 100 * sphere.xyz + [3, 0, 0], atol=1e-4)
