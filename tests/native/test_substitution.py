"""The kernel runs where it should, and nothing that is saved or converted holds it."""

import contextlib
import functools
import json
import os
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import dense
import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import noise, python
from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2
from tensorflow.tsl.profiler.protobuf import xplane_pb2

import deepsphere_tf as ds
from deepsphere_tf._native import _loading

SPHERE = ds.Healpix(4)
MAPS = noise(3, SPHERE.size, 2)
SPARSE_OPS = {"SparseMatrixMatMul", "SparseTensorDenseMatMul"}


@contextlib.contextmanager
def ops_that_run():
    """Collects the types of the ops that TensorFlow's profiler sees."""
    ops = set()
    with tempfile.TemporaryDirectory() as folder:
        with tf.profiler.experimental.Profile(folder):
            yield ops
        (trace,) = Path(folder).rglob("*.xplane.pb")
        for plane in xplane_pb2.XSpace.FromString(trace.read_bytes()).planes:
            ops |= {event.name.rpartition(":")[2] for event in plane.event_metadata.values()}


def ours(ops):
    return {name for name in ops if name.startswith("DeepSphere")}


def test_fit_runs_on_the_kernel_unless_it_is_turned_off(monkeypatch):
    weights, configs = [], set()
    for setting in "1", "0":
        monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", setting)
        keras.backend.clear_session()
        keras.utils.set_random_seed(0)
        model = ds.networks.classifier(SPHERE, 2, 2, (4,), directions="relative")
        model.compile("sgd", "sparse_categorical_crossentropy")
        with ops_that_run() as ops:
            model.fit(MAPS, np.arange(3) % 2, batch_size=2, shuffle=False, verbose=0)
        assert (len(ours(ops)), bool(SPARSE_OPS & ops)) == {"1": (7, False), "0": (0, True)}[
            setting
        ]
        weights.append(np.concatenate(model.get_weights(), axis=None))
        configs.add(
            json.dumps([layer.get_config() for layer in model.layers], default=str).count("native")
        )
    assert np.allclose(*weights, atol=1e-5) and configs == {0}


def test_it_takes_tensorflows_number_of_threads(monkeypatch):
    monkeypatch.setenv("TF_NUM_INTRAOP_THREADS", "3")
    for configured, expected in (0, 3), (5, 5):
        monkeypatch.setattr(
            tf.config.threading, "get_intra_op_parallelism_threads", lambda n=configured: n
        )
        with mock.patch.object(_loading, "_traced_op", wraps=_loading._traced_op) as calls:
            ds.layers.MaxPool(SPHERE)(MAPS)
        assert dict(calls.call_args.args[1]) == {"threads": expected}


def test_a_gpu_other_dtypes_and_a_chosen_product_get_the_stock_ops(monkeypatch):
    graph = ds.Graph(SPHERE)
    with ops_that_run() as ops:
        for options in {"dtype": "float64"}, {"dtype": "mixed_float16"}, {"product": "csr"}:
            tf.function(ds.layers.GraphConv(graph, 2, 1, **options))(MAPS)
        devices = [*tf.config.list_logical_devices(), tf.config.LogicalDevice("/GPU:0", "GPU")]
        monkeypatch.setattr(tf.config, "list_logical_devices", lambda: devices)
        tf.function(ds.layers.GraphConv(graph, 2, 1))(MAPS)
    assert SPARSE_OPS & ops and not ours(ops)


def test_loading_a_build_runs_none_of_its_code():
    """Tools that import every module load all builds, also those that the processor cannot run."""
    builds = list(_loading._FOLDER.glob("*.so"))
    assert builds
    for build in builds:
        # That is how GCC and Clang name the function that initialises a file's globals.
        assert b"_GLOBAL__sub_I_" not in build.read_bytes(), build.name
        python("-c", f"import ctypes; ctypes.CDLL({str(build)!r})")


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", "off")
    with pytest.raises(ValueError, match="DEEPSPHERE_TF_NATIVE"):
        _loading.instruction_set()


def every_operation():
    graph, maps = ds.Graph(SPHERE), keras.Input(MAPS.shape[1:])
    x = ds.layers.GraphBlock(graph, 4, 2, pool=True, activation="tanh")(
        ds.layers.Directions(graph, 1)(ds.layers.SpinConv(graph, 1, 1, spin=1)(maps))
    )
    return keras.Model(maps, ds.layers.MaxPool(SPHERE)(ds.layers.Unpool(SPHERE)(x) + maps[..., :1]))


@pytest.mark.parametrize(("traced", "native"), [(False, "1"), (True, "1"), (False, "0")])
@pytest.mark.slow
def test_second_and_forward_derivatives_are_those_of_dense_algebra(traced, native, monkeypatch):
    monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", native)
    model, direction = every_operation(), noise(*MAPS.shape, seed=3)
    upstream = noise(3, *model.output_shape[1:], seed=4)

    def derivatives(maps):
        with tf.GradientTape() as outer:
            outer.watch(maps)
            with tf.GradientTape() as inner:
                inner.watch(maps)
                outputs = model(maps, training=True)
            gradient = inner.gradient(outputs, maps, tf.constant(upstream))
        with tf.autodiff.ForwardAccumulator(maps, tf.constant(direction)) as forward:
            outputs = model(maps, training=True)
        return forward.jvp(outputs), outer.gradient(gradient, maps, tf.constant(direction))

    step = 1e-6 * direction.astype("f8")
    ends = [dense.results(model, MAPS + sign * step, upstream, True)[:2] for sign in (1, -1)]
    run = tf.function(derivatives, autograph=False) if traced else derivatives
    for actual, after, before in zip(run(tf.constant(MAPS)), *ends, strict=True):
        expected = (after - before) / 2e-6
        assert np.linalg.norm(actual - expected) < 1e-4 * np.linalg.norm(expected)


def gradient_of(function, maps):
    with tf.GradientTape() as tape:
        tape.watch(maps)
        outputs = tf.sin(function(maps))
    return tape.gradient(outputs, maps)


def in_xla_after_tracing(layer, maps):
    traced = tf.function(lambda x: layer(x), autograph=False)
    traced(maps)
    return tf.function(lambda x: traced(x), autograph=False, jit_compile=True)(maps)


NESTINGS = {
    "cond": lambda layer, x: tf.cond(x[0, 0, 0] < 99, lambda: layer(x), lambda: 0 * layer(x)),
    "map_fn": lambda layer, x: tf.map_fn(lambda one: layer(one[None])[0], x),
    "vectorized_map": lambda layer, x: tf.vectorized_map(lambda one: layer(one[None])[0], x),
}


@pytest.mark.parametrize("kind", [ds.layers.MaxPool, ds.layers.AveragePool])
def test_pooling_works_in_control_flow_and_under_a_later_xla(kind):
    layer, maps = kind(SPHERE), tf.constant(MAPS)
    children = lambda x: tf.reshape(x, (3, -1, 4, 2))  # noqa: E731
    reduce = tf.reduce_max if kind is ds.layers.MaxPool else tf.reduce_mean
    expected = gradient_of(lambda x: reduce(children(x), axis=2), maps)
    assert np.allclose(in_xla_after_tracing(layer, maps), layer(maps), atol=1e-6)
    for name, nesting in NESTINGS.items():
        nested = functools.partial(nesting, layer)
        actual = tf.function(gradient_of, autograph=False)(nested, maps)
        assert np.allclose(actual, expected, atol=1e-6), name


def test_gradients_pass_through_an_inner_function_also_after_the_kernel_is_turned_off(monkeypatch):
    layer, maps = ds.layers.GraphConv(ds.Graph(SPHERE), 2, 2), tf.constant(MAPS)
    layer(maps)
    first, second = (tf.function(lambda x: layer(x), autograph=False) for _ in range(2))

    def twice(function):
        return gradient_of(lambda x: gradient_of(function, x), maps)

    actual = tf.function(lambda: twice(first), autograph=False)()
    second(maps)
    monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", "0")
    assert np.allclose(actual, twice(layer), atol=1e-4)
    assert np.allclose(gradient_of(second, maps), gradient_of(layer, maps), atol=1e-4)


LOAD_WITHOUT_US = """
import sys, numpy as np, tensorflow as tf
folder = sys.argv[1]
maps, outputs, saliency = (np.load(f"{folder}/{n}.npy") for n in ("maps", "outputs", "saliency"))
for name in "ours", "keras", "model", "function", "concrete":
    serve = tf.saved_model.load(f"{folder}/{name}").signatures["serving_default"]
    (served,) = serve(tf.constant(maps)).values()
    assert np.allclose(served, outputs, atol=1e-5), name
assert np.allclose(tf.saved_model.load(f"{folder}/concrete").saliency(maps), saliency, atol=1e-5)
frozen = tf.compat.v1.GraphDef.FromString(open(f"{folder}/frozen.pb", "rb").read())
with tf.Graph().as_default(), tf.compat.v1.Session() as session:
    tf.import_graph_def(frozen, name="")
    assert np.allclose(session.run("Identity:0", {"maps:0": maps}), outputs, atol=1e-5)
for name in "model", "concrete":  # A loaded model can still be differentiated.
    loaded = tf.saved_model.load(f"{folder}/{name}")
    with tf.GradientTape() as tape:
        tape.watch(inputs := tf.constant(maps))
        (served,) = loaded.signatures["serving_default"](inputs).values()
    assert np.allclose(tape.gradient(served, inputs), saliency, atol=1e-4), name
assert "deepsphere_tf" not in sys.modules
"""


@pytest.mark.slow
def test_nothing_that_is_saved_holds_the_kernel(tmp_path):
    model, spec = every_operation(), tf.TensorSpec((None, *MAPS.shape[1:]), name="maps")
    function = tf.function(lambda maps: model(maps), input_signature=[spec], autograph=False)

    def saliency(maps):
        with tf.GradientTape() as tape:
            tape.watch(maps)
            outputs = model(maps)
        return tape.gradient(outputs, maps)

    module = tf.Module()
    module.weights = [weight.value for weight in model.weights]
    module.saliency = tf.function(saliency, autograph=False).get_concrete_function(spec)
    with ops_that_run() as ops:  # Both were traced, and have run, before anything is saved.
        np.save(tmp_path / "outputs.npy", function(MAPS))
        np.save(tmp_path / "saliency.npy", module.saliency(tf.constant(MAPS)))
    assert len(ours(ops)) == 7 and not SPARSE_OPS & ops
    np.save(tmp_path / "maps.npy", MAPS)

    concrete = function.get_concrete_function()
    ds.export(model, tmp_path / "versions").rename(tmp_path / "ours")
    model.export(tmp_path / "keras", verbose=False)
    model.save(tmp_path / "model.keras")
    tf.saved_model.save(model, tmp_path / "model")
    tf.saved_model.save(module, tmp_path / "concrete", signatures=concrete)
    del module.saliency
    module.function = function
    tf.saved_model.save(module, tmp_path / "function", signatures=function)
    frozen = convert_variables_to_constants_v2(concrete).graph.as_graph_def()
    (tmp_path / "frozen.pb").write_bytes(frozen.SerializeToString())

    contents = [file.read_bytes() for file in tmp_path.rglob("*.pb")]
    contents.append(zipfile.ZipFile(tmp_path / "model.keras").read("config.json"))
    assert len(contents) > 7 and not any(b"DeepSphereConv" in data for data in contents)
    python("-c", LOAD_WITHOUT_US, tmp_path, cwd=tmp_path, env=os.environ)
