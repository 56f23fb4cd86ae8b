"""Graphs on samplings, and their Laplacians. NumPy and SciPy only."""

from deepsphere_tf.graphs._graph import Graph

__all__ = ["Graph"]
