"""What lets isotropic filters see direction."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._on_graph import GraphLayer

_SOFTENING = 1e-2  # Below this squared length, a direction counts for less.


@register
class Directions(GraphLayer):
    """Add to each channel what the derivatives of all say, for the next convolution to filter.

        y = x + features(x probes) kernel

    The shape stays. Each probe mixes the channels into one scalar, and takes its gradient (spin 1)
    and its second harmonic (spin 2), both per edge as in `Gradient`. With `"compass"`, their four
    components are the features. With `"relative"`, each probe is a pair, a and b, and its four
    features are the real and imaginary parts of 2 conj(a) b / sqrt(|a|^2 + |b|^2) for each spin.
    No turn of the frame changes those, and a mirror changes the sign of the imaginary ones.

    Args:
        graph: The graph of the input's sampling.
        probes: How many probes.
        kind: `"relative"` or `"compass"`.
        kernel_initializer: For the probes and the kernel.
    """

    def __init__(
        self,
        graph: Graph,
        probes: int,
        kind: str = "relative",
        kernel_initializer: Any = "lecun_normal",
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, **kwargs)
        self.probes = whole_number("probes", probes, 1)
        self.kind = one_of("`kind`", kind, ["relative", "compass"])
        self.kernel_initializer = keras.initializers.get(kernel_initializer)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels, each = input_shape[2], 2 if self.kind == "relative" else 1
        shapes = {"mixing": (self._channels, each * self.probes)}
        shapes["kernel"] = (4 * self.probes, self._channels)  # type: ignore[assignment]
        self.mixing, self.kernel = (
            self.add_weight(name=name, shape=shape, initializer=self.kernel_initializer)
            for name, shape in shapes.items()
        )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps, pixels = _gaps.screen(self._checked(inputs)), self.sampling.size
        x = tf.reshape(swap_batch_and_pixels(maps), (-1, maps.shape[2]))
        derivatives = [
            self.operator()(tf.reshape(tf.matmul(x, mixing), (pixels, -1)))
            for mixing in tf.split(self.mixing, self.mixing.shape[1] // self.probes, axis=1)
        ]
        parts = derivatives if self.kind == "compass" else _products(*derivatives)
        halves = [tf.reshape(y, (4 // len(parts), -1, self.probes)) for y in parts]
        features = tf.concat([y for half in halves for y in tf.unstack(half)], axis=1)
        y = tf.reshape(x + tf.matmul(features, self.kernel), (pixels, -1, maps.shape[2]))
        return _gaps.mark_screened(swap_batch_and_pixels(y))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        initializer = keras.initializers.serialize(self.kernel_initializer)
        own = {"probes": self.probes, "kind": self.kind, "kernel_initializer": initializer}
        return {**super().get_config(), **own}

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.raising(self.graph, (1, 2), "edge", self._precise_dtype)


def _products(a: tf.Tensor, b: tf.Tensor) -> list[tf.Tensor]:
    """Each has its real parts in the first half of its rows."""
    dtype = a.dtype
    wide = tf.float32 if dtype.size < 4 else dtype  # Squares overflow float16.
    (p, q), (r, s) = (tf.split(tf.cast(z, wide), 2) for z in (a, b))
    scale = 2 * tf.math.rsqrt(tf.add_n([*map(tf.square, (p, q, r, s))]) + _SOFTENING)
    return [tf.cast(scale * y, dtype) for y in (p * r + q * s, p * s - q * r)]
