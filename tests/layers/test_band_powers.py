"""`BandPowers` against healpy's transforms."""

import healpy
import keras
import numpy as np
import pytest
import tensorflow as tf

import deepsphere_tf as ds

SPINS = (2, 2, 0, 1, 1)


def correlated_sky(nside):
    """Return RING maps with `SPINS`, whose five fields all share one that is red."""
    np.random.seed(0)
    lmax = 3 * nside - 1
    common, *own = (healpy.synalm(1 / (10 + np.arange(lmax + 1))) for _ in range(6))
    alm = [w * common + 0.3 * each for w, each in zip([1, -0.5, 0.7, -1, 0.4], own, strict=True)]
    theta, phi = healpy.alm2map_spin(alm[3:], nside, 1, lmax)
    q, u = healpy.alm2map_spin(alm[:2], nside, 2, lmax)
    return np.column_stack([q, u, 3 + healpy.alm2map(alm[2], nside), phi, -theta])


def by_healpy(maps, edges):
    seen, nside = ~np.isnan(maps[:, 0]), healpy.npix2nside(len(maps))
    q, u, t, east, north = np.nan_to_num(maps - [0, 0, np.nanmean(maps[:, 2]), 0, 0]).T.copy()
    alm = [
        *healpy.map2alm_spin([q, u], 2),
        healpy.map2alm(t, iter=0),
        *healpy.map2alm_spin([-north, east], 1),
    ]
    modes = 2 * np.arange(3 * nside) + 1
    power = np.array([[healpy.alm2cl(a, b) * modes for a in alm] for b in alm]).T / seen.mean()
    return np.add.reduceat(power, edges[:-1]) / np.add.reduceat(modes, edges[:-1])[:, None, None]


@pytest.mark.parametrize(
    ("nside", "nest", "centre", "radius", "tolerance"),
    [
        (6, False, (0, 0, 1), 180, 1e-4),
        (32, True, (1, 2, -2), 50, 1e-4),
        (256, True, (1, 1, 3), 24, 0.15),
    ],
)
def test_the_powers_are_healpys_under_a_mask(nside, nest, centre, radius, tolerance):
    maps, whole = correlated_sky(nside), ds.Healpix(nside, nest=False)
    inside = whole.xyz @ centre / np.linalg.norm(centre) >= np.cos(np.radians(radius))
    maps[~inside | (abs(whole.lon - 60) < 4)] = np.nan
    numbers = np.flatnonzero(inside)
    sky = ds.Healpix(nside, nest, np.sort(healpy.ring2nest(nside, numbers)) if nest else numbers)
    layer = ds.layers.BandPowers(sky, SPINS)
    powers = layer(maps[whole.nearest(sky.xyz)][None]).numpy()[0]
    expected = by_healpy(maps, layer.edges)
    sizes = np.sqrt(np.einsum("bii->bi", expected))
    errors = abs(powers - expected) / sizes[:, :, None] / sizes[:, None]
    assert errors.max() < 2 * tolerance and errors.mean() < tolerance / 3


def test_a_saved_and_compiled_layer_gives_the_same_powers(tmp_path):
    sky = ds.Healpix(64, pixels=np.arange(4000, 4300))
    model = keras.Sequential([keras.Input((300, 3)), ds.layers.BandPowers(sky, (0, 2, 2), 150)])
    maps = np.random.default_rng(0).normal(size=(3, 300, 3)).astype("f4")
    maps[1, :100], maps[2] = healpy.UNSEEN, np.nan
    model.save(tmp_path / "powers.keras")
    compiled = tf.function(keras.models.load_model(tmp_path / "powers.keras"), jit_compile=True)
    powers = model(maps).numpy()
    np.testing.assert_allclose(compiled(maps), powers, atol=1e-4 * powers.max())
    assert model.layers[0].edges[-1] == 151 and not powers[2].any()
    assert np.einsum("bii->i", powers[1]).max() < 3 * np.einsum("bii->i", powers[0]).min()
