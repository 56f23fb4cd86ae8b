"""A graph's operators, each in the one copy that all layers on the graph share.

A complex field has its real parts in the first half of the rows, and its imaginary ones below.
"""

from __future__ import annotations

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import sparse

from deepsphere_tf import graphs
from deepsphere_tf._sparse._operator import Operator
from deepsphere_tf.graphs import Graph
from deepsphere_tf.samplings import Sampling, frames

_SHARED: weakref.WeakValueDictionary[tuple, Any] = weakref.WeakValueDictionary()


def rescaled_laplacian(graph: Graph, dtype: str, spin: int = 0) -> Operator:
    """`2 L / max_eigenvalue - I`. With a spin, L is the connection Laplacian."""

    def matrix() -> sparse.csr_matrix:
        scale = 2 / graph.max_eigenvalue
        plain = graph.take_laplacian()
        values = np.multiply(plain.data, scale, out=np.empty(plain.nnz, dtype), casting="same_kind")
        plain = sparse.csr_matrix((values, plain.indices, plain.indptr), shape=plain.shape)
        plain = plain - sparse.identity(graph.sampling.size, dtype, format="csr")
        return _as_real(graphs.connection(graph.sampling, plain, spin)) if spin else plain

    return _shared((graph, spin), matrix, dtype, symmetric=True)


def raising(graph: Graph, spins: tuple[int, ...], unit: str, dtype: str) -> Operator:
    """From a scalar to its derivatives of these spins: all the real parts, then the others."""

    def matrix() -> sparse.csr_matrix:
        each = [graphs.derivative(graph.sampling, graph.k, spin, unit) for spin in spins]
        return sparse.vstack([*(own.real for own in each), *(own.imag for own in each)])

    return _shared(("raising", graph.sampling, graph.k, spins, unit), matrix, dtype)


def lowering(graph: Graph, spin: int, unit: str, dtype: str) -> Operator:
    """From a field of this spin to two scalars: divergence and curl, or E and B."""

    def matrix() -> sparse.csr_matrix:
        stencils = graphs.derivative(graph.sampling, graph.k, spin, unit).conj()
        return _as_real(graphs.connection(graph.sampling, stencils, spin))

    return _shared(("lowering", graph.sampling, graph.k, spin, unit), matrix, dtype)


@dataclasses.dataclass(frozen=True)
class Edges:
    """Between pixels and directed edges, of which each pixel has one to itself."""

    starts: Operator
    ends: Operator
    features: Operator
    """`(edges, 2)`: the squared chord and the log of the end's area, in typical pixels."""

    @property
    def totals(self) -> Operator:
        """Sums the edges that start at each pixel."""
        return self.starts.transposed


def edges(graph: Graph, dtype: str) -> Edges:
    arguments = graph.sampling, graph.k, dtype
    return _once(("edges", *arguments), lambda: _edges(*arguments))


def _edges(sampling: Sampling, k: int, dtype: str) -> Edges:
    found, own = graphs.squared_lengths(sampling, k).tocoo(), np.arange(sampling.size)
    starts, ends = np.append(found.row, own), np.append(found.col, own)
    order, areas = np.argsort(starts, kind="stable"), sampling.areas
    lengths = np.append(found.data, 0 * areas) / np.median(areas)
    features = np.column_stack([lengths, np.log(areas / np.median(areas))[ends]])
    pick = sparse.identity(sampling.size, format="csr")
    return Edges(
        *(Operator(own, dtype) for own in (pick[starts[order]], pick[ends[order]], features[order]))
    )


class Chain:
    """Operators that are applied one after another."""

    def __init__(self, operators: list[Operator], complete: bool) -> None:
        self._operators = operators
        self.complete = complete
        """Whether every output gets something."""

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        return functools.reduce(lambda y, operator: operator(y), self._operators, x)


def averaging(source: Sampling, target: Sampling, recipe: tuple, spin: int, dtype: str) -> Chain:
    """The steps that `recipe`, a function and its last argument, gives between two samplings."""
    arguments = source, target, recipe, spin, dtype
    return _once(("averaging", *arguments), lambda: _averaging(*arguments))


def _averaging(source: Sampling, target: Sampling, recipe: tuple, spin: int, dtype: str) -> Chain:
    (function, argument), operators = recipe, []
    for matrix, end in function(source, target, argument):
        if spin:
            here, there = (frames(own.lat, own.lon) for own in (source, end))
            matrix = _as_real(graphs.carrying(matrix, here, there, spin))
        operators.append(Operator(matrix, dtype))
        source = end
    return Chain(operators, bool(np.diff(matrix.indptr).all()))


def _once(key: tuple, make: Callable[[], Any]) -> Any:
    return _SHARED.get(key) or _SHARED.setdefault(key, make())


def _shared(key: tuple, matrix: Any, dtype: str, symmetric: bool = False) -> Operator:
    return _once((*key, dtype), lambda: Operator(matrix, dtype, symmetric))


def _as_real(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    return sparse.bmat([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], "csr")
