"""Pad or slice the columns of a sparse product to suit TensorFlow's kernels."""

from __future__ import annotations

from collections.abc import Callable

import tensorflow as tf

Run = Callable[[list[tf.Tensor]], list[tf.Tensor]]
"""A function of `(pixels, columns)` tensors that treats each column on its own."""


def run_padded(run: Run, inputs: list[tf.Tensor], multiple: int) -> list[tf.Tensor]:
    """Call `run` on inputs padded to a multiple of `multiple` columns, and crop its outputs."""
    if multiple == 1:
        return run(inputs)
    width = _width(inputs[0])
    padding = -width % multiple
    outputs = run([_pad_columns(x, width + padding) for x in inputs])
    return [tf.slice(x, [0, 0], [-1, width]) for x in outputs]


def run_in_slices(
    run: Run, inputs: list[tf.Tensor], output_rows: list[int], max_columns: int
) -> list[tf.Tensor]:
    """Call `run` on at most `max_columns` columns at a time.

    `output_rows` lists the number of rows of each output.
    """
    width = _width(inputs[0])

    def sliced() -> list[tf.Tensor]:
        slices = (width + max_columns - 1) // max_columns
        slice_width = (width + slices - 1) // slices
        stacks = [
            tf.reshape(_pad_columns(x, slices * slice_width), (x.shape[0], slices, slice_width))
            for x in inputs
        ]
        outputs = tf.map_fn(
            run,
            [tf.transpose(stack, (1, 0, 2)) for stack in stacks],
            fn_output_signature=[inputs[0].dtype] * len(output_rows),
            parallel_iterations=1,
        )
        return [
            tf.reshape(tf.transpose(x, (1, 0, 2)), (length, -1))[:, :width]
            for x, length in zip(outputs, output_rows, strict=True)
        ]

    if isinstance(width, int):
        return run(inputs) if width <= max_columns else sliced()
    return tf.nest.flatten(tf.cond(width <= max_columns, lambda: run(inputs), sliced))


def _width(x: tf.Tensor) -> int | tf.Tensor:
    return tf.shape(x)[1] if x.shape[1] is None else x.shape[1]


def _pad_columns(x: tf.Tensor, width: int | tf.Tensor) -> tf.Tensor:
    return tf.pad(x, [[0, 0], [0, width - _width(x)]])
