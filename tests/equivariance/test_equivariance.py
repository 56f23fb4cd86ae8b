import healpy
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import random_points
from scipy import special
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds
from deepsphere_tf._cli import _paper_figures
from deepsphere_tf.equivariance import _error, _harmonics

SPHERE = ds.Healpix(32)
DEGREES = (10, 20, 30, 40, 60, 90)
PUBLISHED = {
    8: (0.176, 0.093, 0.065, 0.057, 0.056, 0.097),
    20: (0.083, 0.037, 0.020, 0.017, 0.016, 0.033),
    40: (0.048, 0.020, 0.009, 0.007, 0.005, 0.009),
}


def root_errors(graph, degrees, samples=3):
    return np.sqrt([ds.equivariance_error(graph, degree, samples) for degree in degrees])


@pytest.mark.parametrize("k", PUBLISHED)
def test_no_worse_than_published_nor_too_good_to_be_true(k):
    share = root_errors(ds.Graph(SPHERE, k), DEGREES) / PUBLISHED[k]
    assert (share <= 1).all() and (share > 0.2).all()


def test_fitted_weights_gain_five_times_in_their_band_and_lose_near_the_top():
    gaussian, fitted = (
        root_errors(ds.Graph(SPHERE, 8, w), (10, 20, 30, 90), 6) for w in ("gaussian", "fitted")
    )
    assert gaussian[:3].mean() > 5 * fitted[:3].mean()
    assert fitted[3] > gaussian[3]
    assert root_errors(ds.Graph(SPHERE, 8, "fitted", band=(70, 95)), [90])[0] < gaussian[3]


@pytest.mark.parametrize(
    ("sampling", "k", "gain"),
    [(ds.Icosahedral(4), 6, 3), (ds.Equiangular(32, 64), 4, 1.4)],
    ids=repr,
)
def test_fit_helps_where_it_is_allowed(sampling, k, gain):
    gaussian, fitted = (
        root_errors(ds.Graph(sampling, k, w), (5, 10), 6).mean() for w in ("gaussian", "fitted")
    )
    assert gaussian > gain * fitted


def test_error_is_seeded():
    graph = ds.Graph(ds.Healpix(8))
    first, again, other = (ds.equivariance_error(graph, 5, 2, seed) for seed in (1, 1, 2))
    assert first == again != other
    with pytest.raises(ValueError, match="from 1 to 23"):
        ds.equivariance_error(graph, 24)


def test_both_methods_agree_on_the_same_pixels():
    sphere = ds.Healpix(16)
    graph = ds.Graph(sphere, 20)
    as_points = ds.Graph(ds.Points(sphere.lat, sphere.lon), 20, kernel_width=graph.kernel_width)
    assert root_errors(as_points, [12], 8) == pytest.approx(root_errors(graph, [12], 8), rel=0.25)
    assert root_errors(ds.Graph(random_points(3072), 20), [12]) > 10 * root_errors(graph, [12])


def test_equiangular_rotation_is_exact_within_the_band():
    grid, rotation, axis = ds.Equiangular(17, 20), Rotation.random(rng=0), np.array([0.6, 0, 0.8])
    rotated = _harmonics.rotate(grid, special.eval_legendre(8, grid.xyz @ axis), rotation)
    assert np.allclose(rotated, special.eval_legendre(8, grid.xyz @ rotation.apply(axis)))


def test_harmonics_at_any_point_are_healpys():
    sphere, alm = ds.Healpix(4, nest=False), _harmonics.random_field(7, np.random.default_rng(0))
    assert np.allclose(
        _harmonics.synthesise(ds.Points(sphere.lat, sphere.lon), alm), healpy.alm2map(alm, 4)
    )


@pytest.mark.parametrize(("k", "s"), [(8, 0.025), (20, 0.03185), (40, 0.042432)])
def test_search_finds_the_authors_width(k, s):
    assert np.sqrt(4 * np.log(2) * ds.optimal_kernel_width(SPHERE, k)) == pytest.approx(s, rel=0.06)


@pytest.mark.parametrize(("nside", "k"), [(4, 8), (8, 12), (8, 27), (16, 20)])
def test_tabulated_widths_are_what_the_search_finds(nside, k):
    sphere = ds.Healpix(nside)
    assert ds.Graph(sphere, k).kernel_width == pytest.approx(
        ds.optimal_kernel_width(sphere, k), rel=0.08
    )


def test_theorem_3_1_the_scaled_laplacian_approaches_laplace_beltrami():
    errors = []
    for nside in (4, 8, 16, 32):
        sphere, width = ds.Healpix(nside), 0.08 / nside**1.5
        # The theorem is about the full kernel: k reaches to where the weight is e^-10.
        graph = ds.Graph(sphere, round(10 * width * sphere.size), kernel_width=width)
        field = _error._random_fields(sphere, 4, 1, np.random.default_rng(0))[:, 0]
        scaled = graph.laplacian @ field / (sphere.size * width**2)
        errors.append(np.linalg.norm(scaled - 4 * 5 * field) / np.linalg.norm(4 * 5 * field))
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.03


def test_model_error_tells_equivariant_from_not():
    sphere = ds.Healpix(16)
    maps = (
        _error._random_fields(sphere, 3, 2, np.random.default_rng(0)).T[..., None].astype("float32")
    )

    def error(model):
        return ds.model_equivariance_error(model, sphere, maps, rotations=3)

    assert error(ds.networks.regressor(sphere, 1, 4, (4, 4))) < 1e-2
    assert error(ds.layers.AveragePool(sphere)) < 1e-2
    assert error(lambda x: x * sphere.xyz[:, 2:]) > 0.3


@pytest.mark.parametrize(
    "sampling",
    [ds.Healpix(16, nest=False), ds.Equiangular(40, 80), ds.Icosahedral(4), random_points(4000)],
    ids=repr,
)
def test_random_rotation_turns_maps_and_labels_together(sampling):
    element = sampling.xyz.astype("float32"), np.where(sampling.xyz[:, 2] > 0, 5, 0)
    dataset = tf.data.Dataset.from_tensors(element).repeat(2)
    rotated = dataset.apply(ds.random_rotation(sampling, seed=1, rotate_targets=True))
    first_pass, second_pass = (list(rotated.as_numpy_iterator()) for _ in range(2))
    for maps, labels in first_pass:
        rotation, _ = Rotation.align_vectors(maps, sampling.xyz.copy())
        assert abs(rotation.apply(sampling.xyz.copy()) - maps).mean() < 0.02 < rotation.magnitude()
        assert set(labels) == {0, 5} and np.mean((labels == 5) == (maps[:, 2] > 0)) > 0.97
    assert not np.allclose(first_pass[0][0], first_pass[1][0])
    assert not np.allclose(first_pass[0][0], second_pass[0][0])
    maps, untouched = next(dataset.apply(ds.random_rotation(sampling, seed=1)).as_numpy_iterator())
    assert np.array_equal(maps, first_pass[0][0]) and np.array_equal(untouched, element[1])


def test_what_rotates_in_from_outside_is_missing():
    north = ds.Healpix(8, pixels=np.arange(256))
    dataset = tf.data.Dataset.from_tensors(np.ones((256, 1))).repeat(4)
    maps = np.array(list(dataset.apply(ds.random_rotation(north, seed=0)).as_numpy_iterator()))
    assert 0 < np.isnan(maps).mean() < 1 and np.allclose(maps[~np.isnan(maps)], 1)


def test_heuristic_width_of_perraudin_et_al():
    assert _paper_figures._adjacent_pixels(SPHERE)[1] == pytest.approx(8.14e-4, rel=0.02)


def test_command_redraws_both_figures(command, tmp_path):
    command("equivariance", "--nside", 4, "--samples", 2)
    errors = pd.read_csv(tmp_path / "equivariance" / "error_by_degree.csv", index_col=0)
    assert (
        errors.loc["Khasanova and Frossard", "4"]
        > errors.loc["Perraudin et al.", "4"]
        > errors.loc["optimal t, k=40", "4"]
    )
    assert len(list((tmp_path / "equivariance").glob("*.png"))) == 2


def test_random_rotation_turns_every_map_of_a_dictionary():
    sphere = ds.Healpix(8)
    example = {
        "fields": sphere.xyz.astype("float16"),
        "labels": (sphere.lat > 0).astype("uint8"),
        "label": 3,
        "id": "a",
        "day": [0.5, 0.25],
    }
    dataset = tf.data.Dataset.from_tensors(example)
    turned = next(dataset.apply(ds.random_rotation(sphere, seed=1)).as_numpy_iterator())
    assert abs(turned["fields"] - example["fields"]).mean() > 0.1
    assert np.mean(turned["labels"] == (turned["fields"][:, 2] > 0)) > 0.95
    assert (turned["label"], turned["id"], turned["day"].tolist()) == (3, b"a", [0.5, 0.25])

    one = next(dataset.apply(ds.random_rotation(sphere, 1, keys=["fields"])).as_numpy_iterator())
    assert np.array_equal(one["fields"], turned["fields"])
    assert np.array_equal(one["labels"], example["labels"])
    with pytest.raises(ValueError, match="Did you mean 'fields'"):
        dataset.apply(ds.random_rotation(sphere, keys=["field"]))
    with pytest.raises(ValueError, match=r"Expected maps of shape \(192, channels\)"):
        dataset.apply(ds.random_rotation(ds.Healpix(4)))


def test_a_map_that_cannot_be_rotated_is_an_error():
    grid = ds.Equiangular(16, 32)
    maps = grid.xyz.astype("float32")

    def turned(element, **options):
        dataset = tf.data.Dataset.from_tensors(element)
        return next(dataset.apply(ds.random_rotation(grid, 1, **options)).as_numpy_iterator())

    for other in maps.reshape(16, 32, 3), maps[::4]:
        with pytest.raises(ValueError, match="Name the entries to turn"):
            turned({"fields": maps, "labels": other})
    with pytest.raises(ValueError, match="Expected maps"):
        turned((maps, maps, np.ones((16, 32))), rotate_targets=True)
    inputs, targets = turned(({"a": maps}, {"b": maps}), keys=["a"], rotate_targets=True)
    assert np.array_equal(inputs["a"], targets["b"]) and not np.allclose(inputs["a"], maps)
