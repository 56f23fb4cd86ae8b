"""ONNX and LiteRT: the converter that makes a file of each, and the runtime that runs it."""

from __future__ import annotations

import dataclasses
import tempfile
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from deepsphere_tf._support import optional_module

if TYPE_CHECKING:
    import numpy as np

_ONNX_OPSET = 18

Arrays = dict[str, "np.ndarray"]


@dataclasses.dataclass(frozen=True)
class Format:
    """A format that holds a model in one file."""

    key: str
    """The value of `format=`, which is also the name of its extra."""
    name: str
    ending: str
    packages: tuple[str, ...]
    convert: Callable[[Any], bytes]
    """Takes a `tf.function` with an input signature, and returns the file's content."""
    load: Callable[[bytes], Callable[[Arrays], Arrays]]
    """Takes a file's content, and returns the function from its inputs to its outputs."""

    def require_packages(self) -> None:
        for package in self.packages:
            optional_module(package, self.key)

    def run(self, content: bytes, inputs: Arrays) -> Arrays:
        return self.load(content)(inputs)


def _to_onnx(function: Any) -> bytes:
    import tf2onnx

    proto, _ = tf2onnx.convert.from_function(function, function.input_signature, opset=_ONNX_OPSET)
    return proto.SerializeToString()


def _load_onnx(content: bytes) -> Callable[[Arrays], Arrays]:
    import onnxruntime

    session = onnxruntime.InferenceSession(content)
    names = [output.name for output in session.get_outputs()]
    return lambda inputs: dict(zip(names, session.run(None, inputs), strict=True))


def _to_litert(function: Any) -> bytes:
    """Convert with LiteRT's own ops alone, since its runtime has none of TensorFlow's."""
    import tensorflow as tf
    from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

    traced = function.get_concrete_function()
    frozen = convert_variables_to_constants_v2(traced, lower_control_flow=False)

    def serve(*tensors: tf.Tensor) -> dict[str, tf.Tensor]:
        return tf.nest.pack_sequence_as(traced.structured_outputs, frozen(*tensors))

    holder = tf.Module()
    holder.serve = tf.function(serve, input_signature=function.input_signature, autograph=False)
    with tempfile.TemporaryDirectory() as scratch:
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(holder, scratch, holder.serve, options)
        return tf.lite.TFLiteConverter.from_saved_model(scratch).convert()


def _load_litert(content: bytes) -> Callable[[Arrays], Arrays]:
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(model_content=content).get_signature_runner()
    return lambda inputs: runner(**inputs)


FORMATS = {
    "onnx": Format("onnx", "ONNX", ".onnx", ("tf2onnx", "onnxruntime"), _to_onnx, _load_onnx),
    "litert": Format("litert", "LiteRT", ".tflite", ("ai_edge_litert",), _to_litert, _load_litert),
}
