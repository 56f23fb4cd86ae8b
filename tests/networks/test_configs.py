"""What a user passes to a layer survives a clone, a file and a transfer."""

import healpy
import keras
import numpy as np
import pytest
from helpers import noise

import deepsphere_tf as ds

SPHERE = ds.Healpix(4)
RING = ds.Healpix(4, nest=False)
TO_RING = healpy.ring2nest(4, np.arange(192))


def stacked(*layers, sampling=SPHERE):
    x = maps = keras.Input((sampling.size, 2))
    for layer in layers:
        x = layer(x)
    return keras.Model(maps, x)


def with_every_argument():
    graph = ds.Graph(SPHERE, 5, kernel_width=0.02, normalized=True, max_eigenvalue=1.9)
    shared = {
        "kernel_initializer": keras.initializers.RandomNormal(0.1, 0.3, seed=4),
        "kernel_regularizer": keras.regularizers.L2(0.3),
        "kernel_constraint": keras.constraints.MaxNorm(3),
        "activity_regularizer": keras.regularizers.L1(0.01),
        "product": "gather",
    }
    return stacked(
        ds.layers.Standardize(SPHERE, noise(192, 1), [2, 3], mark_gaps=True),
        ds.layers.PixelEmbedding(SPHERE, 4, SPHERE.xyz, trainable=False),
        ds.layers.GraphConv(
            graph,
            3,
            2,
            "monomial",
            keras.layers.LeakyReLU(0.4),
            bias_initializer=keras.initializers.Constant(0.2),
            bias_regularizer=keras.regularizers.L1(0.2),
            bias_constraint="non_neg",
            name="mine",
            **shared,
        ),
        ds.layers.GraphBlock(graph, 3, 1, "monomial", True, 0.5, 0.2, dtype="float64", **shared),
        ds.layers.Unpool(SPHERE),
    )


@pytest.mark.parametrize("way", ["clone", "json", "file", "file, then clone", "transfer"])
def test_every_argument_survives(way, tmp_path):
    model, maps = with_every_argument(), noise(2, 192, 2, seed=5)
    if way.startswith("file"):
        model.save(tmp_path / "model.keras")
    copy = {
        "clone": lambda: keras.models.clone_model(model),
        "json": lambda: keras.models.model_from_json(model.to_json()),
        "file": lambda: keras.models.load_model(tmp_path / "model.keras"),
        "file, then clone": lambda: keras.models.clone_model(
            keras.models.load_model(tmp_path / "model.keras")
        ),
        "transfer": lambda: ds.networks.transfer(ds.networks.transfer(model, RING), SPHERE),
    }[way]()
    # The initializers are seeded, so even a copy without the weights gives the same outputs.
    assert np.array_equal(copy(maps, training=True), model(maps, training=True))
    assert list(map(float, copy.losses)) == list(map(float, model.losses))
    for ours, expected in zip(copy.weights, model.weights, strict=True):
        assert np.array_equal(ours, expected) and ours.trainable == expected.trainable
        assert type(ours.constraint) is type(expected.constraint)
    assert not copy.layers[2].trainable_weights and copy.layers[3].name == "mine"


def test_a_clone_of_a_published_model_keeps_its_scales():
    model = ds.models.load("climate_synthetic")
    original, clone = model.layers[1], keras.models.clone_model(model).layers[1]
    assert np.array_equal(clone.mean, original.mean) and clone.mean.numpy().max() > 9e4


@pytest.mark.parametrize("kept", [np.arange(192), np.arange(191, 20, -2)])
def test_values_follow_their_pixels(kept):
    coarse = SPHERE.coarsen()
    inner = keras.Sequential([ds.layers.PixelEmbedding(SPHERE, 3), keras.layers.Dense(192)])
    model = stacked(ds.layers.Standardize(SPHERE, noise(192, 2), 1 + noise(192, 1) ** 2), inner)
    inner.layers[0].embedding.assign(noise(192, 3, seed=1))
    maps, index = noise(2, 192, 2, seed=2), TO_RING[kept]
    moved = ds.networks.transfer(model, ds.Healpix(4, False, kept))
    assert np.allclose(moved(maps[:, index]), model(maps).numpy()[:, index], atol=1e-5)

    pooled = stacked(ds.layers.MaxPool(SPHERE), ds.layers.PixelEmbedding(coarse, 3, coarse.xyz))
    places = ds.networks.transfer(pooled, ds.Healpix(4, False, kept))(maps[:, index])[0, :, 2:]
    assert np.allclose(places, ds.Healpix(4, False, kept).coarsen().xyz, atol=1e-6)


@pytest.mark.parametrize(
    "layer",
    [
        lambda s: ds.layers.Standardize(s, noise(s.size, 1)),
        lambda s: ds.layers.PixelEmbedding(s, 2),
    ],
)
def test_pixels_without_a_value_are_refused(layer):
    patch = ds.Healpix(4, pixels=range(16))
    with pytest.raises(ValueError, match="has none for 16"):
        ds.networks.transfer(
            stacked(layer(patch), sampling=patch), ds.Healpix(4, pixels=range(16, 32))
        )


@pytest.mark.parametrize(
    "last",
    [
        lambda x: x * noise(192, 1),
        lambda x: keras.layers.Dense(2)(keras.layers.Flatten()(x)),
        lambda x: keras.layers.Dense(2)(x[..., 0]),
        lambda x: keras.layers.Normalization(1, noise(192), np.ones(192))(x),
        lambda x: keras.layers.Conv1D(2, 3, padding="same")(x),
        lambda x: keras.layers.MaxPool1D(4)(x),
        lambda x: keras.layers.Normalization(1, np.zeros(192), 1e12 * (1 + noise(192) ** 2))(x),
        lambda x: keras.ops.minimum(x, 300 + noise(192, 1)),
        lambda x: x + 1e-5 * noise(192, 1),
        lambda x: keras.layers.Rescaling(noise(192, 1) / 100, dtype="mixed_float16")(x),
        lambda x: keras.Sequential([keras.layers.Rescaling(noise(192, 1))])(x),
    ],
)
def test_other_layers_that_know_a_pixels_place_are_refused(last):
    model = stacked(ds.layers.GraphConv(ds.Graph(SPHERE), 2, 1), last)
    with pytest.raises(ValueError, match="tells them apart"):
        ds.networks.transfer(model, RING)


def test_keras_layers_that_treat_pixels_alike_are_moved():
    first, larger = ds.Healpix(4, pixels=range(16)), ds.Healpix(4, pixels=range(32, 64))
    model = stacked(
        ds.layers.GraphConv(ds.Graph(first), 4, 0),
        keras.layers.BatchNormalization(),
        keras.layers.Dropout(0.5),
        keras.layers.Conv1D(3, 1),
        lambda x: x * noise(3) + x[..., :1],
        keras.layers.MaxPool1D(4),
        keras.layers.GlobalAveragePooling1D(),
        sampling=first,
    )
    maps = noise(2, 16, 2)
    assert np.allclose(
        ds.networks.transfer(model, larger)(np.tile(maps, (1, 2, 1))), model(maps), atol=1e-6
    )


@pytest.mark.parametrize(
    "last",
    [
        lambda x: keras.layers.Conv1D(3, 4, strides=4)(x),
        lambda x: keras.layers.Conv1DTranspose(3, 4, strides=4)(keras.layers.MaxPool1D(4)(x)),
        lambda x: keras.layers.AveragePooling1D(16)(x),
        lambda x: keras.layers.Dense(64, "tanh")(x),
    ],
)
def test_layers_on_whole_nested_tiles_are_moved(last):
    model, maps = stacked(ds.layers.GraphConv(ds.Graph(SPHERE), 2, 0), last), noise(2, 192, 2)
    moved = ds.networks.transfer(model, ds.Healpix(4, pixels=range(32, 96)))
    whole = model(maps).numpy()
    assert np.allclose(moved(maps[:, 32:96]), whole[:, whole.shape[1] // 6 : whole.shape[1] // 2])


def test_a_coarser_second_input_and_an_unused_output_are_moved():
    fine, coarse = keras.Input((192, 2)), keras.Input((48, 2))
    joined = keras.ops.transpose(ds.layers.MaxPool(SPHERE)(fine) + coarse, (0, 2, 1))
    model = keras.Model([fine, coarse], keras.ops.top_k(joined, 3)[0])
    maps, small = noise(2, 192, 2), noise(2, 48, 2, seed=1)
    in_ring = [maps[:, TO_RING], small[:, healpy.ring2nest(2, np.arange(48))]]
    assert np.array_equal(ds.networks.transfer(model, RING)(in_ring), model([maps, small]))
