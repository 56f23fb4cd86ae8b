"""Detect whether the function being traced is for XLA, an export or the native kernel."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf
from tensorflow.python.framework.config import is_op_determinism_enabled

from deepsphere_tf import _native
from deepsphere_tf._sparse._converters import is_portable
from deepsphere_tf._sparse._stored import CompressedConstant


@dataclasses.dataclass(frozen=True)
class Export:
    """The state of a SavedModel export in progress."""

    scratch: Path
    """A temporary folder for the compressed matrices."""
    stored: dict[object, tuple[CompressedConstant, CompressedConstant]] = dataclasses.field(
        default_factory=dict
    )
    """The indices and values of each operator in use, which the SavedModel must track."""
    tensors: dict[tuple[object, tf.Graph], tf.Tensor] = dataclasses.field(default_factory=dict)
    """The cache of `once_per_graph`."""


_EXPORT: contextvars.ContextVar[Export | None] = contextvars.ContextVar("export", default=None)


@contextlib.contextmanager
def exporting() -> Iterator[Export]:
    """Make operators trace for a SavedModel. Write the model before leaving this context."""
    with tempfile.TemporaryDirectory() as scratch:
        export = Export(Path(scratch))
        token = _EXPORT.set(export)
        try:
            yield export
        finally:
            _EXPORT.reset(token)


def current_export() -> Export | None:
    """Return the export in progress, or None outside `exporting`."""
    return _EXPORT.get()


def once_per_graph(key: object, make: Callable[[], tf.Tensor]) -> tf.Tensor:
    """Return `make()`, cached by `key` and `tf.Graph` during an export.

    Elsewhere TensorFlow merges equal ops by itself, but not those that read a model's resources.
    """
    export = current_export()
    if export is None:
        return make()
    cache_key = key, tf.compat.v1.get_default_graph()
    if cache_key not in export.tensors:
        export.tensors[cache_key] = make()
    return export.tensors[cache_key]


def may_drop_nan() -> bool:
    """Return whether a maximum or a ReLU in the function being traced may ignore NaN."""
    return under_xla() or is_portable()


def under_xla() -> bool:
    """Return whether XLA will compile the function that is being traced."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def runs_natively(maps: tf.Tensor) -> bool:
    """Return whether the native kernel should compute on these maps, and not the stock ops."""
    return (
        maps.dtype == tf.float32
        and 0 not in maps.shape[1:]
        and not (_native.is_tracing_stand_in() or _native.in_forward_mode() or under_xla())
        and not (current_export() or _native.is_saving() or is_portable())
        and has_native_kernel()
    )


def has_gpu() -> bool:
    return bool(tf.config.list_physical_devices("GPU"))


def rounds_products() -> bool:
    """Return whether float32 matrix products may get inputs of only ten bits, as on recent GPUs."""
    return has_gpu() and tf.config.experimental.tensor_float_32_execution_enabled()


def needs_determinism() -> bool:
    """Return whether a GPU is to repeat its results, which its sparse kernels cannot."""
    return is_op_determinism_enabled() and has_gpu()


def has_native_kernel() -> bool:
    """Return whether the kernel is installed and turned on, and all devices are local CPUs."""
    if not tf.compat.v1.executing_eagerly_outside_functions():
        return False
    devices = tf.config.list_logical_devices()
    is_remote = tf.distribute.has_strategy() and isinstance(
        tf.distribute.get_strategy(), tf.distribute.ParameterServerStrategy
    )
    are_cpus = all(device.device_type == "CPU" for device in devices)
    return are_cpus and not is_remote and _native.instruction_set() is not None


def with_gradient(function: Callable[..., tuple], *inputs: tf.Tensor) -> Any:
    """Call `function`, which returns `(value, gradient function)`, as a `tf.custom_gradient`.

    An export needs no gradients, and forward derivatives follow the ops. They get only the value.
    """
    if current_export() is not None or _native.in_forward_mode() or is_portable():
        return function(*inputs)[0]
    if not _native.is_tracing_stand_in():
        return tf.custom_gradient(function)(*inputs)

    def within_stand_in(*inputs: tf.Tensor) -> tuple:
        # Saving traces the gradient later, and it must then use the stand-in's constants.
        value, gradient = function(*inputs)
        return value, _native.stock_ops_only()(gradient)

    return tf.custom_gradient(within_stand_in)(*inputs)
