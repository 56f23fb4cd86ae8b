"""What the function being traced is for: XLA, a SavedModel, or neither."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Collection, Iterator
from typing import Any

import tensorflow as tf

from deepsphere_tf._sparse._stored import StoredMatrix

_EXPORTED: contextvars.ContextVar[dict[object, StoredMatrix] | None] = contextvars.ContextVar(
    "exported", default=None
)


@contextlib.contextmanager
def exporting() -> Iterator[Collection[StoredMatrix]]:
    """Trace for a SavedModel, which must track the matrices that gather in what this gives."""
    matrices: dict[object, StoredMatrix] = {}
    token = _EXPORTED.set(matrices)
    try:
        yield matrices.values()
    finally:
        _EXPORTED.reset(token)


def exported_matrices() -> dict[object, StoredMatrix] | None:
    """Each operator's matrix in the SavedModel being traced, or None if there is none."""
    return _EXPORTED.get()


def under_xla() -> bool:
    """Whether the function being traced will be compiled."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def with_gradient(function: Callable[..., tuple], *inputs: tf.Tensor) -> Any:
    """Call a function that returns its value and its gradient function."""
    if exported_matrices() is not None:
        return function(*inputs)[0]
    return tf.custom_gradient(function)(*inputs)
