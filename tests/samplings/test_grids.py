"""The cubed sphere, grids with their own latitudes, and a sampling of a user's own."""

import json

import keras
import numpy as np
import pytest
from helpers import noise, random_points, unchecked_session
from scipy import spatial

import deepsphere_tf as ds

WITH_POLES = ds.LatLon(np.linspace(90, -90, 73), np.arange(144) * 2.5)
EUROPE = ds.LatLon(np.arange(35, 71), np.r_[340:360, 0:41])


def wave(xyz):
    return np.sin(2 * xyz @ [0.48, 0.6, 0.64])


def test_the_cube_has_its_faces_where_the_manual_says():
    cube = ds.CubedSphere(3)
    lat, lon = cube.lat.reshape(6, 3, 3), cube.lon.reshape(6, 3, 3)
    assert np.allclose(lat[:, 1, 1], [0, 0, 0, 0, 90, -90])
    assert np.allclose(lon[:4, 1].ravel(), np.arange(-30, 330, 30) % 360)
    assert np.allclose(np.r_[lat[4, 1:, 1], lat[0, :, 1], lat[5, :2, 1]], np.arange(90, -91, -30))
    assert (cube.xyz[:, 1].reshape(6, 3, 3)[[4, 0, 5], :, 2] > 0).all()


@pytest.mark.parametrize("sampling", [ds.CubedSphere(5), ds.CubedSphere(16), WITH_POLES, EUROPE])
def test_areas_are_those_of_the_cells_and_parents_hold_their_children(sampling):
    probes = ds.Healpix(512)
    counts = (
        np.bincount(sampling.nearest(probes.xyz) + 1, None, sampling.size + 1)[1:] * probes.areas[0]
    )
    assert np.linalg.norm(counts - sampling.areas) < 0.06 * np.linalg.norm(sampling.areas)
    assert counts.sum() == pytest.approx(sampling.areas.sum(), rel=2e-3)
    assert np.array_equal(sampling.coarsen().nearest(sampling.cell_centres()), sampling.parents)


@pytest.mark.parametrize(
    ("sampling", "max_error"),
    [(ds.CubedSphere(32), 0.015), (WITH_POLES, 0.002), (ds.LatLon.gaussian(64), 0.08)],
)
def test_interpolation_crosses_seams(sampling, max_error):
    xyz = np.concatenate([random_points(20000).xyz, ds.Icosahedral(1).xyz, sampling.xyz[::7]])
    pixels, weights = sampling.interpolation(xyz)
    errors = abs(np.sum(wave(sampling.xyz)[pixels] * weights, axis=1) - wave(xyz))
    assert errors.max() < max_error and np.quantile(errors, 0.99) < 0.003


def test_gaussian_latitudes_are_the_published_ones_and_integrate_exactly():
    grid = ds.LatLon.gaussian(64)  # T42.
    assert np.allclose(grid.latitudes[[0, 1, 31]], [87.8638, 85.0965, 1.3953], atol=1e-4)
    from_file = ds.LatLon(grid.latitudes[::-1].astype("float32"), grid.longitudes - 180)
    for sampling in grid, from_file:
        assert sampling.areas @ sampling.xyz[:, 2] ** 100 == pytest.approx(
            4 * np.pi / 101, rel=1e-5
        )


def test_poles_make_no_hub_and_have_a_whole_gradient():
    graph, slope = ds.Graph(WITH_POLES), np.array([0.48, 0.6, 0.64])
    assert np.diff(graph.laplacian.indptr).max() < 16
    assert graph.max_eigenvalue < 1.1 * ds.Graph(ds.Equiangular(72, 144)).max_eigenvalue
    gradient = ds.layers.Gradient(graph)((WITH_POLES.xyz @ slope)[None, :, None])[0].numpy()
    exact = ds.samplings.frames(WITH_POLES.lat, WITH_POLES.lon) @ slope
    assert abs(gradient @ [1, 1j] - exact).max() < 0.02


def test_a_regional_grid_does_not_wrap_and_ends_at_its_rim():
    edges = ds.Graph(EUROPE, 4).laplacian.tocoo()
    assert np.linalg.norm(EUROPE.xyz[edges.row] - EUROPE.xyz[edges.col], axis=1).max() < 0.018
    places = ds.Points([50, 50, 50, 71, 34.6], [-20.4, -20.6, 180, 0, 40.4]).xyz
    assert EUROPE.nearest(places).tolist() == [15 * 61, -1, -1, -1, 60]
    assert np.allclose(EUROPE.interpolation(places)[1].sum(axis=1), [1, 0, 0, 0, 1])


@pytest.mark.parametrize(
    "grid", [ds.LatLon(np.linspace(90, -90, 721), np.arange(1440) / 4), EUROPE]
)
def test_a_parent_has_the_area_of_its_children_at_every_level(grid):
    while grid.size > 1:
        assert np.allclose(np.bincount(grid.parents, grid.areas), grid.coarsen().areas, 1e-9, 0)
        grid = grid.coarsen()


def test_polar_rows_do_not_amplify_noise():
    for grid in WITH_POLES, ds.LatLon.gaussian(72):
        gradient = ds.layers.Gradient(ds.Graph(grid))(noise(1, grid.size, 1)).numpy()
        assert abs(gradient).max() < 20 / np.radians(2.5)


class Spiral(ds.Sampling):
    """A minimal sampling: it implements only the required methods."""

    def __init__(self, size):
        vars(self).update(size=size)

    def _arguments(self):
        return {"size": self.size}

    def _positions(self):
        n = np.arange(self.size)
        return ds.Points(np.degrees(np.arcsin((2 * n + 1) / self.size - 1)), n * 137.5078 % 360).xyz

    def _areas(self):
        return np.full(self.size, 4 * np.pi / self.size)

    def _coarsen(self):
        coarse = Spiral(self.size // 4)
        return coarse, spatial.KDTree(coarse.xyz).query(self.xyz)[1]

    def _interpolation(self, xyz):
        return self.nearest(xyz)[:, None], np.ones((len(xyz), 1))


def test_a_new_sampling_needs_no_other_change(tmp_path):
    spiral, maps = Spiral(200), noise(2, 200, 1)
    model = keras.Sequential(
        [
            ds.networks.unet(spiral, 1, 1, (2, 2), 1, directions="compass", pool="learned"),
            ds.layers.GraphAttention(ds.Graph(spiral), 1, 2),
            ds.layers.Resample(spiral, ds.Healpix(2), "conserve"),
        ]
    )
    expected = model(maps).numpy()
    model.save(tmp_path / "model.keras")
    assert np.array_equal(keras.models.load_model(tmp_path / "model.keras")(maps), expected)
    version = ds.export(model, tmp_path / "served")
    with unchecked_session(version) as serve:
        assert np.allclose(serve(maps=maps)[0], expected, atol=1e-5)
    pixel_order = json.loads((version / "assets.extra" / "metadata.json").read_text())["sampling"]
    assert pixel_order["type"] == "spiral" and np.allclose(
        pixel_order["lat"], spiral.lat, atol=1e-4
    )
