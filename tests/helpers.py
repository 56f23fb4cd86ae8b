"""Samplings, dense algebra and subprocesses that many tests use."""

import contextlib
import functools
import subprocess
import sys
from pathlib import Path

import numpy as np

import deepsphere_tf as ds

ROOT = Path(__file__).parents[1]


def random_points(count, seed=0):
    rng = np.random.default_rng(seed)
    return ds.Points(np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count))


SAMPLINGS = {
    "nested": ds.Healpix(4),
    "ring": ds.Healpix(4, nest=False),
    "partial": ds.Healpix(4, pixels=np.random.default_rng(0).permutation(192)[:101]),
    "equiangular": ds.Equiangular(7, 10),
    "icosahedral": ds.Icosahedral(2),
    "points": random_points(83),
}


def noise(*shape, seed=0, dtype="float32"):
    return np.random.default_rng(seed).normal(size=shape).astype(dtype)


@functools.lru_cache(maxsize=8)
def dense_polynomials(graph, order, basis="chebyshev"):
    """`(order + 1, pixels, pixels)`, through the eigenvectors and not by any recurrence."""
    values, vectors = np.linalg.eigh(graph.laplacian.toarray())
    rescaled = 2 * values / graph.max_eigenvalue - 1
    degrees = np.arange(order + 1)[:, None]
    responses = (
        np.cos(degrees * np.arccos(rescaled.clip(-1, 1)))
        if basis == "chebyshev"
        else rescaled**degrees
    )
    return np.einsum("ie,ke,je->kij", vectors, responses, vectors, optimize=True)


def python(*arguments, timeout=400, **options):
    """Runs a fresh interpreter, and returns what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


@contextlib.contextmanager
def unchecked_session(version):
    """Runs a SavedModel as TF Serving does, without Python's own check of the shapes."""
    import tensorflow as tf
    from tensorflow.core.protobuf import config_pb2

    session = tf.compat.v1.Session(graph=tf.Graph())
    with session.graph.as_default():
        loaded = tf.compat.v1.saved_model.load(session, ["serve"], str(version))
    signature = loaded.signature_def["serving_default"]

    def serve(**inputs):
        options = config_pb2.CallableOptions(
            feed=[signature.inputs[name].name for name in inputs],
            fetch=[output.name for output in signature.outputs.values()],
        )
        return session._make_callable_from_options(options)(*inputs.values())

    with contextlib.closing(session):
        yield serve
