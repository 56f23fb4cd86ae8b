"""One way of building one workload in Keras. speed.py runs this."""

import sys
import tempfile

import keras
import numpy as np
import tensorflow as tf
from turns import Steps, obey, peak_gigabytes, warmed_up
from workloads import WORKLOADS, Workload

import deepsphere_tf as ds


def keras_steps(model: keras.Model, batch: int, xla: bool = False) -> Steps:
    """A training step and an inference step on random maps."""
    maps = tf.random.normal((batch, *model.input_shape[1:]))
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
    maps = tf.random.normal((batch, *model.input_shape[1:]))
    steps = {
        kind: lambda given=given: serve(given)["outputs"].numpy()
        for kind, given in {"serve": maps, "serve_one": maps[:1]}.items()
    }
    for step in steps.values():
        step()
    return steps


def errors(model: keras.Model, workload: Workload, xla: bool) -> dict[str, float]:
    """Of the outputs and the gradients in training, against float64 on the CPU."""
    maps = np.random.default_rng(0).normal(size=(2, *model.input_shape[1:]))

    def results(own: keras.Model) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            outputs = own(tf.constant(maps, own.input.dtype), training=True)
            loss = tf.sin(outputs)
        gradients = tape.gradient(loss, own.trainable_weights)
        return [outputs, tf.concat([tf.reshape(x, [-1]) for x in gradients], 0)]

    found = tf.function(lambda: results(model), jit_compile=xla, autograph=False)()
    with tf.device("CPU"):
        keras.config.set_dtype_policy("float64")
        exact = workload.model("networks")
        exact.set_weights(model.get_weights())
        right = results(exact)
    return {
        name: float(np.linalg.norm(ours.numpy() - theirs.numpy()) / np.linalg.norm(theirs))
        for name, ours, theirs in zip(["outputs", "gradients"], found, right, strict=True)
    }


def prepare() -> tuple[Steps, dict[str, float]]:
    name, (style, _, xla), on_gpu = sys.argv[1], sys.argv[2].partition("+"), sys.argv[3] == "gpu"
    if on_gpu and not tf.config.list_physical_devices("GPU"):
        sys.exit("TensorFlow finds no GPU.")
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
        figures |= errors(models[0], workload, bool(xla))
    return steps, figures


if __name__ == "__main__":
    obey(prepare)
