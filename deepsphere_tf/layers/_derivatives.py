"""Derivatives, from scalar fields to spin fields and back."""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps, _pairs
from deepsphere_tf.layers._base import Shape, register
from deepsphere_tf.layers._on_graph import GraphLayer


class _Derivative(GraphLayer):
    def __init__(self, graph: Graph, spin: int = 1, unit: str = "radian", **kwargs: Any) -> None:
        super().__init__(graph, **kwargs)
        self.spin = whole_number("spin", spin, 1, 2)
        self.unit = one_of("`unit`", unit, ["radian", "edge", "smooth"])

    def build(self, input_shape: Shape) -> None:
        self.compute_output_shape(input_shape)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "spin": self.spin, "unit": self.unit}


@register
class Gradient(_Derivative):
    """Differentiate each scalar channel towards the east and the north.

        (y[2c], y[2c + 1]) = (d x[c] / d east, d x[c] / d north)

    Maps `(batch, pixels, channels)` to `(batch, pixels, 2 * channels)`. The derivative is the slope
    of a polynomial fitted to the pixel's neighbours, so it also holds at the edge of a mask. It is
    zero along a direction in which the pixel has no neighbours.

    Args:
        graph: The graph of the input's sampling. Only its edges are used, not their weights.
        spin: 1 for the gradient, or 2 for the second derivatives (f_ee - f_nn, 2 f_en), where e is
            east and n is north.
        unit: `"radian"` for true derivatives, of which second ones use at least 40 neighbours.
            `"edge"` scales them to order one, however dense or uneven the pixels are. `"smooth"`
            does too, and first smooths over about a pixel, so that the grid shows far less.
            That needs pixels of about one size; on others it is the same as `"edge"`.

    Examples:
        At the equator, sin(latitude) is constant eastwards, and rises by 1 per radian northwards.

        >>> sphere = ds.Healpix(8)
        >>> maps = np.sin(np.radians(sphere.lat))[None, :, None]
        >>> slopes = ds.layers.Gradient(ds.Graph(sphere))(maps)[0].numpy()
        >>> abs(slopes[abs(sphere.lat).argmin()]).round(1)
        array([0., 1.], dtype=float32)
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.screen(self._check_inputs(inputs))
        return _gaps.mark_screened(self.operator().on_maps(maps, input_parts=1, output_parts=2))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, 2 * (input_shape[2] or 0)

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.raising(self.graph, (self.spin,), self.unit, self._precise_dtype)


@register
class Divergence(_Derivative):
    """Differentiate each channel pair into two scalars: divergence and curl, or E and B.

    Input and output are `(batch, pixels, 2 * channels)`. For healpy's (Q, U), the local E and B are
    second derivatives: their harmonic coefficients are healpy's times sqrt((l + 2)! / (l - 2)!).

    Args:
        graph: The graph of the input's sampling. Only its edges are used, not their weights.
        spin: The input's spin. 1 maps (east, north) to (divergence, curl); 2 maps (Q, U) to (E, B).
        unit: `"radian"` for true derivatives, or `"edge"` or `"smooth"`: see `Gradient`.

    Examples:
        A rigid eastward rotation has no divergence, and a curl of 2 at the north pole.

        >>> sphere = ds.Healpix(8)
        >>> wind = np.stack([np.cos(np.radians(sphere.lat)), np.zeros(sphere.size)], axis=1)
        >>> derivatives = ds.layers.Divergence(ds.Graph(sphere))(wind[None])[0].numpy()
        >>> abs(derivatives[sphere.lat.argmax()]).round(1)
        array([0., 2.], dtype=float32)
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps = _gaps.screen(self._check_inputs(inputs))
        return _gaps.mark_screened(self.operator().on_maps(maps, input_parts=2, output_parts=2))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, 2 * _pairs.pair_count(input_shape, self.name)

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.lowering(self.graph, self.spin, self.unit, self._precise_dtype)
