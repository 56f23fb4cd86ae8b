"""Fitting the columns of a product to what its kernel takes."""

from __future__ import annotations

from collections.abc import Callable

import tensorflow as tf

Run = Callable[[list[tf.Tensor]], list[tf.Tensor]]
"""A function of `(pixels, columns)` tensors that treats each column on its own."""


def in_packets(run: Run, inputs: list[tf.Tensor], packet: int) -> list[tf.Tensor]:
    """Call `run` on a multiple of `packet` columns."""
    if packet == 1:
        return run(inputs)
    width = _width(inputs[0])
    outputs = run([_widen(x, width + -width % packet) for x in inputs])
    return [tf.slice(x, [0, 0], [-1, width]) for x in outputs]


def in_slices(run: Run, inputs: list[tf.Tensor], rows: list[int], limit: int) -> list[tf.Tensor]:
    """Call `run` on at most `limit` columns at a time. `rows` has the length of each output."""
    width = _width(inputs[0])

    def sliced() -> list[tf.Tensor]:
        slices = (width + limit - 1) // limit
        each = (width + slices - 1) // slices
        stacks = [tf.reshape(_widen(x, slices * each), (x.shape[0], slices, each)) for x in inputs]
        outputs = tf.map_fn(
            run,
            [tf.transpose(stack, (1, 0, 2)) for stack in stacks],
            fn_output_signature=[inputs[0].dtype] * len(rows),
            parallel_iterations=1,
        )
        return [
            tf.reshape(tf.transpose(x, (1, 0, 2)), (length, -1))[:, :width]
            for x, length in zip(outputs, rows, strict=True)
        ]

    if isinstance(width, int):
        return run(inputs) if width <= limit else sliced()
    return tf.nest.flatten(tf.cond(width <= limit, lambda: run(inputs), sliced))


def _width(x: tf.Tensor) -> int | tf.Tensor:
    return tf.shape(x)[1] if x.shape[1] is None else x.shape[1]


def _widen(x: tf.Tensor, width: int | tf.Tensor) -> tf.Tensor:
    return tf.pad(x, [[0, 0], [0, width - _width(x)]])
