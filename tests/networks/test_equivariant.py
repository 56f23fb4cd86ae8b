"""`equivariant=True`. The maps are formulas of the position, and turn without interpolation."""

import healpy
import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds
from deepsphere_tf.samplings import frames

RNG = np.random.default_rng(0)
WAVES, PHASES = RNG.normal(0, 3, (8, 6, 3)), RNG.uniform(0, 7, (8, 6, 1))
TURN = Rotation.from_rotvec([0.9, -0.4, 1.3]).as_matrix()
HALF = ds.Healpix(16, pixels=np.flatnonzero(ds.Healpix(16).lat > -5))


def fields(sampling, turn, has_wind):
    """Eight maps of a scalar, and of a wind along the gradient of another."""
    waves = WAVES @ turn.T
    phases = waves @ sampling.xyz.T + PHASES
    channels = [np.sin(phases).mean(axis=1)]
    if has_wind:
        along = waves @ frames(sampling.lat, sampling.lon).T
        wind = np.mean(along * np.sin(2 + phases), axis=1) / 3
        channels += [wind.real, wind.imag]
    return 2 * np.stack(channels, axis=2).astype("f4")


def error_of(network, sampling, spins, turn=TURN, **options):
    """Return how much turning changes the outputs, relative to how much the maps differ."""
    keras.utils.set_random_seed(0)
    model = network(sampling, len(spins), 4, spins=spins, directions="relative", **options)
    upright, turned = (
        model(fields(sampling, each, len(spins) > 1), training=True).numpy()
        for each in (np.eye(3), turn)
    )
    if upright.ndim == 3:  # No rotation changes a map's mean square.
        upright, turned = (sampling.areas @ x**2 for x in (upright, turned))
    return np.sqrt(np.mean((upright - turned) ** 2) / upright.var(axis=0).mean())


@pytest.mark.parametrize(
    ("network", "sampling", "spins", "turn"),
    [
        (ds.networks.regressor, ds.Healpix(8), (0,), TURN),
        (ds.networks.regressor, ds.Icosahedral(3), (0, 1, 1), TURN),
        (ds.networks.regressor, HALF, (0,), Rotation.from_rotvec([0, 0, 0.6]).as_matrix()),
        (ds.networks.unet, ds.Equiangular(24, 48), (0,), TURN),
        (ds.networks.unet, ds.CubedSphere(12), (0,), TURN),
    ],
)
def test_turning_the_input_changes_far_less_than_at_the_defaults(network, sampling, spins, turn):
    usual, ours = (
        error_of(network, sampling, spins, turn, filters=(8, 8, 8), equivariant=choice)
        for choice in (False, True)
    )
    assert ours < min(0.15, usual / 4)


def test_a_smooth_derivative_is_that_of_the_smoothed_map():
    sphere = ds.Healpix(16)
    x, y, _ = sphere.xyz.T
    maps, graph = ((x + 1j * y) ** 12).real[None, :, None], ds.Graph(sphere, 40)
    for spin in 1, 2:
        exact, smooth = (
            ds.layers.Gradient(graph, spin, unit)(maps).numpy().ravel()
            for unit in ("radian", "smooth")
        )
        assert np.corrcoef(exact, smooth)[0, 1] > 0.999
        noise = ds.layers.Gradient(graph, spin, "smooth")(RNG.normal(size=maps.shape)).numpy()
        assert np.sqrt(2 * np.mean(noise**2)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("spin", [0, 2])
def test_fitted_smoothing_is_healpys_also_at_the_poles(spin):
    sky, fwhm = ds.Healpix(8, nest=False), 18
    np.random.seed(0)
    modes = [healpy.synalm(np.ones(13)) for _ in range(3)]
    kept = slice(1, 3) if spin else slice(1)
    maps, exact = (
        healpy.alm2map(modes, 8, fwhm=np.radians(width)).T[None, :, kept] for width in (0, fwhm)
    )
    plain, fitted = (
        abs(ds.layers.Smoothing(sky, fwhm, spins=spin, fitted=choice)(maps) - exact).numpy().max()
        for choice in (False, True)
    )
    assert fitted < plain / 2 and fitted < 0.02 * exact.std()


def test_the_fitted_mean_of_a_spot_does_not_depend_on_its_place():
    sky, places = ds.Healpix(4), np.r_[[[0, 0, 1]], Rotation.random(20, rng=0).apply([0, 0, 1])]
    spots, exact = np.exp(12 * (places @ sky.xyz.T - 1))[..., None], (1 - np.exp(-24)) / 24
    plain, fitted = (
        abs(ds.layers.GlobalAveragePool(sky, choice)(spots).numpy() / exact - 1).max()
        for choice in (False, True)
    )
    assert fitted < 0.002 and plain > 0.03
    with pytest.raises(ValueError, match="whole sphere"):
        ds.layers.GlobalAveragePool(HALF, fitted=True)


def test_the_kernel_and_the_stock_ops_agree():
    model = ds.networks.regressor(HALF, 1, 2, (8, (8, 8)), order=1, equivariant=True)
    maps = fields(HALF, TURN, False)
    np.testing.assert_allclose(tf.function(model, jit_compile=True)(maps), model(maps), atol=1e-5)


def test_any_depth_stops_pooling_and_is_stored(tmp_path):
    model = ds.networks.unet(ds.Healpix(8), 1, 1, (2, 2, 2, 2, 2), order=1, equivariant=True)
    assert {layer.output.shape[1] for layer in model.layers} == {768}
    assert [layer.filters for layer in model.layers if hasattr(layer, "blocks")] == [[2, 2, 2, 2]]
    model.save(tmp_path / "model.keras")
    maps = fields(ds.Healpix(8), TURN, False)
    np.testing.assert_allclose(keras.models.load_model(tmp_path / "model.keras")(maps), model(maps))


def test_scattered_points_and_a_region_work():
    points = ds.Points(*ds.samplings.to_lat_lon(RNG.normal(size=(700, 3))))
    for sampling in points, *(ds.LatLon(np.arange(17) + n, np.arange(21)) for n in (30, 70)):
        model = ds.networks.unet(sampling, 1, 1, (2, 2), order=1, equivariant=True)
        assert model(fields(sampling, TURN, False)).numpy().std(axis=0).min() > 0


def test_a_model_moves_under_a_mask():
    model = ds.networks.classifier(ds.Healpix(16), 1, 2, [2], order=0, equivariant=True)
    half, whole = ds.networks.transfer(model, HALF), np.ones((1, 3072, 1))
    np.testing.assert_allclose(half(whole[:, HALF.pixels]), model(whole), atol=1e-5)


def test_a_deep_model_moves_to_the_other_ordering():
    nested, ring = ds.Healpix(8), ds.Healpix(8, nest=False)
    model = ds.networks.regressor(nested, 1, 2, [4, 4], order=1, equivariant=True)
    found = ds.networks.transfer(model, ring)(fields(ring, TURN, False))
    np.testing.assert_allclose(found, model(fields(nested, TURN, False)), atol=1e-4)


@pytest.mark.parametrize("options", [{"head": "convolution"}, {"pool": False}, {"spins": (1, 1)}])
@pytest.mark.parametrize("nside", [1, 8])
def test_other_options_work_on_the_coarsest_pixels(nside, options):
    sphere = ds.Healpix(nside)
    model = ds.networks.regressor(sphere, 2, 3, (4, 4, 4), 1, equivariant=True, **options)
    assert model(fields(sphere, TURN, True)[..., 1:], training=True).numpy().std(axis=0).min() > 0


@pytest.mark.parametrize(
    "options",
    [
        {"pool": "max"},
        {"directions": "compass"},
        {"k": 8},
        {"weights": "gaussian"},
        {"kernel_width": 1},
    ],
)
def test_contradictions_are_refused(options):
    for network in ds.networks.classifier, ds.networks.unet:
        with pytest.raises(ValueError, match=f"{next(iter(options))}=.*equivariant=True"):
            network(ds.Healpix(4), 1, 2, equivariant=True, **options)
    with pytest.raises(ValueError, match="k=8"):
        ds.networks.classifier(ds.Graph(ds.Healpix(4)), 1, 2, equivariant=True)
