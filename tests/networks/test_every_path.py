"""Whole networks give the outputs and gradients of dense algebra, however they are run.

A fault under XLA can depend on the shapes, so they are drawn. Set DEEPSPHERE_TF_CASES for more.
"""

import os

import dense
import keras
import numpy as np
import paths
import pytest
import tensorflow as tf
from helpers import SAMPLINGS, noise, python
from tensorflow.python.framework import kernels

import deepsphere_tf as ds

COUNT = int(os.environ.get("DEEPSPHERE_TF_CASES", 7))
CASES = ["readme", "small", *map(str, range(COUNT)), *(f"d{n}" for n in range(3, COUNT - 1))]
CASES += [f"o{n}" for n in range(COUNT - 5)] + ["s0"]

# For outputs and for gradients. Gradients jump where rounding changes which child is the largest.
TOLERANCES = {
    "float64": (1e-10, 1e-9),
    "float32": (1e-4, 5e-3),
    "mixed_float16": (0.01, 0.2),
    "mixed_bfloat16": (0.06, 0.3),
}


def assert_close(case, actual, exact, path):
    names = ["output", "maps", *(weight.path for weight in case.model.trainable_weights)]
    output_tolerance, gradient_tolerance = TOLERANCES[case.policy]
    if case.policy.startswith("mixed"):
        # In half precision even dense algebra is 20% off for single weights: compare all at once.
        names = ["output", "gradients"]
        actual, exact = ([x[0], np.concatenate(x[1:], axis=None)] for x in (actual, exact))
    # Batch norm cancels the gradient of some weights, which leaves only rounding.
    floor = 0.05 * np.median([np.linalg.norm(x) for x in exact[1:]])
    for n, (name, ours, expected) in enumerate(zip(names, actual, exact, strict=True)):
        is_weight = n > 1
        scale = max(np.linalg.norm(expected), floor if is_weight else 0, 1e-30)
        error = np.linalg.norm(ours - expected) / scale
        assert error < (gradient_tolerance if n else output_tolerance), (
            f"{name}, {path}, {case.policy}"
        )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_one_device(name):
    case = paths.draw(name)
    for training in [True] if name in ("readme", "d3", "d4", "o1", "s0") else [False, True]:
        exact = dense.results(case.model, case.maps, case.upstream, training)
        for path in ["eager", "function", "xla"] + ["stock"] * (case.policy == "float32"):
            assert_close(case, paths.run(case, path, training), exact, (path, training))


@pytest.mark.slow
def test_two_devices(tmp_path):
    python(paths.__file__, tmp_path, *CASES[1:], timeout=60 * len(CASES))
    for name in CASES[1:]:
        case = paths.draw(name)
        exact = dense.results(case.model, case.maps, case.upstream, True)
        assert_close(case, list(np.load(tmp_path / f"{name}.npz").values()), exact, name)


def test_the_cases_use_every_layer():
    used = {type(layer).__name__ for name in CASES[1:] for layer in paths.draw(name).model.layers}
    assert used >= set(ds.layers.__all__)


@pytest.mark.parametrize("xla", [False, True])
@pytest.mark.parametrize("name", ["nested", "icosahedral"])
def test_the_first_of_tied_children_gets_the_gradient(name, xla):
    sampling = SAMPLINGS[name]
    pool, maps = ds.layers.MaxPool(sampling), noise(2, sampling.size, 3).round()
    expected = np.zeros_like(maps)
    for parent in range(sampling.coarsen().size):
        children = np.flatnonzero(sampling.parents == parent)
        np.put_along_axis(expected, children[maps[:, children].argmax(1)][:, None], 1, axis=1)
    gradient = tf.function(lambda x: tf.gradients(pool(x), x)[0], jit_compile=xla)
    assert np.array_equal(gradient(maps), expected)


def test_a_fitted_step_with_the_triplet_loss_is_the_same_under_xla():
    sphere, labels = ds.Healpix(4), np.arange(13) % 3

    def change(xla):
        keras.utils.set_random_seed(0)
        model = ds.networks.regressor(sphere, 3, 6, (4, 5))
        before = model.get_weights()
        model.compile(keras.optimizers.SGD(1.0), ds.losses.SemiHardTriplet(), jit_compile=xla)
        model.fit(noise(13, sphere.size, 3), labels, batch_size=13, shuffle=False, verbose=0)
        pairs = zip(model.get_weights(), before, strict=True)
        return np.concatenate([(new - old).ravel() for new, old in pairs])

    assert np.allclose(change(True), change(False), atol=1e-4)


def host_bound(graph, large):
    """Return the ops that have no GPU kernel that keeps their large tensors on the GPU."""

    def fits(op, kernel):
        wanted = [(op.get_attr(c.name), c.allowed_values.list.type) for c in kernel.constraint]
        return all(kind.as_datatype_enum in allowed for kind, allowed in wanted)

    def is_large(tensor):
        return tensor.dtype != tf.resource and (tensor.shape.num_elements() or 0) >= large

    host_ops = set()
    for op in graph.get_operations():
        tensors = [x for x in (*op.inputs, *op.outputs) if is_large(x)]
        if not tensors:
            continue
        if any(x.dtype == tf.int32 for x in tensors):
            host_ops.add(f"{op.type} on int32")
        elif op.type != "Placeholder":
            registered = kernels.get_registered_kernels_for_op(op.type).kernel
            usable = [k for k in registered if k.device_type in ("GPU", "DEFAULT") and fits(op, k)]
            arguments = [*op.op_def.input_arg, *op.op_def.output_arg]
            big = {
                argument.name
                for argument, x in zip(arguments, (*op.inputs, *op.outputs), strict=False)
                if is_large(x) and len(arguments) == len(op.inputs) + len(op.outputs)
            }
            if all(big & set(kernel.host_memory_arg) for kernel in usable):
                host_ops.add(f"{op.type} on {tensors[0].dtype.name}")
    return host_ops


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this TensorFlow has no GPU kernels")
@pytest.mark.parametrize(
    ("sampling", "policy"), [(ds.Healpix(16), "mixed_float16"), (ds.Icosahedral(4), "float32")]
)
@pytest.mark.slow
def test_no_large_tensor_of_a_training_step_passes_through_the_host(sampling, policy, monkeypatch):
    monkeypatch.setenv("DEEPSPHERE_TF_NATIVE", "0")  # As on a machine with a GPU.
    with paths.dtype_policy(policy):
        graph, coarse = ds.Graph(sampling), sampling.coarsen()
        maps = keras.Input((sampling.size, 2))
        x = ds.layers.PixelEmbedding(sampling, 1)(
            ds.layers.Standardize(sampling, mark_gaps=True)(maps)
        )
        x = ds.layers.Unpool(sampling)(ds.layers.GraphBlock(graph, 4, 2, pool=True)(x))
        x = ds.layers.GraphConv(graph, 2, 2, product="gather")(
            keras.layers.Concatenate()([x, maps])
        )
        x = ds.layers.Unpool(sampling, 1)(ds.layers.MaxPool(sampling, 1)(x))
        x = ds.networks.unet(sampling, 2, 2, [4], 1, spins=1, directions="relative", name="winds")(
            x
        )
        x = ds.layers.GraphAttention(graph, 2, 2)(x)
        options = {"pool": "learned", "norm": "group", "residual": True}
        labelled = ds.networks.unet(sampling, 2, 3, (4, 4), activation="softmax", **options)(x)
        pooled = ds.layers.GlobalAveragePool(coarse)(ds.layers.AveragePool(sampling)(maps + x))
        model = keras.Model(maps, [labelled, x, pooled])
    model.compile(
        "adam",
        [
            ds.losses.MaskedCrossentropy([1, 2, 3]),
            ds.losses.MaskedMeanSquaredError(),
            ds.losses.SemiHardTriplet(),
        ],
        weighted_metrics=[
            [ds.metrics.ClassAccuracy(3), ds.metrics.AveragePrecision(3)],
            [ds.metrics.MaskedMeanAbsoluteError()],
            [],
        ],
    )
    by_pixel, by_example = tf.ones((4, sampling.size)), tf.ones(4)
    data = tf.ones((4, sampling.size, 2))
    batch = data, [by_pixel, data, by_example], [by_pixel, by_pixel, by_example]
    traced = tf.function(model.train_step, autograph=False).get_concrete_function(batch)
    assert not host_bound(traced.graph, large=600)
