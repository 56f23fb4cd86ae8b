import gc
import itertools
import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import ROOT, Subclassed, noise, python, unchecked_session
from tensorflow.core.protobuf import saved_model_pb2
from tensorflow_serving.apis import prediction_log_pb2

import deepsphere_tf as ds
from deepsphere_tf._serving import _versions
from deepsphere_tf._serving._fusing import fused

SPHERE = ds.Healpix(4, nest=False, pixels=[*range(10, 100), 3])


def signature(version):
    return tf.saved_model.load(str(version)).signatures["serving_default"]


def model_of(style):
    first, second = (
        ds.layers.GraphConv(ds.Graph(SPHERE), 3, 2, product="gather"),
        keras.layers.BatchNormalization(),
    )
    if style == "subclassed":
        return Subclassed(first, second)
    if style == "sequential":
        return keras.Sequential([first, keras.layers.Dropout(0.5), second])
    maps = keras.Input((SPHERE.size, 2), batch_size=4)
    return keras.Model(maps, second(first(maps)))


@pytest.mark.parametrize("style", ["functional", "sequential", "subclassed"])
def test_any_model_gets_names_a_free_batch_and_a_warm_up(style, tmp_path):
    model, maps = model_of(style), noise(4, SPHERE.size, 2)
    model.compile("sgd", "mse", jit_compile=style == "functional")
    model.fit(maps, noise(4, SPHERE.size, 3), verbose=0)
    version = ds.export(model, tmp_path, {"units": "K"})
    serve = signature(version)
    assert np.allclose(serve(maps=maps[:3])["outputs"], model(maps)[:3], atol=1e-5)

    (record,) = tf.data.TFRecordDataset(
        str(version / "assets.extra" / "tf_serving_warmup_requests")
    )
    request = prediction_log_pb2.PredictionLog.FromString(record.numpy()).predict_log.request
    feeds = {
        name: tf.io.parse_tensor(proto.SerializeToString(), proto.dtype)
        for name, proto in request.inputs.items()
    }
    assert serve(**feeds)["outputs"].shape == (1, SPHERE.size, 3)

    metadata = json.loads((version / "assets.extra" / "metadata.json").read_text())
    assert metadata["units"] == "K" and metadata["inputs"]["maps"]["shape"] == [
        None,
        SPHERE.size,
        2,
    ]
    assert metadata["sampling"] == {
        "type": "healpix",
        "nside": 4,
        "ordering": "RING",
        "pixel_ranges": [[10, 100], [3, 4]],
    }

    graph = (
        saved_model_pb2.SavedModel.FromString((version / "saved_model.pb").read_bytes())
        .meta_graphs[0]
        .graph_def
    )
    ops = {node.op for function in graph.library.function for node in function.node_def}
    assert "SparseMatrixMatMul" in ops and not any("Xla" in op or "PyFunc" in op for op in ops)
    assert not any(function.attr["_XlaMustCompile"].b for function in graph.library.function)


def test_users_names_are_kept_and_half_precision_is_not_served(tmp_path):
    inputs = [keras.Input((SPHERE.size, 1), name="sky"), keras.Input((2,), name="extra")]
    mean = ds.layers.GlobalAveragePool(SPHERE, name="mean", dtype="mixed_float16")(inputs[0])
    serve = signature(
        ds.export(keras.Model(inputs, [mean, keras.layers.Dense(1)(inputs[1])]), tmp_path)
    )
    outputs = serve(sky=noise(3, SPHERE.size, 1), extra=noise(3, 2))
    assert {name: output.dtype for name, output in outputs.items()} == {
        "mean": tf.float32,
        "outputs_1": tf.float32,
    }


@pytest.mark.parametrize(
    ("style", "blocks"), [("sequential", 2), ("functional", 2), ("branched", 1)]
)
def test_batch_norm_is_folded_where_nothing_else_reads_it(style, blocks, tmp_path):
    sphere = ds.Healpix(4)
    layers = [
        ds.layers.GraphConv(ds.Graph(sphere), 4, 2),
        keras.layers.BatchNormalization(),
        keras.layers.ReLU(),
        ds.layers.MaxPool(sphere),
        ds.layers.GraphConv(ds.Graph(sphere.coarsen()), 3, 1, use_bias=False),
        keras.layers.BatchNormalization(scale=False, epsilon=0.1),
        keras.layers.Activation("relu", name="last"),
    ]
    tensors = list(
        itertools.accumulate(layers, lambda x, layer: layer(x), initial=keras.Input((192, 2)))
    )
    if style == "sequential":
        model = keras.Sequential([keras.Input((192, 2)), *layers])
    else:
        model = keras.Model(
            tensors[0], tensors[-1] + tensors[-2] if style == "branched" else tensors[-1]
        )
    for n, weight in enumerate(model.weights):
        values = noise(*weight.shape, seed=n)
        weight.assign(values**2 if "variance" in weight.name else values)
    assert [type(layer) for layer in fused(model).layers].count(ds.layers.GraphBlock) == blocks
    serve, maps = signature(ds.export(model, tmp_path)), noise(3, 192, 2)
    for batch in maps, maps[:1]:
        (output,) = serve(maps=batch).values()
        assert np.allclose(output, model(batch), rtol=1e-4, atol=1e-3)


def test_a_shared_graph_is_stored_once_compressed_and_loads_anywhere(tmp_path):
    model, maps = ds.networks.unet(ds.Healpix(16), 1, 1, [(2, 2, 2)]), noise(1, 3072, 1)
    version = ds.export(model, tmp_path)
    indices, values = (file.stat().st_size for file in (version / "assets").iterdir())
    # Uncompressed, an entry takes 8 bytes.
    assert indices + values < model.layers[1].graph.laplacian.nnz
    first = tf.saved_model.load(version)
    with tf.distribute.MirroredStrategy(["CPU:0"]).scope():
        second = tf.saved_model.load(version)
    tf.saved_model.save(first, tmp_path / "again", first.signatures)
    serves = [
        loaded.signatures["serving_default"]
        for loaded in (second, tf.saved_model.load(tmp_path / "again"))
    ]
    gc.collect()
    for serve in serves:
        assert np.allclose(serve(maps=maps)["outputs"], model(maps), atol=1e-6)


def test_keras_own_export_works_too(tmp_path):
    model, maps = ds.networks.classifier(SPHERE, 1, 2, (2,)), noise(3, SPHERE.size, 1)
    model.export(str(tmp_path), verbose=False)
    assert np.allclose(tf.saved_model.load(str(tmp_path)).serve(maps), model(maps), atol=1e-6)


def test_an_unbuilt_model_is_explained(tmp_path):
    with pytest.raises(ValueError, match="built model"):
        ds.export(model_of("subclassed"), tmp_path)


def test_racing_exports_each_get_their_own_version(tmp_path, monkeypatch):
    (tmp_path / "9").mkdir()
    (tmp_path / "notes").mkdir()
    barrier, listing, waited = Barrier(4), _versions.highest_number, []

    def synchronised_listing(folder):
        entries = listing(folder)
        if len(waited) < 4:
            waited.append(True)
            barrier.wait(30)
        return entries

    def add(number):
        return _versions.add_version(
            tmp_path, lambda staging: (staging / str(number)).mkdir(parents=True)
        )

    monkeypatch.setattr(_versions, "highest_number", synchronised_listing)
    with ThreadPoolExecutor(4) as pool:
        versions = list(pool.map(add, range(4)))
    assert sorted(version.name for version in versions) == ["10", "11", "12", "13"]
    assert [entry.name for version in versions for entry in version.iterdir()] == list("0123")


def test_a_killed_export_leaves_no_version(tmp_path):
    code = (
        "import os, deepsphere_tf as ds; from deepsphere_tf._serving import _export;"
        "_export._write_warm_up = lambda *_: os.kill(os.getpid(), 9);"
        "ds.export(ds.networks.classifier(ds.Healpix(2), 1, 2, (2,)), '.')"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).returncode
        == -signal.SIGKILL
    )
    assert list(tmp_path.glob(".*/saved_model.pb")) and not _versions.highest_number(tmp_path)
    model = ds.networks.classifier(ds.Healpix(2), 1, 2, (2,))
    assert [ds.export(model, tmp_path).name for _ in range(2)] == ["1", "2"]


@pytest.mark.slow
def test_a_million_pixels_with_forty_neighbours_export_and_load(tmp_path):
    patch = ds.Healpix(1024, pixels=np.arange(2**20))
    model = ds.networks.classifier(
        patch, 1, 2, (2, 2), 2, head="convolution", activation=None, k=40
    )
    maps, version = noise(1, 2**20, 1), ds.export(model, tmp_path / "model")
    assert (version / "saved_model.pb").stat().st_size < 10**7
    np.savez(tmp_path / "in.npz", maps=maps)
    python(ROOT / "tests" / "cpp_loader.py", version, tmp_path / "in.npz", tmp_path / "out.npz")
    assert np.allclose(np.load(tmp_path / "out.npz")["outputs"], model(maps), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    "shapes",
    [
        [(1, 2, 91), (1, 2)],
        [(3, 91, 1), (3, 2)],
        [(2, 1, 2), (2, 2)],
        [(91, 2), (91, 2)],
        [(1, 91, 2, 1), (1, 2)],
        [(), (1, 2)],
        [(1, 91, 2), (4, 2)],
        [(2, 91, 2), (2, 1)],
    ],
    ids=str,
)
def test_a_request_of_the_wrong_shape_is_refused(shapes, two_inputs):
    good = two_inputs(sky=noise(2, 91, 2), extra=noise(2, 2))
    assert good[0].shape == (2, 2)
    name, bad_shape = ("sky", shapes[0]) if shapes[0][1:] != (91, 2) else ("extra", shapes[1])
    expected = {"sky": "(batch, 91, 2)", "extra": "(batch, 2)"}[name]
    with pytest.raises(tf.errors.InvalidArgumentError) as raised:
        two_inputs(sky=np.ones(shapes[0], "float32"), extra=np.ones(shapes[1], "float32"))
    assert f"Expected `{name}` of shape {expected}" in raised.value.message
    assert f"[{' '.join(map(str, bad_shape))}]" in raised.value.message


@pytest.fixture(scope="module")
def two_inputs(tmp_path_factory):
    sky, extra = keras.Input((SPHERE.size, 2), name="sky"), keras.Input((2,), name="extra")
    mean = ds.networks.regressor(SPHERE, 2, 2, (2,))(ds.layers.Standardize(SPHERE, [1, 2])(sky))
    version = ds.export(keras.Model([sky, extra], mean + extra), tmp_path_factory.mktemp("model"))
    with unchecked_session(version) as serve:
        yield serve


def test_a_free_pixel_axis_is_checked_when_the_request_comes(tmp_path):
    maps = keras.Input((None, 1))
    model = keras.Model(maps, ds.layers.GraphConv(ds.Graph(ds.Healpix(2)), 2, 1)(maps))
    with unchecked_session(ds.export(model, tmp_path)) as serve:
        assert np.allclose(serve(maps=noise(2, 48, 1))[0], model(noise(2, 48, 1)), atol=1e-5)
        with pytest.raises(tf.errors.InvalidArgumentError, match=r"\[\?,48,"):
            serve(maps=noise(4, 24, 1))


@pytest.mark.parametrize("xla", [False, True])
def test_a_model_with_its_own_function_works_on_after_an_export(xla, tmp_path):
    class Traced(Subclassed):
        @tf.function(jit_compile=xla)
        def call(self, maps):
            return super().call(maps)

    layers = ds.layers.GraphConv(ds.Graph(SPHERE), 3, 2), keras.layers.Dense(2)
    model, maps = Traced(*layers), noise(4, SPHERE.size, 2)
    expected = layers[1](layers[0](maps))  # Under XLA, Keras would not build them correctly.
    model(maps)
    for version in [ds.export(model, tmp_path) for _ in range(2)]:
        for batch in 1, 3:
            assert np.allclose(model(maps[:batch]), expected[:batch], atol=1e-5)
            served = signature(version)(maps=maps[:batch])["outputs"]
            assert np.allclose(served, expected[:batch], atol=1e-5)
    assert not tf.config.functions_run_eagerly()


def test_no_two_inputs_or_outputs_share_a_name(tmp_path):
    served_names = {  # As an input, and as an output.
        "a b": ("a_b_2", "a_b_2"),
        "a_b": ("a_b", "a_b"),
        "t": ("t_1", "t"),
        "T": ("t", "T"),
        "2m": ("input_2m", "2m"),
        "class": ("input_class", "class"),
        "温": ("input__", "温"),
        "風": ("input___1", "風"),
    }
    inputs = {name: keras.Input((1,), name=name) for name in served_names}
    model = keras.Model(inputs, {name: 2 * x for name, x in inputs.items()})
    version = ds.export(model, tmp_path, {"limit": float("inf")})
    request = {name: tf.fill((1, 1), float(n)) for n, (name, _) in enumerate(served_names.values())}
    predictions = {name: x.numpy().item() for name, x in signature(version)(**request).items()}
    assert predictions == {name: 2 * n for n, (_, name) in enumerate(served_names.values())}
    metadata = json.loads((version / "assets.extra/metadata.json").read_bytes())
    assert (metadata["inputs"].keys(), metadata["outputs"].keys()) == (
        request.keys(),
        predictions.keys(),
    )
    assert metadata["limit"] is None
