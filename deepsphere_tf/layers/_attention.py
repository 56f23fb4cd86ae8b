"""Attention over a graph's edges."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._support import whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._on_graph import GraphLayer


@register
class GraphAttention(GraphLayer):
    """Apply multi-head attention from each pixel to itself and to its neighbours in the graph.

        score[i, j] = query[i] . key[j] / sqrt(key_dim) - decay d[i, j]^2 + log area[j]
        y[i] = (sum_j softmax(score[i])[j] value[j], for each head) kernel + bias

    Input and output are `(batch, pixels, channels)`, so add the result to its input, as a
    transformer does. d is the chord length in pixel widths, and each head learns its own `decay`.
    The area term keeps densely sampled regions from dominating. Time and memory are linear in the
    number of edges.

    Args:
        graph: The graph of the input's sampling. Only its edges are used, not their weights.
        heads: The number of attention heads.
        key_dim: The width of each head's query, key and value.
        kernel_initializer: The initializer of the query, key, value and output projections.

    Examples:
        With all weights 1, a constant map attends to equal values, and each head passes it on.

        >>> graph = ds.Graph(ds.Healpix(2))
        >>> attention = ds.layers.GraphAttention(graph, 2, key_dim=1, kernel_initializer="ones")
        >>> outputs = attention(np.full((1, 48, 1), 3.0))
        >>> outputs[0, :4, 0].numpy().round(3)  # Two heads, each of which gives 3.
        array([6., 6., 6., 6.], dtype=float32)
    """

    def __init__(
        self,
        graph: Graph,
        heads: int,
        key_dim: int,
        kernel_initializer: Any = "glorot_uniform",
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, **kwargs)
        self.heads = whole_number("heads", heads, 1)
        self.key_dim = whole_number("key_dim", key_dim, 1)
        self.kernel_initializer = keras.initializers.get(kernel_initializer)
        self._edges: _sparse.Edges | None = None

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = channels = input_shape[2]
        width = self.heads * self.key_dim
        self.projections = self.add_weight(
            name="projections", shape=(channels, 3 * width), initializer=self.kernel_initializer
        )
        self.kernel = self.add_weight(
            name="kernel", shape=(width, channels), initializer=self.kernel_initializer
        )
        self.decay = self.add_weight(name="decay", shape=(self.heads,), initializer="zeros")
        self.bias = self.add_weight(name="bias", shape=(channels,), initializer="zeros")

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps, pixels = _gaps.screen(self._check_inputs(inputs)), self.sampling.size
        x = tf.reshape(swap_batch_and_pixels(maps), (-1, maps.shape[2]))
        query, key, value = (
            tf.cast(tf.reshape(tf.matmul(x, matrix), (pixels, -1)), self._precise_dtype)
            for matrix in tf.split(self.projections, 3, axis=1)
        )
        mixed = tf.cast(self._attend(query, key, value), x.dtype)
        y = tf.matmul(tf.reshape(mixed, (-1, self.kernel.shape[0])), self.kernel) + self.bias
        y = swap_batch_and_pixels(tf.reshape(y, (pixels, -1, maps.shape[2])))
        return _gaps.mark_screened(y)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "heads": self.heads,
            "key_dim": self.key_dim,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
        }

    def _attend(self, query: tf.Tensor, key: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        """Average the values by attention. All tensors are `(pixels, batch * heads * key_dim)`."""
        if self._edges is None:
            self._edges = _sparse.edges(self.graph, self._precise_dtype)
        edges = self._edges
        edge_count = edges.ends.shape[0]
        decay = tf.cast(self.decay, query.dtype)

        # Multiplying by `ones` sums over `key_dim`, and by its transpose repeats along it.
        ones = tf.ones((self.key_dim, 1), query.dtype)
        products = edges.starts(query * self.key_dim**-0.5) * edges.ends(key)
        scores = tf.matmul(tf.reshape(products, (-1, self.key_dim)), ones)
        scores = tf.reshape(scores, (edge_count, -1, self.heads))
        scores += edges.features(tf.stack([-decay, tf.ones_like(decay)]))[:, None]
        scores = tf.reshape(scores, (edge_count, -1))

        # A softmax over each pixel's edges. Subtracting their maximum prevents overflow.
        weights = tf.exp(scores - edges.starts(edges.totals.largest(tf.stop_gradient(scores))))
        weights /= edges.starts(edges.totals(weights))
        repeated = tf.matmul(tf.reshape(weights, (-1, 1)), ones, transpose_b=True)
        return edges.totals(tf.reshape(repeated, (edge_count, -1)) * edges.ends(value))
