"""One way of building one workload in Keras. speed.py runs this."""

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
    """A training step and an inference step on random maps."""
    maps = random_maps(model, batch)
    targets = tf.random.normal((batch, *model.output_shape[1:]))
    model.compile("adam", "mse", jit_compile=xla)
    train = tf.function(model.train_step, jit_compile=xla, autograph=False)
    infer = tf.function(model, jit_compile=xla, autograph=False)
    return {
        "train": lambda: train((maps, targets))["loss"].numpy(),
        "infer": lambda: infer(maps).numpy(),
    }


def serving_steps(model: keras.Model, batch: int, exported: bool) -> Steps:
    serve = tf.function(lambda maps: {"outputs": model(maps)}, autograph=False)
    if exported:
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
    """The worst of the answers and of the weights' gradients, against the baseline in float64."""
    maps = random_maps(model, 2)  # Those that each step's batch begins with.

    def in_training(own: keras.Model) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            outputs = own(tf.cast(maps, own.input.dtype), training=True)
            loss = tf.sin(outputs)
        return [outputs, *tape.gradient(loss, own.trainable_weights)]

    with tf.device("CPU"):
        keras.config.set_dtype_policy("float64")
        exact = workload.model("baseline")
        exact.set_weights([np.asarray(as_textbook(own)) for own in model.get_weights()])
        answer = exact(tf.cast(maps[:1], tf.float64))
        right, *right_gradients = in_training(exact)
    answers = [(step()[:1], answer) for kind, step in steps.items() if kind != "train"]
    # A GPU's ten-bit products would change too often which child is pooled.
    tf.config.experimental.enable_tensor_float_32_execution(False)
    found, *gradients = tf.function(lambda: in_training(model), jit_compile=xla, autograph=False)()
    return {
        "outputs": worst([*answers, (found, right)]),
        "gradients": worst(zip(map(as_textbook, gradients), right_gradients, strict=True)),
    }


def worst(pairs: Iterable[tuple[Any, Any]]) -> float:
    each = [np.linalg.norm(np.subtract(own, right)) / np.linalg.norm(right) for own, right in pairs]
    return float(np.max(each))  # Unlike Python's, it keeps NaN.


def prepare() -> tuple[Steps, dict[str, float]]:
    name, (style, _, xla), on_gpu = sys.argv[1], sys.argv[2].partition("+"), sys.argv[3] == "gpu"
    workload, models = WORKLOADS[name], []

    def build() -> Steps:
        models.append(workload.model(style))
        return keras_steps(models[0], workload.batch, bool(xla))

    steps, first = warmed_up(build)
    memory = tf.config.experimental.get_memory_info
    figures = {
        "first": first,
        "peak": memory("GPU:0")["peak"] / 1e9 if on_gpu else peak_gigabytes(),
    }
    if not xla:
        steps |= serving_steps(models[0], workload.batch, exported=style in ("plain", "networks"))
    if style == "networks":
        figures |= errors(models[0], steps, workload, bool(xla))
    return steps, figures


if __name__ == "__main__":
    if sys.argv[3] == "gpu" and not tf.config.list_physical_devices("GPU"):
        sys.exit("TensorFlow finds no GPU.")
    obey(prepare)
