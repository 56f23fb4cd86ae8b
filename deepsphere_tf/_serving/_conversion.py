"""Export to ONNX and LiteRT."""

from __future__ import annotations

import contextlib
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepsphere_tf import _sparse
from deepsphere_tf._serving._formats import FORMATS, Arrays, Format
from deepsphere_tf._serving._fusing import fused
from deepsphere_tf._serving._signatures import (
    describe_tensors,
    inlining,
    input_specs,
    named_outputs,
)
from deepsphere_tf._support import (
    held_back_stderr,
    json_text,
    naming_failure,
    read_json,
    unique_names,
)
from deepsphere_tf.layers import find_sampling

_MAX_DIFFERENCE = 0.01  # Of the largest output. This finds a wrong conversion, not its rounding.
_MAX_REASON_LENGTH = 600


def convert(
    model: keras.Model,
    place: Path,
    format: Format,
    metadata: Mapping[str, Any],
    signatures: Mapping[str, keras.Model],
) -> Path:
    """Write a file for a model, one for each further signature, and their metadata.

    `place` is a folder, or the model's file. Return that file's path.
    """
    is_file = place.suffix in [each.ending for each in FORMATS.values()]
    if is_file and place.suffix != format.ending:
        raise ValueError(f"{place}: the name of a file for {format.name} ends in {format.ending}.")
    if unfit := [name for name in signatures if not re.fullmatch(r"[\w-]+", name)]:
        raise ValueError(
            f"The signature {unfit[0]!r} gets a file of its own. Give it a name of letters, "
            "digits, - and _."
        )
    path = place if is_file else place / f"model{format.ending}"
    beside = path.with_name(f"{path.name}.json")
    files = {name: f"{path.stem}.{name}{format.ending}" for name in signatures}
    contents, further = {}, {}
    contents[path.name], tensors = _converted(model, format)
    for name, file in files.items():
        contents[file], own_tensors = _converted(signatures[name], format)
        further[name] = own_tensors | {"file": file}
    sampling = find_sampling(model)
    description = {key: value for key, value in metadata.items() if key != "signatures"}
    description |= tensors | {"sampling": sampling and sampling.pixel_order()}
    outdated = _earlier_signatures(beside, path) - contents.keys()
    description |= {"signatures": further} if further else {}
    contents[beside.name] = f"{json_text(description)}\n".encode()
    _write_together(path.parent, contents)
    for file in outdated:
        path.with_name(file).unlink(missing_ok=True)
    return path


def _earlier_signatures(metadata: Path, path: Path) -> set[str]:
    """Return the names of the further files that an earlier export wrote beside `path`."""
    try:
        names = list(read_json(metadata)["signatures"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    files = {f"{path.stem}.{name}{path.suffix}" for name in names if "/" not in str(name)}
    # One that has metadata of its own has since been replaced by another model.
    return {file for file in files if not path.with_name(f"{file}.json").exists()}


def _write_together(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Write files under hidden names, and rename them only when all are whole."""
    if taken := [folder / name for name in contents if (folder / name).is_dir()]:
        raise IsADirectoryError(f"{taken[0]} is a folder. Move it, or export to another place.")
    with naming_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".incomplete-", dir=folder) as staging:
            for name, content in contents.items():
                Path(staging, name).write_bytes(content)
            for name in contents:
                Path(staging, name).replace(folder / name)


def _converted(model: keras.Model, format: Format) -> tuple[bytes, dict[str, Any]]:
    """Return a model's file, which has been run, and the description of its inputs and outputs."""
    format.require_packages()
    inputs, structure = input_specs(model)
    served = fused(model)

    def serve(*tensors: tf.Tensor) -> dict[str, tf.Tensor]:
        outputs = served(keras.tree.pack_sequence_as(structure, tensors), training=False)
        named = named_outputs(model, outputs)
        if format.key == "onnx":  # There, an output cannot have the name of an input.
            return dict(zip(unique_names(named, taken=inputs), named.values(), strict=True))
        return named

    function = tf.function(serve, input_signature=[*inputs.values()], autograph=False)
    with _sparse.converting_to(format.key), _without_half_precision(served):
        with inlining():
            traced = function.get_concrete_function()
        probe = _probe(inputs, model)
        try:
            with _quiet():
                content = format.convert(function)
                found = format.run(content, probe)
            _require_agreement(found, traced(*map(tf.constant, probe.values())))
        except Exception as error:  # The converters and the runtimes raise almost anything.
            raise ValueError(
                f"{model.name} cannot be exported to {format.name}: {_reason(error)}"
            ) from error
    outputs = describe_tensors(traced.structured_outputs)
    return content, {"inputs": describe_tensors(inputs), "outputs": outputs}


def _probe(inputs: Mapping[str, tf.TensorSpec], model: keras.Model) -> Arrays:
    """Return a batch of two random examples. An axis of free length is taken for the pixels."""
    pixels, rng = getattr(find_sampling(model), "size", 1), np.random.default_rng(0)
    shapes = {name: [2, *(n or pixels for n in spec.shape[1:])] for name, spec in inputs.items()}
    return {
        name: rng.uniform(0.5, 1.5, shapes[name]).astype(spec.dtype.as_numpy_dtype)
        for name, spec in inputs.items()
    }


def _require_agreement(found: Arrays, expected: Mapping[str, tf.Tensor]) -> None:
    for name, tensor in expected.items():
        right = np.asarray(tensor, np.float64)
        limit = _MAX_DIFFERENCE * abs(right[np.isfinite(right)]).max(initial=0) + 1e-6
        is_same_shape = found[name].shape == right.shape
        if not (is_same_shape and np.allclose(found[name], right, 0, limit, equal_nan=True)):
            raise ValueError(f"its output `{name}` would differ from Keras's.")


def _reason(error: Exception) -> str:
    if lacking := ", ".join(sorted({*re.findall(r"'tf\.(\w+)' op", str(error))})):
        precision = " in float64. Build it in float32" if "xf64>" in str(error) else ""
        return f"that format lacks the ops {lacking}{precision}."
    return " ".join(str(error).split())[:_MAX_REASON_LENGTH]


@contextlib.contextmanager
def _without_half_precision(model: keras.Model) -> Iterator[None]:
    """Let layers of mixed precision compute in float32, as their weights already are."""
    layers = model._flatten_layers()  # noqa: SLF001
    mixed = {
        each: each.dtype_policy for each in layers if each.dtype_policy.name.startswith("mixed")
    }
    for layer in mixed:
        layer.dtype_policy = "float32"
    try:
        yield
    finally:
        for layer, policy in mixed.items():
            layer.dtype_policy = policy


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Keep the converters' notices from the screen. What matters of them is in their errors."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            Path(os.devnull).open("w") as nowhere,
            contextlib.redirect_stdout(nowhere),
            warnings.catch_warnings(action="ignore"),
            held_back_stderr(shows_failure=False),
        ):
            yield
    finally:
        logging.disable(level)
