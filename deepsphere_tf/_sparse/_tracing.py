"""What the function being traced is for: XLA, a SavedModel, or neither."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf

from deepsphere_tf._sparse._stored import Unpacked


@dataclasses.dataclass(frozen=True)
class Export:
    """What a SavedModel must track, for each operator that its functions use."""

    scratch: Path
    stored: dict[object, tuple[Unpacked, Unpacked]] = dataclasses.field(default_factory=dict)
    made: dict[tuple[object, tf.Graph], tf.Tensor] = dataclasses.field(default_factory=dict)


_EXPORT: contextvars.ContextVar[Export | None] = contextvars.ContextVar("export", default=None)


@contextlib.contextmanager
def exporting() -> Iterator[Export]:
    """Trace for a SavedModel, and write it."""
    with tempfile.TemporaryDirectory() as scratch:
        token = _EXPORT.set(export := Export(Path(scratch)))
        try:
            yield export
        finally:
            _EXPORT.reset(token)


def current_export() -> Export | None:
    return _EXPORT.get()


def once_a_graph(key: object, make: Callable[[], tf.Tensor]) -> tf.Tensor:
    """TensorFlow merges equal ops, except those of a SavedModel that read its resources."""
    export, where = current_export(), (key, tf.compat.v1.get_default_graph())
    if export is None:
        return make()
    if where not in export.made:
        export.made[where] = make()
    return export.made[where]


def under_xla() -> bool:
    """Whether the function being traced will be compiled."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def with_gradient(function: Callable[..., tuple], *inputs: tf.Tensor) -> Any:
    """Call a function that returns its value and its gradient function."""
    if current_export() is not None:
        return function(*inputs)[0]
    return tf.custom_gradient(function)(*inputs)
