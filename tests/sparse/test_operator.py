"""Each implementation of the sparse product, against the dense product."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import noise
from scipy import sparse

from deepsphere_tf import _sparse
from deepsphere_tf._sparse import _operator


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("shape", [(37, 90), (90, 37), (50, 50)])
@pytest.mark.parametrize("product", ["csr", "sparse_dense_matmul", "gather", "xla"])
def test_output_and_gradient_equal_dense_algebra(product, shape, limited, monkeypatch):
    matrix = sparse.random(*shape, density=0.04, format="coo", rng=0)  # Some rows are empty.
    matrix = sparse.vstack([np.ones((1, shape[1])), matrix.tocsr()[1:]])  # And one is full.
    operator, dense = _sparse.Operator(matrix, "float64"), matrix.toarray()
    if limited:
        monkeypatch.setattr(_operator, "MAX_PRODUCT_SIZE", 4 * matrix.nnz)
    x, upstream = (noise(rows, 11, dtype="float64") for rows in shape[::-1])

    def step(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = operator(x, "auto" if product == "xla" else product)
        return y, tape.gradient(y, x, tf.constant(upstream))

    spec = tf.TensorSpec((shape[1], None), "float64")
    y, gradient = tf.function(step, [spec], jit_compile=product == "xla", autograph=False)(x)
    assert np.allclose(y, dense @ x) and np.allclose(gradient, dense.T @ upstream)


def test_polynomials_refuse_an_operator_that_is_not_symmetric():
    with pytest.raises(ValueError, match="symmetric"):
        _sparse.Polynomials(_sparse.Operator(sparse.eye(3, k=1)), 2, True, "csr")


@pytest.mark.parametrize("density", [0, 0.3])
def test_an_operator_copies_the_matrix(density):
    matrix = sparse.random(501, 333, density, "csr", "float32", rng=0)
    operator, x = _sparse.Operator(matrix), noise(333, 3)
    expected = matrix @ x
    matrix.data[:], matrix.indices[:] = np.nan, 0
    _sparse.Operator(matrix)  # It would take up any memory that was freed.
    assert np.allclose(operator(x), expected, atol=1e-4)
