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
    """Multi-head attention of each pixel to itself and to its neighbours in the graph.

        score[i, j] = query[i] . key[j] / sqrt(key_dim) - decay d[i, j]^2 + log area[j]
        y[i] = (sum_j softmax(score[i])[j] value[j], for each head) kernel + bias

    The shape stays, so add the result to its input, as a transformer does. d is the chord in
    pixel widths, and each head learns its own `decay`. With the areas, crowded pixels do not
    outvote the others. Time and memory are linear in the edges.

    Args:
        graph: The graph of the input's sampling. Only its edges count, and not their weights.
        heads: How many heads.
        key_dim: The width of a head's query, key and value.
        kernel_initializer: For these three and for the kernel.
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
        self._channels, width = input_shape[2], self.heads * self.key_dim
        self.projections, self.kernel, self.decay, self.bias = (
            self.add_weight(name=name, shape=shape, initializer=initializer)
            for name, shape, initializer in [
                ("projections", (self._channels, 3 * width), self.kernel_initializer),
                ("kernel", (width, self._channels), self.kernel_initializer),
                ("decay", (self.heads,), "zeros"),
                ("bias", (self._channels,), "zeros"),
            ]
        )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps, pixels = _gaps.screen(self._checked(inputs)), self.sampling.size
        x = tf.reshape(swap_batch_and_pixels(maps), (-1, maps.shape[2]))
        projected = (
            tf.cast(tf.reshape(tf.matmul(x, matrix), (pixels, -1)), self._precise_dtype)
            for matrix in tf.split(self.projections, 3, axis=1)
        )
        mixed = tf.cast(self._attended(*projected), x.dtype)
        y = tf.matmul(tf.reshape(mixed, (-1, self.kernel.shape[0])), self.kernel) + self.bias
        y = swap_batch_and_pixels(tf.reshape(y, (pixels, -1, maps.shape[2])))
        return _gaps.mark_screened(y)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        initializer = keras.initializers.serialize(self.kernel_initializer)
        own = {"heads": self.heads, "key_dim": self.key_dim, "kernel_initializer": initializer}
        return {**super().get_config(), **own}

    def _attended(self, query: tf.Tensor, key: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        """All are `(pixels, batch * heads * key_dim)`."""
        edges = self._edges = self._edges or _sparse.edges(self.graph, self._precise_dtype)
        count, decay = edges.ends.shape[0], tf.cast(self.decay, query.dtype)
        products = edges.starts(query * self.key_dim**-0.5) * edges.ends(key)
        ones = tf.ones((self.key_dim, 1), query.dtype)
        scores = tf.matmul(tf.reshape(products, (-1, self.key_dim)), ones)
        scores = tf.reshape(scores, (count, -1, self.heads))
        scores += edges.features(tf.stack([-decay, tf.ones_like(decay)]))[:, None]
        scores = tf.reshape(scores, (count, -1))
        weights = tf.exp(scores - edges.starts(edges.totals.largest(tf.stop_gradient(scores))))
        weights /= edges.starts(edges.totals(weights))
        spread = tf.matmul(tf.reshape(weights, (-1, 1)), ones, transpose_b=True)
        return edges.totals(tf.reshape(spread, (count, -1)) * edges.ends(value))
