"""Samplings, dense algebra and subprocesses that many tests use."""

import contextlib
import functools
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from scipy import stats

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
    "cubed": ds.CubedSphere(5),
    "poles": ds.LatLon(np.linspace(-90, 90, 9), np.arange(-180, 180, 30)),
}


quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)

any_sampling = st.one_of(
    st.builds(
        ds.Healpix,
        st.just(4),
        st.booleans(),
        st.lists(st.integers(0, 191), min_size=1, unique=True),
    ),
    st.builds(ds.Equiangular, st.integers(1, 12), st.integers(2, 12)),
    st.builds(ds.CubedSphere, st.integers(2, 7)),
    st.builds(
        lambda down, across, west: ds.LatLon(
            90 - np.cumsum([0, *down]), west + np.cumsum([0, *across])
        ),
        st.lists(st.sampled_from([10, 20, 30]), min_size=1, max_size=6),
        st.lists(st.sampled_from([20, 40, 50]), min_size=1, max_size=7),
        st.integers(-180, 300),
    ),
    st.builds(ds.Icosahedral, st.integers(1, 3)),
    st.lists(st.tuples(st.integers(-90, 90), st.integers(-180, 360)), min_size=2, max_size=40).map(
        lambda points: ds.Points(*np.transpose(points))
    ),
)


class Subclassed(keras.Model):
    def __init__(self, first, second):
        super().__init__()
        self.first, self.second = first, second

    def call(self, maps):
        return self.second(self.first(maps))


def noise(*shape, seed=0, dtype="float32"):
    return np.random.default_rng(seed).normal(size=shape).astype(dtype)


@functools.lru_cache(maxsize=8)
def dense_polynomials(graph, order, basis="chebyshev"):
    """`(order + 1, pixels, pixels)`, through the eigenvectors and not by any recurrence."""
    values, vectors = np.linalg.eigh(graph.laplacian.toarray())
    rescaled = 2 * values / graph.max_eigenvalue - 1
    degrees = np.arange(order + 1)[:, None]
    responses = {
        "chebyshev": np.cos(degrees * np.arccos(rescaled.clip(-1, 1))),
        "monomial": rescaled**degrees,
        "bernstein": stats.binom.pmf(degrees, order, (rescaled.clip(-1, 1) + 1) / 2),
    }[basis]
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
