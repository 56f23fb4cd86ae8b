"""NaN and UNSEEN raise, or make their own example NaN. They never give a finite prediction."""

import healpy
import keras
import numpy as np
import paths
import pytest
import tensorflow as tf
from helpers import SAMPLINGS, noise

import deepsphere_tf as ds

GAPS = {"NaN": np.nan, "UNSEEN": healpy.UNSEEN, "infinity": np.inf}


def network(kind, sampling):
    coarse = sampling.coarsen()
    layers = {
        "classifier": lambda: [ds.networks.classifier(sampling, 2, 3, (4, 4))],
        "unet": lambda: [ds.networks.unet(sampling, 2, 1, (3, 3), order=0)],
        "rescaled": lambda: [
            keras.layers.Rescaling(1 / 255),
            ds.networks.classifier(sampling, 2, 3, (4, 4)),
        ],
        "max first": lambda: [
            ds.layers.MaxPool(sampling),
            ds.networks.classifier(coarse, 2, 3, (4,)),
        ],
        "mean first": lambda: [
            ds.layers.AveragePool(sampling),
            ds.networks.classifier(coarse, 2, 3, (4,)),
        ],
        "no convolution": lambda: [
            ds.layers.GlobalAveragePool(sampling),
            keras.layers.Dense(3, "softmax"),
        ],
        "plain": lambda: [
            ds.layers.GraphConv(ds.Graph(sampling), 4, 1, activation="relu"),
            ds.layers.MaxPool(sampling),
            ds.layers.GlobalAveragePool(coarse),
        ],
    }[kind]()
    return keras.Sequential([keras.Input((sampling.size, 2)), *layers])


def maps_with_gaps(sampling):
    """Return six maps, the indices of the clean ones, and of the three with one bad pixel."""
    maps = noise(6, sampling.size, 2)
    maps[[1, 2, 4], [0, 17, -1], [0, 1, 1]] = [np.nan, healpy.UNSEEN, np.nan]
    return maps, np.array([0, 3, 5]), np.array([1, 2, 4])


@pytest.mark.parametrize("word", GAPS)
def test_the_error_names_what_was_found(word, tmp_path):
    model, maps = ds.networks.classifier(ds.Healpix(4), 1, 2, (2,)), noise(2, 192, 1)
    maps[1, 7] = GAPS[word]
    model.compile("sgd", "mse")
    serve = tf.saved_model.load(str(ds.export(model, tmp_path))).signatures["serving_default"]
    for call in [
        model,
        model.predict_on_batch,
        lambda x: model.fit(x, noise(2, 2), verbose=0),
        lambda x: serve(maps=x),
        lambda x: serve(maps=x[1:]),
    ]:
        with pytest.raises(tf.errors.InvalidArgumentError, match=f"Received (healpy.)?{word}"):
            call(maps)


@pytest.mark.parametrize("name", ["nested", "partial"])
@pytest.mark.parametrize(
    "kind", ["classifier", "unet", "rescaled", "max first", "mean first", "no convolution", "plain"]
)
def test_under_xla_only_the_bad_examples_are_nan(kind, name):
    model, (maps, good, bad) = network(kind, SAMPLINGS[name]), maps_with_gaps(SAMPLINGS[name])
    model.compile(jit_compile=True)
    outputs = model.predict_on_batch(maps)
    assert np.isnan(outputs[bad]).all()
    assert np.allclose(outputs[good], model(maps[good]), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "policy"),
    [("rescaled", "float32"), ("max first", "float32"), ("classifier", "mixed_float16")],
)
def test_behind_other_layers_and_in_float16_only_the_bad_examples_are_nan(kind, policy):
    with paths.dtype_policy(policy):
        model, (maps, good, bad) = (
            network(kind, SAMPLINGS["ring"]),
            maps_with_gaps(SAMPLINGS["ring"]),
        )
    outputs = model.predict_on_batch(maps)
    assert np.isnan(outputs[bad]).all()
    assert np.allclose(outputs[good], model(maps[good]), atol=2e-3)


def test_a_second_input_is_screened_too():
    sphere = SAMPLINGS["nested"]
    first, second = keras.Input((192, 2)), keras.Input((192, 2))
    joined = keras.layers.Concatenate()([ds.layers.Standardize(sphere)(first), second])
    model = keras.Model([first, second], ds.networks.classifier(sphere, 4, 2, (4,))(joined))
    maps, good, bad = maps_with_gaps(sphere)
    assert np.isfinite(model.predict_on_batch([maps, maps[[0] * 6]])).all()
    outputs = model.predict_on_batch([maps[[0] * 6], maps])
    assert np.isnan(outputs[bad]).all() and np.isfinite(outputs[good]).all()


def test_a_bad_example_stays_out_of_the_batch_statistics():
    sphere = SAMPLINGS["nested"]
    model, (maps, good, bad) = ds.networks.classifier(sphere, 2, 3, (4, 4)), maps_with_gaps(sphere)
    clean = keras.models.clone_model(model)
    clean.set_weights(model.get_weights())
    outputs = tf.function(lambda x: model(x, training=True), jit_compile=True)(maps).numpy()
    assert np.isnan(outputs[bad]).all()
    assert np.allclose(outputs[good], clean(maps[good], training=True), atol=1e-5)
    for ours, expected in zip(model.get_weights(), clean.get_weights(), strict=True):
        assert np.allclose(ours, expected, atol=1e-5)


@pytest.mark.parametrize("xla", [False, True])
def test_nan_weights_show_in_the_loss(xla):
    model = ds.networks.classifier(SAMPLINGS["partial"], 2, 2, (4, 4))
    model.layers[1].kernel.assign(np.full((4, 2, 4), np.nan))
    model.compile("sgd", ds.losses.MaskedCrossentropy(), jit_compile=xla)
    assert np.isnan(model.predict_on_batch(noise(2, 101, 2))).all()
    assert np.isnan(model.train_on_batch(noise(2, 101, 2), np.arange(2)))


@pytest.mark.parametrize("xla", [False, True])
@pytest.mark.parametrize("pool", [ds.layers.MaxPool, ds.layers.AveragePool])
@pytest.mark.parametrize("name", ["nested", "points"])
def test_a_gap_makes_only_its_own_parent_nan(name, pool, xla):
    sampling = SAMPLINGS[name]
    maps, _, _ = maps_with_gaps(sampling)
    expected = np.zeros((6, sampling.coarsen().size, 2), bool)
    example, pixel, channel = np.nonzero(~(maps > -1e30))
    expected[example, sampling.parents[pixel], channel] = True
    assert np.array_equal(np.isnan(tf.function(pool(sampling), jit_compile=xla)(maps)), expected)


def test_only_the_first_convolution_pays_for_the_check():
    model = network("unet", SAMPLINGS["nested"])
    graph = tf.function(model).get_concrete_function(tf.zeros((3, 192, 2))).graph
    assert [op.type for op in graph.get_operations()].count("Min") == 1


def test_a_gap_survives_keras_max_pooling():
    sphere = SAMPLINGS["nested"]
    layers = [ds.layers.GraphConv(ds.Graph(sphere), 2, 1), keras.layers.MaxPool1D(4)]
    model = keras.Sequential([*layers, ds.networks.classifier(sphere.coarsen(), 2, 3, (4,))])
    maps, good, bad = maps_with_gaps(sphere)
    model.build(maps.shape)
    outputs = tf.function(model, jit_compile=True)(maps).numpy()
    assert np.isnan(outputs[bad]).all() and np.isfinite(outputs[good]).all()
