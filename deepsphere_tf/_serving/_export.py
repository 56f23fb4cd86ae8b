"""Export to a SavedModel that stock TF Serving loads."""

from __future__ import annotations

import contextlib
import itertools
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._serving._fusing import fused
from deepsphere_tf._serving._versions import METADATA, add_version
from deepsphere_tf._support import StrPath, write_json
from deepsphere_tf.layers import find_sampling

_WARM_UP = "assets.extra/tf_serving_warmup_requests"
_INLINING = threading.Lock()  # The switch is one for all threads.


def export(model: keras.Model, folder: StrPath, metadata: dict[str, Any] | None = None) -> Path:
    """Write the next version of a model for TF Serving: `folder/1`, then `folder/2`, and so on.

    The signature `serving_default` has named inputs and outputs and a free batch axis, and
    refuses other shapes. The version appears whole or not at all, and never replaces another.

    Args:
        model: A built Keras model.
        folder: TF Serving's `model_base_path`.
        metadata: What clients need to know, such as units and class names. It goes into
            `assets.extra/metadata.json`, with the signature and the pixel order.

    Returns:
        The version's folder.
    """
    inputs, structure = _inputs(model)
    served = fused(model)

    def answer(tensors: list[tf.Tensor]) -> dict[str, tf.Tensor]:
        outputs = served(keras.tree.pack_sequence_as(structure, tensors), training=False)
        return _named_outputs(model, outputs)

    def serve(**named: tf.Tensor) -> dict[str, tf.Tensor]:
        tensors = _checked(named, inputs)
        # A lone example gets its own trace, whose known shapes leave much less to run.
        # Not `ensure_shape`: the optimiser would take it to hold for both branches.
        return tf.cond(
            tf.shape(tensors[0])[0] == 1,
            lambda: answer([x[0][None] for x in tensors]),
            lambda: answer(tensors),
        )

    archive = keras.export.ExportArchive()
    archive.track(served)
    with _sparse.exporting() as traced:
        with _inlining():
            signature = tf.function(serve, autograph=False).get_concrete_function(**inputs)
        # Saving traces an endpoint again, and keeps both traces: so they share their body.
        endpoint = tf.function(lambda **named: signature(**named), autograph=False)
        endpoint.get_concrete_function(**inputs)
        archive.add_endpoint("serving_default", endpoint)
        for part in itertools.chain.from_iterable(traced.stored.values()):
            archive.track(part)

        def write(staging: Path) -> None:
            archive.write_out(str(staging), verbose=False)
            sampling = find_sampling(model)
            description = {
                **(metadata or {}),
                "inputs": _shapes(inputs),
                "outputs": _shapes(signature.structured_outputs),
                "sampling": sampling and sampling.pixel_order(),
            }
            write_json(staging / METADATA, description, indent=None)
            _write_warm_up(staging / _WARM_UP, inputs, sampling.size if sampling else 1)

        return add_version(Path(folder), write)


@contextlib.contextmanager
def _inlining() -> Iterator[None]:
    """A model's own `tf.function` would keep its trace, whose matrices only a loader fills in."""
    with _INLINING:
        before = tf.config.functions_run_eagerly()
        tf.config.run_functions_eagerly(True)
        try:
            yield
        finally:
            tf.config.run_functions_eagerly(before)


def _inputs(model: keras.Model) -> tuple[dict[str, tf.TensorSpec], Any]:
    """The named inputs, and the structure in which the model takes them."""
    if not isinstance(model, keras.Model):
        raise TypeError(f"Expected a Keras model to export. Received {model!r}.")
    if isinstance(model, keras.Sequential) and model.built:
        structure: Any = model.inputs[0]
    elif isinstance(model, keras.Function):
        structure = model.input
    elif shapes := getattr(model, "_build_shapes_dict", None):
        structure = keras.tree.map_shape_structure(
            lambda shape: keras.KerasTensor(shape, model.variable_dtype),
            next(iter(shapes.values())),
        )
    else:
        raise ValueError("Expected a built model to export. Call it on a batch of maps first.")
    flat = keras.tree.flatten_with_path(structure)
    specs = {}
    for (path, tensor), fallback in zip(flat, _numbered("maps", len(flat)), strict=True):
        name = _name(path, tensor.name, r"(input_layer|keras_tensor)(_\d+)?", fallback)
        specs[name] = tf.TensorSpec((None, *tensor.shape[1:]), tensor.dtype, name)
    return specs, structure


def _checked(given: dict[str, tf.Tensor], specs: dict[str, tf.TensorSpec]) -> list[tf.Tensor]:
    """The inputs, once their shapes are right. TF Serving checks only their names."""
    # The optimiser would take the declared shape for the real one, and fold the check away.
    unknown = [tf.raw_ops.PlaceholderWithDefault(input=given[name], shape=None) for name in specs]
    shapes = [tf.raw_ops.Shape(input=x) for x in unknown]
    batch = tf.concat([shapes[0], [0]], 0)[0]
    checks = []
    for (name, spec), shape in zip(specs.items(), shapes, strict=True):
        lengths = spec.shape.as_list()[1:]
        padded = tf.pad(shape, [[0, len(spec.shape)]])[: len(spec.shape)]
        wanted = tf.stack([batch, *(-1 if n is None else n for n in lengths)])
        right = (tf.size(shape) == len(spec.shape)) & tf.reduce_all(
            (padded == wanted) | (wanted < 0)
        )
        described = ", ".join(["batch", *("any" if n is None else str(n) for n in lengths)])
        same_batch = ", with one batch size for all inputs" if len(specs) > 1 else ""
        message = f"Expected `{name}` of shape ({described}){same_batch}. Received"
        checks.append(tf.raw_ops.Assert(condition=right, data=[message, shape], summarize=16))
    with tf.control_dependencies(checks):
        return [tf.identity(given[name]) for name in specs]


def _named_outputs(model: keras.Model, outputs: Any) -> dict[str, tf.Tensor]:
    flat = keras.tree.flatten_with_path(outputs)
    layers = model.output_names if isinstance(model, keras.Function) else None
    named = {}
    for n, ((path, tensor), fallback) in enumerate(
        zip(flat, _numbered("outputs", len(flat)), strict=True)
    ):
        given = fallback
        if layers and layers.count(layers[n]) == 1:
            maker = next(op for op in model.operations if op.name == layers[n])
            # Keras's own names, such as dense_3, change from one run to the next.
            automatic = layers[n].rstrip("0123456789").replace("_", "")
            given = fallback if automatic == type(maker).__name__.lower() else layers[n]
        name = _name(path, given, "", fallback)
        # The REST API has no half precision.
        named[name] = (
            tf.cast(tensor, tf.float32) if tensor.dtype in (tf.float16, tf.bfloat16) else tensor
        )
    return named


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}_{n}" for n in range(count)]


def _name(path: tuple, given: str, automatic: str, fallback: str) -> str:
    """A dictionary's key, or else the name that the user gave, or else the fallback."""
    if any(isinstance(key, str) for key in path):
        given = "_".join(map(str, path))
    return fallback if re.fullmatch(automatic, given) else re.sub(r"\W", "_", given)


def _shapes(tensors: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        name: {"shape": x.shape.as_list() if x.shape else None, "dtype": x.dtype.name}
        for name, x in tensors.items()
    }


def _write_warm_up(path: Path, inputs: dict[str, tf.TensorSpec], pixels: int) -> None:
    """One request of zeros, so that the server optimises the graph before it takes traffic."""
    from tensorflow_serving.apis import prediction_log_pb2

    log = prediction_log_pb2.PredictionLog()
    request = log.predict_log.request
    request.model_spec.signature_name = "serving_default"
    for name, spec in inputs.items():
        # A lone value fills the shape, which keeps the file small.
        zero = "" if spec.dtype == tf.string else spec.dtype.as_numpy_dtype(0)
        shape = [length or (pixels if axis == 1 else 1) for axis, length in enumerate(spec.shape)]
        request.inputs[name].CopyFrom(tf.make_tensor_proto(zero, spec.dtype, shape))
    with tf.io.TFRecordWriter(str(path)) as records:
        records.write(log.SerializeToString())
