"""Ask TF Serving over gRPC about a sky map: python grpc_client.py map.fits [localhost:8500]

The map must be at nside 1024. Its first completely observed patch is sent.
"""

import sys

import grpc
import healpy
import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc

import deepsphere_tf as ds

MODEL, NSIDE, PATCH = "cosmo_lognormal", 1024, 65536


def first_patch(path):
    values, sky = ds.io.read_healpix(path, [0], drop_missing=True)
    if sky.nside != NSIDE:
        sys.exit(f"{path}: expected nside={NSIDE}. Received nside={sky.nside}.")
    pixels = sky.pixels if sky.nest else healpy.ring2nest(NSIDE, sky.pixels)
    complete = np.flatnonzero(np.bincount(pixels // PATCH) == PATCH)
    if not complete.size:
        sys.exit(f"{path}: no patch is completely observed.")
    inside = pixels // PATCH == complete[0]
    return values[inside][np.argsort(pixels[inside])]


def classify(path, server="localhost:8500"):
    request = predict_pb2.PredictRequest()
    request.model_spec.name = MODEL
    request.inputs["kappa"].CopyFrom(tf.make_tensor_proto(first_patch(path)[None], tf.float32))
    # By default a client takes answers of up to 4 MB, which a batch of maps exceeds.
    with grpc.insecure_channel(server, [("grpc.max_receive_message_length", -1)]) as channel:
        response = prediction_service_pb2_grpc.PredictionServiceStub(channel).Predict(request, 60)
    probabilities = tf.make_ndarray(response.outputs["probabilities"])[0]
    return max(zip(probabilities, ds.models.metadata(MODEL)["classes"], strict=True))


if __name__ == "__main__":
    probability, label = classify(*sys.argv[1:])
    print(f"{label} ({probability:.0%})")
