"""A layer that lets isotropic filters see direction."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf import _native, _sparse, graphs
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph
from deepsphere_tf.layers import _gaps
from deepsphere_tf.layers._base import Shape, register, swap_batch_and_pixels
from deepsphere_tf.layers._filter import as_rows
from deepsphere_tf.layers._on_graph import GraphLayer

_SOFTENING = 1e-2  # Added to squared lengths, to damp the directions of very weak gradients.
_SMOOTHING_FWHM_PIXELS = 1.7


@register
class Directions(GraphLayer):
    """Add learned features of the channels' derivatives, for the next convolution to filter.

        y = x + features(x mixing) kernel

    Input and output are `(batch, pixels, channels)`. A probe is a learned mix of the channels into
    one scalar. The layer takes its gradient (spin 1) and its second derivatives (spin 2), as
    `Gradient` does, and makes four features of them.

    With `"compass"`, the features are the four components, so they tell east from north. With
    `"relative"`, each probe has two scalars, with derivatives a and b. The features are the real
    and imaginary parts of 2 conj(a) b / sqrt(|a|^2 + |b|^2) for each spin. A rotation of the frame
    does not change them, and a reflection changes the sign of the imaginary parts.

    Args:
        graph: The graph of the input's sampling.
        probes: The number of probes.
        kind: `"relative"`, which is equivariant, or `"compass"`, which is not.
        kernel_initializer: The initializer of the probes' `mixing` and of the `kernel`.
        unit: The kind of derivative, `"edge"` or `"smooth"`: see `Gradient`. With `"smooth"`,
            relative features are smoothed too, since a product has finer detail than its factors.

    Examples:
        A constant map has no derivatives, and passes unchanged.

        >>> layer = ds.layers.Directions(ds.Graph(ds.Healpix(2)), probes=2)
        >>> layer(np.full((1, 48, 1), 3.0))[0, :4, 0].numpy().round(3)
        array([3., 3., 3., 3.], dtype=float32)
    """

    def __init__(
        self,
        graph: Graph,
        probes: int,
        kind: str = "relative",
        kernel_initializer: Any = "lecun_normal",
        unit: str = "edge",
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, **kwargs)
        self.probes = whole_number("probes", probes, 1)
        self.kind = one_of("`kind`", kind, ["relative", "compass"])
        self.unit = one_of("`unit`", unit, ["edge", "smooth"])
        self.kernel_initializer = keras.initializers.get(kernel_initializer)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self._channels = input_shape[2]
        self._smoothing = self._make_smoothing()
        scalars_per_probe = 2 if self.kind == "relative" else 1
        self.mixing = self.add_weight(
            name="mixing",
            shape=(self._channels, scalars_per_probe * self.probes),
            initializer=self.kernel_initializer,
        )
        self.kernel = self.add_weight(
            name="kernel",
            shape=(4 * self.probes, self._channels),
            initializer=self.kernel_initializer,
        )

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        maps, pixels = _gaps.screen(self._check_inputs(inputs)), self.sampling.size
        if _sparse.runs_natively(maps):
            return _gaps.mark_screened(self._call_natively(maps))
        x = as_rows(maps)
        derivatives = [
            self.operator()(tf.reshape(tf.matmul(x, mixing), (pixels, -1)))
            for mixing in tf.split(self.mixing, self.mixing.shape[1] // self.probes, axis=1)
        ]
        parts = derivatives if self.kind == "compass" else relative_features(*derivatives)
        if self._smoothing:
            parts = [self._smoothing(half) for part in parts for half in tf.split(part, 2)]
        # Between them, the parts stack four features: (real, imaginary) x (spin 1, spin 2).
        stacks = [tf.reshape(part, (4 // len(parts), -1, self.probes)) for part in parts]
        features = tf.concat([feature for stack in stacks for feature in tf.unstack(stack)], axis=1)
        y = tf.reshape(x + tf.matmul(features, self.kernel), (pixels, -1, maps.shape[2]))
        return _gaps.mark_screened(swap_batch_and_pixels(y))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        self._check_shape(input_shape)
        return input_shape[0], self.sampling.size, input_shape[2]

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "probes": self.probes,
            "kind": self.kind,
            "unit": self.unit,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
        }

    def _call_natively(self, maps: tf.Tensor) -> tf.Tensor:
        """Compute the same in Keras's layout, with each probe's four features side by side."""
        features = self.operator().on_maps(_mix_natively(maps, self.mixing), output_parts=4)
        if self.kind == "relative":
            features = _native.relative_features(_relative_features_of_maps, features, _SOFTENING)
        if self._smoothing:
            features = self._smoothing.on_maps(features, parts=1)
        by_probe = tf.transpose(tf.reshape(self.kernel, (4, self.probes, -1)), (1, 0, 2))
        return maps + _mix_natively(features, tf.reshape(by_probe, self.kernel.shape))

    def _make_smoothing(self) -> _sparse.Chain | None:
        sampling = self.sampling
        if not (self.kind == "relative" and self.unit == "smooth" and sampling.has_even_pixels):
            return None
        fwhm = _SMOOTHING_FWHM_PIXELS * float(np.degrees(sampling.pixel_side))
        recipe = graphs.fitted_beam, fwhm
        return _sparse.averaging(sampling, sampling, recipe, 0, self._precise_dtype)

    def _make_operator(self) -> _sparse.Operator:
        return _sparse.raising(self.graph, (1, 2), self.unit, self._precise_dtype)


def _mix_natively(maps: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
    """Mix each pixel's channels. TensorFlow's product is slow for so few of them."""

    def stock(maps: tf.Tensor, kernel: tf.Tensor, _: tf.Tensor) -> list[tf.Tensor]:
        return [tf.tensordot(maps, kernel[0], axes=1)]

    kernel = tf.reshape(matrix, (1, *matrix.shape))
    return _native.Convolution()(stock, maps, kernel, tf.zeros(matrix.shape[1:]))[0]


def _relative_features_of_maps(derivatives: tf.Tensor) -> tf.Tensor:
    """Apply `relative_features` to `(batch, pixels, 2 * probes * 4)`, with stock ops."""
    pixels, probes = derivatives.shape[1], derivatives.shape[2] // 8
    a, b = (_sparse.to_rows(half, parts=4) for half in tf.split(derivatives, 2, axis=2))
    return _sparse.from_rows(tf.concat(relative_features(a, b), 0), pixels, probes, parts=4)


def relative_features(a: tf.Tensor, b: tf.Tensor) -> list[tf.Tensor]:
    """Return the real and imaginary parts of 2 conj(a) b / sqrt(|a|^2 + |b|^2).

    `a` and `b` have their real parts in the first half of the rows.
    """
    dtype = a.dtype
    wide = tf.float32 if dtype.size < 4 else dtype  # Squares overflow float16.
    a_real, a_imag = tf.split(tf.cast(a, wide), 2)
    b_real, b_imag = tf.split(tf.cast(b, wide), 2)
    squared_length = tf.add_n([tf.square(part) for part in (a_real, a_imag, b_real, b_imag)])
    scale = 2 * tf.math.rsqrt(squared_length + _SOFTENING)
    real = a_real * b_real + a_imag * b_imag
    imaginary = a_real * b_imag - a_imag * b_real
    return [tf.cast(scale * real, dtype), tf.cast(scale * imaginary, dtype)]
