"""The grids of models that state no rows and columns: HEALPix, Anemoi, UGRID, MPAS and SCRIP."""

from pathlib import Path

import healpy
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from layout_samples import examples, save
from scipy.spatial import ConvexHull

import deepsphere_tf as ds
from deepsphere_tf.io import grids, maps

TIMES = pd.date_range("2000", periods=3, freq="6h")
NESTED = np.random.default_rng(0).normal(size=(3, 768)).astype("f4")
RING = np.array([healpy.reorder(one, n2r=True) for one in NESTED])
INDEX = {"standard_name": "healpix_index"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_cells(values, mapping=None, dims=(), **coords):
    field = ("time", "cell"), values, {"grid_mapping": "crs"} if mapping else {}
    attrs = {"grid_mapping_name": "healpix", **(mapping or {})}
    crs = {"crs": (dims, np.zeros([1] * len(dims)), attrs)} if mapping else {}
    return xarray.Dataset({"tas": field, **crs}, {"time": TIMES, **coords})


PART = np.random.default_rng(1).permutation(np.arange(128, 320))
CF = {"refinement_level": 3, "indexing_scheme": "ring"}
DGGS = {"name": "healpix", "refinement_level": 3, "indexing_scheme": "nested", "coordinate": "ids"}
HEALPIX = {
    "icon": on_cells(NESTED, {"healpix_nside": 8, "healpix_order": "nest"}, ("crs",)),
    "cf": on_cells(RING, CF, cell=("cell", np.arange(768), INDEX)),
    "counted": on_cells(RING, CF, cell=np.arange(768) + 1),
    "part": on_cells(NESTED[:, PART], CF | {"indexing_scheme": "nested"}, n=("cell", PART, INDEX)),
    "xdggs": on_cells(
        NESTED[:, PART], cell_ids=("cell", PART, {"grid_name": "healpix", "level": 3})
    ),
    "dggs": on_cells(NESTED[:, PART], ids=("cell", PART)).assign_attrs(dggs=DGGS),
}


@pytest.mark.parametrize("name", HEALPIX)
def test_healpix_cells_are_read_and_written_as_they_are(name):
    dataset, path = HEALPIX[name], Path("in.zarr" if name in ("icon", "dggs") else "in.nc")
    dataset.to_zarr(path, consolidated=False) if path.suffix == ".zarr" else save(dataset, path)
    with maps.open_maps([path]) as file:
        sampling, channels = file.footprint().sampling, list(file.channels.values())
        assert sampling.nside == 8 and sampling.size == dataset.sizes["cell"]
        read = [file.read(sampling, channels, step) for step in range(3)]
        assert np.array_equal(np.squeeze(read), NESTED[:, sampling.pixels])
        coarse = file.read(ds.Healpix(2), channels, 0)[8:20, 0]
        assert np.allclose(coarse, healpy.ud_grade(NESTED[0], 2, order_in="NEST")[8:20], atol=1e-6)
        placed = ({"tas": file.placed(one, sampling, 0)[:, 0]} for one in read)
        file.write(Path("out.nc"), maps.Answers({"tas": grids.Output("f4", {})}, range(3), placed))
    assert np.array_equal(xarray.load_dataset("out.nc").tas, dataset.tas)
    assert np.array_equal(ds.io.formats.read("out.nc", sampling, 2)["tas"], read[2][:, 0])


def test_healpix_is_interpolated_as_healpy_does():
    field = HEALPIX["cf"].set_coords("crs").tas
    places = ds.Points(lat=[-89, -20, 33], lon=[5, 200, 359])
    wanted = healpy.get_interp_val(RING[1], places.lon, places.lat, lonlat=True)
    assert np.allclose(ds.io.from_grid(field, places)[1], wanted, atol=1e-6)
    assert np.array_equal(ds.io.to_grid(NESTED, ds.Healpix(8), like=field), RING)


def test_the_advice_for_a_mapping_that_is_not_attached_works():
    with pytest.raises(ValueError, match=r"dataset.squeeze\(\).set_coords\('crs'\)"):
        ds.io.from_grid(HEALPIX["icon"].tas, ds.Healpix(8))
    field = HEALPIX["icon"].squeeze().set_coords("crs").tas
    assert np.array_equal(ds.io.from_grid(field, ds.Healpix(8)), NESTED)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (on_cells(NESTED, CF | {"indexing_scheme": "nuniq"}), "nested or ring.*nuniq"),
        (on_cells(NESTED, {"refinement_level": 3}), "nested or ring.*none"),
        (on_cells(NESTED[:, :192], CF), "holds no whole sphere.*healpix_index"),
        (on_cells(NESTED, CF | {"healpix_nside": 4}), "different sizes"),
    ],
)
def test_healpix_that_is_unclear_is_refused(dataset, message):
    save(dataset, "in.nc")
    with pytest.raises(ValueError, match=f"in.nc.*{message}"):
        examples("in.nc")


SPHERE = ds.Icosahedral(1)


@pytest.mark.parametrize("members", [1, 2])
def test_anemoi(members):
    data = np.random.default_rng(0).normal(size=(3, 4, members, SPHERE.size)).astype("f4")
    store = zarr.open_group("set.zarr", mode="w", zarr_format=2)
    arrays = {"data": data, "latitudes": SPHERE.lat, "longitudes": SPHERE.lon, "mean": np.zeros(4)}
    for name, values in (arrays | {"dates": TIMES.to_numpy("M8[s]")}).items():
        store.create_array(name, data=values)
    store.attrs["name_to_index"] = {"10v": 2, "10u": 0, "cos_latitude": 3, "t_850": 1}
    store.attrs["variables_metadata"] = {"t_850": {"units": "K"}}

    found, _ = examples("set.zarr")

    assert [*found][-1].endswith(":2000-01-01T12:00:00")
    values = np.array([[one[name] for name in ("10u", "t_850", "10v")] for one in found.values()])
    assert np.array_equal(values, data[:, :3].transpose(2, 0, 1, 3).reshape(-1, 3, SPHERE.size))
    with maps.open_maps([Path("set.zarr")]) as file:
        channels = maps.with_spins(list(file.channels.values()), file.spins())
        assert np.allclose(file.point_directions(0), SPHERE.xyz)
    assert [(c.name, c.spin, c.unit) for c in channels[:3]] == [
        *[("10u", 1, ""), ("10v", 1, ""), ("t_850", 0, "K")]
    ]


def heights(path):
    """Return a file's one channel, and the z of each of its points, which it should equal."""
    (paths,) = maps.together(sorted(Path(path).iterdir()))
    with maps.open_maps(paths) as file:
        (channel,) = (channel for channel in file.channels.values() if not channel.auxiliary)
        assert file.times == TIMES.strftime("%Y-%m-%dT%H:%M:%S").tolist()
        return file.values([channel], 2)[:, 0], file.point_directions(2)[:, 2]


@pytest.mark.parametrize("is_apart", [False, True])
def test_ugrid_faces_lie_amid_their_nodes(is_apart):
    faces = ConvexHull(SPHERE.xyz).simplices
    centres = SPHERE.xyz[faces].sum(axis=1)
    z = centres[:, 2] / np.linalg.norm(centres, axis=1)
    topology = {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y"}
    corners = np.column_stack([faces + 1, np.full(len(faces), 9999)])
    mesh = xarray.Dataset(
        {
            "mesh": ((), 0, topology | {"face_node_connectivity": "corners"}),
            "corners": (("face", "corner"), corners, {"start_index": 1, "_FillValue": 9999}),
            "node_x": ("node", SPHERE.lon, {"standard_name": "longitude"}),
            "node_y": ("node", SPHERE.lat, {"standard_name": "latitude"}),
        }
    )
    data = xarray.Dataset({"h": (("time", "face"), np.tile(z, (3, 1)))}, {"time": TIMES})
    save(data if is_apart else data.merge(mesh), "in/output.nc")
    if is_apart:
        save(mesh, "in/mesh.nc")
    assert np.allclose(*heights("in"))


@pytest.mark.parametrize("is_apart", [False, True])
def test_mpas(is_apart):
    xtime = np.array([time.strftime("%Y-%m-%d_%H:%M:%S").ljust(64) for time in TIMES], "S64")
    z = ("Time", "nCells"), np.tile(SPHERE.xyz[:, 2], (3, 1))
    data = xarray.Dataset({"t2m": z, "xtime": ("Time", xtime)})
    cells = {"latCell": np.radians(SPHERE.lat), "lonCell": np.radians(SPHERE.lon % 360)}
    cells |= {"xCell": SPHERE.xyz[:, 0], "nEdgesOnCell": np.full(SPHERE.size, 6)}
    mesh = xarray.Dataset({name: ("nCells", values) for name, values in cells.items()})
    mesh["cellsOnCell"] = ("nCells", "maxEdges"), np.ones((SPHERE.size, 6), "i4")
    save(data if is_apart else data.merge(mesh), "in/history.nc")
    if is_apart:
        save(mesh, "in/x1.42.grid.nc")
    assert np.allclose(*heights("in"))


@pytest.mark.parametrize("shape", [(42,), (6, 7)])
def test_a_scrip_file_gives_the_positions(shape):
    dims = ("time", *("nj", "ni")[-len(shape) :])
    z = np.tile(SPHERE.xyz[:, 2], (3, 1)).reshape(3, *shape)
    save(xarray.Dataset({"T": (dims, z)}, {"time": TIMES}), "in/cam.h0.nc")
    scrip = {
        "grid_center_lat": ("grid_size", np.radians(SPHERE.lat), {"units": "radians"}),
        "grid_center_lon": ("grid_size", np.radians(SPHERE.lon), {"units": "radians"}),
        "grid_corner_lat": (("grid_size", "corners"), np.zeros((42, 5)), {"units": "radians"}),
        "grid_imask": ("grid_size", np.ones(42, "i4")),
        "grid_dims": ("grid_rank", list(shape[::-1])),
    }
    save(xarray.Dataset(scrip), "in/ne2_scrip.nc")
    assert np.allclose(*heights("in"))


@pytest.mark.parametrize("is_gap", [False, True])
def test_zarr_2_with_the_fill_value_0(is_gap):
    rain = np.array([[0, 1.5, 0], [2, 0, 3]])
    store = zarr.open_group("rain.zarr", mode="w", zarr_format=2)
    for name, values in ("lat", [0.0, 10]), ("lon", [0.0, 10, 20]), ("rain", rain):
        array = store.create_array(name, data=np.array(values), fill_value=0)
        array.attrs["_ARRAY_DIMENSIONS"] = ["lat", "lon"] if name == "rain" else [name]
    if is_gap:  # As the warning advises.
        array.attrs["missing_value"] = 0
        (found,) = examples("rain.zarr")[0].values()
    else:
        with pytest.warns(UserWarning, match="fill_value of rain is 0.*missing_value=0"):
            (found,) = examples("rain.zarr")[0].values()
    np.testing.assert_array_equal(
        found["rain"], np.where(is_gap & (rain == 0), np.nan, rain).ravel()
    )
