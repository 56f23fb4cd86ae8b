"""Export to a SavedModel that stock TF Serving loads."""

from __future__ import annotations

import contextlib
import itertools
import keyword
import re
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._serving._fusing import fused
from deepsphere_tf._serving._versions import METADATA, add_version
from deepsphere_tf._support import StrPath, unique_names, write_json
from deepsphere_tf.layers import find_sampling

_DEFAULT = "serving_default"
_WARM_UP_FILE = "assets.extra/tf_serving_warmup_requests"
_INLINING_LOCK = threading.Lock()  # `run_functions_eagerly` is shared by all threads.


def export(
    model: keras.Model,
    folder: StrPath,
    metadata: dict[str, Any] | None = None,
    signatures: Mapping[str, keras.Model] | None = None,
) -> Path:
    """Write the next version of a model for TF Serving: `folder/1`, then `folder/2`, and so on.

    The signature `serving_default` has named inputs and outputs and a free batch axis, and
    refuses other shapes. The version appears whole or not at all, and never replaces another.

    Args:
        model: A built Keras model, typically of maps `(batch, pixels, channels)`.
        folder: TF Serving's `model_base_path`.
        metadata: What clients need to know, such as units and class names. It goes into
            `assets.extra/metadata.json`, with the signature and the pixel order.
        signatures: Further models to serve, by their signatures' names. They may share its layers.

    Returns:
        The version's folder.

    Examples:
        Serve a model that averages a map over the sphere:

        >>> import tensorflow as tf
        >>> sphere = ds.Healpix(1)
        >>> model = keras.Sequential([keras.Input((12, 1)), ds.layers.GlobalAveragePool(sphere)])
        >>> version = ds.export(model, "serving/mean", {"units": "K"})
        >>> version.as_posix()
        'serving/mean/1'
        >>> serve = tf.saved_model.load(version).signatures["serving_default"]
        >>> maps = np.arange(12, dtype="float32").reshape(1, 12, 1)
        >>> round(float(serve(maps=maps)["outputs"][0, 0]), 3)
        5.5
    """
    if _DEFAULT in (signatures or {}):
        raise ValueError(f"{_DEFAULT} is the signature of `model`. Give the other one a new name.")
    archive, inputs = keras.export.ExportArchive(), _input_specs(model)[0]
    with _sparse.exporting() as traced:
        default = _add_signature(archive, _DEFAULT, model)
        further = {name: _add_signature(archive, name, m) for name, m in (signatures or {}).items()}
        for part in itertools.chain.from_iterable(traced.stored.values()):
            archive.track(part)

        def write(staging: Path) -> None:
            archive.write_out(str(staging), verbose=False)
            sampling = find_sampling(model)
            description = {
                **(metadata or {}),
                **default,
                **({"signatures": further} if further else {}),
                "sampling": sampling and sampling.pixel_order(),
            }
            write_json(staging / METADATA, description, indent=None)
            _write_warm_up(staging / _WARM_UP_FILE, inputs, sampling.size if sampling else 1)

        return add_version(Path(folder), write)


def _add_signature(archive: Any, name: str, model: keras.Model) -> dict[str, Any]:
    """Trace a model into the archive, and return the description of its inputs and outputs."""
    inputs, structure = _input_specs(model)
    served = fused(model)

    def predict(tensors: list[tf.Tensor]) -> dict[str, tf.Tensor]:
        outputs = served(keras.tree.pack_sequence_as(structure, tensors), training=False)
        return _named_outputs(model, outputs)

    def serve(**named: tf.Tensor) -> dict[str, tf.Tensor]:
        tensors = _assert_shapes(named, inputs)
        # A batch of one gets its own trace, whose static shapes leave far fewer ops to run.
        # Avoid `ensure_shape`: the graph optimiser would apply it to both branches.
        return tf.cond(
            tf.shape(tensors[0])[0] == 1,
            lambda: predict([x[0][None] for x in tensors]),
            lambda: predict(tensors),
        )

    archive.track(served)
    with _inlining():
        signature = tf.function(serve, autograph=False).get_concrete_function(**inputs)
    # Saving traces the endpoint again and keeps both traces. With this wrapper they share one body.
    endpoint = tf.function(lambda **named: signature(**named), autograph=False)
    endpoint.get_concrete_function(**inputs)
    archive.add_endpoint(name, endpoint)
    outputs = signature.structured_outputs
    return {"inputs": _describe_tensors(inputs), "outputs": _describe_tensors(outputs)}


@contextlib.contextmanager
def _inlining() -> Iterator[None]:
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


def _input_specs(model: keras.Model) -> tuple[dict[str, tf.TensorSpec], Any]:
    """Return the inputs' specs by served name, and the structure in which the model takes them."""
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
    names = [
        _tensor_name(path, tensor.name, r"(input_layer|keras_tensor)(_\d+)?", fallback)
        for (path, tensor), fallback in zip(flat, _numbered("maps", len(flat)), strict=True)
    ]
    specs = {
        name: tf.TensorSpec((None, *tensor.shape[1:]), tensor.dtype, name)
        for name, (_, tensor) in zip(_argument_names(_signature_names(names)), flat, strict=True)
    }
    return specs, structure


def _assert_shapes(
    inputs: dict[str, tf.Tensor], specs: dict[str, tf.TensorSpec]
) -> list[tf.Tensor]:
    """Return the inputs behind run-time checks of their shapes. TF Serving checks only names."""
    # Hide the declared shapes, or the graph optimiser would trust them and remove the check.
    shapeless = [
        tf.raw_ops.PlaceholderWithDefault(input=inputs[name], shape=None) for name in specs
    ]
    shapes = [tf.raw_ops.Shape(input=x) for x in shapeless]
    batch = tf.concat([shapes[0], [0]], 0)[0]  # The appended 0 stands in if the input is a scalar.
    checks = []
    for (name, spec), shape in zip(specs.items(), shapes, strict=True):
        lengths = spec.shape.as_list()[1:]
        padded = tf.pad(shape, [[0, len(spec.shape)]])[: len(spec.shape)]
        expected = tf.stack([batch, *(-1 if n is None else n for n in lengths)])
        matches = (tf.size(shape) == len(spec.shape)) & tf.reduce_all(
            (padded == expected) | (expected < 0)
        )
        described = ", ".join(["batch", *("any" if n is None else str(n) for n in lengths)])
        same_batch = ", with one batch size for all inputs" if len(specs) > 1 else ""
        message = f"Expected `{name}` of shape ({described}){same_batch}. Received"
        checks.append(tf.raw_ops.Assert(condition=matches, data=[message, shape], summarize=16))
    with tf.control_dependencies(checks):
        return [tf.identity(inputs[name]) for name in specs]


def _named_outputs(model: keras.Model, outputs: Any) -> dict[str, tf.Tensor]:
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


def _describe_tensors(tensors: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        name: {"shape": x.shape.as_list() if x.shape else None, "dtype": x.dtype.name}
        for name, x in tensors.items()
    }


def _write_warm_up(path: Path, inputs: dict[str, tf.TensorSpec], pixels: int) -> None:
    """Write a request of zeros, so that the server optimises the graph before it takes traffic."""
    from tensorflow_serving.apis import prediction_log_pb2

    log = prediction_log_pb2.PredictionLog()
    request = log.predict_log.request
    request.model_spec.signature_name = _DEFAULT
    for name, spec in inputs.items():
        # A single value is broadcast to the shape, which keeps the file small.
        zero = "" if spec.dtype == tf.string else spec.dtype.as_numpy_dtype(0)
        shape = [length or (pixels if axis == 1 else 1) for axis, length in enumerate(spec.shape)]
        request.inputs[name].CopyFrom(tf.make_tensor_proto(zero, spec.dtype, shape))
    with tf.io.TFRecordWriter(str(path)) as records:
        records.write(log.SerializeToString())
