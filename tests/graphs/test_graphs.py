import json

import healpy
import numpy as np
import pytest
import tensorflow as tf
from helpers import SAMPLINGS, python, random_points
from scipy.sparse import csgraph, linalg

import deepsphere_tf as ds
from deepsphere_tf.graphs import _edges, _fitting


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("weights", ["gaussian", "inverse_distance"])
@pytest.mark.parametrize("k", [1, 5, 200])
def test_laplacian_equals_the_brute_force_one(k, weights, normalized, monkeypatch):
    monkeypatch.setattr(_edges, "_BLOCK", 64)
    points = random_points(60)
    distance = np.linalg.norm(points.xyz[:, None] - points.xyz, axis=2)
    rank = distance.argsort(axis=1).argsort(axis=1)
    chosen = (rank > 0) & (rank <= k)
    edges = chosen | chosen.T
    width = np.mean(distance[edges] ** 2) / 2
    adjacency = edges * (
        np.exp(-(distance**2) / (4 * width))
        if weights == "gaussian"
        else 1 / (distance + np.eye(60))
    )
    graph = ds.Graph(points, k, weights, normalized=normalized)
    assert np.allclose(
        graph.laplacian.toarray(), csgraph.laplacian(adjacency, normed=normalized), atol=1e-5
    )
    assert np.allclose(
        tf.sparse.to_dense(graph.sparse_tensor), graph.laplacian.toarray(), atol=1e-5
    )


@pytest.mark.parametrize(("k", "s"), [(8, 0.025), (20, 0.03185), (40, 0.042432), (60, 0.05172)])
def test_default_width_is_the_papers(k, s):
    assert ds.Graph(ds.Healpix(32), k).kernel_width == pytest.approx(s**2 / (4 * np.log(2)))


@pytest.mark.parametrize(
    ("k", "weights"), [(3, "gaussian"), (8, "gaussian"), (21, "gaussian"), (8, "fitted")]
)
def test_ring_and_nested_give_the_same_graph(k, weights):
    ring, nested = (ds.Graph(ds.Healpix(8, nest), k, weights) for nest in (False, True))
    order = healpy.nest2ring(8, np.arange(768))
    assert abs(ring.laplacian[order][:, order] - nested.laplacian).max() < (
        1e-5 if weights == "fitted" else 1e-12
    )
    assert ring.max_eigenvalue == nested.max_eigenvalue


@pytest.mark.parametrize("weights", ["gaussian", "inverse_distance"])
def test_repeated_positions_are_joined_with_finite_weights(weights):
    points = ds.Points([10] * 7 + [11, 12, -40], [5] * 7 + [5, 6, 100])
    laplacian = ds.Graph(points, 3, weights).laplacian.toarray()
    assert np.isfinite(laplacian).all() and np.allclose(laplacian.sum(axis=1), 0)
    assert ((laplacian[:7, :7] < 0).sum(axis=1) >= 3).all()


def test_a_single_vertex_has_a_graph():
    graph = ds.Graph(ds.Healpix(8, pixels=[5]), 8)
    assert graph.laplacian.toarray().tolist() == [[0]] and graph.max_eigenvalue > 0


@pytest.mark.parametrize(
    ("k", "weights"), [(4, "inverse_distance"), (8, "gaussian"), (11, "gaussian")]
)
def test_equiangular_graph_is_connected_and_exact_for_turns_in_longitude(k, weights):
    laplacian = ds.Graph(ds.Equiangular(16, 33), k, weights).laplacian
    assert csgraph.connected_components(laplacian)[0] == 1
    turn = np.roll(np.arange(16 * 33).reshape(16, 33), 5, axis=1).ravel()
    assert abs(laplacian[turn][:, turn] - laplacian).max() < 1e-10


def test_four_equiangular_neighbours_are_those_of_the_grid():
    laplacian = ds.Graph(ds.Equiangular(8, 16), 4, "inverse_distance").laplacian
    assert laplacian[16].indices.tolist() == [0, 16, 17, 31, 32]


@pytest.mark.parametrize(
    "sampling", [ds.Healpix(32), ds.Icosahedral(4), random_points(5000)], ids=repr
)
def test_eigenvalue_bound_is_tight(sampling):
    graph = ds.Graph(sampling, 8)
    largest = linalg.eigsh(graph.laplacian, 1, tol=1e-6)[0][0]
    assert largest <= graph.max_eigenvalue <= 1.03 * largest


def test_a_graph_that_is_built_in_several_blocks_of_rows():
    assert ds.Graph(ds.Healpix(128)).max_eigenvalue == 2.591  # As in 0.1.0: checkpoints need it.
    points = random_points(70_001)
    edges = ds.graphs.squared_lengths(points, 3).tocoo()
    chords = np.linalg.norm(points.xyz[edges.row] - points.xyz[edges.col], axis=1)
    np.testing.assert_allclose(edges.data, chords**2)


@pytest.mark.parametrize("sampling", SAMPLINGS.values(), ids=SAMPLINGS)
def test_config_resolves_every_default_and_shares_the_matrix(sampling):
    graph = ds.Graph(sampling, 6)
    config = json.loads(json.dumps(graph.get_config()))
    assert config["kernel_width"] > 0 and config["max_eigenvalue"] > 0
    copy = ds.Graph.from_config(config)
    assert copy == graph and copy.laplacian is graph.laplacian
    assert ds.Graph(sampling, 6, max_eigenvalue=99) != graph


def test_samplings_and_graphs_need_no_tensorflow():
    code = "import sys, deepsphere_tf as d; d.Graph(d.Healpix(2)).laplacian; print(*sys.modules)"
    assert {"scipy", "tensorflow"} & set(python("-c", code).split()) == {"scipy"}


CAP = ds.Healpix(16, pixels=np.flatnonzero(ds.Healpix(16).lat > 10))


@pytest.mark.parametrize(
    ("sampling", "k"),
    [
        (ds.Healpix(8), 8),
        (ds.Healpix(8), 20),
        (CAP, 8),
        (ds.Icosahedral(3), 6),
        (ds.Equiangular(16, 32), 4),
    ],
    ids=repr,
)
def test_fitted_laplacian_keeps_the_edges_and_a_valid_spectrum(sampling, k):
    fitted, gaussian = ds.Graph(sampling, k, "fitted"), ds.Graph(sampling, k)
    dense = fitted.laplacian.toarray()
    assert np.array_equal(dense, dense.T) and abs(dense.sum(axis=1)).max() < 1e-12
    assert not dense[gaussian.laplacian.toarray() == 0].any()
    rescaled = 2 * np.linalg.eigvalsh(dense) / fitted.max_eigenvalue - 1
    assert rescaled[0] >= -1 - 1e-9 and rescaled[-1] <= 1


def test_fit_under_a_mask_is_as_good_inside_and_tame_at_the_edge():
    inner, field = CAP.lat > 25, np.polynomial.Legendre.basis(9)(CAP.xyz @ [0.6, 0, 0.8])

    def misfit(graph):
        image = (graph.laplacian @ field)[inner]
        return np.sqrt(np.linalg.lstsq(field[inner, None], image)[1][0]) / np.linalg.norm(image)

    fitted, gaussian = ds.Graph(CAP, 8, "fitted"), ds.Graph(CAP, 8)
    assert misfit(fitted) < misfit(gaussian) / 3
    assert fitted.max_eigenvalue < 1.2 * gaussian.max_eigenvalue


def test_fit_in_tiles_is_as_good_as_in_one_piece(monkeypatch):
    def error():
        return ds.equivariance_error(ds.Graph(ds.Healpix(16), 8, "fitted", band=(1, 31)), 8, 4)

    whole = error()
    monkeypatch.setattr(_fitting, "_TILE_ENTRIES", 1)
    tiled = error()
    assert tiled != whole and tiled == pytest.approx(whole, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "`k`"),
        ({"weights": "gausian"}, "Did you mean 'gaussian'"),
        ({"kernel_width": -1}, "positive"),
        ({"weights": "inverse_distance", "kernel_width": 1}, "no `kernel_width`"),
        ({"band": (1, 4)}, "only with"),
        ({"weights": "fitted", "band": (5, 2)}, "band"),
        ({"weights": "fitted", "normalized": True}, "normalized=False"),
        ({"weights": "fitted", "sampling": random_points(9)}, "uneven density"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        ds.Graph(**{"sampling": ds.Healpix(4), **arguments})


def test_a_graph_without_edges_can_be_rescaled():
    assert ds.Graph(ds.Healpix(4, pixels=[7]), normalized=True).max_eigenvalue == 1


@pytest.mark.parametrize("k", [1, 5, 8, 9, 20, 60])
@pytest.mark.parametrize(("nside", "nest"), [(1, True), (2, False), (13, False), (32, True)])
def test_a_whole_sky_has_the_edges_that_a_search_of_every_pixel_finds(nside, nest, k):
    sky = ds.Healpix(nside, nest)
    backwards = ds.Healpix(nside, nest, np.arange(sky.size)[::-1])
    by_symmetry, searched = (
        ds.graphs.squared_lengths(sampling, k) for sampling in (sky, backwards)
    )
    assert (by_symmetry != searched[::-1, ::-1]).nnz == 0
