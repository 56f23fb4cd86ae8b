"""Detect whether a function is being traced for ONNX or LiteRT, which have only dense ops."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

_FORMAT: contextvars.ContextVar[str | None] = contextvars.ContextVar("format", default=None)
_KERAS_EXPORTERS = {"keras.src.export.onnx": "onnx", "keras.src.export.litert": "litert"}
_NEGLIGIBLE = 1e-30


@contextlib.contextmanager
def converting_to(format: str) -> Iterator[None]:
    """Make layers trace for `"onnx"` or `"litert"`."""
    token = _FORMAT.set(format)
    try:
        yield
    finally:
        _FORMAT.reset(token)


def is_portable() -> bool:
    """Return whether the function being traced is for ONNX or LiteRT."""
    return traced_format() is not None


def prepare_converter() -> None:
    """If the function being traced is to be converted, supply the ops that its format lacks."""
    if format := traced_format():
        {"onnx": _extend_tf2onnx, "litert": _spell_out_arcsinh}[format]()


def embedded(tensor: tf.Tensor) -> tf.Tensor:
    """Return a constant for use in a trace. For ONNX, one from outside would become an input."""
    return tf.constant(tensor.numpy()) if is_portable() else tensor


def without_zero_tensor(weight: Any) -> Any:
    """Return a weight, but for LiteRT with a negligible value in place of one that is all zeros.

    Its converter folds a product with zeros into a constant, whose batch axis is then empty.
    """
    if traced_format() != "litert":
        return weight
    with tf.init_scope():
        is_zero = not np.any(weight.numpy())
    return weight + _NEGLIGIBLE if is_zero else weight


def widest_float(scales: Sequence[float] = ()) -> tf.DType:
    """Return float64, or float32 for LiteRT. There, raise unless the `scales` can be squared."""
    if traced_format() != "litert":
        return tf.float64
    if extreme := [scale for scale in scales if scale and not 1e-15 < abs(scale) < 1e15]:
        raise ValueError(
            f"LiteRT has no float64, which a target of the size {extreme[0]:.1e} needs. Export to "
            "ONNX, or train on targets in another unit."
        )
    return tf.float32


def traced_format() -> str | None:
    """Return "onnx" or "litert" if the function being traced is for one of them."""
    if tf.executing_eagerly():
        return None
    # Keras's own export tells a layer nothing, so it is recognised among the callers.
    frame: Any = sys._getframe()  # noqa: SLF001
    while frame and frame.f_globals.get("__name__") not in _KERAS_EXPORTERS:
        frame = frame.f_back
    return _KERAS_EXPORTERS[frame.f_globals["__name__"]] if frame else _FORMAT.get()


@functools.cache
def _extend_tf2onnx() -> None:
    """Register handlers with tf2onnx. Keras's export has no argument through which to pass any."""
    from tf2onnx import handler, utils
    from tf2onnx.onnx_opset import controlflow

    def one(graph: Any, node: Any) -> str:
        dtype = utils.map_onnx_to_numpy_type(graph.get_dtype(node.output[0]))
        return graph.make_const(utils.make_name("one"), np.ones((), dtype)).output[0]

    @handler.tf_op(["Select", "SelectV2"])
    class Select:
        """Keep a selection as it is. As a sum of two products, it could not replace a NaN."""

        @classmethod
        def version_9(cls, graph: Any, node: Any, **kwargs: Any) -> None:
            node.set_attr("handles_nan", True)
            controlflow.Select.version_9(graph, node, **kwargs)

    @handler.tf_op("Erfc")
    class Erfc:
        """Write erfc, which GELU needs, as 1 - erf."""

        @classmethod
        def version_9(cls, graph: Any, node: Any, **_: Any) -> None:
            erf = graph.make_node("Erf", node.input)
            graph.replace_inputs(node, [one(graph, node), erf.output[0]])
            node.type = "Sub"

    @handler.tf_op("Log1p")
    class Log1p:
        @classmethod
        def version_9(cls, graph: Any, node: Any, **_: Any) -> None:
            graph.replace_inputs(
                node, graph.make_node("Add", [one(graph, node), *node.input]).output
            )
            node.type = "Log"


@functools.cache
def _spell_out_arcsinh() -> None:
    """Make Keras trace its arcsinh as a logarithm for LiteRT. A stored model holds that op."""
    from keras.src.ops.numpy import Arcsinh

    original = Arcsinh.call

    def call(self: Any, x: tf.Tensor) -> tf.Tensor:
        if traced_format() != "litert":
            return original(self, x)
        return tf.sign(x) * tf.math.log(abs(x) + tf.sqrt(x * x + 1))

    Arcsinh.call = call
