"""The kernel's operations on float32 maps `(batch, pixels, channels)`, with their gradients.

Each takes `stock`, which computes the same with TensorFlow's own ops.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from deepsphere_tf._native._loading import call_op
from deepsphere_tf._native._substitution import (
    Operation,
    Stock,
    Tensors,
    is_saving,
    pull_back,
    substitute,
)

OfMaps = Callable[..., tf.Tensor]


class CompressedRows(NamedTuple):
    """A sparse matrix in CSR form, with int32 indices."""

    row_starts: tf.Tensor
    columns: tf.Tensor
    values: tf.Tensor


class Children(NamedTuple):
    """The pixels in the order of their parents, and where each parent's begin. Both are int32."""

    starts: tf.Tensor
    pixels: tf.Tensor


@dataclasses.dataclass(frozen=True)
class Convolution:
    """y = sum_k T_k(laplacian) maps kernel[k], where T_k is the Chebyshev polynomial.

    Its output is max_pool(y) + bias, with any ReLU.
    """

    laplacian: CompressedRows | None = None
    """It must be symmetric. A kernel of one term needs none."""
    parts: int = 1
    """With 2, adjacent channels are complex numbers. The Laplacian has a block for each part."""
    children: Children | None = None
    """Without them, nothing is pooled."""
    rectifies: bool = False
    has_moments: bool = False
    """Whether each example's mean and variance of y, `(batch, 1, filters)`, follow the output.
    The bias must then be zero, and there is no ReLU."""

    def __call__(
        self, stock: Stock, maps: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor
    ) -> list[tf.Tensor]:
        no_lists = tf.zeros([1], tf.int32), tf.zeros([0], tf.int32)
        constants = [*(self.laplacian or (*no_lists, tf.zeros([0]))), *(self.children or no_lists)]
        kept = [1, 0] if self.has_moments else [0] if self.rectifies else []
        operation = Operation(stock, self._forward, self._backward, constants, kept)
        return operation(maps, kernel, bias)

    def _forward(self, inputs: Tensors, constants: Tensors) -> Tensors:
        maps, kernel, bias = inputs
        options = {"parts": self.parts, "has_moments": self.has_moments}
        arguments = [maps, kernel, *constants, bias]
        outputs = call_op("Convolve", arguments, 3, rectifies=self.rectifies, **options)
        return outputs if self.has_moments else outputs[:1]

    def _backward(
        self, inputs: Tensors, constants: Tensors, kept: Tensors, upstream: Tensors, for_maps: bool
    ) -> Tensors:
        gradient, *of_moments = upstream
        if self.rectifies:
            gradient = tf.raw_ops.ReluGrad(gradients=gradient, features=kept[0])
        about_moments = [*of_moments, *kept] if self.has_moments else [tf.zeros([0])] * 4
        options = {"parts": self.parts, "has_moments": self.has_moments, "for_inputs": for_maps}
        arguments = [*inputs[:2], *constants, gradient, *about_moments]
        of_maps, of_kernel, of_bias = call_op("ConvolveBackward", arguments, 3, **options)
        return of_maps, of_kernel, tf.reshape(of_bias, [-1])


def transform(
    stock: OfMaps,
    maps: tf.Tensor,
    matrix: CompressedRows,
    parts: tuple[int, int],
    of_transpose: OfMaps,
) -> tf.Tensor:
    """Multiply each channel by a matrix. `parts` are those of the input and of the output.

    `of_transpose` gives the gradient, so that the transpose is built only when it is needed.
    """

    def forward(inputs: Tensors, constants: Tensors) -> Tensors:
        return _multiply(inputs[0], constants, *parts)

    @tf.custom_gradient
    def apply(maps: tf.Tensor) -> tuple:
        (outputs,) = substitute(lambda x: [stock(x)], forward, [maps], matrix)

        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            if is_saving():
                return pull_back(lambda x: [stock(x)], [maps], [upstream])[0]
            return of_transpose(tf.convert_to_tensor(upstream))

        return outputs, gradient

    return apply(maps)


def resample(
    stock: OfMaps, maps: tf.Tensor, matrix: CompressedRows, transpose: CompressedRows, parts: int
) -> tf.Tensor:
    """Pool or unpool each channel, as a product with `matrix`.

    `stock` computes the same with TensorFlow's own ops. `parts` is 2 if adjacent channels form
    complex numbers, and else 1. Without the kernel, the gradient comes from differentiating
    `stock`, so that a traced graph holds no sparse product, which XLA and LiteRT would refuse.
    """

    def forward(inputs: Tensors, constants: Tensors) -> Tensors:
        return _multiply(inputs[0], constants[: len(matrix)], parts, parts)

    def backward(
        _: Tensors, constants: Tensors, __: Tensors, upstream: Tensors, ___: bool
    ) -> Tensors:
        return _multiply(upstream[0], constants[len(matrix) :], parts, parts)

    return Operation(lambda x: [stock(x)], forward, backward, [*matrix, *transpose])(maps)[0]


def rescale(
    y: tf.Tensor, centre: tf.Tensor, scale: tf.Tensor, offset: tf.Tensor, rectifies: bool
) -> tf.Tensor:
    """Return (y - centre) * scale + offset, with any ReLU. All broadcast to `(batch, 1, n)`."""

    def stock(y: tf.Tensor, centre: tf.Tensor, scale: tf.Tensor, offset: tf.Tensor) -> Tensors:
        outputs = (y - centre) * scale + offset
        return [tf.nn.relu(outputs) if rectifies else outputs]

    def forward(inputs: Tensors, _: Tensors) -> Tensors:
        return call_op("Rescale", inputs, 1, rectifies=rectifies)

    def backward(inputs: Tensors, _: Tensors, __: Tensors, upstream: Tensors, ___: bool) -> Tensors:
        arguments = [*inputs, *upstream]
        of_y, of_scale, of_offset = call_op("RescaleBackward", arguments, 3, rectifies=rectifies)
        return of_y, -inputs[2] * of_offset, of_scale, of_offset

    shape = y.shape[0] or tf.shape(y)[0], 1, y.shape[2]
    by_example = [tf.broadcast_to(values, shape) for values in (centre, scale, offset)]
    return Operation(stock, forward, backward)(y, *by_example)[0]


def max_pool(stock: OfMaps, maps: tf.Tensor, children: Children) -> tf.Tensor:
    """Return the maximum over each parent's children, or NaN if one of them is NaN."""
    return _of_maps_alone("MaxPool", stock, maps, children)


def relative_features(stock: OfMaps, derivatives: tf.Tensor, softening: float) -> tf.Tensor:
    """Return the features of `ds.layers.Directions`. kernel/maps.h gives their layout."""
    return _of_maps_alone("RelativeFeatures", stock, derivatives, [tf.constant(softening)])


def _multiply(maps: tf.Tensor, matrix: Tensors, input_parts: int, output_parts: int) -> Tensors:
    options = {"input_parts": input_parts, "output_parts": output_parts}
    return call_op("Transform", [maps, *matrix], 1, **options)


def _of_maps_alone(name: str, stock: OfMaps, maps: tf.Tensor, constants: Tensors) -> tf.Tensor:
    """Apply an op whose only other inputs are constants, and whose gradient is NAMEBackward."""

    def forward(inputs: Tensors, constants: Tensors) -> Tensors:
        return call_op(name, [*inputs, *constants], 1)

    def backward(
        inputs: Tensors, constants: Tensors, _: Tensors, upstream: Tensors, __: bool
    ) -> Tensors:
        return call_op(f"{name}Backward", [*inputs, *constants, *upstream], 1)

    return Operation(lambda x: [stock(x)], forward, backward, constants)(maps)[0]
