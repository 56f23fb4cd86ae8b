"""What the layers choose on a GPU, which is imitated."""

import numpy as np
import tensorflow as tf
from helpers import noise

import deepsphere_tf as ds
from deepsphere_tf import _sparse
from deepsphere_tf._sparse import _tracing


def ten_bits(x):
    rounded = tf.bitwise.bitwise_and(tf.bitcast(x, tf.int32) + 2**12, -(2**13))
    return tf.bitcast(rounded, tf.float32)


def test_products_of_ten_bits_cost_order_4_no_more_than_order_5(monkeypatch):
    graph, maps = ds.Graph(ds.Healpix(8)), np.maximum(noise(4, 768, 16), 0)
    layers = [ds.layers.GraphConv(graph, 16, order, product="gather") for order in (4, 5)]
    exact, matmul = [layer(maps) for layer in layers], tf.matmul
    monkeypatch.setattr(_tracing, "has_gpu", lambda: True)
    monkeypatch.setattr(tf, "matmul", lambda a, b, **own: matmul(ten_bits(a), ten_bits(b), **own))
    fourth, fifth = (
        np.linalg.norm(layer(maps) - right) / np.linalg.norm(right)
        for layer, right in zip(layers, exact, strict=True)
    )
    assert 1e-5 < fourth < 2 * fifth


def test_determinism_avoids_the_sparse_kernels_only_on_a_gpu(monkeypatch):
    monkeypatch.setattr(_tracing, "is_op_determinism_enabled", lambda: True)
    monkeypatch.setattr(_tracing, "has_gpu", lambda: False)
    assert _sparse.resolve("auto") == "csr"
    monkeypatch.setattr(_tracing, "has_gpu", lambda: True)
    assert _sparse.resolve("auto") == "gather"
