"""`check`: whether each way to run a model gives the right outputs and gradients here."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import platform
import tempfile
from collections.abc import Callable, Iterator
from importlib import metadata, util
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf import _native, _serving, _sparse, _training

_PACKAGES = ("deepsphere-tf", "tensorflow", "keras", "numpy", "scipy", "healpy")
_OPTIONAL_PACKAGES = ("nvidia-cublas-cu12", "tf2onnx", "onnxruntime", "ai-edge-litert")
_VARIABLES = ("DEEPSPHERE_TF_NATIVE", "CUDA_VISIBLE_DEVICES", "TF_XLA_FLAGS", "XLA_FLAGS")

# The limits are on the norm of the error over that of the reference. With ten bits, a ReLU or a
# maximum sometimes takes its other branch, which changes the gradients far more than the outputs.
_FULL_PRECISION, _TEN_BITS = 1e-4, 0.05

_SPHERE, _SPINS, _BATCH = ds.Healpix(8), (0, 1, 1), 5


@dataclasses.dataclass(frozen=True)
class _Result:
    outputs: np.ndarray
    """Of inference, followed by those of training if the path can train."""
    gradients: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class _Path:
    name: str
    run: Callable[[], _Result]
    limit: float = _FULL_PRECISION


def check() -> bool:
    """Print the versions, the devices and each path's errors. Tell whether all paths are right."""
    print("```")
    for name, value in _facts():
        print(f"{name:<24}{value}")
    print(f"\n{'error against float64':<40}{'outputs':<10}{'gradients':<11}limit", flush=True)
    with tf.device("/cpu:0"):
        reference = _differentiated(_network("float64", "gather"))
    wrong = [path.name for path in _paths() if not _is_right(path, reference)]
    print("```")
    if warning := _training.unused_card_warning():
        print(warning)
    if wrong:
        print(f"These paths are wrong here: {'; '.join(wrong)}. Please report the block above.")
    else:
        print("Every path is right on this machine.")
    return not wrong


def _facts() -> Iterator[tuple[str, str]]:
    yield "platform", f"{platform.platform()}, {os.cpu_count()} cores"
    yield "Python", platform.python_version()
    for package in *_PACKAGES, *_OPTIONAL_PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            yield package, metadata.version(package)
    yield "devices", _training.describe_devices()
    yield "builds of the kernel", ", ".join(_native.supported_sets()) or "none"
    yield "by default", _training.describe_path(keras.Sequential().jit_compile)
    yield from ((name, os.environ[name]) for name in _VARIABLES if name in os.environ)


def _paths() -> Iterator[_Path]:
    if _sparse.has_native_kernel():
        yield _Path("the native kernel", functools.partial(_trained, "float32", "auto"))
    yield _Path("eager", lambda: _differentiated(_network("float32", "auto"), jit_compile=None))
    for product in "csr", "sparse_dense_matmul", "gather":
        yield _Path(f'product="{product}"', functools.partial(_trained, "float32", product))
    yield _Path("XLA", functools.partial(_trained, "float32", "auto", True))
    yield _Path("mixed_float16", functools.partial(_trained, "mixed_float16", "auto"), _TEN_BITS)
    if _sparse.rounds_products():
        yield _Path("XLA with TensorFloat-32", _with_tensor_floats, _TEN_BITS)
    yield _Path("SavedModel", _from_saved_model)
    for format in _serving.FORMATS.values():
        if all(map(util.find_spec, format.packages)):
            yield _Path(format.name, functools.partial(_from_file, format))


def _is_right(path: _Path, reference: _Result) -> bool:
    """Run a path, and print its row."""
    try:
        with _tensor_floats(False):
            result = path.run()
    except Exception as error:  # Whatever fails belongs in the report, and the others still run.
        print(f"{path.name:<40}FAILED: {type(error).__name__}: {str(error)[-600:]}", flush=True)
        return False
    pairs = [(result.outputs, reference.outputs[: len(result.outputs)])]
    if result.gradients is not None and reference.gradients is not None:
        pairs.append((result.gradients, reference.gradients))
    errors = [np.linalg.norm(found - right) / np.linalg.norm(right) for found, right in pairs]
    is_right = all(error <= path.limit for error in errors)
    figures = "".join(f"{error:<10.0e}" for error in errors)
    verdict = "ok" if is_right else "WRONG"
    print(f"{path.name:<40}{figures:<21}{path.limit:<8.0e}{verdict}", flush=True)
    return is_right


def _network(policy: str, product: str) -> keras.Model:
    """Return a small network with each kind of op in the library, and always the same weights."""
    fine, coarse = ds.Graph(_SPHERE), ds.Graph(_SPHERE.coarsen())
    options: dict[str, Any] = {"dtype": policy}
    filtering: dict[str, Any] = options | {"product": product}
    x = maps = keras.Input((_SPHERE.size, 3), dtype=keras.DTypePolicy(policy).variable_dtype)
    for layer in [
        ds.layers.Smoothing(_SPHERE, 10, spins=_SPINS, **options),
        ds.layers.GraphBlock(fine, 8, 4, pool=True, **filtering),
        ds.layers.Directions(coarse, 2, **options),
        ds.layers.SpinConv(coarse, 2, 2, spin=1, **filtering),
        ds.layers.Unpool(_SPHERE, **options),
        ds.layers.GraphConv(fine, 3, 5, **filtering),
    ]:
        x = layer(x)
    model, rng = keras.Model(maps, x), np.random.default_rng(0)
    for weight in model.trainable_weights:
        weight.assign(rng.normal(0, 0.3, weight.shape).astype("float32").astype(weight.dtype))
    return model


def _maps(seed: int = 1) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(_BATCH, _SPHERE.size, 3)).astype("float32")


def _trained(policy: str, product: str, jit_compile: bool = False) -> _Result:
    return _differentiated(_network(policy, product), jit_compile)


def _differentiated(model: keras.Model, jit_compile: bool | None = False) -> _Result:
    """Run a model for inference and for training. With `jit_compile=None` it runs eagerly."""

    def step(maps: tf.Tensor) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        predicted = model(maps, training=False)
        with tf.GradientTape() as tape:
            tape.watch(maps)
            outputs = model(maps, training=True)
        upstream = tf.cast(_maps(seed=2), outputs.dtype)
        sources = [maps, *model.trainable_weights]
        return [predicted, outputs], tape.gradient(outputs, sources, upstream)

    run = step if jit_compile is None else tf.function(step, jit_compile=jit_compile)
    return _Result(*map(_flat, run(tf.cast(_maps(), model.input.dtype))))


def _with_tensor_floats() -> _Result:
    with _tensor_floats(True):
        return _trained("float32", "auto", jit_compile=True)


def _from_saved_model() -> _Result:
    with tempfile.TemporaryDirectory() as scratch:
        loaded = tf.saved_model.load(str(ds.export(_network("float32", "auto"), scratch)))
        return _Result(_flat(loaded.signatures["serving_default"](maps=_maps()).values()))


def _from_file(format: _serving.Format) -> _Result:
    with tempfile.TemporaryDirectory() as scratch:
        file = ds.export(_network("float32", "auto"), scratch, format=format.key)
        return _Result(_flat(format.run(file.read_bytes(), {"maps": _maps()}).values()))


def _flat(tensors: Any) -> np.ndarray:
    return np.concatenate([np.asarray(tensor, np.float64).ravel() for tensor in tensors])


@contextlib.contextmanager
def _tensor_floats(enabled: bool) -> Iterator[None]:
    """Allow or forbid a GPU to round the inputs of matrix products to ten bits."""
    original = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(enabled)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(original)
