"""The coarse levels of equivariant networks, against healpy and Keras's own norms."""

import healpy
import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.spatial.transform import Rotation

import deepsphere_tf as ds
from deepsphere_tf import graphs
from deepsphere_tf.layers import HarmonicBlocks

SKY = ds.Healpix(8, nest=False)
RNG = np.random.default_rng(0)
WAVES, PHASES = RNG.normal(0, 2.5, (6, 3, 3)), RNG.uniform(0, 7, (6, 1, 3))


def waves(turn=None, sampling=SKY):
    """Six maps of three channels, as formulas of the position."""
    xyz = sampling.xyz if turn is None else sampling.xyz @ turn
    return np.sin(xyz @ WAVES + PHASES).astype("f4")


def modes(max_degree):
    np.random.seed(1)
    return healpy.synalm(np.ones(max_degree + 1))


@pytest.mark.parametrize("spin", [1, 2])
def test_the_derivatives_of_the_harmonics_are_healpys(spin):
    alm = modes(6)
    coefficients = graphs.analysis(SKY, 6) @ healpy.alm2map(alm, 8)
    first, second = healpy.alm2map_spin([alm, 0 * alm], 8, spin, 6)
    # Healpy's components are along south and east, and ours along east and north.
    expected = -(first + 1j * second) * 1j**spin
    np.testing.assert_allclose(graphs.harmonics(SKY, 6, spin) @ coefficients, expected, atol=1e-8)


def test_a_linear_block_filters_as_healpy_does_and_drops_higher_degrees():
    alm, layer = modes(14), HarmonicBlocks(SKY, [1], order=2, activation=None)
    maps = healpy.alm2map(alm, 8)[None, :, None]
    layer(maps)
    layer.blocks[0].kernel.assign(np.reshape([1, -2, 0.5], (3, 1, 1)))
    angles = np.pi * np.arange(7) / 6
    response = (1 - 2 * np.cos(angles) + 0.5 * np.cos(2 * angles)) / np.sqrt(1.001)
    expected = healpy.alm2map(healpy.almxfl(alm, np.r_[response, np.zeros(8)]), 8)
    np.testing.assert_allclose(layer(maps)[0, :, 0], expected, atol=0.002 * expected.std())


@pytest.mark.parametrize("norm", ["batch", "group", "layer"])
def test_the_norms_are_those_of_keras(norm):
    plain, layer = (HarmonicBlocks(SKY, [4], 1, norm=n, activation=None) for n in ("batch", norm))
    maps = 1 + 0.3 * waves() if norm == "layer" else waves()  # Layer norm adds higher degrees.
    plain(maps), layer(maps)
    for each in plain, layer:
        each.blocks[0].kernel.assign(np.random.default_rng(2).normal(size=(2, 3, 4)))
    gamma, beta = np.array([1, -2, 3, 0.5], "f4"), np.arange(4, dtype="f4")
    layer.blocks[0].gamma.assign(gamma)
    layer.blocks[0].beta.assign(beta)
    reference = {
        "batch": keras.layers.BatchNormalization(momentum=0.9),
        "group": keras.layers.GroupNormalization(2),
        "layer": keras.layers.LayerNormalization(),
    }[norm]
    for training in True, False:
        expected = reference(plain(maps), training=training) * gamma + beta
        assert np.std(layer(maps, training=training) - expected) < 0.02


def test_deep_blocks_ignore_a_rotation_but_see_a_reflection():
    keras.utils.set_random_seed(0)
    layer = HarmonicBlocks(SKY, [16, 16, 16], 3, 1 / 4, pool=True, residual=True)
    mean = ds.layers.GlobalAveragePool(SKY.coarsen(), fitted=True)
    turn = Rotation.from_rotvec([0.9, -0.4, 1.3]).as_matrix()
    upright, turned, mirrored = (
        mean(layer(waves(each), training=True)).numpy() for each in (None, turn, -turn)
    )
    assert np.std(turned - upright) < 0.03 * upright.std(axis=0).mean()
    assert np.std(mirrored - upright) > 3 * np.std(turned - upright)


def test_beyond_a_mask_the_map_counts_as_zero():
    north = ds.Healpix(8, nest=False, pixels=np.flatnonzero(SKY.lat > 0))
    spot = np.exp(10 * (SKY.xyz[:, 2] - 1))
    masked = graphs.analysis(north, 6) @ spot[north.pixels]
    np.testing.assert_allclose(masked, graphs.analysis(SKY, 6) @ spot, atol=5e-4)
    assert masked[0] == pytest.approx(1 / 20, rel=0.01)


def test_under_xla_a_gap_spoils_only_its_own_map_and_the_gradients_agree():
    layer, maps = HarmonicBlocks(SKY, [4, 5], 2, 1 / 4, residual=True), waves()

    def gradients(x):
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(layer(x, training=True) ** 3)
        return tape.gradient(loss, layer.trainable_weights)

    for eager, xla in zip(
        gradients(maps), tf.function(gradients, jit_compile=True)(maps), strict=True
    ):
        assert abs(eager).numpy().max() > 0
        np.testing.assert_allclose(xla, eager, rtol=1e-3, atol=1e-4)
    expected = layer(maps[1:], training=True)
    maps[0, 5] = np.nan
    found = tf.function(lambda x: layer(x, training=True), jit_compile=True)(maps)
    assert np.isnan(found[0]).all() and all(np.isfinite(w).all() for w in layer.get_weights())
    np.testing.assert_allclose(found[1:], expected, atol=1e-4)


@pytest.mark.parametrize("policy", ["float64", "mixed_bfloat16"])
def test_other_precisions_agree(policy):
    usual, other = (HarmonicBlocks(SKY, [4], 1, 1 / 4, dtype=name) for name in ("float32", policy))
    expected, _ = usual(waves()), other(waves())
    other.set_weights(usual.get_weights())
    found = other(waves())
    assert found.dtype == other.compute_dtype
    np.testing.assert_allclose(tf.cast(found, "float32"), expected, atol=0.03)
