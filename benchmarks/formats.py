"""Inference in a SavedModel, ONNX Runtime and LiteRT: python benchmarks/formats.py [MODEL...]

It times pretrained models, at batch 1 and 32, with the three formats taking turns.
"""

import functools
import os
import sys
import tempfile
from collections.abc import Callable

import numpy as np
import onnxruntime
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from turns import seconds

import deepsphere_tf as ds

MODELS = ("shapes_modelnet40", "shapes_modelnet10", "cyclones_era5")


def runners(name: str, folder: str) -> dict[str, Callable[..., object]]:
    """Return for each format a function of the named inputs, which uses all cores."""
    model, options = ds.models.load(name), onnxruntime.SessionOptions()
    # Its idle threads would otherwise spin, and slow down whichever format comes next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(ds.export(model, folder, format="onnx"), options)
    lite = Interpreter(str(ds.export(model, folder, format="litert")), num_threads=os.cpu_count())
    saved = tf.saved_model.load(ds.export(model, folder))
    return {
        "SavedModel": lambda **inputs: saved.signatures["serving_default"](**inputs),
        "ONNX Runtime": lambda **inputs: session.run(None, inputs),
        "LiteRT": lite.get_signature_runner(),
    }


def main(names: list[str]) -> None:
    print("| model | batch | SavedModel | ONNX Runtime | LiteRT |\n|---|---|---|---|---|")
    for name in names or MODELS:
        with tempfile.TemporaryDirectory() as folder:
            by_format = runners(name, folder)
        for batch, rounds in (1, 21), (32, 6):
            inputs = {
                key: np.random.default_rng(0).random((batch, *spec["shape"][1:]), np.float32)
                for key, spec in ds.models.metadata(name)["inputs"].items()
            }
            steps = [functools.partial(run, **inputs) for run in by_format.values()]
            times = np.array([[*map(seconds, steps)] for _ in range(rounds)])[1:]
            gains = np.median(times[:, :1] / times, axis=0)
            pairs = zip(1000 * np.median(times, axis=0), gains, strict=True)
            cells = " | ".join(f"{time:.0f} ms ({gain:.1f}x)" for time, gain in pairs)
            print(f"| `{name}` | {batch} | {cells} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
