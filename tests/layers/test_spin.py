"""Fields with a direction, against healpy's transforms and against rigid rotations."""

import healpy
import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import ROOT, SAMPLINGS, any_sampling, noise, quick, random_points, unchecked_session
from hypothesis import given

import deepsphere_tf as ds
from deepsphere_tf.equivariance._harmonics import random_field

SKY = ds.Healpix(32, nest=False)
GRAPH = ds.Graph(SKY)


def relative_error(actual, exact):
    return np.linalg.norm(np.asarray(actual) - exact) / np.linalg.norm(exact)


def coefficients(degree, seed=0):
    return random_field(degree, np.random.default_rng(seed))


def height_and_rigid_flow(sampling, axis):
    """Return the height along an axis, `(pixels, 1)`, and the flow about it, `(pixels, 2)`."""
    lat, lon = np.radians([sampling.lat, sampling.lon])
    east = np.c_[-np.sin(lon), np.cos(lon), 0 * lon]
    north = np.c_[-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return sampling.xyz @ np.c_[axis], np.c_[north @ axis, -east @ axis]


def test_the_gradient_matches_healpy():
    field, by_colatitude, by_longitude = healpy.alm2map_der1(coefficients(10), 32)
    actual = ds.layers.Gradient(GRAPH)(field[None, :, None])[0]
    assert relative_error(actual, np.c_[by_longitude, -by_colatitude]) < 0.02


@pytest.mark.parametrize("degree", [10, 60])
def test_e_and_b_match_healpy(degree):
    alm, layer = coefficients(degree), ds.layers.Divergence(GRAPH, spin=2)
    pure = [healpy.alm2map([0 * alm, e * alm, b * alm], 32)[1:].T for e, b in np.eye(2)]
    (e, leaked), (_, b) = np.transpose(layer(np.array(pure)), (0, 2, 1))
    exact = healpy.alm2map(alm, 32) * np.sqrt(np.prod(degree + np.arange(-1.0, 3)))
    assert max(relative_error(e, exact), relative_error(b, exact)) < (
        0.002 if degree == 10 else 0.2
    )
    assert np.linalg.norm(leaked) < 0.05 * np.linalg.norm(e)


@pytest.mark.parametrize(
    "sampling",
    [
        ds.Healpix(16, pixels=np.flatnonzero(ds.Healpix(16).xyz[:, 0] > 0.3)),
        ds.Equiangular(30, 60),
        ds.Icosahedral(4),
        ds.Points(*np.reshape(np.meshgrid(np.arange(60, 91, 3), np.arange(0, 360, 30)), (2, -1))),
        random_points(3000),
    ],
    ids=repr,
)
def test_derivatives_hold_at_edges_poles_and_repeated_points(sampling):
    graph, (height, flow) = ds.Graph(sampling, 12), height_and_rigid_flow(sampling, [0.6, 0, 0.8])
    slope = ds.layers.Gradient(graph)(height[None])[0]
    assert abs(slope - flow[:, ::-1] * [-1, 1]).numpy().max() < 0.04
    divergence_and_curl = ds.layers.Divergence(graph)(flow[None])[0]
    assert abs(divergence_and_curl - height * [0, 2]).numpy().max() < 0.06


def test_second_derivatives_hold_in_every_row_of_a_grid():
    grid = ds.Equiangular(48, 96)
    height, flow = height_and_rigid_flow(grid, [0.6, 0, 0.8])
    exact = 2 * (flow @ [1j, -1]) ** 2
    actual = ds.layers.Gradient(ds.Graph(grid), 2)(height[None] ** 2)[0].numpy() @ [1, 1j]
    assert abs(actual - exact).max() < 0.02
    e, b = ds.layers.Divergence(ds.Graph(grid), 2)(np.c_[exact.real, exact.imag][None])[0].numpy().T
    assert abs(e - 24 * (height[:, 0] ** 2 - 1 / 3)).max() < 0.2 and abs(b).max() < 0.2


def test_points_a_few_metres_apart_count_as_one():
    sites = random_points(600)
    points = ds.Points(*(a.repeat(5) + 1e-4 * noise(3000) for a in (sites.lat, sites.lon)))
    height, flow = height_and_rigid_flow(points, [0.6, 0, 0.8])
    assert (
        relative_error(
            ds.layers.Gradient(ds.Graph(points))(height[None])[0], flow[:, ::-1] * [-1, 1]
        )
        < 0.02
    )


@pytest.mark.parametrize("options", [{"directions": "relative"}, {"spins": (0, 2, 2)}], ids=str)
def test_directions_keep_their_meaning_on_other_pixels(options):
    sky = ds.Healpix(16)
    cap, maps = ds.Healpix(16, pixels=np.flatnonzero(sky.lat > 35)), noise(1, sky.size, 3)
    model = ds.networks.unet(cap, 3, 1, [4], 1, **options)
    moved, inner = ds.networks.transfer(model, sky), cap.lat > 75
    original, transferred = model(maps[:, cap.pixels]).numpy(), moved(maps).numpy()[:, cap.pixels]
    assert np.allclose(original[:, inner], transferred[:, inner], atol=1e-4)


def test_a_gap_among_mixed_spins_stops_the_model():
    model, maps = ds.networks.regressor(ds.Healpix(2), 3, 1, [4], spins=(0, 2, 2)), noise(1, 48, 3)
    maps[0, 5, 2] = np.nan
    with pytest.raises(tf.errors.InvalidArgumentError, match="Expected finite maps"):
        model.predict_on_batch(maps)


def test_a_stored_model_keeps_its_derivatives():
    """A file stores only the stencils' arguments, so their computation must never change."""
    folder = ROOT / "tests" / "data" / "directions"
    for name, expected in np.load(folder / "outputs.npz").items():
        model = keras.models.load_model(folder / f"{name}.keras")
        maps = np.sin(np.arange(model.input_shape[1] * 3.0) ** 2).reshape(1, -1, 3)
        assert (abs(model(maps) - expected) < 1e-3 * abs(expected).max(axis=1)).numpy().all()


@quick
@given(any_sampling)
def test_features_by_edge_stay_bounded_on_any_points(sampling):
    for spin in 1, 2:
        matrix = ds.graphs.derivative(sampling, 8, spin, "edge").toarray()
        assert np.linalg.norm(matrix, axis=1).max() < 2.001 and abs(matrix.sum(1)).max() < 1e-9


def test_spins_are_as_equivariant_as_scalars():
    graph = ds.Graph(ds.Healpix(16), weights="fitted")
    for degree in 5, 30:
        scalar, *spins = (ds.equivariance_error(graph, degree, 4, spin=n) ** 0.5 for n in range(3))
        assert scalar / 1.5 < min(spins) and max(spins) < 1.5 * scalar < 0.1
    scalar, wind = (
        ds.equivariance_error(ds.Graph(ds.Icosahedral(3), 6), 6, spin=n) for n in (0, 1)
    )
    assert wind == pytest.approx(scalar, rel=0.5)


@pytest.mark.parametrize("pool", [ds.layers.MaxPool, ds.layers.AveragePool])
def test_pooling_carries_a_wind_over_the_pole(pool):
    sphere, spins = ds.Healpix(16), (1, 1, 0)
    fine, coarse = (
        np.hstack(height_and_rigid_flow(s, [1, 0, 0])[::-1]) for s in (sphere, sphere.coarsen())
    )
    assert abs(pool(sphere, spins)(fine[None])[0] - coarse).numpy().max() < 0.08
    assert abs(ds.layers.Unpool(sphere)(coarse[None])[0] - fine).numpy().max() > 0.3
    assert abs(ds.layers.Unpool(sphere, spins)(coarse[None])[0] - fine).numpy().max() < 0.08


def test_random_rotation_turns_the_wind_with_the_map():
    sphere = ds.Icosahedral(3)
    height, flow = height_and_rigid_flow(sphere, [0, 0, 1.0])
    example = np.c_[height, flow], {"wind": flow, "other": flow}
    turn = ds.random_rotation(sphere, 1, True, spins=(0, 1, 1), target_spins={"wind": 1})
    dataset = tf.data.Dataset.from_tensors(example)
    maps, targets = next(dataset.apply(turn).as_numpy_iterator())
    axis = np.linalg.lstsq(sphere.xyz, maps[:, 0])[0]
    assert (
        abs(axis[2]) < 0.98
        and abs(maps[:, 1:] - height_and_rigid_flow(sphere, axis)[1]).max() < 0.02
    )
    assert np.allclose(targets["wind"], maps[:, 1:]) and not targets["other"][:, 1].any()
    with pytest.raises(ValueError, match="one channel for each of the spins"):
        dataset.apply(ds.random_rotation(sphere, spins=(1, 1)))
    with pytest.raises(ValueError, match="Expected `target_spins`"):
        dataset.apply(ds.random_rotation(sphere, 1, True, spins=(0, 1, 1)))
    twice = tf.data.Dataset.from_tensors((np.c_[flow, flow], height))
    turn = ds.random_rotation(sphere, 1, True, spins=1, target_spins=0)
    assert np.allclose(next(twice.apply(turn).as_numpy_iterator())[0], maps[:, [1, 2, 1, 2]])
    with pytest.raises(ValueError, match="one channel for each of the spins"):
        tf.data.Dataset.from_tensors({"w": flow.T}).apply(
            ds.random_rotation(sphere, spins={"w": 1})
        )


def smooth_maps(nside, spin):
    """Return a RING map of a few low degrees: a scalar, or with a spin healpy's (Q, U)."""
    alms = [
        sum(healpy.resize_alm(coefficients(n, seed), n, n, 6, 6) for n in (2, 4, 6))
        for seed in range(3)
    ]
    maps = healpy.alm2map(alms, nside).T
    return (maps[:, 1:] if spin else maps[:, :1])[None].astype("float32")


def test_a_network_with_spins_is_equivariant_and_one_without_is_not():
    sphere, maps = ds.Healpix(16, nest=False), smooth_maps(16, 2)
    errors = []
    for spins in 2, 0:
        model = ds.networks.unet(
            sphere, 2, 2, (8, 8), spins=spins, output_spins=spins, weights="fitted"
        )
        errors.append(ds.model_equivariance_error(model, sphere, maps, 2, spins=2, output_spins=2))
    assert errors[0] < 0.01 and errors[1] > 0.2


def test_relative_filters_see_a_mirror_and_compass_ones_a_rotation():
    sphere, maps = ds.Healpix(32, nest=False), smooth_maps(32, 0)
    mirror = sphere.nearest(sphere.xyz * [1, 1, -1])
    changes = {}
    for kind in "none", "relative", "compass":
        keras.utils.set_random_seed(0)
        model = ds.networks.unet(sphere, 1, 2, [(8, 8)], directions=kind, weights="fitted")
        original, mirrored = (
            model(300 * maps).numpy(),
            model(300 * maps[:, mirror]).numpy()[:, mirror],
        )
        rotated = ds.model_equivariance_error(model, sphere, 300 * maps, 2) ** 0.5
        changes[kind] = relative_error(mirrored, original), rotated
    assert changes["relative"][0] > 3 * changes["none"][0]
    assert changes["compass"][1] > 2 * changes["relative"][1]


def test_a_network_with_everything_saves_moves_and_serves(tmp_path):
    sphere, maps = SAMPLINGS["nested"], noise(2, 192, 3)
    spins = {"spins": (0, 1, 1), "output_spins": (1, 1)}
    ds.networks.unet(sphere, 3, 2, [4], 1, directions="relative", **spins).save(
        tmp_path / "m.keras"
    )
    model, ring = keras.models.load_model(tmp_path / "m.keras"), ds.Healpix(4, nest=False)
    index, expected = ring.index_in(sphere), model(maps).numpy()
    assert np.allclose(
        ds.networks.transfer(model, ring)(maps[:, index]), expected[:, index], atol=1e-4
    )
    with unchecked_session(ds.export(model, tmp_path)) as serve:
        assert np.allclose(serve(maps=maps)[0], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spins": (1, 0, 1)}, "adjacent pairs"),
        ({"spins": (1, 1)}, "each of 3 channels"),
        ({"spins": (0, 3, 3)}, "from 0 to 2"),
        ({"output_spins": 1, "activation": "softmax"}, "no activation"),
        ({"directions": "compas"}, "Did you mean 'compass'"),
    ],
)
def test_mistaken_spins_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ds.networks.unet(SAMPLINGS["nested"], 3, 2, **options)


@pytest.mark.parametrize(
    ("spin", "pair", "expected"),
    [(1, (0, 2), (0, 1)), (1, (-1, 0), (-1, 0)), (2, (1, 0), (0, 1)), (2, (0, 1), (-0.707, 0.707))],
)
def test_arrows_and_sticks_point_the_right_way(spin, pair, expected):
    """healpy's angle runs from south towards east, so a positive U lies from north-west."""
    sphere = ds.Healpix(8)
    lines = ds.plot.directions(sphere, np.tile(pair, (768, 1)), spin).axes[0].collections[-1]
    start, end = min(lines.get_segments(), key=lambda line: abs(line).sum())[:2]
    assert np.allclose((end - start) / np.linalg.norm(end - start), expected, atol=0.02)
