"""The graph of a sampling."""

from __future__ import annotations

import dataclasses
import math
import weakref
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import _fitting, _laplacian
from deepsphere_tf.graphs._edges import squared_lengths
from deepsphere_tf.graphs._widths import default_width
from deepsphere_tf.samplings import Sampling

if TYPE_CHECKING:
    import tensorflow as tf


@dataclasses.dataclass
class _Computed:
    """The costly results for one recipe, shared by all graphs with that recipe."""

    laplacian: sparse.csr_matrix | None = None
    max_eigenvalue: float | None = None
    fitted_weights: np.ndarray | None = None


_COMPUTED: weakref.WeakValueDictionary[tuple, _Computed] = weakref.WeakValueDictionary()


class Graph:
    """The graph that joins each pixel to its `k` nearest neighbours, and its Laplacian.

    A graph is an immutable recipe. Its Laplacian, a sparse `(pixels, pixels)` matrix, is built at
    first use and shared by equal graphs.

    Args:
        sampling: The pixels, which are the graph's vertices.
        k: How many neighbours each pixel chooses; an edge exists when either end chooses the
            other. Pixels of a latitude-longitude grid always have their four grid
            neighbours, and up to `k=4` no others.
        weights: `"gaussian"`, exp(-d^2 / 4t); `"inverse_distance"`, 1 / d; or `"fitted"`, the
            least-squares weights that are closest to equivariant. d is the chord between two
            pixels on the unit sphere.
        kernel_width: The t of the Gaussian weights, in units of d^2. By default, the optimal one
            on HEALPix, and half the mean squared edge length elsewhere.
        normalized: Use I - D^-1/2 W D^-1/2, which suits uneven samplings, instead of D - W.
        band: The lowest and highest spherical harmonic degree that fitted weights favour.
            By default 1 to 2 nside, where nside is the sampling's `effective_nside`.
        max_eigenvalue: The eigenvalue that layers rescale to 1. By default, an estimate that
            is just above the largest.

    Examples:
        Each corner of an icosahedron has five neighbours, all equally far away:

        >>> graph = ds.Graph(ds.Icosahedral(0), k=5, normalized=True)
        >>> np.sort(graph.laplacian[0].data).round(3).tolist()
        [-0.2, -0.2, -0.2, -0.2, -0.2, 1.0]

        The combinatorial Laplacian, which is the default, maps a constant to zero:

        >>> np.allclose(ds.Graph(ds.Healpix(2)).laplacian @ np.ones(48), 0)
        True
    """

    sampling: Sampling
    k: int
    weights: str
    kernel_width: float | None
    normalized: bool
    band: tuple[int, int] | None
    has_default_width: bool
    """Whether `kernel_width` was left out."""
    _explicit_eigenvalue: float | None
    _recipe: tuple
    _computed: _Computed

    def __init__(
        self,
        sampling: Sampling,
        k: int = 8,
        weights: str = "gaussian",
        kernel_width: float | None = None,
        normalized: bool = False,
        *,
        band: tuple[int, int] | None = None,
        max_eigenvalue: float | None = None,
    ) -> None:
        if not isinstance(sampling, Sampling):
            raise TypeError(
                f"Expected a sampling, such as ds.Healpix(nside=32). Received {sampling!r}."
            )
        k = whole_number("k", k, 1)
        one_of("`weights`", weights, ["gaussian", "inverse_distance", "fitted"])
        if weights == "fitted":
            band = _fitting.checked_band(sampling, band, normalized)
        elif band is not None:
            raise ValueError(
                f'`band` works only with weights="fitted", not {weights!r}. Leave it out.'
            )
        has_default_width = kernel_width is None
        if weights == "inverse_distance":
            if kernel_width is not None:
                raise ValueError("Inverse-distance weights have no `kernel_width`: leave it out.")
        elif kernel_width is None:
            kernel_width = default_width(sampling, k)
        recipe = {
            "sampling": sampling,
            "k": k,
            "weights": weights,
            "kernel_width": _positive("kernel_width", kernel_width),
            "normalized": bool(normalized),
            "band": band,
        }
        key = tuple(recipe.values())
        vars(self).update(
            recipe,
            has_default_width=has_default_width,
            _recipe=key,
            _computed=_COMPUTED.setdefault(key, _Computed()),
            _explicit_eigenvalue=_positive("max_eigenvalue", max_eigenvalue),
        )

    @property
    def laplacian(self) -> sparse.csr_matrix:
        """The Laplacian before rescaling: a symmetric, read-only CSR matrix `(pixels, pixels)`."""
        if self._computed.laplacian is None:
            matrix = self._build_laplacian()
            matrix.sum_duplicates()
            matrix.data.flags.writeable = False
            self._computed.laplacian = matrix
        return self._computed.laplacian

    @property
    def sparse_tensor(self) -> tf.SparseTensor:
        """The Laplacian as a float32 `tf.SparseTensor`, `(pixels, pixels)`."""
        import tensorflow as tf

        entries = self.laplacian.tocoo()
        indices = np.stack([entries.row, entries.col], axis=1).astype(np.int64)
        return tf.SparseTensor(indices, entries.data.astype(np.float32), entries.shape)

    @property
    def max_eigenvalue(self) -> float:
        """The bound on the Laplacian's eigenvalues by which layers rescale it.

        They filter with `2 * laplacian / max_eigenvalue - I`, whose spectrum is in [-1, 1].
        """
        if self._explicit_eigenvalue is not None:
            return self._explicit_eigenvalue
        if self._computed.max_eigenvalue is None:
            self._computed.max_eigenvalue = _laplacian.eigenvalue_bound(
                self.laplacian, self.sampling.cell_centres(), self.normalized
            )
        return self._computed.max_eigenvalue

    def get_config(self) -> dict[str, Any]:
        """Return the graph's arguments, with every default resolved, for `from_config`."""
        return {
            "sampling": self.sampling.get_config(),
            "k": self.k,
            "weights": self.weights,
            "kernel_width": self.kernel_width,
            "normalized": self.normalized,
            "band": self.band and list(self.band),
            "max_eigenvalue": self.max_eigenvalue,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Graph:
        """Rebuild a graph from its `get_config()`."""
        return cls(**{**config, "sampling": Sampling.from_config(config["sampling"])})

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and self._recipe == other._recipe
            and (
                self._explicit_eigenvalue == other._explicit_eigenvalue
                or self.max_eigenvalue == other.max_eigenvalue
            )
        )

    def __hash__(self) -> int:
        return hash(self._recipe)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Graphs are immutable: make a new one to change `{name}`.")

    def __repr__(self) -> str:
        return f"Graph({self.sampling}, k={self.k}, weights={self.weights!r})"

    def _build_laplacian(self) -> sparse.csr_matrix:
        if self.band is None:
            return _laplacian.to_laplacian(self._weights_by_length(loops=True), self.normalized)
        weights = self._weights_by_length(loops=False)
        if self._computed.fitted_weights is None:
            self._computed.fitted_weights = _fitting.fit(self.sampling, weights, self.k, self.band)
        fitted = _fitting.symmetric_matrix(weights, self._computed.fitted_weights)
        return _laplacian.laplacian_of(fitted, self.normalized)

    def _weights_by_length(self, loops: bool) -> sparse.csr_matrix:
        lengths = squared_lengths(self.sampling, self.k, loops)
        if self.kernel_width is None:
            return _laplacian.inverse_distance(lengths)
        return _laplacian.gaussian(lengths, self.kernel_width)

    def fitted_weights(self) -> np.ndarray:
        """Return the weight of each edge, `(edges,)`, of a graph with `weights="fitted"`.

        Models store these weights, so that loading never repeats the fit.
        """
        one_of("`weights`", self.weights, ["fitted"])
        if self._computed.fitted_weights is None:
            _ = self.laplacian  # Building the Laplacian runs the fit.
        assert self._computed.fitted_weights is not None
        return self._computed.fitted_weights

    def with_fitted_weights(self, weights: np.ndarray) -> Graph:
        """Return this graph with stored edge weights, `(edges,)`, in place of a new fit."""
        current = self._computed.fitted_weights
        if current is not None and np.array_equal(current, weights):
            return self
        graph = Graph.from_config(self.get_config())
        key = (*self._recipe, hash(weights.tobytes()))
        computed = _COMPUTED.setdefault(key, _Computed(fitted_weights=weights))
        vars(graph).update(_recipe=key, _computed=computed)
        return graph

    def take_laplacian(self) -> sparse.csr_matrix:
        """Return the Laplacian and drop it from the cache: on a large sky it takes gigabytes."""
        matrix, self._computed.laplacian = self.laplacian, None
        self.sampling.release_positions()
        return matrix


def _positive(name: str, value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")
    return None if value is None else float(value)
