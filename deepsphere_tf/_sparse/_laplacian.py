"""A graph's rescaled Laplacian as an operator."""

from __future__ import annotations

import weakref

import numpy as np
from scipy import sparse

from deepsphere_tf._sparse._operator import Operator
from deepsphere_tf.graphs import Graph

_SHARED: weakref.WeakValueDictionary[tuple[Graph, str], Operator] = weakref.WeakValueDictionary()


def rescaled_laplacian(graph: Graph, dtype: str) -> Operator:
    """`2 L / max_eigenvalue - I`, in the one copy that all layers on `graph` share."""

    def matrix() -> sparse.csr_matrix:
        scale = 2 / graph.max_eigenvalue
        plain = graph.take_laplacian()
        values = np.multiply(plain.data, scale, out=np.empty(plain.nnz, dtype), casting="same_kind")
        plain = sparse.csr_matrix((values, plain.indices, plain.indptr), shape=plain.shape)
        return plain - sparse.identity(graph.sampling.size, dtype, format="csr")

    return _SHARED.get((graph, dtype)) or _SHARED.setdefault(
        (graph, dtype), Operator(matrix, dtype, symmetric=True)
    )
