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
    """What has been worked out for a recipe. All graphs with that recipe share one."""

    laplacian: sparse.csr_matrix | None = None
    max_eigenvalue: float | None = None
    fitted_weights: np.ndarray | None = None


_COMPUTED: weakref.WeakValueDictionary[tuple, _Computed] = weakref.WeakValueDictionary()


class Graph:
    """The graph that joins each pixel to its `k` nearest, and its Laplacian.

    A graph is an immutable recipe. Its matrix is built at first use and shared by equal graphs.

    Args:
        sampling: The vertices.
        k: How many neighbours each pixel chooses; an edge exists when either end chooses the
            other. Pixels of a latitude-longitude grid always have their four grid
            neighbours, and up to `k=4` no others.
        weights: `"gaussian"`, exp(-d^2 / 4t); `"inverse_distance"`, 1 / d; or `"fitted"`, the
            least-squares weights that are closest to equivariant. d is the chord.
        kernel_width: The paper's t. By default the optimal one on HEALPix, and half the mean
            squared edge elsewhere.
        normalized: Use I - D^-1/2 W D^-1/2, which suits uneven samplings, instead of D - W.
        band: The lowest and highest spherical harmonic degree that fitted weights favour.
            By default 1 to 2 nside, or as much for the same number of pixels.
        max_eigenvalue: The eigenvalue that layers rescale to 1. By default, an estimate that
            is just above the largest.
    """

    sampling: Sampling
    k: int
    weights: str
    kernel_width: float | None
    normalized: bool
    band: tuple[int, int] | None
    has_default_width: bool
    """Whether `kernel_width` was left out."""
    _given_eigenvalue: float | None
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
            raise ValueError(f'Expected `band` only with weights="fitted". Received {weights!r}.')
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
            _given_eigenvalue=_positive("max_eigenvalue", max_eigenvalue),
        )

    @property
    def laplacian(self) -> sparse.csr_matrix:
        """The Laplacian before rescaling: a symmetric, read-only SciPy CSR matrix."""
        if self._computed.laplacian is None:
            matrix = _laplacian.laplacian_of(self._weight_matrix(), self.normalized)
            matrix.sum_duplicates()
            matrix.data.flags.writeable = False
            self._computed.laplacian = matrix
        return self._computed.laplacian

    @property
    def sparse_tensor(self) -> tf.SparseTensor:
        """`laplacian` as a float32 `tf.SparseTensor`."""
        import tensorflow as tf

        entries = self.laplacian.tocoo()
        indices = np.stack([entries.row, entries.col], axis=1).astype(np.int64)
        return tf.SparseTensor(indices, entries.data.astype(np.float32), entries.shape)

    @property
    def max_eigenvalue(self) -> float:
        """Layers filter with `2 * laplacian / max_eigenvalue - I`, whose spectrum is in [-1, 1]."""
        if self._given_eigenvalue is not None:
            return self._given_eigenvalue
        if self._computed.max_eigenvalue is None:
            self._computed.max_eigenvalue = _laplacian.eigenvalue_bound(
                self.laplacian, self.sampling.cell_centres(), self.normalized
            )
        return self._computed.max_eigenvalue

    def get_config(self) -> dict[str, Any]:
        """The recipe, with every default resolved, as `from_config` reads it."""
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
                self._given_eigenvalue == other._given_eigenvalue
                or self.max_eigenvalue == other.max_eigenvalue
            )
        )

    def __hash__(self) -> int:
        return hash(self._recipe)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Graphs are immutable: make a new one to change `{name}`.")

    def __repr__(self) -> str:
        return f"Graph({self.sampling}, k={self.k}, weights={self.weights!r})"

    def _weight_matrix(self) -> sparse.csr_matrix:
        lengths = squared_lengths(self.sampling, self.k)
        if self.kernel_width is None:
            return _laplacian.inverse_distance(lengths)
        weights = _laplacian.gaussian(lengths, self.kernel_width)
        if self.band is None:
            return weights
        if self._computed.fitted_weights is None:
            self._computed.fitted_weights = _fitting.fit(self.sampling, weights, self.k, self.band)
        return _fitting.symmetric_matrix(weights, self._computed.fitted_weights)

    def fitted_weights(self) -> np.ndarray:
        """One weight an edge. Models store them, so that loading never repeats the fit."""
        one_of("`weights`", self.weights, ["fitted"])
        if self._computed.fitted_weights is None:
            self.laplacian  # noqa: B018
        assert self._computed.fitted_weights is not None
        return self._computed.fitted_weights

    def with_fitted_weights(self, weights: np.ndarray) -> Graph:
        """This graph with stored weights, which hold even if a fit here would give others."""
        known = self._computed.fitted_weights
        if known is not None and np.array_equal(known, weights):
            return self
        graph = Graph.from_config(self.get_config())
        key = (*self._recipe, hash(weights.tobytes()))
        computed = _COMPUTED.setdefault(key, _Computed(fitted_weights=weights))
        vars(graph).update(_recipe=key, _computed=computed)
        return graph

    def take_laplacian(self) -> sparse.csr_matrix:
        """Hand the matrix over without keeping it: on a large sky it takes gigabytes."""
        matrix, self._computed.laplacian = self.laplacian, None
        return matrix


def _positive(name: str, value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise ValueError(f"Expected `{name}` to be a positive number. Received {value!r}.")
    return None if value is None else float(value)
