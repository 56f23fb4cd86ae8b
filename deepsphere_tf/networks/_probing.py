"""Finds out, by trying it, whether a layer that is not ours treats all places alike."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import keras
import numpy as np

# A value that belongs to a pixel, such as a template or a cap, may show at one scale only.
_SCALES = (1.0, 1e-6, 1e3, 1e6)
_HALF_PRECISION_SCALES = (1.0, 1e-2, 1e2)


def pixel_axes_of_outputs(
    node: Any, axes: dict[int, int], tiles: int, sizes: Collection[int], used: Collection[int]
) -> list[int | None]:
    """Shuffle the tiles of a call's inputs. Each output must follow them along an axis, or stay.

    Args:
        node: The call of a layer.
        axes: The axis that runs over pixels, by the id of each tensor that has one.
        tiles: The number of equal runs of pixels, which move whole.
        sizes: The lengths that an axis of pixels can have.
        used: The ids of the tensors that the model goes on to use.
    """
    rng = np.random.default_rng(0)
    half = any(x.dtype.endswith("16") for x in [*node.input_tensors, *node.outputs])
    precision = 1e-2 if half else 1e-6
    candidates: list[list[int | None]] = [
        [*(n for n, size in enumerate(y.shape) if n and size in sizes and size % tiles == 0), None]
        for y in node.outputs
    ]
    for scale in _HALF_PRECISION_SCALES if half else _SCALES:
        order, cycle = np.arange(tiles), rng.permutation(tiles)
        order[cycle] = np.roll(cycle, 1)  # No tile stays in place.
        given = {id(x): _sample(x, scale, rng) for x in node.input_tensors}
        moved = {key: _shuffled(x, axes.get(key), order) for key, x in given.items()}
        # What rounding alone does to the outputs.
        nudged = {key: x * (1 + precision * (x.dtype.kind == "f")) for key, x in given.items()}
        results = zip(*(_outputs(node, inputs) for inputs in (given, moved, nudged)), strict=True)
        for options, (before, after, beside) in zip(candidates, results, strict=True):
            options[:] = [
                axis
                for axis in options
                # A sum over the pixels rounds differently in another order.
                if abs(after - _shuffled(before, axis, order)).max()
                <= 3 * abs(beside - before).max() + (1e-5 if axis else 1e-3) * abs(before).max()
            ]
    for y, options in zip(node.outputs, candidates, strict=True):
        if id(y) in used and not options:
            raise ValueError(
                f"Expected layers that treat all pixels alike. {node.operation.name} tells them "
                "apart by their place in the array, which changes. Keep values by pixel in "
                "ds.layers.Standardize or PixelEmbedding, and use the pooling of ds.layers."
            )
    return [options[0] if options else None for options in candidates]


def _sample(x: Any, scale: float, rng: np.random.Generator) -> np.ndarray:
    values = rng.standard_normal([n or 2 for n in x.shape], np.float32)
    if x.dtype == "bool":
        return values > 0
    return values * scale if "float" in x.dtype else (values > 0).astype(int)


def _shuffled(values: np.ndarray, axis: int | None, order: np.ndarray) -> np.ndarray:
    if axis is None:
        return values
    return values.take(np.arange(values.shape[axis]).reshape(len(order), -1)[order].ravel(), axis)


def _outputs(node: Any, inputs: dict[int, np.ndarray]) -> list[np.ndarray]:
    def value(x: Any) -> Any:
        return keras.ops.cast(inputs[id(x)], x.dtype) if isinstance(x, keras.KerasTensor) else x

    args, kwargs = keras.tree.map_structure(value, (node.arguments.args, node.arguments.kwargs))
    if "training" in kwargs:
        kwargs["training"] = False
    results = keras.tree.flatten(node.operation(*args, **kwargs))
    return [np.nan_to_num(np.asarray(y, np.float64), posinf=0, neginf=0) for y in results]
