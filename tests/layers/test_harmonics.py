"""The harmonic layers against healpy and SciPy."""

import healpy
import keras
import numpy as np
import pytest
from helpers import noise, random_points
from scipy import special

import deepsphere_tf as ds


def as_table(alms, lmax):
    table = np.zeros((lmax + 1, lmax + 1, len(alms)), complex)
    table[healpy.Alm.getlm(lmax)] = np.transpose(alms)
    return np.stack([table.real, table.imag])[None]


@pytest.mark.parametrize(("nside", "lmax"), [(6, 17), (64, 150)])
def test_both_transforms_are_healpys(nside, lmax):
    np.random.seed(0)
    sky, spins = ds.Healpix(nside, nest=False), (1, 1, 0, 2, 2)
    alms = [healpy.synalm(np.ones(lmax + 1)) for _ in spins]
    theta, phi = healpy.alm2map_spin(alms[:2], nside, 1, lmax)
    t, (q, u) = healpy.alm2map(alms[2], nside), healpy.alm2map_spin(alms[3:], nside, 2, lmax)
    maps = np.column_stack([phi, -theta, t, q, u])[None]
    ours = ds.layers.HarmonicSynthesis(sky, spins)(as_table(alms, lmax))
    np.testing.assert_allclose(ours, maps, atol=5e-4 * maps.std())
    back = [
        *healpy.map2alm_spin([theta, phi], 1, lmax),
        healpy.map2alm(t, lmax, iter=0),
        *healpy.map2alm_spin([q, u], 2, lmax),
    ]
    ours = ds.layers.HarmonicAnalysis(sky, lmax, spins)(maps)
    np.testing.assert_allclose(ours, as_table(back, lmax), atol=5e-4)


@pytest.mark.parametrize(
    ("grid", "tolerance"),
    [(ds.LatLon.gaussian(12), 1e-5), (ds.LatLon(np.r_[-90:91:3], np.r_[-180:180:5]), 0.005)],
)
def test_a_harmonic_moves_from_a_grid_to_scattered_points(grid, tolerance, tmp_path):
    def harmonic(at):
        return special.sph_harm_y(5, 3, np.radians(90 - at.lat), np.radians(at.lon)).imag

    points = random_points(50)
    layers = ds.layers.HarmonicAnalysis(grid, 9), ds.layers.HarmonicSynthesis(points)
    keras.Sequential([keras.Input((grid.size, 1)), *layers]).save(tmp_path / "move.keras")
    moved = keras.models.load_model(tmp_path / "move.keras")(harmonic(grid)[None, :, None])
    np.testing.assert_allclose(moved[0, :, 0], harmonic(points), atol=tolerance)


def test_the_convolution_turns_a_wind_into_its_vorticity():
    grid, degrees = ds.LatLon(np.r_[90:-91:-2], np.r_[:360:2]), np.arange(4)
    layer = ds.layers.HarmonicConv(grid, 1, max_degree=3, spins=1)
    layer.build((None, grid.size, 2))
    layer.kernel.assign(np.outer(-np.sqrt(degrees * (degrees + 1)), [0, 1])[..., None])
    # A rigid rotation about the x axis, which crosses both poles.
    lat, lon = np.radians(grid.lat), np.radians(grid.lon)
    wind = np.column_stack([-np.sin(lat) * np.cos(lon), np.sin(lon)])
    np.testing.assert_allclose(layer(wind[None])[0, :, 0], 2 * grid.xyz[:, 0], atol=0.005)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match=r"too much memory. Pass max_degree=25\d or less"):
        ds.layers.HarmonicAnalysis(ds.Healpix(128))
    with pytest.raises(ValueError, match="as HarmonicAnalysis gives them"):
        ds.layers.HarmonicSynthesis(ds.Healpix(2))(noise(1, 48, 1))
    with pytest.raises(Exception, match="Received NaN"):
        ds.layers.HarmonicConv(ds.Healpix(2), 1)(np.full((1, 48, 1), np.nan))
