"""Export to a SavedModel that stock TF Serving loads."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._serving._conversion import convert
from deepsphere_tf._serving._formats import FORMATS
from deepsphere_tf._serving._fusing import fused
from deepsphere_tf._serving._signatures import (
    describe_tensors,
    inlining,
    input_specs,
    named_outputs,
)
from deepsphere_tf._serving._versions import METADATA, add_version
from deepsphere_tf._support import StrPath, one_of, write_json
from deepsphere_tf.layers import find_sampling

_DEFAULT = "serving_default"
_WARM_UP_FILE = "assets.extra/tf_serving_warmup_requests"


def export(
    model: keras.Model,
    folder: StrPath,
    metadata: dict[str, Any] | None = None,
    signatures: Mapping[str, keras.Model] | None = None,
    format: str = "saved_model",
) -> Path:
    """Export a model for TF Serving, ONNX or LiteRT, with named inputs and a free batch axis.

    For TF Serving, it writes the next version: `folder/1`, then `folder/2`, and so on. A number is
    never used twice. The signature `serving_default` refuses other shapes than its own.

    For ONNX or LiteRT, it writes `folder/model.onnx` or `folder/model.tflite`, in place of an
    earlier one. The file is run and compared with Keras first. In any format, an export that fails
    raises, and leaves nothing.

    Args:
        model: A built Keras model, typically of maps `(batch, pixels, channels)`.
        folder: TF Serving's `model_base_path`. For ONNX and LiteRT it may also be the file's path.
        metadata: What clients need to know, such as units and class names. With the signature and
            the pixel order, it goes into a SavedModel's `assets.extra/metadata.json`, or into a
            file such as `model.onnx.json`.
        signatures: Further models to serve, by their signatures' names. They may share its layers.
            In ONNX and LiteRT, each gets a file of its own, such as `model.NAME.onnx`.
        format: `"saved_model"`, `"onnx"` or `"litert"`. The last two need the extra of that name.

    Returns:
        The version's folder, or the file.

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
    if one_of("`format`", format, ["saved_model", *FORMATS]) in FORMATS:
        return convert(model, Path(folder), FORMATS[format], metadata or {}, signatures or {})
    archive, inputs = keras.export.ExportArchive(), input_specs(model)[0]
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
    inputs, structure = input_specs(model)
    served = fused(model)

    def predict(tensors: list[tf.Tensor]) -> dict[str, tf.Tensor]:
        outputs = served(keras.tree.pack_sequence_as(structure, tensors), training=False)
        return named_outputs(model, outputs)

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
    with inlining():
        signature = tf.function(serve, autograph=False).get_concrete_function(**inputs)
    # Saving traces the endpoint again and keeps both traces. With this wrapper they share one body.
    endpoint = tf.function(lambda **named: signature(**named), autograph=False)
    endpoint.get_concrete_function(**inputs)
    archive.add_endpoint(name, endpoint)
    outputs = signature.structured_outputs
    return {"inputs": describe_tensors(inputs), "outputs": describe_tensors(outputs)}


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
