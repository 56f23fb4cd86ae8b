"""Choosing a build of the kernel, loading it, and calling its ops."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path

import tensorflow as tf

from deepsphere_tf._support import one_of

VARIABLE = "DEEPSPHERE_TF_NATIVE"
INSTRUCTION_SETS = {"avx512": 16, "avx2": 8, "portable": 4}
"""The floats in a vector of each build, the fastest first."""

_FOLDER = Path(__file__).parent
_REGISTERING = threading.Lock()  # Replicas trace in threads of their own.


def instruction_set() -> str | None:
    """Register a build of the kernel with TensorFlow, and return its instruction set.

    Return None if the environment turns the kernel off, or if no build loads on this processor.
    """
    wanted = os.environ.get(VARIABLE, "").lower() or "1"
    if one_of(VARIABLE, wanted, ["0", "1", *INSTRUCTION_SETS]) == "0":
        return None
    if wanted != "1" and wanted not in supported_sets():
        raise ValueError(
            f"{VARIABLE} is {wanted}, but this installation and processor have only these builds "
            f"of the kernel: {', '.join(supported_sets()) or 'none'}. Unset it."
        )
    name = next(iter(supported_sets()), None) if wanted == "1" else wanted
    with _REGISTERING:
        return name if name and _register(name) else None


@functools.cache
def supported_sets() -> tuple[str, ...]:
    """Return the builds that are installed and that this processor can run, the fastest first."""
    try:
        supported = (
            _library("portable").deepsphere_supported_lanes() if _is_built("portable") else 0
        )
    except OSError as error:
        _warn_of_failure(error)
        return ()
    return tuple(n for n, lanes in INSTRUCTION_SETS.items() if lanes <= supported and _is_built(n))


def call_op(name: str, inputs: Sequence[tf.Tensor], count: int, **options: int) -> list[tf.Tensor]:
    """Run an op of kernel/ops.cc, or add it to the function being traced, for `count` outputs."""
    full_name = f"DeepSphere{name}{str(instruction_set()).title()}"
    attributes = (("threads", _threads()), *options.items())
    run = _traced_op if tf.executing_eagerly() else _op
    return run(full_name, attributes, count, *inputs)


def _op(name: str, attributes: tuple, count: int, *inputs: tf.Tensor) -> list[tf.Tensor]:
    values = {key: tf.compat.v1.AttrValue(i=int(value)) for key, value in attributes}
    graph = tf.compat.v1.get_default_graph()
    tensors = [graph.capture(tf.convert_to_tensor(tensor)) for tensor in inputs]
    return list(graph.create_op(name, tensors, [tf.float32] * count, attrs=values).outputs)


def _traced_op(name: str, attributes: tuple, count: int, *inputs: tf.Tensor) -> list[tf.Tensor]:
    return _function_of(name, attributes, count, tuple(x.dtype for x in inputs))(*inputs)


@functools.cache
def _function_of(
    name: str, attributes: tuple, count: int, dtypes: tuple
) -> tf.types.experimental.ConcreteFunction:
    """Wrap an op in a function, since TensorFlow has no public way to run one eagerly by name."""
    function = tf.function(lambda *inputs: _op(name, attributes, count, *inputs), autograph=False)
    return function.get_concrete_function(*(tf.TensorSpec(None, dtype) for dtype in dtypes))


def _threads() -> int:
    """Return the size of TensorFlow's own pool for the work within an op."""
    from_environment = os.environ.get("TF_NUM_INTRAOP_THREADS", "")
    return (
        tf.config.threading.get_intra_op_parallelism_threads()
        or (int(from_environment) if from_environment.isdecimal() else 0)
        or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count())
        or 1
    )


@functools.cache
def _register(name: str) -> bool:
    """Give TensorFlow the ops of a build, and tell whether that worked."""
    try:
        (framework,) = sorted(Path(tf.sysconfig.get_lib()).glob("libtensorflow_framework*2*"))[:1]
        register = _library(name).deepsphere_register
        register.restype = ctypes.c_char_p
        if problem := register(os.fsencode(framework), name.title().encode()):
            raise OSError(problem.decode(errors="replace"))
    except (OSError, ValueError) as error:
        _warn_of_failure(error)
        return False
    return True


def _warn_of_failure(error: Exception) -> None:
    warnings.warn(
        f"The native kernel cannot be loaded ({error}), so TensorFlow's slower ops run. Install "
        f"the package again on this machine, or set {VARIABLE}=0 to silence this.",
        stacklevel=2,
    )


def _path(name: str) -> Path:
    return _FOLDER / f"_{name}.abi3.so"


def _is_built(name: str) -> bool:
    return _path(name).exists()


def _library(name: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(_path(name)))
