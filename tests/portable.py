"""Running files of ONNX and LiteRT as their users do."""

import json
import tempfile
from pathlib import Path

import numpy as np
import tensorflow as tf

from deepsphere_tf._cli import main

FORMATS = {"onnx": "model.onnx", "litert": "model.tflite"}


def answers(path, **inputs):
    if Path(path).suffix == ".tflite":
        from ai_edge_litert.interpreter import Interpreter

        return Interpreter(str(path)).get_signature_runner()(**inputs)
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(None, inputs), strict=True))


def assert_close(found, expected, share=2e-4):
    """The error may be that share of the spread of the outputs, besides their rounding."""
    expected = np.asarray(expected)
    limit = share * (np.nanmax(expected) - np.nanmin(expected))
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=limit)


def assert_run_converts(run, formats=FORMATS, **inputs):
    """Every signature must answer as the SavedModel does, for a whole map and two with gaps."""
    served = tf.saved_model.load(Path(run, "1")).signatures
    inputs = {name: np.float32(values[:1]).repeat(3, axis=0) for name, values in inputs.items()}
    inputs["maps"][1, ::7] = inputs["maps"][2, 5:20] = np.nan
    for format, name in zip(formats, map(FORMATS.get, formats), strict=True):
        with tempfile.TemporaryDirectory() as scratch:
            assert not main(["export", str(run), "--format", format, "--output", scratch])
            (beside,) = Path(scratch).glob(f"*/{name}.json")
            metadata = json.loads(beside.read_text())
            described = {"serving_default": metadata | {"file": name}}
            described |= metadata.get("signatures", {})
            assert described.keys() == {key for key in served if not key.startswith("__")}
            for signature, own in described.items():
                given = {key: inputs[key] for key in own["inputs"]}
                found = answers(beside.with_name(own["file"]), **given)
                for key, expected in served[signature](**given).items():
                    assert_close(found[key], expected)
