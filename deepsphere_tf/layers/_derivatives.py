"""Derivatives, which lead from scalars to fields with a direction, and back."""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps, _pairs
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._on_graph import GraphLayer


class _Derivative(GraphLayer):
    def __init__(self, graph: Graph, spin: int = 1, unit: str = "radian", **kwargs: Any) -> None:
        super().__init__(graph, **kwargs)
        self.spin = whole_number("spin", spin, 1, 2)
        self.unit = one_of("`unit`", unit, ["radian", "edge"])

    def build(self, input_shape: Shape) -> None:
        self.compute_output_shape(input_shape)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spin": self.spin, "unit": self.unit}


@register
class Gradient(_Derivative):
    """Each scalar to its (east, north) derivative.

    Maps `(batch, pixels, channels)` to `(batch, pixels, 2 * channels)`. It is the slope of a
    polynomial fitted to the pixel's neighbours, on whichever side they lie. Along a direction in
    which it has none, it is zero.

    Args:
        graph: The graph of the input's sampling. Its edges count, and not its weights.
        spin: With 2, the second derivatives (f_ee - f_nn, 2 f_en), which have spin 2.
        unit: `"radian"` for true derivatives; second ones then use at least 40 neighbours.
            `"edge"` for features of order one, however dense or uneven the pixels are.
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps, pixels = _gaps.screen(self._checked(inputs)), self.sampling.size
        rows = self.operator()(tf.reshape(swap_batch_and_pixels(maps), (pixels, -1)))
        return _gaps.mark_screened(_pairs.from_rows(rows, pixels, maps.shape[2]))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, 2 * (input_shape[2] or 0)

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.raising(self.graph, (self.spin,), self.unit, self._precise_dtype)


@register
class Divergence(_Derivative):
    """Each pair to two scalars: divergence and curl for spin 1, and E and B for spin 2.

    Maps `(batch, pixels, 2 * channels)` to the same shape. For healpy's (Q, U), the local E and B
    are second derivatives: their coefficients are healpy's times sqrt((l + 2)! / (l - 2)!). The
    other arguments are those of `Gradient`.

    Args:
        spin: Of the input: 1 or 2.
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.screen(self._checked(inputs))
        rows = self.operator()(_pairs.to_rows(maps))
        return _gaps.mark_screened(_pairs.from_rows(rows, self.sampling.size, maps.shape[2] // 2))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, 2 * _pairs.pair_count(input_shape, self.name)

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.lowering(self.graph, self.spin, self.unit, self._precise_dtype)
