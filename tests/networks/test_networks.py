import healpy
import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import SAMPLINGS, noise

import deepsphere_tf as ds


@pytest.mark.parametrize("sampling", SAMPLINGS.values(), ids=SAMPLINGS)
def test_each_network_is_one_call_on_any_sampling(sampling):
    maps = noise(2, sampling.size, 3)
    assert np.allclose(ds.networks.classifier(sampling, 3, 5, (4, 4))(maps).numpy().sum(axis=1), 1)
    assert ds.networks.regressor(sampling, 3, 2, (4, 4), head="convolution")(maps).shape == (2, 2)
    assert ds.networks.unet(sampling, 3, 2, (4, (4, 4), 4))(maps).shape == (2, sampling.size, 2)


def test_too_many_levels_are_explained():
    with pytest.raises(ValueError, match=r"nside=1\), which is the coarsest"):
        ds.networks.classifier(ds.Healpix(2), 1, 2)


def test_coarser_graphs_follow_the_recipe_of_the_finest():
    finest = ds.Graph(
        ds.Healpix(128, pixels=range(64)), 8, "fitted", kernel_width=1e-5, band=(40, 200)
    )
    coarser = ds.networks.classifier(finest, 1, 2, (2, 2)).layers[2].graph
    assert coarser.band == (20, 100) and coarser.kernel_width == pytest.approx(4e-5)


def test_transfer_keeps_the_filters():
    model, maps = ds.networks.unet(ds.Healpix(16), 1, 1, (3, 3), order=1), noise(1, 3072, 1)
    expected = model(maps).numpy()
    north = np.flatnonzero(ds.Healpix(16, nest=False).lat > -30)
    masked = ds.Healpix(16, nest=False, pixels=north)
    nested = healpy.ring2nest(16, north)
    output = ds.networks.transfer(model, masked)(maps[:, nested]).numpy()
    assert np.allclose(output[:, masked.lat > 30], expected[:, nested[masked.lat > 30]], atol=1e-5)
    with pytest.raises(ValueError, match="nside=8.*nside=16"):
        ds.networks.transfer(model, ds.Healpix(8))


@pytest.mark.parametrize("options", [{}, {"kernel_width": 0.1}])
def test_no_level_searches_for_neighbours_twice_to_find_its_width(options, monkeypatch):
    from deepsphere_tf.graphs import _widths

    sizes, search = [], _widths.squared_lengths
    monkeypatch.setattr(
        _widths, "squared_lengths", lambda s, k: sizes.append(s.size) or search(s, k)
    )
    ds.networks.unet(SAMPLINGS["icosahedral"], 1, 1, (2, 2, 2), **options)
    assert sizes == [162, 42, 12]


def test_a_gradient_penalty_trains_with_an_unknown_batch_size():
    model, maps = ds.networks.regressor(ds.Healpix(4), 2, 1, (3, 2)), tf.constant(noise(3, 192, 2))

    def by_kernel(x):
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                inner.watch(x)
                total = tf.reduce_sum(model(x) ** 2)
            penalty = tf.reduce_sum(inner.gradient(total, x) ** 2)
        return outer.gradient(penalty, model.trainable_weights[0])

    traced = tf.function(by_kernel, input_signature=[tf.TensorSpec((None, 192, 2))])
    assert np.allclose(traced(maps), by_kernel(maps), rtol=1e-3, atol=1e-8)


@pytest.mark.slow
def test_twenty_residual_blocks_train():
    sphere, maps = ds.Healpix(2), noise(256, 48, 2)
    keras.utils.set_random_seed(0)
    model = ds.networks.unet(sphere, 2, 2, [[8] * 20], 1, residual=True)
    model.compile(keras.optimizers.Adam(0.01), "mse")
    losses = model.fit(maps, abs(maps), 8, epochs=5, verbose=0).history["loss"]
    assert losses[-1] < 0.1 * abs(maps).var()  # Without the shortcuts it stays far above.
