"""The sparse operators of a graph, cached so that all layers on the graph share one copy.

A complex field is stored as a real tensor: real parts in the first half of the rows, and
imaginary parts in the second.
"""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import sparse

from deepsphere_tf import graphs
from deepsphere_tf._sparse._layout import from_rows, to_rows
from deepsphere_tf._sparse._operator import Operator
from deepsphere_tf._sparse._tracing import runs_natively
from deepsphere_tf.graphs import Graph
from deepsphere_tf.samplings import Sampling, frames

_CACHE: weakref.WeakValueDictionary[tuple, Any] = weakref.WeakValueDictionary()


def rescaled_laplacian(graph: Graph, dtype: str, spin: int = 0) -> Operator:
    """Return `2 L / max_eigenvalue - I`. With a spin, L is the connection Laplacian."""

    def build_matrix() -> sparse.csr_matrix:
        scale = 2 / graph.max_eigenvalue
        laplacian = graph.take_laplacian()
        values = np.multiply(
            laplacian.data, scale, out=np.empty(laplacian.nnz, dtype), casting="same_kind"
        )
        laplacian = sparse.csr_matrix(
            (values, laplacian.indices, laplacian.indptr), shape=laplacian.shape
        )
        laplacian = laplacian - sparse.identity(graph.sampling.size, dtype, format="csr")
        return _as_real(graphs.connection(graph.sampling, laplacian, spin)) if spin else laplacian

    return _cached_operator((graph, spin), build_matrix, dtype, symmetric=True)


def raising(graph: Graph, spins: tuple[int, ...], unit: str, dtype: str) -> Operator:
    """Return the operator that maps a scalar field to its derivatives of the given spins.

    Its shape is `(2 * len(spins) * pixels, pixels)`: the real parts of all spins come first, and
    then the imaginary parts.
    """

    def build_matrix() -> sparse.csr_matrix:
        stencils = [graphs.derivative(graph.sampling, graph.k, spin, unit) for spin in spins]
        real = [stencil.real for stencil in stencils]
        imaginary = [stencil.imag for stencil in stencils]
        return sparse.vstack(real + imaginary)

    return _cached_operator(("raising", graph.sampling, graph.k, spins, unit), build_matrix, dtype)


def lowering(graph: Graph, spin: int, unit: str, dtype: str) -> Operator:
    """Return the operator that maps a spin field to two scalars: divergence and curl, or E and B.

    Its shape is `(2 * pixels, 2 * pixels)`.
    """

    def build_matrix() -> sparse.csr_matrix:
        stencils = graphs.derivative(graph.sampling, graph.k, spin, unit).conj()
        return _as_real(graphs.connection(graph.sampling, stencils, spin))

    return _cached_operator(("lowering", graph.sampling, graph.k, spin, unit), build_matrix, dtype)


@dataclasses.dataclass(frozen=True)
class Edges:
    """Operators that move values between pixels and directed edges, self-loops included."""

    starts: Operator
    """`(edges, pixels)`: copies each pixel's value to the edges that start at it."""
    ends: Operator
    """`(edges, pixels)`: copies each pixel's value to the edges that end at it."""
    features: Operator
    """`(edges, 2)`: the squared chord length and the log of the end pixel's area.

    Lengths and areas are in units of the median pixel.
    """

    @property
    def totals(self) -> Operator:
        """The `(pixels, edges)` operator that sums over the edges that start at each pixel."""
        return self.starts.transposed


def edges(graph: Graph, dtype: str) -> Edges:
    """Return the operators of the graph's edges. Edge weights are ignored."""
    arguments = graph.sampling, graph.k, dtype
    return _cached(("edges", *arguments), lambda: _build_edges(*arguments))


def _build_edges(sampling: Sampling, k: int, dtype: str) -> Edges:
    neighbours = graphs.squared_lengths(sampling, k).tocoo()
    pixels, areas = np.arange(sampling.size), sampling.areas
    # Append a self-loop of length zero for each pixel.
    starts, ends = np.append(neighbours.row, pixels), np.append(neighbours.col, pixels)
    squared_lengths = np.append(neighbours.data, np.zeros_like(areas)) / np.median(areas)
    features = np.column_stack([squared_lengths, np.log(areas / np.median(areas))[ends]])
    order = np.argsort(starts, kind="stable")
    identity = sparse.identity(sampling.size, format="csr")
    return Edges(
        starts=Operator(identity[starts[order]], dtype),
        ends=Operator(identity[ends[order]], dtype),
        features=Operator(features[order], dtype),
    )


class Chain:
    """Operators that are applied one after another."""

    def __init__(self, operators: list[Operator], complete: bool) -> None:
        self._operators = operators
        self.complete = complete
        """Whether every output pixel has at least one source pixel."""

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        for operator in self._operators:
            x = operator(x)
        return x

    def on_maps(self, maps: tf.Tensor, parts: int) -> tf.Tensor:
        """Apply the operators to `(batch, pixels, channels * parts)`."""
        if not runs_natively(maps):
            pixels = self._operators[-1].shape[0] // parts
            return from_rows(self(to_rows(maps, parts)), pixels, maps.shape[2] // parts, parts)
        for operator in self._operators:
            maps = operator.on_maps(maps, parts, parts)
        return maps


def averaging(source: Sampling, target: Sampling, recipe: tuple, spin: int, dtype: str) -> Chain:
    """Return the operators that average a map from `source` to `target`.

    `recipe` is a pair `(function, argument)`, such as `(graphs.beam, fwhm)`. The call
    `function(source, target, argument)` lists each step's matrix and output sampling. With a spin,
    each step also rotates the values into the frames of its output pixels.
    """
    arguments = source, target, recipe, spin, dtype
    return _cached(("averaging", *arguments), lambda: _build_averaging(*arguments))


def _build_averaging(
    source: Sampling, target: Sampling, recipe: tuple, spin: int, dtype: str
) -> Chain:
    list_steps, argument = recipe
    operators = []
    for matrix, step_target in list_steps(source, target, argument):
        if spin:
            source_frames = frames(source.lat, source.lon)
            target_frames = frames(step_target.lat, step_target.lon)
            matrix = _as_real(graphs.carrying(matrix, source_frames, target_frames, spin))
        operators.append(Operator(matrix, dtype))
        source = step_target
    return Chain(operators, complete=bool(np.diff(matrix.indptr).all()))


def to_parents(sampling: Sampling, spin: int, averages: bool) -> Operator:
    """Return the float32 operator that sums or averages each parent's children, in its frame."""

    def build_matrix() -> sparse.csr_matrix:
        coarse, parents = sampling.coarsen(), sampling.parents
        weights = 1 / np.bincount(parents)[parents] if averages else np.ones(sampling.size)
        matrix = sparse.csr_matrix((weights, (parents, np.arange(sampling.size))))
        if not spin:
            return matrix
        fine_frames, coarse_frames = (
            frames(sampling.lat, sampling.lon),
            frames(coarse.lat, coarse.lon),
        )
        return _as_real(graphs.carrying(matrix, fine_frames, coarse_frames, spin))

    return _cached_operator(("to_parents", sampling, spin, averages), build_matrix, "float32")


def _cached(key: tuple, make: Callable[[], Any]) -> Any:
    return _CACHE.get(key) or _CACHE.setdefault(key, make())


def _cached_operator(key: tuple, matrix: Any, dtype: str, symmetric: bool = False) -> Operator:
    return _cached((*key, dtype), lambda: Operator(matrix, dtype, symmetric))


def _as_real(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the real block matrix that acts on stacked real and imaginary parts."""
    return sparse.bmat([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], "csr")
