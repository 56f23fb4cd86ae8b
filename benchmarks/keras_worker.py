"""One way of building one workload in Keras. speed.py and kernel.py run this.

A style may end in `+xla`, in `+stock` for TensorFlow's own ops, or in `+` and an instruction set.
"""

import os
import sys
import tempfile
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from turns import Steps, obey, peak_gigabytes, warmed_up
from workloads import WORKLOADS, Workload, as_textbook

import deepsphere_tf as ds


def random_maps(model: keras.Model, batch: int) -> tf.Tensor:
    maps = np.random.default_rng(0).normal(size=(batch, *model.input_shape[1:]))
    return tf.constant(maps, tf.float32)


def keras_steps(model: keras.Model, batch: int, xla: bool = False) -> Steps:
    """Return a training step and an inference step on random maps."""
    maps = random_maps(model, batch)
    targets = tf.random.normal((batch, *model.output_shape[1:]))
    model.compile("adam", "mse", jit_compile=xla)
    train = tf.function(model.train_step, jit_compile=xla, autograph=False)
    infer = tf.function(model, jit_compile=xla, autograph=False)
    one_map = maps[:1]
    return {
        "train": lambda: train((maps, targets))["loss"].numpy(),
        "infer": lambda: infer(maps).numpy(),
        "infer_one": lambda: infer(one_map).numpy(),
    }


def serving_steps(model: keras.Model, batch: int) -> Steps:
    with tempfile.TemporaryDirectory() as folder:
        serve = tf.saved_model.load(str(ds.export(model, folder))).signatures["serving_default"]
    maps = random_maps(model, batch)
    steps = {
        kind: lambda given=given: serve(given)["outputs"].numpy()
        for kind, given in {"serve": maps, "serve_one": maps[:1]}.items()
    }
    for step in steps.values():
        step()
    return steps


def errors(model: keras.Model, steps: Steps, workload: Workload, xla: bool) -> dict[str, float]:
    """Return the worst errors of the outputs and gradients, against a model in float64.

    That is the baseline, or the stock ops where the baseline has no such layers.
    """
    maps = random_maps(model, 2)  # Those that each step's batch begins with.

    def in_training(own: keras.Model) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            outputs = own(tf.cast(maps, own.input.dtype), training=True)
            loss = tf.sin(outputs)
        return [outputs, *tape.gradient(loss, own.trainable_weights)]

    with tf.device("CPU"):
        keras.config.set_dtype_policy("float64")
        exact = workload.model("networks" if workload.options else "baseline")
        in_its_layout = tf.identity if workload.options else as_textbook
        exact.set_weights([np.asarray(in_its_layout(weight)) for weight in model.get_weights()])
        answer = exact(tf.cast(maps[:1], tf.float64))
        right, *right_gradients = in_training(exact)
    answers = [(step()[:1], answer) for kind, step in steps.items() if kind != "train"]
    # A GPU's ten-bit products would change too often which child is pooled.
    tf.config.experimental.enable_tensor_float_32_execution(False)
    outputs, *gradients = tf.function(
        lambda: in_training(model), jit_compile=xla, autograph=False
    )()
    pairs = zip(map(in_its_layout, gradients), right_gradients, strict=True)
    return {
        "outputs": worst([*answers, (outputs, right)]),
        # A bias before a norm has a gradient of zero, and so no relative error.
        "gradients": worst(pair for pair in pairs if np.linalg.norm(pair[1]) > 1e-6),
    }


def worst(pairs: Iterable[tuple[Any, Any]]) -> float:
    each = [
        np.linalg.norm(np.subtract(ours, right)) / np.linalg.norm(right) for ours, right in pairs
    ]
    return float(np.max(each))  # Unlike Python's, it keeps NaN.


def prepare() -> tuple[Steps, dict[str, float]]:
    name, (style, _, path), on_gpu = sys.argv[1], sys.argv[2].partition("+"), sys.argv[3] == "gpu"
    workload, models, xla = WORKLOADS[name], [], path == "xla"
    if path and not xla:
        os.environ["DEEPSPHERE_TF_NATIVE"] = "0" if path == "stock" else path

    def build() -> Steps:
        models.append(workload.model(style))
        return keras_steps(models[0], workload.batch, xla)

    steps, first = warmed_up(build)
    memory = tf.config.experimental.get_memory_info
    figures = {
        "first": first,
        "peak": memory("GPU:0")["peak"] / 1e9 if on_gpu else peak_gigabytes(),
    }
    if sys.argv[2] in ("plain", "networks"):
        steps |= serving_steps(models[0], workload.batch)
    if sys.argv[2] in ("networks", "networks+xla"):
        figures |= errors(models[0], steps, workload, xla)
    return steps, figures


if __name__ == "__main__":
    if sys.argv[3] == "gpu" and not tf.config.list_physical_devices("GPU"):
        sys.exit("TensorFlow finds no GPU.")
    obey(prepare)
