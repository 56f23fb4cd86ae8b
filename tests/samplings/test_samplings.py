import json

import healpy
import numpy as np
import pytest
from helpers import SAMPLINGS, any_sampling, quick, random_points
from hypothesis import given
from hypothesis import strategies as st

import deepsphere_tf as ds


@quick
@given(any_sampling)
def test_any_sampling_is_a_value_with_unit_vectors_and_a_parent_for_each_pixel(sampling):
    assert np.allclose(np.linalg.norm(sampling.xyz, axis=1), 1)
    assert sampling.xyz.shape == (sampling.size, 3)
    assert (sampling.areas > 0).all() and sampling.areas.sum() < 4 * np.pi + 1e-6
    assert set(sampling.parents) == set(range(sampling.coarsen().size))
    copy = ds.Sampling.from_config(json.loads(json.dumps(sampling.get_config())))
    assert copy == sampling and hash(copy) == hash(sampling)
    assert np.array_equal(copy.xyz, sampling.xyz)


@quick
@given(
    any_sampling,
    st.integers(1, 50),
    st.sampled_from(["gaussian", "inverse_distance"]),
    st.booleans(),
)
def test_any_graph_is_symmetric_with_its_spectrum_under_the_bound(sampling, k, weights, normalized):
    graph = ds.Graph(sampling, k, weights, normalized=normalized)
    dense = graph.laplacian.toarray()
    assert np.array_equal(dense, dense.T)
    spectrum = np.linalg.eigvalsh(dense) / graph.max_eigenvalue
    assert spectrum[0] > -1e-9 and spectrum[-1] < 1 + 1e-9


@pytest.mark.parametrize("nest", [True, False])
def test_healpix_positions_and_parents_are_healpys(nest):
    pixels = np.random.default_rng(0).permutation(768)[:300]
    sampling = ds.Healpix(8, nest, pixels)
    lon, lat = healpy.pix2ang(8, pixels, nest, lonlat=True)
    assert np.allclose(sampling.lat, lat) and np.allclose(sampling.lon, lon)
    containing = healpy.ang2pix(4, lon, lat, nest, lonlat=True)
    assert np.array_equal(sampling.coarsen().pixels[sampling.parents], containing)


@pytest.mark.parametrize(
    "sampling",
    [
        *(ds.Healpix(4), ds.Equiangular(30, 41), ds.Icosahedral(3), random_points(900)),
        *(ds.CubedSphere(7), ds.LatLon.gaussian(5), ds.LatLon(np.r_[-90:91:5], np.r_[-180:180:5])),
    ],
    ids=repr,
)
def test_areas_integrate_over_the_sphere(sampling):
    assert sampling.areas.sum() == pytest.approx(4 * np.pi, rel=1e-3)
    assert sampling.areas @ sampling.xyz[:, 2] ** 2 == pytest.approx(4 * np.pi / 3, rel=1e-2)


def test_the_rim_of_a_regional_network_does_not_claim_the_globe():
    lat, lon = np.meshgrid(np.arange(40, 50), np.arange(10))
    areas = ds.Points(lat.ravel(), lon.ravel()).areas
    assert areas.max() < 6 * np.median(areas)


def test_icosahedral_levels_nest_and_parents_are_adjacent():
    fine, coarse = ds.Icosahedral(3), ds.Icosahedral(2)
    assert fine.size == 642 and np.array_equal(fine.xyz[:162], coarse.xyz)
    distances = np.linalg.norm(fine.xyz[:, None] - coarse.xyz, axis=2)
    assert np.allclose(distances[np.arange(642), fine.parents], distances.min(axis=1))
    assert np.median(np.bincount(fine.parents)) == 4


def test_icosahedral_order_is_that_of_the_published_files(real_data):
    published = np.load(real_data / "climate" / "icosphere5_upward.npz")
    assert np.allclose(ds.Icosahedral(5).xyz, published["V"], rtol=0, atol=1e-12)


def test_clusters_of_points_are_close_and_ignore_the_order():
    points = random_points(400)
    order = np.random.default_rng(1).permutation(400)
    shuffled = ds.Points(points.lat[order], points.lon[order])
    assert np.array_equal(shuffled.parents, points.parents[order])
    assert np.linalg.norm(points.xyz - points.coarsen().xyz[points.parents], axis=1).mean() < 0.16


@pytest.mark.parametrize("sampling", SAMPLINGS.values(), ids=SAMPLINGS)
def test_samplings_are_immutable(sampling):
    with pytest.raises(AttributeError, match="immutable"):
        sampling.size = 3
    with pytest.raises(ValueError, match="read-only"):
        sampling.xyz[0] = 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ds.Healpix(12), "power of 2"),
        (lambda: ds.Healpix(4.0), "whole number"),
        (lambda: ds.Healpix(2**15), "at most .* pixels"),
        (lambda: ds.Healpix(1, pixels=[3, 3]), "pixel 3 twice"),
        (lambda: ds.Healpix(1, pixels=[12]), "from 0 to 11"),
        (lambda: ds.Healpix(1, pixels=np.ones(12, bool)), "flatnonzero"),
        (lambda: ds.Healpix(1).coarsen(), "coarsest.*Pool fewer"),
        (lambda: ds.Icosahedral(0).coarsen(), "coarsest"),
        (lambda: ds.Equiangular(1, 1).coarsen(), "coarsest"),
        (lambda: ds.Points([0], [0]).coarsen(), "coarsest"),
        (lambda: ds.Points([0, 120], [0, 10]), "-90 to 90.*120.*swapped"),
        (lambda: ds.Points([0], [np.nan]), "longitudes"),
        (lambda: ds.Points([0, 1], [0]), "one length"),
        (lambda: ds.CubedSphere(1).coarsen(), "coarsest"),
        (lambda: ds.LatLon([0, 10, 5], [0]), "rise or to fall"),
        (lambda: ds.LatLon([0, 120], [0]), "-90 to 90.*120"),
        (lambda: ds.LatLon([0, 1], [0, 180, 360]), "repeats"),
        (lambda: ds.LatLon([0], [20, 10, 0]), "eastwards"),
        (lambda: ds.LatLon([0, 1], np.r_[:41, 350:360]), "hole.*40 to 350.*roll"),
        (lambda: ds.LatLon([45], [0, 1]), "lat_bounds"),
        (lambda: ds.LatLon([45], [0, 1], [46, 47]), "2 edges around"),
        (lambda: ds.LatLon(721, 1440), "one for each row"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
