"""Test with random inputs whether an arbitrary Keras layer treats all pixels alike."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import keras
import numpy as np

# A per-pixel constant, such as an added template or an upper limit, may show at only one scale.
_SCALES = (1.0, 1e-6, 1e3, 1e6)
_HALF_PRECISION_SCALES = (1.0, 1e-2, 1e2)


def pixel_axes_of_outputs(
    node: Any, axes: dict[int, int], tiles: int, sizes: Collection[int], used_ids: Collection[int]
) -> list[int | None]:
    """Return the pixel axis of each output of a layer call, or None for an output that has none.

    The call runs on random inputs, and again with their tiles permuted. Each output must either be
    permuted in the same way along one axis, or stay unchanged.

    Args:
        node: The Keras node of the layer call.
        axes: The pixel axis of each tensor that has one, by the tensor's id.
        tiles: The number of equal runs of pixels, each of which is moved as a whole.
        sizes: The lengths that a pixel axis can have.
        used_ids: The ids of the tensors that the rest of the model uses.

    Raises:
        ValueError: If an output that is used does neither.
    """
    rng = np.random.default_rng(0)
    is_half_precision = any(x.dtype.endswith("16") for x in [*node.input_tensors, *node.outputs])
    precision = 1e-2 if is_half_precision else 1e-6
    candidates = [_candidate_axes(y.shape, tiles, sizes) for y in node.outputs]
    for scale in _HALF_PRECISION_SCALES if is_half_precision else _SCALES:
        order, cycle = np.arange(tiles), rng.permutation(tiles)
        order[cycle] = np.roll(cycle, 1)  # No tile stays in place.
        inputs = {id(x): _random_input(x, scale, rng) for x in node.input_tensors}
        permuted = {key: _permute_tiles(x, axes.get(key), order) for key, x in inputs.items()}
        # Inputs that are off by a rounding error show how much the outputs may differ.
        nudged = {
            key: x * (1 + precision) if x.dtype.kind == "f" else x for key, x in inputs.items()
        }
        results = [_call_node(node, variant) for variant in (inputs, permuted, nudged)]
        for possible_axes, output, permuted_output, nudged_output in zip(
            candidates, *results, strict=True
        ):
            for axis in list(possible_axes):
                error = abs(permuted_output - _permute_tiles(output, axis, order)).max()
                rounding = abs(nudged_output - output).max()
                # A sum over the pixels rounds differently in another order.
                relative_tolerance = 1e-3 if axis is None else 1e-5
                matches = error <= 3 * rounding + relative_tolerance * abs(output).max()
                if not matches:
                    possible_axes.remove(axis)
    for y, possible_axes in zip(node.outputs, candidates, strict=True):
        if id(y) in used_ids and not possible_axes:
            raise ValueError(
                f"A transfer needs layers that treat all pixels alike, but {node.operation.name} "
                "tells them apart by their index, which changes. Keep per-pixel values in "
                "ds.layers.Standardize or PixelEmbedding, and use the pooling of ds.layers."
            )
    return [possible_axes[0] if possible_axes else None for possible_axes in candidates]


def _candidate_axes(shape: tuple, tiles: int, sizes: Collection[int]) -> list[int | None]:
    """List the axes whose length suits a pixel axis, followed by None for "no pixel axis"."""
    axes = [
        axis for axis in range(1, len(shape)) if shape[axis] in sizes and shape[axis] % tiles == 0
    ]
    return [*axes, None]


def _random_input(x: Any, scale: float, rng: np.random.Generator) -> np.ndarray:
    values = rng.standard_normal([n or 2 for n in x.shape], np.float32)
    if x.dtype == "bool":
        return values > 0
    return values * scale if "float" in x.dtype else (values > 0).astype(int)


def _permute_tiles(values: np.ndarray, axis: int | None, order: np.ndarray) -> np.ndarray:
    if axis is None:
        return values
    pixels_by_tile = np.arange(values.shape[axis]).reshape(len(order), -1)
    return values.take(pixels_by_tile[order].ravel(), axis)


def _call_node(node: Any, inputs: dict[int, np.ndarray]) -> list[np.ndarray]:
    """Run the layer call in inference mode on `inputs`, which are keyed by tensor id."""

    def value(x: Any) -> Any:
        return keras.ops.cast(inputs[id(x)], x.dtype) if isinstance(x, keras.KerasTensor) else x

    args, kwargs = keras.tree.map_structure(value, (node.arguments.args, node.arguments.kwargs))
    if "training" in kwargs:
        kwargs["training"] = False
    results = keras.tree.flatten(node.operation(*args, **kwargs))
    return [np.nan_to_num(np.asarray(y, np.float64), posinf=0, neginf=0) for y in results]
