"""What the function being traced is for: XLA, a SavedModel, or neither."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf

_EXPORTED: contextvars.ContextVar[dict[object, list[tf.Variable]] | None] = contextvars.ContextVar(
    "exported", default=None
)


@contextlib.contextmanager
def exporting() -> Iterator[None]:
    """Trace for a SavedModel: operators go into variables, as a graph holds only 2 GB."""
    token = _EXPORTED.set({})
    try:
        yield
    finally:
        _EXPORTED.reset(token)


def exported_variables() -> dict[object, list[tf.Variable]] | None:
    """Each operator's variables in the SavedModel being traced, or None if there is none."""
    return _EXPORTED.get()


def under_xla() -> bool:
    """Whether the function being traced will be compiled."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def with_gradient(function: Callable[..., tuple], *inputs: tf.Tensor) -> Any:
    """Call a function that returns its value and its gradient function."""
    if exported_variables() is not None:
        return function(*inputs)[0]
    return tf.custom_gradient(function)(*inputs)
