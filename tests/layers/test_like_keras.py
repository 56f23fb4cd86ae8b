"""Learned pooling, attention and the norms, where they must equal Keras's own layers."""

import healpy
import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import SAMPLINGS, noise

import deepsphere_tf as ds

SKY = ds.Healpix(8)


def randomise_weights(layer, maps):
    layer(maps)
    layer.set_weights([noise(*w.shape, seed=n + 1) for n, w in enumerate(layer.weights)])
    return layer.get_weights()


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("nest", [True, False])
@pytest.mark.parametrize("count", [768, 300])
def test_learned_pooling_is_a_strided_convolution_in_any_order_and_mask(levels, nest, count):
    def nested(sampling):
        return sampling.pixels if nest else healpy.ring2nest(sampling.nside, sampling.pixels)

    sky = ds.Healpix(8, nest, None if count == 768 else np.argsort(noise(768))[:count])
    pool, unpool = ds.layers.LearnedPool(sky, 3, levels), ds.layers.LearnedUnpool(sky, 2, levels)
    maps = noise(2, 768, 2) * np.isin(np.arange(768), nested(sky))[:, None]
    kernel, bias = randomise_weights(pool, maps[:, nested(sky)])
    small = keras.ops.conv(maps.astype("float32"), kernel, 4**levels).numpy() + bias
    assert np.allclose(pool(maps[:, nested(sky)]), small[:, nested(pool.coarse)], atol=1e-4)
    kernel, bias = randomise_weights(unpool, small[:, nested(pool.coarse)])
    large = keras.ops.conv_transpose(small, kernel.transpose(0, 2, 1), 4**levels).numpy() + bias
    assert np.allclose(unpool(small[:, nested(pool.coarse)]), large[:, nested(sky)], atol=1e-4)


@pytest.mark.parametrize(
    ("sampling", "shape"), [(ds.CubedSphere(4), (24, 4)), (ds.LatLon.gaussian(6), (6, 12))]
)
def test_learned_pooling_on_a_grid_is_conv2d(sampling, shape):
    pool, maps = ds.layers.LearnedPool(sampling, 3), noise(2, sampling.size, 2)
    kernel, bias = randomise_weights(pool, maps)
    flat = keras.ops.conv(maps.reshape(2, *shape, 2), kernel.reshape(2, 2, 2, 3), 2).numpy()
    assert np.allclose(pool(maps), flat.reshape(2, -1, 3) + bias, atol=1e-5)


def test_the_places_of_points_ignore_their_order_and_differ():
    points, order = SAMPLINGS["points"], np.argsort(noise(83))
    assert np.array_equal(
        ds.Points(points.lat[order], points.lon[order]).places, points.places[order]
    )
    assert len(set(zip(points.parents, points.places, strict=True))) == points.size


@pytest.mark.parametrize("scale", [1, 300])
def test_attention_matches_masked_keras_attention_even_with_huge_scores(scale):
    graph, maps = ds.Graph(SAMPLINGS["partial"]), scale * noise(2, 101, 5, dtype="float64")
    ours = ds.layers.GraphAttention(graph, 2, 3, dtype="float64")
    reference = keras.layers.MultiHeadAttention(2, 3, use_bias=False, dtype="float64")
    actual = ours(maps)
    reference(maps, maps)  # Builds its weights.
    projections = ours.projections.numpy().reshape(5, 3, 2, 3).transpose(1, 0, 2, 3)
    reference.set_weights([*projections, ours.kernel.numpy().reshape(2, 3, 5)])
    is_edge = np.stack([graph.laplacian.toarray() != 0] * 2)
    assert np.allclose(actual, reference(maps, maps, attention_mask=is_edge), atol=1e-5 * scale)


def test_no_tensor_of_attention_is_larger_than_the_edges():
    graph = ds.Graph(ds.Healpix(32))
    layer, spec = ds.layers.GraphAttention(graph, 2, 4), tf.TensorSpec((1, 12288, 8))
    layer.build(spec.shape)
    traced = tf.function(lambda x: tf.gradients(layer(x), x)).get_concrete_function(spec)
    tensors = [x for op in traced.graph.get_operations() for x in op.outputs]
    assert max(x.shape.num_elements() or 0 for x in tensors) == 8 * graph.laplacian.nnz


@pytest.mark.parametrize(
    ("norm", "reference"),
    [("group", keras.layers.GroupNormalization(6)), ("layer", keras.layers.LayerNormalization())],
)
def test_norms_match_keras_and_keep_examples_apart(norm, reference):
    graph, maps = ds.Graph(SKY), noise(3, SKY.size, 2)
    block = ds.layers.GraphBlock(graph, 12, 2, pool=True, norm=norm, activation="gelu")
    plain = keras.Sequential(
        [ds.layers.GraphConv(graph, 12, 2), reference, keras.layers.Activation("gelu")]
    )
    kernel, gamma, beta, bias = randomise_weights(block, maps)
    plain(maps)
    plain.set_weights([kernel, bias, gamma, beta])
    expected = ds.layers.MaxPool(SKY)(plain(maps))
    assert np.allclose(block(maps, training=True), expected, atol=1e-4)
    assert np.allclose(block(maps[1:2]), expected[1:2], atol=1e-4)


@pytest.mark.parametrize("activation", ["relu6", "hard_sigmoid", "leaky_relu"])
def test_no_activation_hides_a_gap_under_xla(activation):
    maps = noise(2, SKY.size, 1)
    maps[1, 5] = np.nan
    block = ds.layers.GraphBlock(ds.Graph(SKY), 4, 1, norm="group", activation=activation)
    actual = tf.function(block, jit_compile=True)(maps).numpy()
    assert np.isfinite(actual[0]).all() and np.isnan(actual[1]).all()


@pytest.mark.parametrize("activation", ["glu", keras.layers.PReLU()])
def test_a_block_refuses_activations_with_weights_or_another_shape(activation):
    with pytest.raises(ValueError, match="behind the block"):
        ds.layers.GraphBlock(ds.Graph(SKY), 4, 1, activation=activation)(noise(2, SKY.size, 1))
