"""The base class of layers that multiply by a graph's sparse operator."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Self

import numpy as np

from deepsphere_tf import _sparse
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers._base import SphericalLayer

_FITTED_WEIGHTS_FILE = "fitted_weights.npy"


class GraphLayer(SphericalLayer):
    """A layer that stores its graph's arguments in its config, and fitted weights as an asset."""

    def __init__(self, graph: Graph, **kwargs: Any) -> None:
        if not isinstance(graph, Graph):
            raise TypeError(
                f"Expected a graph, such as ds.Graph(sampling, k=8). Received {graph!r}."
            )
        super().__init__(graph.sampling, **kwargs)
        self.graph = graph
        self._operator: _sparse.Operator | None = None

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        del config["sampling"]
        return {**config, "graph": self.graph.get_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "graph": Graph.from_config(config["graph"])})

    def save_assets(self, dir_path: str) -> None:
        if self.graph.weights == "fitted":
            np.save(Path(dir_path, _FITTED_WEIGHTS_FILE), self.graph.fitted_weights())

    def load_assets(self, dir_path: str | None) -> None:
        if not dir_path:
            return
        path = Path(dir_path, _FITTED_WEIGHTS_FILE)
        if path.exists():
            self.graph = self.graph.with_fitted_weights(np.load(path, allow_pickle=False))
            self._operator = None

    def operator(self) -> _sparse.Operator:
        """Return the layer's sparse operator, which layers on equal graphs share."""
        # Built on first use, because loading a model may still replace the graph's weights.
        if self._operator is None:
            self._operator = self._make_operator()
        return self._operator

    def _make_operator(self) -> _sparse.Operator:
        raise NotImplementedError
