"""The serving layout, and the example clients against a test double or a real server."""

import contextlib
import functools
import http.server
import json
import re
import runpy
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import isolated
import numpy as np
import pytest
import realistic
import samples
import tensorflow as tf
import yaml
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    text_format,
    wrappers_pb2,
)
from helpers import ROOT
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc
from tensorflow_serving.config import model_server_config_pb2

import deepsphere_tf as ds
from deepsphere_tf._cli import main


def configured_models(folder):
    config = text_format.Parse(
        (folder / "models.config").read_text(), model_server_config_pb2.ModelServerConfig()
    )
    return {
        model.name: folder / model.base_path.removeprefix("/models/")
        for model in config.model_config_list.config
    }


def batching_parameters():
    """Return an empty BatchingParameters message, which tensorflow-serving-api does not ship."""
    names = ["max_batch_size", "batch_timeout_micros", "max_enqueued_batches", "num_batch_threads"]
    types = dict.fromkeys([*names, "max_execution_batch_size"], "Int64Value")
    types["enable_large_batch_splitting"] = "BoolValue"
    fields = [
        {"name": name, "number": number, "type_name": f".google.protobuf.{kind}"}
        for number, (name, kind) in enumerate(types.items(), 1)
    ]
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(wrappers_pb2.DESCRIPTOR.serialized_pb)
    pool.Add(
        descriptor_pb2.FileDescriptorProto(
            name="batching.proto",
            dependency=[wrappers_pb2.DESCRIPTOR.name],
            message_type=[{"name": "BatchingParameters", "field": fields}],
        )
    )
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("BatchingParameters"))()


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serving")
    assert main(["export", "--output", str(folder)]) == 0
    return folder


@contextlib.contextmanager
def double(layout):
    @functools.cache
    def signature(name):
        return tf.saved_model.load(str(configured_models(layout)[name] / "1")).signatures[
            "serving_default"
        ]

    class Grpc(prediction_service_pb2_grpc.PredictionServiceServicer):
        def Predict(self, request, context):
            inputs = {name: tf.make_ndarray(proto) for name, proto in request.inputs.items()}
            outputs = signature(request.model_spec.name)(**inputs)
            return predict_pb2.PredictResponse(
                outputs={k: tf.make_tensor_proto(v) for k, v in outputs.items()}
            )

    class Rest(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            rows = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["instances"]
            serve = signature(self.path.removeprefix("/v1/models/").removesuffix(":predict"))
            outputs = serve(**{name: tf.constant([row[name] for row in rows]) for name in rows[0]})
            predictions = [
                {k: v[n].numpy().tolist() for k, v in outputs.items()} for n in range(len(rows))
            ]
            if len(outputs) == 1:  # A lone output loses its name.
                predictions = [prediction.popitem()[1] for prediction in predictions]
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"predictions": predictions}).encode())

    server = grpc.server(ThreadPoolExecutor(1))
    prediction_service_pb2_grpc.add_PredictionServiceServicer_to_server(Grpc(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    with http.server.HTTPServer(("127.0.0.1", 0), Rest) as rest:
        threading.Thread(target=rest.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{port}", f"127.0.0.1:{rest.server_port}"
        finally:
            rest.shutdown()
            server.stop(0)


@contextlib.contextmanager
def real_server(layout):
    config = layout / "local.config"
    config.write_text((layout / "models.config").read_text().replace("/models/", f"{layout}/"))
    flags = [
        "--port=8500",
        "--rest_api_port=8501",
        f"--model_config_file={config}",
        "--enable_batching",
        f"--batching_parameters_file={layout / 'batching.config'}",
    ]
    with subprocess.Popen(["timeout", "600", "tensorflow_model_server", *flags]) as process:
        try:
            # The server opens its ports once the models are loaded.
            with grpc.insecure_channel("127.0.0.1:8500") as channel:
                grpc.channel_ready_future(channel).result(120)
            yield "127.0.0.1:8500", "127.0.0.1:8501"
        finally:
            process.terminate()


@pytest.fixture(scope="module", params=["double", "real"])
def addresses(request, layout):
    if request.param == "real" and not (
        isolated.is_isolated() and shutil.which("tensorflow_model_server")
    ):
        pytest.skip("opt in with tensorflow_model_server on the PATH: see docs/serving.md")
    with (double if request.param == "double" else real_server)(layout) as both:
        yield both


def test_configuration_parses_with_the_official_protos(layout):
    models = configured_models(layout)
    assert list(models) == ds.models.names()
    assert all(
        (base / "1" / "assets.extra" / "tf_serving_warmup_requests").exists()
        for base in models.values()
    )
    batching = text_format.Parse((layout / "batching.config").read_text(), batching_parameters())
    # The scheduler's two conditions for taking a request, here for fifty skies of 192 patches.
    room = batching.max_enqueued_batches.value * batching.max_execution_batch_size.value
    assert batching.enable_large_batch_splitting.value
    assert 50 * 192 <= batching.max_batch_size.value <= room
    service = yaml.safe_load((layout / "compose.yaml").read_text())["services"]["serving"]
    files = [flag.partition("/models/")[2] for flag in service["command"] if "/models/" in flag]
    assert files == ["models.config", "batching.config"] and service["volumes"] == [".:/models:ro"]
    assert any("--model_config_file_poll_wait_seconds=" in flag for flag in service["command"])
    # `make floors` loads the zoo with the oldest TensorFlow that we allow: the image's own.
    floor = re.search(r'"tensorflow>=([\d.]+)"', (ROOT / "setup.py").read_text())[1]
    assert (
        service["image"] == f"tensorflow/serving:{floor}.0" and service["platform"] == "linux/amd64"
    )


def test_an_earlier_releases_configuration_is_renewed_unless_it_was_edited(command, layout):
    folder = shutil.copytree(ROOT / "tests" / "data" / "stored" / "0.1.0" / "serving", "serving")
    command("export", "ghcn_tmax")
    for name in "batching.config", "compose.yaml":
        assert Path(folder, name).read_text() == (layout / name).read_text()
    Path(folder, "compose.yaml").write_text("mine")
    command("export", "ghcn_tmax")
    assert Path(folder, "compose.yaml").read_text() == "mine"


def test_laying_out_again_adds_only_what_is_new_and_names_stay_text(command, tmp_path):
    ds.networks.classifier(ds.Healpix(2), 1, 2, (2,)).save(tmp_path / 'my" } model.keras')
    command("export", "ghcn_tmax")
    command("export", "ghcn_tmax", 'my" } model.keras')
    models = configured_models(tmp_path / "serving")
    assert {name: [v.name for v in base.glob("[0-9]*")] for name, base in models.items()} == {
        "ghcn_tmax": ["1"],
        "my____model": ["1"],
    }


def test_every_served_model_predicts_as_keras_does(addresses):
    with grpc.insecure_channel(addresses[0]) as channel:
        for name in ds.models.names():
            model, maps = ds.models.load(name), realistic.inputs(name)
            named = {k: tf.make_tensor_proto(x) for k, x in realistic.named_inputs(name).items()}
            request = predict_pb2.PredictRequest(model_spec={"name": name}, inputs=named)
            response = prediction_service_pb2_grpc.PredictionServiceStub(channel).Predict(
                request, 120
            )
            assert np.allclose(
                tf.make_ndarray(response.outputs[model.output_names[0]]), model(maps), atol=2e-4
            ), name


def test_rest_client(addresses, tmp_path):
    samples.furniture()["chair"].export(tmp_path / "chair.obj")
    classify = runpy.run_path(ROOT / "examples" / "rest_client.py")["classify"]
    assert classify(tmp_path / "chair.obj", addresses[1])[1] == "chair"


def test_grpc_client(addresses, tmp_path):
    patch, order = (
        realistic.inputs("cosmo_lognormal")[0],
        np.random.default_rng(0).permutation(65536),
    )
    ds.io.write_healpix(tmp_path / "map.fits", patch[order], ds.Healpix(1024, pixels=65536 + order))
    classify = runpy.run_path(ROOT / "examples" / "grpc_client.py")["classify"]
    expected = ds.models.load("cosmo_lognormal")(patch[None]).numpy().max()
    assert classify(tmp_path / "map.fits", addresses[0])[0] == pytest.approx(expected, abs=1e-4)
