import healpy
import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import SAMPLINGS, dense_polynomials, noise

import deepsphere_tf as ds
from deepsphere_tf._sparse import _operator, _polynomials

GRAPH = ds.Graph(SAMPLINGS["partial"], k=6)
SIZE = GRAPH.sampling.size


def traced(layer, channels, batch=None, xla=False):
    """Trace a step that returns the layer's output, and its gradients for maps and kernel."""

    def step(maps, upstream):
        with tf.GradientTape() as tape:
            tape.watch(maps)
            output = layer(maps)
        return output, *tape.gradient(output, [maps, layer.kernel], upstream)

    specs = [
        tf.TensorSpec((batch, SIZE, n), layer.compute_dtype) for n in (channels, layer.filters)
    ]
    return tf.function(step, specs, jit_compile=xla, autograph=False)


def assert_equals_dense(layer, channels, step, tolerance):
    maps = noise(3, SIZE, channels, dtype=layer.compute_dtype)
    upstream = noise(3, SIZE, layer.filters, seed=1, dtype=layer.compute_dtype)
    results = step(maps, upstream)
    terms, kernel = dense_polynomials(GRAPH, layer.order, layer.basis), layer.kernel.numpy()
    expected = [
        np.einsum("kij,bjc,kcf->bif", terms, maps, kernel, optimize=True),
        np.einsum("kij,bif,kcf->bjc", terms, upstream, kernel, optimize=True),
        np.einsum("kij,bjc,bif->kcf", terms, maps, upstream, optimize=True),
    ]
    for result, exact in zip(results, expected, strict=True):
        assert abs(result - exact).numpy().max() < tolerance * abs(exact).max()


@pytest.mark.parametrize(("channels", "filters"), [(2, 5), (5, 2)])
@pytest.mark.parametrize(
    ("basis", "order"),
    [("chebyshev", 0), ("chebyshev", 1), ("chebyshev", 4), ("chebyshev", 7), ("monomial", 3)],
)
@pytest.mark.parametrize("product", ["auto", "sparse_dense_matmul", "gather", "xla"])
def test_output_and_gradients_equal_dense_algebra(product, basis, order, channels, filters):
    xla = product == "xla"
    layer = ds.layers.GraphConv(GRAPH, filters, order, basis, product="auto" if xla else product)
    assert_equals_dense(layer, channels, traced(layer, channels, xla=xla), 1e-5)


@pytest.mark.parametrize("product", ["csr", "sparse_dense_matmul", "gather"])
def test_float64_is_exact(product):
    layer = ds.layers.GraphConv(GRAPH, 3, 4, product=product, dtype="float64")
    assert_equals_dense(layer, 2, traced(layer, 2, batch=3), 1e-12)


@pytest.mark.parametrize(
    ("product", "op"),
    [("auto", "SparseMatrixMatMul"), ("sparse_dense_matmul", "SparseTensorDenseMatMul")],
)
def test_product_chooses_the_stock_op(product, op, monkeypatch):
    monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", "0")
    graph = (
        traced(ds.layers.GraphConv(GRAPH, 2, 2, product=product), 2, batch=3)
        .get_concrete_function()
        .graph
    )
    assert {node.type for node in graph.get_operations()} & {
        "SparseMatrixMatMul",
        "SparseTensorDenseMatMul",
    } == {op}


@pytest.mark.parametrize("batch", [3, None])
@pytest.mark.parametrize("columns", [4, 11])
def test_no_product_exceeds_the_limit(columns, batch, monkeypatch):
    layer = ds.layers.GraphConv(GRAPH, 7, 5, product="sparse_dense_matmul")
    monkeypatch.setattr(_operator, "MAX_PRODUCT_SIZE", columns * layer.operator().entries)
    original = _operator.Operator._multiplier

    def guarded(self, product):
        multiply = original(self, product)

        def checked(x):
            with tf.control_dependencies([tf.debugging.assert_less_equal(tf.shape(x)[1], columns)]):
                return multiply(tf.identity(x))

        return checked

    monkeypatch.setattr(_operator.Operator, "_multiplier", guarded)
    assert_equals_dense(layer, 7, traced(layer, 7, batch), 1e-5)


@pytest.mark.parametrize("channels", [1, 3])
def test_convolving_in_pieces_changes_nothing(channels, monkeypatch):
    sphere, maps = ds.Healpix(4), tf.constant(noise(3, 192, channels))
    model = keras.Sequential(
        [
            ds.layers.GraphConv(ds.Graph(sphere), 3, 2),
            ds.layers.GraphBlock(ds.Graph(sphere), 5, 3, pool=True),
        ]
    )

    def results():
        with tf.GradientTape() as tape:
            tape.watch(maps)
            output = tf.sin(model(maps, training=True))
        return output, *tape.gradient(output, [maps, *model.trainable_weights])

    whole = results()
    monkeypatch.setattr(_polynomials, "_PIECE_BYTES", 1)
    assert len(model.layers[1]._convolve(tf.ones((192, 3)), tf.ones((4, 3, 5)))) == 8
    for in_pieces, in_one in zip(results(), whole, strict=True):
        assert np.allclose(in_pieces, in_one, atol=2e-4)


@pytest.mark.parametrize(("channels", "filters"), [(2, 3), (3, 2)])
def test_the_kernels_gradient_can_be_differentiated(channels, filters):
    layer = ds.layers.GraphConv(GRAPH, filters, 2, dtype="float64")
    maps, terms = (
        tf.constant(noise(2, SIZE, channels, dtype="float64")),
        dense_polynomials(GRAPH, 2),
    )
    layer(maps)

    def second(convolve):
        with tf.GradientTape() as outer:
            outer.watch(maps)
            with tf.GradientTape() as inner:
                loss = tf.reduce_sum(tf.sin(convolve(maps)))
            penalty = tf.reduce_sum(inner.gradient(loss, layer.kernel) ** 2)
        return outer.gradient(penalty, [maps, layer.kernel])

    dense = second(lambda x: tf.einsum("kij,bjc,kcf->bif", terms, x, layer.kernel.value))
    for ours, exact in zip(second(layer), dense, strict=True):
        assert np.allclose(ours, exact)


def test_second_derivatives_are_right():
    layer, maps = (
        ds.layers.GraphConv(GRAPH, 1, 3, dtype="float64"),
        tf.constant(noise(1, SIZE, 1, dtype="float64")),
    )
    with tf.GradientTape() as outer:
        outer.watch(maps)
        with tf.GradientTape() as inner:
            inner.watch(maps)
            energy = tf.reduce_sum(layer(maps) ** 2) / 2
        total = tf.reduce_sum(inner.gradient(energy, maps) * maps)
    matrix = np.tensordot(layer.kernel.numpy()[:, 0, 0], dense_polynomials(GRAPH, 3), 1)
    assert np.allclose(outer.gradient(total, maps)[0], 2 * matrix @ matrix @ maps.numpy()[0])


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", ["nested", "icosahedral"])
def test_block_equals_its_four_layers(name, pool):
    sampling, options = SAMPLINGS[name], {"dtype": "float64"}
    graph = ds.Graph(sampling)
    block = ds.layers.GraphBlock(graph, 4, 2, pool=pool, **options)
    parts = keras.Sequential(
        [
            ds.layers.GraphConv(graph, 4, 2, use_bias=False, **options),
            keras.layers.BatchNormalization(momentum=0.9, **options),
            keras.layers.ReLU(**options),
        ]
    )
    if pool:
        parts.add(ds.layers.MaxPool(sampling, **options))
    maps = tf.constant(3 + noise(3, sampling.size, 2, dtype="float64"))
    weights = [
        noise(3, 2, 4),
        np.array([1.5, -0.7, 0.3, -2]),
        noise(4),
        noise(4, seed=1),
        1 + noise(4) ** 2,
    ]

    def results(model):
        model(maps)
        model.set_weights(weights)
        arrays = []
        for training in (True, False):
            with tf.GradientTape() as tape:
                tape.watch(maps)
                output = model(maps, training=training)
                loss = tf.reduce_sum(tf.sin(output))
            arrays += [
                output,
                *tape.gradient(loss, [maps, *model.trainable_weights]),
                *model.get_weights(),
            ]
        return arrays

    for fused, plain in zip(results(block), results(parts), strict=True):
        assert np.allclose(fused, plain, rtol=1e-5, atol=1e-5)


def test_ring_and_nested_models_give_the_same_map():
    nested, ring = (
        ds.networks.unet(ds.Healpix(8, nest), 2, 1, (4, 4, 4), k=9) for nest in (True, False)
    )
    ring.set_weights(nested.get_weights())
    maps, order = noise(2, 768, 2), healpy.nest2ring(8, np.arange(768))
    assert np.allclose(ring(maps).numpy()[:, order], nested(maps[:, order]), atol=1e-5)


def test_layers_on_equal_graphs_share_one_sparse_tensor():
    first, second = (ds.layers.GraphConv(ds.Graph(ds.Healpix(2), 5), 2, 1) for _ in range(2))
    assert first.operator() is second.operator()


def test_conv1d_arguments_apply():
    layer = ds.layers.GraphConv(
        GRAPH,
        2,
        1,
        activation="relu",
        kernel_initializer="zeros",
        bias_initializer=keras.initializers.Constant([-1, 2]),
        bias_regularizer=keras.regularizers.L1(1),
        activity_regularizer=keras.regularizers.L1(1),
        kernel_constraint="non_neg",
    )
    assert np.array_equal(layer(noise(1, SIZE, 1))[0], [[0, 2]] * SIZE)
    assert sorted(map(float, layer.losses)) == [3, 2 * SIZE]
    assert layer.kernel.constraint is not None


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (
            (1, 768, 1),
            r"Expected 192 pixels for Healpix\(nside=4\). Received 768, which is nside=8",
        ),
        ((1, 3, 192), "channels first"),
        ((5, 192), "Add the channel axis"),
        ((192,), "batch axis"),
    ],
)
@pytest.mark.parametrize("built", [False, True])
def test_wrong_shapes_are_explained(shape, message, built):
    layer = ds.layers.GraphConv(ds.Graph(ds.Healpix(4)), 2, 1)
    if built:
        layer(noise(1, 192, 1))
    with pytest.raises(ValueError, match=message):
        layer(noise(*shape))


@pytest.mark.parametrize(("norm", "xla"), [("batch", False), ("batch", True), ("group", False)])
def test_recomputing_filters_again_and_changes_nothing(norm, xla, monkeypatch):
    monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", "0")  # The kernel never keeps its terms.
    sphere, maps = ds.Healpix(4), tf.constant(noise(3, 192, 2))

    def run(recompute):
        keras.utils.set_random_seed(0)
        model = ds.networks.regressor(sphere, 2, 2, (4, 6), 2, norm=norm, recompute=recompute)

        def step(x):
            with tf.GradientTape() as tape:
                tape.watch(x)
                y = tf.sin(model(x, training=True))
            return y, *tape.gradient(y, [x, *model.trainable_weights])

        traced = tf.function(step, jit_compile=xla, autograph=False).get_concrete_function(maps)
        products = [op for op in traced.graph.get_operations() if op.type == "MatMul"]
        return len(products), [*traced(maps), *model.get_weights()]

    (plain_products, kept), (recomputed_products, recomputed) = run(False), run(True)
    assert recomputed_products > plain_products
    for one, other in zip(kept, recomputed, strict=True):
        assert np.allclose(one, other, atol=1e-5)
