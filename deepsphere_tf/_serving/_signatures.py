"""The names and shapes of an exported model's inputs and outputs, in any format."""

from __future__ import annotations

import contextlib
import itertools
import keyword
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf._support import unique_names

_INLINING_LOCK = threading.Lock()  # `run_functions_eagerly` is shared by all threads.


@contextlib.contextmanager
def inlining() -> Iterator[None]:
    """Inline a model's own `tf.function`s into the export's trace.

    Otherwise they would cache that trace and use it after the export, although its matrices are
    filled in only when the SavedModel loads.
    """
    with _INLINING_LOCK:
        was_eager = tf.config.functions_run_eagerly()
        tf.config.run_functions_eagerly(True)
        try:
            yield
        finally:
            tf.config.run_functions_eagerly(was_eager)


def input_specs(model: keras.Model) -> tuple[dict[str, tf.TensorSpec], Any]:
    """Return the inputs' specs by served name, and the structure in which the model takes them."""
    if not isinstance(model, keras.Model):
        raise TypeError(f"Expected a Keras model to export. Received {model!r}.")
    if isinstance(model, keras.Sequential) and model.built:
        structure: Any = model.inputs[0]
    elif isinstance(model, keras.Function):
        structure = model.input
    elif shapes := getattr(model, "_build_shapes_dict", None):
        if len(shapes) > 1:
            warnings.warn(
                f"{model.name} was built with several arguments, but is exported with only the "
                "first. To keep the others, let its `call` take one list or dictionary.",
                stacklevel=4,
            )
        structure = keras.tree.map_shape_structure(
            lambda shape: keras.KerasTensor(shape, model.variable_dtype),
            next(iter(shapes.values())),
        )
    else:
        raise ValueError("Expected a built model to export. Call it on a batch of maps first.")
    flat = keras.tree.flatten_with_path(structure)
    names = [
        _tensor_name(path, tensor.name, r"(input_layer|keras_tensor)(_\d+)?", fallback)
        for (path, tensor), fallback in zip(flat, _numbered("maps", len(flat)), strict=True)
    ]
    specs = {
        name: tf.TensorSpec((None, *tensor.shape[1:]), tensor.dtype, name)
        for name, (_, tensor) in zip(_argument_names(_signature_names(names)), flat, strict=True)
    }
    return specs, structure


def named_outputs(model: keras.Model, outputs: Any) -> dict[str, tf.Tensor]:
    """Return the model's outputs by served name, with half precision cast to float32."""
    flat = keras.tree.flatten_with_path(outputs)
    layer_names = model.output_names if isinstance(model, keras.Function) else None
    fallbacks = _numbered("outputs", len(flat))
    names, tensors = [], []
    for n, (path, tensor) in enumerate(flat):
        name = fallbacks[n]
        if layer_names and layer_names.count(layer_names[n]) == 1:
            layer = next(op for op in model.operations if op.name == layer_names[n])
            # Keras's automatic names, such as dense_3, change from one run to the next.
            stem = layer.name.rstrip("0123456789").replace("_", "")
            if stem != type(layer).__name__.lower():
                name = layer.name
        names.append(_tensor_name(path, name, "", fallbacks[n]))
        # The REST API has no half precision.
        tensors.append(
            tf.cast(tensor, tf.float32) if tensor.dtype in (tf.float16, tf.bfloat16) else tensor
        )
    return dict(zip(_signature_names(names), tensors, strict=True))


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}_{n}" for n in range(count)]


def _tensor_name(path: tuple, name: str, automatic_pattern: str, fallback: str) -> str:
    """Return a tensor's dictionary key, or else `name`. Use `fallback` for an automatic name."""
    if any(isinstance(key, str) for key in path):
        name = "_".join(map(str, path))
    return fallback if re.fullmatch(automatic_pattern, name) else name


def _signature_names(names: list[str]) -> list[str]:
    """Replace spaces and punctuation by underscores, and number the names that then coincide.

    A name that needs no replacement keeps its spelling, and the others are numbered.
    """
    plain = [re.sub(r"\W", "_", name) for name in names]
    order = sorted(range(len(names)), key=lambda n: plain[n] != names[n])
    unique = dict(zip(order, unique_names(plain[n] for n in order), strict=True))
    return [unique[n] for n in range(len(names))]


def _argument_names(names: list[str]) -> list[str]:
    """Return distinct input names that TensorFlow accepts in a signature and does not change.

    It accepts only ASCII names that are valid Python parameters. It would lower their case and
    number them itself, but then the metadata and the warm-up request would have the wrong names.
    """
    arguments: dict[str, str] = {}
    for name in sorted(names):
        stem = re.sub(r"\W", "_", name, flags=re.ASCII).lower()
        if not stem[0].isalpha() or keyword.iskeyword(stem) or stem == "self":
            stem = f"input_{stem}"
        choices = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(1)))
        arguments[name] = next(
            candidate for candidate in choices if candidate not in arguments.values()
        )
    return [arguments[name] for name in names]


def describe_tensors(tensors: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        name: {"shape": x.shape.as_list() if x.shape else None, "dtype": x.dtype.name}
        for name, x in tensors.items()
    }
