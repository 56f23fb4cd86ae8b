"""Smoothing, resampling and the high pass, against healpy's."""

import itertools

import healpy
import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import noise, random_points

import deepsphere_tf as ds

SKY = ds.Healpix(32, nest=False)


def smooth_sky(lmax=12):
    """Return random harmonic coefficients of T, Q and U, up to the degree `lmax`."""
    np.random.seed(0)
    spectrum = np.ones(lmax + 1)
    return healpy.synalm([spectrum, spectrum, spectrum, 0 * spectrum], lmax, new=True)


def relative_error(actual, exact):
    return np.linalg.norm(actual - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("fwhm", [0, 1.5, 3, 5, 8, 20, 50])
def test_smoothing_matches_healpy(fwhm):
    alms = smooth_sky()
    maps, exact = (healpy.alm2map(alms.copy(), 32, fwhm=np.radians(w)).T for w in (0, fwhm))
    actual = ds.layers.Smoothing(SKY, fwhm, spins=(0, 2, 2))(maps[None])[0].numpy()
    assert relative_error(actual[:, 0], exact[:, 0]) < 0.01
    assert relative_error(actual[:, 1:], exact[:, 1:]) < (0.01 if fwhm < 30 else 0.05)


@pytest.mark.parametrize("sampling", [ds.Equiangular(45, 90), random_points(8000)], ids=repr)
def test_each_channel_has_its_own_beam_on_any_sampling(sampling):
    height = sampling.xyz @ [0.6, 0, 0.8]
    maps, widths = np.c_[height, height][None], np.array([15, 40])
    exact = maps * np.exp(-(np.radians(widths) ** 2) / (8 * np.log(2)))
    assert relative_error(ds.layers.Smoothing(sampling, widths)(maps), exact) < 0.005


@pytest.mark.parametrize("fwhm", [4, 15])
def test_nothing_leaks_in_from_a_mask_or_a_gap(fwhm):
    observed, sky = abs(SKY.lat - 10) > 15, healpy.alm2map(smooth_sky()[0], 32) + 50
    beam = {"fwhm": np.radians(fwhm)}
    exact = (healpy.smoothing(sky * observed, **beam) / healpy.smoothing(1.0 * observed, **beam))[
        observed
    ]
    part = ds.Healpix(32, False, np.flatnonzero(observed))
    masked = ds.layers.Smoothing(part, fwhm)(sky[None, observed, None]).numpy().ravel()
    assert relative_error(masked - 50, exact - 50) < 0.02
    gaps = np.where(observed, sky, np.where(noise(SKY.size) > 0, np.nan, healpy.UNSEEN))
    actual = ds.layers.Smoothing(SKY, fwhm)(gaps[None, :, None]).numpy().ravel()
    assert np.isnan(actual[~observed]).all() and np.allclose(actual[observed], masked, atol=1e-3)


def test_smooth_pooling_makes_a_network_more_equivariant():
    sphere, spreads, maps = ds.Healpix(16, nest=False), [], []
    for angles in noise(6, 3).tolist():
        alm = smooth_sky(24)[0]
        healpy.rotate_alm(alm, *angles)
        maps.append(healpy.alm2map(alm, 16)[:, None])
    for pool in "mean", "smooth":
        keras.utils.set_random_seed(0)
        model = ds.networks.regressor(sphere, 1, 16, (8, 8, 8), pool=pool, k=20, weights="fitted")
        outputs = model(np.array(maps), training=True).numpy()
        spreads.append(relative_error(outputs, outputs.mean(axis=0)))
    assert spreads[1] < 0.75 * spreads[0]


def test_the_high_pass_removes_the_low_degrees_and_on_a_mask_the_dipole():
    alm = smooth_sky()[0]
    whole, high = (healpy.alm2map(a, 32) for a in (alm, healpy.almxfl(alm, np.arange(13) >= 5)))
    assert relative_error(ds.layers.HighPass(SKY, 5)(whole[None, :, None])[0, :, 0], high) < 1e-3
    observed = SKY.xyz @ [0.6, 0, 0.8] > 0.5
    expected = healpy.remove_dipole(np.where(observed, whole, healpy.UNSEEN))[observed]
    layer = ds.layers.HighPass(ds.Healpix(32, False, np.flatnonzero(observed)), 2)
    assert relative_error(layer(whole[None, observed, None])[0, :, 0], expected) < 1e-5


GLOBAL = [
    ds.Healpix(12, nest=False),
    ds.Icosahedral(4),
    ds.CubedSphere(21),
    ds.LatLon(np.linspace(-90, 90, 37), np.arange(-180, 180, 5)),
    random_points(2500),
]


@pytest.mark.parametrize(("source", "target"), [*itertools.pairwise(GLOBAL + GLOBAL[:1])], ids=repr)
def test_resampling_keeps_smooth_fields_and_winds_and_conserves_the_mean(source, target):
    def fields(sampling):
        wind = ds.samplings.frames(sampling.lat, sampling.lon) @ [0.6, 0, 0.8]
        return np.c_[np.exp(sampling.xyz @ [0, 0.6, 0.8]), wind.real, wind.imag][None]

    for method in "interpolate", "conserve":
        actual = ds.layers.Resample(source, target, method, spins=(0, 1, 1))(fields(source))
        assert abs(actual - fields(target)).numpy().max() < 0.2
        assert relative_error(actual, fields(target)) < 0.025
    rough = noise(1, source.size, 3) ** 2
    actual = ds.layers.Resample(source, target, "conserve")(rough)
    assert np.allclose(target.areas @ actual.numpy(), source.areas @ rough, rtol=2e-5)


def test_resampling_between_skies_matches_healpy():
    sky = noise(SKY.size)
    for target in ds.Healpix(8), ds.Healpix(64):
        actual = ds.layers.Resample(SKY, target, "conserve")(sky[None, :, None])[0, :, 0]
        assert relative_error(actual, healpy.ud_grade(sky, target.nside, order_out="NESTED")) < 1e-4
    target = ds.CubedSphere(9)
    actual = ds.layers.Resample(SKY, target)(sky[None, :, None])[0, :, 0]
    assert (
        relative_error(actual, healpy.get_interp_val(sky, target.lon, target.lat, lonlat=True))
        < 1e-5
    )


@pytest.mark.parametrize("method", ["interpolate", "conserve"])
def test_what_lies_beyond_a_mask_is_missing_even_inside_a_model(method):
    north, target = ds.Healpix(8, pixels=np.flatnonzero(ds.Healpix(8).lat > 0)), ds.CubedSphere(6)
    for fill in None, -1:
        resample = ds.layers.Resample(north, target, method, fill)
        model = keras.Sequential([ds.layers.Standardize(north), resample])
        actual = model.predict(np.full((1, north.size, 1), 3.0), verbose=0).ravel()
        assert np.allclose(actual[target.lat > 12], 3)
        assert np.allclose(actual[target.lat < -12], fill or np.nan, equal_nan=True)


def test_a_unet_on_stations_works_on_healpix_inside():
    stations, sky = random_points(300), ds.Healpix(4)
    maps = (noise(48, 3) @ stations.xyz.T)[..., None].astype("float32")
    with_gaps = np.where(noise(*maps.shape) > 1, np.nan, maps)
    keras.utils.set_random_seed(0)
    model = keras.Sequential(
        [
            ds.layers.Resample(stations, sky, fill=0),
            ds.networks.unet(sky, 1, 1, (8, 8), 2),
            ds.layers.Resample(sky, stations),
        ]
    )
    model.compile(keras.optimizers.Adam(0.02), "mse")
    losses = model.fit(with_gaps, -maps, 8, epochs=8, verbose=0).history["loss"]
    assert losses[-1] < 0.1 * np.mean(maps**2)


def test_between_grids_the_overlaps_are_exact():
    fine, coarse = ds.Equiangular(180, 360), ds.Equiangular(120, 240)
    rolled = ds.LatLon(coarse.latitudes[::-1], coarse.longitudes - 180)
    field, common = noise(180, 360), ds.Equiangular(360, 720)
    areas = common.areas.reshape(120, 3, 240, 3)
    parts = field.repeat(2, 0).repeat(2, 1).reshape(areas.shape) * areas
    exact = np.roll(parts.sum((1, 3)) / areas.sum((1, 3)), 120, axis=1)[::-1]
    actual = ds.layers.Resample(fine, rolled, "conserve")(field.reshape(1, -1, 1))
    assert np.allclose(actual[0, :, 0], exact.ravel(), atol=1e-5)


def test_repeated_points_share_their_cell():
    once, sky = random_points(300), ds.Healpix(8)
    points = ds.Points(np.r_[once.lat, once.lat[:50]], np.r_[once.lon, once.lon[:50]])
    for source, target in (points, sky), (sky, points):
        counts = np.arange(source.size)[None, :, None] % 7
        actual = ds.layers.Resample(source, target, "conserve")(counts).numpy()
        assert np.allclose(target.areas @ actual, source.areas @ counts, rtol=2e-5)


def test_fill_does_not_hide_an_example_with_nan():
    region = ds.LatLon(np.r_[30:70:4], np.r_[:60:4])
    layers = [ds.layers.GraphConv(ds.Graph(region), 2, 1), ds.layers.Resample(region, SKY, fill=0)]
    maps = noise(2, region.size, 1)
    maps[1, 7] = np.nan
    actual = tf.function(keras.Sequential(layers), jit_compile=True)(maps).numpy()
    assert np.isnan(actual).any(axis=(1, 2)).tolist() == [False, True]
