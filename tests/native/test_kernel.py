"""Each build of the kernel agrees with dense algebra, at awkward sizes and on any threads."""

import functools

import dense
import keras
import numpy as np
import paths
import pytest
import tensorflow as tf
from helpers import noise, random_points

import deepsphere_tf as ds
from deepsphere_tf._native import _loading
from deepsphere_tf.layers import GraphBlock, GraphConv

NESTED = ds.Graph(ds.Healpix(4))
MASKED = ds.Graph(ds.Healpix(8, pixels=np.random.default_rng(0).permutation(768)[:301]), 6)
POINTS = ds.Graph(random_points(257), 5)
ICOSAHEDRAL = ds.Graph(ds.Icosahedral(2), 6)

# The batch, the channels and the layer. They take each way through the forward and backward pass.
CASES = {
    "one channel": (19, 1, lambda: GraphBlock(NESTED, 17, 4, pool=True)),
    "lone example": (1, 1, lambda: GraphConv(POINTS, 70, 6, activation="relu")),
    "wide": (3, 37, lambda: GraphBlock(MASKED, 100, 2, pool=True)),
    "narrowing": (5, 150, lambda: GraphBlock(POINTS, 3, 3, "bernstein")),
    "narrowing with pooling": (2, 40, lambda: GraphBlock(ICOSAHEDRAL, 9, 1, pool=True)),
    "equal widths": (7, 16, lambda: GraphBlock(NESTED, 16, 3, "monomial", activation="tanh")),
    "no neighbours": (4, 33, lambda: GraphConv(MASKED, 5, 0)),
    "group norm": (3, 6, lambda: GraphBlock(POINTS, 18, 2, norm="group", pool=True)),
    "spin": (5, 6, lambda: ds.layers.SpinConv(MASKED, 7, 3, spin=2)),
    "narrowing spin": (2, 22, lambda: ds.layers.SpinConv(NESTED, 2, 2, spin=1)),
    "gradient": (41, 7, lambda: ds.layers.Gradient(POINTS, 2, "edge")),
    "divergence": (30, 18, lambda: ds.layers.Divergence(MASKED, 1, "edge")),
    "relative": (9, 12, lambda: ds.layers.Directions(NESTED, 3)),
    "max pool": (23, 35, lambda: ds.layers.MaxPool(POINTS.sampling)),
}


@functools.cache
def case_and_truth(name, training):
    batch, channels, make = CASES[name]
    keras.utils.set_random_seed(0)
    layer = make()
    maps = keras.Input((layer.sampling.size, channels))
    model = keras.Model(maps, layer(maps))
    if isinstance(layer, GraphBlock):
        layer.momentum = 1.0  # Its moving statistics stay as the truth has them.
    for weight in model.weights:
        if weight.name in ("gamma", "beta", "bias"):
            weight.assign(noise(*weight.shape, seed=len(weight.name)))
    shapes = [(batch, *tensor.shape[1:]) for tensor in (model.input, model.output)]
    case = paths.Case(model, noise(*shapes[0]), noise(*shapes[1], seed=1), "float32")
    return case, dense.results(model, case.maps, case.upstream, training)


def with_threads(monkeypatch, count):
    monkeypatch.setattr(_loading, "_threads", lambda: count)


@pytest.mark.parametrize("name", CASES)
def test_outputs_and_gradients(name, each_build, monkeypatch):
    for training, threads in (True, 1), (True, 5), (False, 2):
        with_threads(monkeypatch, threads)
        case, exact = case_and_truth(name, training)
        for actual, expected in zip(paths.run(case, "eager", training), exact, strict=True):
            assert abs(actual - expected).max() < 5e-5 * max(1, abs(expected).max())


@pytest.mark.parametrize("name", ["one channel", "wide", "narrowing"])
def test_it_repeats_bit_for_bit_even_with_more_threads_than_cores(name, monkeypatch):
    with_threads(monkeypatch, 7)
    case, _ = case_and_truth(name, True)
    runs = {b"".join(x.tobytes() for x in paths.run(case, "eager", True)) for _ in range(12)}
    assert len(runs) == 1


@pytest.mark.parametrize("graph", [NESTED, POINTS], ids=["nested", "points"])
def test_the_first_of_tied_children_gets_the_gradient(graph, each_build):
    sampling, block = graph.sampling, GraphBlock(graph, 3, 0, pool=True, activation=None, epsilon=0)
    maps = noise(2, sampling.size, 3).round()
    block.build(maps.shape)
    block.kernel.assign(np.eye(3)[None])
    expected = np.zeros_like(maps)
    for parent in range(sampling.coarsen().size):
        children = np.flatnonzero(sampling.parents == parent)
        np.put_along_axis(expected, children[maps[:, children].argmax(1)][:, None], 1, axis=1)
    for layer in block, ds.layers.MaxPool(sampling):
        with tf.GradientTape() as tape:
            tape.watch(inputs := tf.constant(maps))
            outputs = layer(inputs)
        assert np.array_equal(tape.gradient(outputs, inputs), expected)


def test_an_example_with_nan_spoils_neither_its_neighbours_nor_the_statistics(each_build):
    """Examples with few channels share their vectors."""
    maps, blocks = noise(6, 192, 2), [GraphBlock(NESTED, 5, 2, pool=True) for _ in range(2)]
    for block in blocks:
        block.build(maps.shape)
    blocks[1].set_weights(blocks[0].get_weights())
    spoiled = tf.constant(np.insert(maps, 2, np.nan, axis=0))
    outputs = blocks[0](ds.layers._gaps.mark_screened(spoiled), training=True).numpy()
    assert np.isnan(outputs[2]).all()
    assert np.allclose(np.delete(outputs, 2, 0), blocks[1](maps, training=True), atol=1e-5)
    assert np.allclose(blocks[0].moving_variance, blocks[1].moving_variance)


def test_the_variance_of_values_far_from_zero_keeps_its_digits(each_build):
    sphere = ds.Healpix(32)
    pressure = 101_000 + 3 * noise(2, sphere.size, 1)
    block = GraphBlock(ds.Graph(sphere), 1, 0, momentum=0, kernel_initializer="ones")
    block(pressure, training=True)
    assert block.moving_variance.numpy() == pytest.approx(pressure.astype("f8").var(), rel=1e-3)


def test_an_empty_batch(each_build):
    case, _ = case_and_truth("wide", True)
    empty = paths.Case(case.model, case.maps[:0], case.upstream[:0], "float32")
    outputs, _, *of_weights = paths.run(empty, "eager", True)
    assert outputs.shape[0] == 0 and not any(gradient.any() for gradient in of_weights)


def integers(*values):
    return np.array(values, "int32")


CONVOLUTION = {
    "inputs": noise(2, 3, 2),
    "kernel": noise(2, 2, 4),
    "row_starts": integers(0, 1, 2, 3),
    "columns": integers(2, 1, 0),
    "values": noise(3),
    "child_starts": integers(0, 2, 3),
    "children": integers(2, 0, 1),
    "bias": noise(4),
}


@pytest.mark.parametrize(
    "fault",
    [
        {"inputs": noise(2, 4, 2)},
        {"inputs": noise(2, 3, 0)},
        {"inputs": noise(1, 2, 3, 2)},
        {"kernel": noise(2, 3, 4)},
        {"kernel": noise(0, 2, 4)},
        {"row_starts": integers()},
        {"row_starts": integers(0, 1, 3)},
        {"row_starts": integers(0, 9, 2, 3)},
        {"row_starts": integers(0, -(2**31), 2**31 - 1, 3)},
        {"row_starts": integers(1, 1, 2, 3)},
        {"columns": integers(3, 1, 0)},
        {"columns": integers(2, -1, 0)},
        {"columns": integers(2, 1, 0)[None]},
        {"values": noise(2)},
        {"child_starts": integers(0, 0, 3)},
        {"children": integers(2, 0, 3)},
        {"children": integers(2, 0, 0)},
        {"bias": noise(3)},
    ],
)
def test_every_shape_and_index_is_checked(fault):
    def convolve(inputs):
        tensors = list(map(tf.constant, inputs.values()))
        return _loading.call_op("Convolve", tensors, 3, parts=1, has_moments=0, rectifies=0)[0]

    assert convolve(CONVOLUTION).shape == (2, 2, 4)
    with pytest.raises(tf.errors.InvalidArgumentError, match="native kernel needs|axe?[is]"):
        convolve(CONVOLUTION | fault)


MAPS, SCALES, PARENTS = noise(2, 3, 8), noise(2, 1, 8), [integers(0, 3), integers(0, 1, 2)]
MATRIX = [CONVOLUTION[name] for name in ("row_starts", "columns", "values")]
OTHER_OPS = {
    "ConvolveBackward": (
        [
            noise(2, 3, 2),
            noise(2, 2, 8),
            *MATRIX,
            integers(0),
            integers(),
            MAPS,
            *[SCALES] * 3,
            MAPS,
        ],
        3,
        {"parts": 1, "has_moments": 1, "for_inputs": 1},
    ),
    "Transform": ([MAPS, *MATRIX], 1, {"input_parts": 1, "output_parts": 1}),
    "Rescale": ([MAPS, *[SCALES] * 3], 1, {"rectifies": 1}),
    "RescaleBackward": ([MAPS, *[SCALES] * 3, MAPS], 3, {"rectifies": 1}),
    "MaxPool": ([MAPS, *PARENTS], 1, {}),
    "MaxPoolBackward": ([MAPS, *PARENTS, SCALES], 1, {}),
    "RelativeFeaturesBackward": ([MAPS, noise(1), MAPS[..., :4]], 1, {}),
}


@pytest.mark.parametrize("name", OTHER_OPS)
def test_any_input_that_is_too_short_is_refused(name):
    inputs, count, options = OTHER_OPS[name]
    _loading.call_op(name, list(map(tf.constant, inputs)), count, **options)
    for n, values in enumerate(inputs):
        if values.size:
            short = (
                values[:, :-1] if values.ndim > 1 and (name, n) != ("Rescale", 0) else values[:-1]
            )
            tensors = list(map(tf.constant, [*inputs[:n], short, *inputs[n + 1 :]]))
            with pytest.raises(tf.errors.InvalidArgumentError, match="native kernel needs"):
                _loading.call_op(name, tensors, count, **options)


def test_numbers_of_three_parts_are_refused():
    tensors = list(map(tf.constant, [MAPS, *MATRIX]))
    with pytest.raises(tf.errors.InvalidArgumentError, match="1, 2 or 4 parts"):
        _loading.call_op("Transform", tensors, 1, input_parts=1, output_parts=3)
