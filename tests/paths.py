"""Seeded random networks, and each way to run one. As a script: the results on two devices.

python paths.py FOLDER CASE...
"""

import contextlib
import dataclasses
import os
import sys
from pathlib import Path
from unittest import mock

import keras
import numpy as np
import tensorflow as tf
from helpers import noise, random_points

import deepsphere_tf as ds

POLICIES = [
    "float32",
    "float64",
    "float32",
    "mixed_float16",
    "float32",
    "float64",
    "mixed_bfloat16",
]


@dataclasses.dataclass
class Case:
    model: keras.Model
    maps: np.ndarray
    upstream: np.ndarray
    policy: str


@contextlib.contextmanager
def dtype_policy(name):
    keras.config.set_dtype_policy(name)
    try:
        yield
    finally:
        keras.config.set_dtype_policy("float32")


def draw_sampling(number, rng):
    kept = rng.permutation(768)[: rng.integers(150, 500)]
    return [
        lambda: ds.Healpix(4),
        lambda: ds.Healpix(8, bool(rng.integers(2)), kept),
        lambda: ds.Equiangular(*map(int, rng.integers(7, 18, 2))),
        lambda: ds.Icosahedral(2),
        lambda: random_points(rng.integers(90, 300), number),
        lambda: ds.Healpix(4, nest=False),
        lambda: ds.Healpix(16, pixels=np.arange(512, 512 + 64 * rng.integers(3, 8))),
        lambda: ds.Healpix(8, pixels=np.sort(kept)),
    ][number % 8]()


def plain_layers(graph, channels, filters, order, basis):
    sphere, coarse = graph.sampling, graph.sampling.coarsen()
    x = maps = keras.Input(
        (sphere.size, channels), dtype=keras.config.dtype_policy().variable_dtype
    )
    for layer in [
        ds.layers.Standardize(sphere, 0.5, 2.0),
        ds.layers.PixelEmbedding(sphere, 1),
        ds.layers.GraphConv(graph, filters[0], order, basis),
        ds.layers.MaxPool(sphere),
        # Keras computes the statistics of float64 maps in float32.
        *[keras.layers.BatchNormalization(synchronized=True)] * (maps.dtype != "float64"),
        keras.layers.ReLU(),
        ds.layers.GraphConv(ds.Graph(coarse, 5), filters[1], order, basis, activation="tanh"),
        ds.layers.AveragePool(coarse),
        ds.layers.Unpool(coarse),
    ]:
        x = layer(x)
    return keras.Model(maps, x)


def with_directions(number, graph, filters, order):
    """In turn: relative filters, a U-Net from wind to shear, and plain layers with a spin."""
    if number % 3 == 0:
        body = ds.networks.regressor(
            graph, 2, 3, filters, order, directions="relative", pool="smooth"
        )
        head = ds.layers.Estimates([1, -2], [3, 0.5])
        model = keras.Model(body.input, head(body.output))
        head.kernel.assign(noise(3, 2, 2) / 2)
        return model
    if number % 3 == 1:
        spins = {"spins": (1, 1, 0), "output_spins": (2, 2, 0)}
        return ds.networks.unet(graph, 3, 3, [4], order % 3, directions="compass", **spins)
    sphere, spin = graph.sampling, 1 + number // 3 % 2
    x = maps = keras.Input((sphere.size, 2), dtype=keras.config.dtype_policy().variable_dtype)
    for layer in [
        ds.layers.HighPass(sphere, 2),
        ds.layers.Gradient(graph, spin, "edge"),
        ds.layers.SpinConv(graph, filters[0], order, spin),
        ds.layers.SpinNorm(sphere),
        ds.layers.Smoothing(sphere, 50, spins=spin),
        ds.layers.MaxPool(sphere, spin),
        ds.layers.AveragePool(sphere.coarsen(), spin),
        ds.layers.Unpool(sphere.coarsen(), spin),
        ds.layers.Divergence(ds.Graph(sphere.coarsen()), spin),
    ]:
        x = layer(x)
    return keras.Model(maps, x)


def with_options(number, rng, order):
    """In turn: a residual U-Net with group norm and learned pooling, and plain layers."""
    cube, grid = (
        ds.CubedSphere(int(rng.integers(3, 8))),
        ds.LatLon(np.r_[90:-91:-18], np.r_[:360:24]),
    )
    first, second = (cube, grid) if number % 4 < 2 else (grid, cube)
    if number % 2:
        options = {"pool": "learned", "residual": True, "norm": "group", "block_activation": "silu"}
        spins = {"spins": 1, "output_spins": 1} if number % 4 == 3 else {}
        return ds.networks.unet(first, 2, 2, [(4, 4), 6], order % 3, **options, **spins)
    graph, points = ds.Graph(second, 6), random_points(rng.integers(90, 300), number)
    x = maps = keras.Input((points.size, 2), dtype=keras.config.dtype_policy().variable_dtype)
    for layer in [
        ds.layers.GraphAttention(ds.Graph(points, 5), 2, 3),
        ds.layers.Resample(points, second, ["interpolate", "conserve"][number // 4 % 2], spins=1),
        ds.layers.GraphBlock(graph, 5, order + 1, "bernstein", norm="layer"),
        ds.layers.GraphBlock(graph, 3, 2, "bernstein", pool=True, activation="gelu"),
    ]:
        x = layer(x)
    return keras.Model(maps, x)


def with_spectra(order):
    """The harmonic layers on a masked sky, then band powers and a posterior that corrects one."""
    sky, spins = ds.Healpix(4, pixels=np.arange(30, 171)), (0, 2, 2)
    x = maps = keras.Input((sky.size, 3))
    for layer in [
        ds.layers.HarmonicAnalysis(sky, 4 + order, spins=(1, 1, 0)),
        ds.layers.HarmonicSynthesis(sky, spins),
        ds.layers.HarmonicConv(sky, 3, spins=spins, output_spins=spins),
        ds.layers.BandPowers(sky, spins),
        keras.layers.Flatten(),
    ]:
        x = layer(x)
    start, posterior = (ds.layers.Posterior([1, -2], [3, 0.5], n) for n in (1, 2))
    model = keras.Model(maps, ds.layers.PosteriorMoments(marginal=True)(posterior(x, start(x))))
    for seed, layer in enumerate([start, posterior]):
        layer.kernel.assign(noise(*layer.kernel.shape, seed=seed))
    return model


def draw(name):
    """A number gives a random case: after `d` with directions, `o` options, and `s` spectra.

    The named ones trained on wrong gradients in 0.1.0.
    """
    keras.utils.set_random_seed(0)
    if name in ("readme", "small"):
        nside, batch, channels, filters = {
            "readme": (16, 32, 1, (16, 32, 64)),
            "small": (4, 7, 3, (4, 4)),
        }[name]
        model, policy = ds.networks.classifier(ds.Healpix(nside), channels, 2, filters), "float32"
    else:
        number = int(name.lstrip("dos"))
        rng, policy = np.random.default_rng(number), POLICIES[number % len(POLICIES)]
        graph = ds.Graph(
            draw_sampling(number, rng), int(rng.integers(4, 10)), normalized=rng.random() < 0.5
        )
        batch, channels = int(rng.choice([1, 2, 3, 5, 7, 8, 13])), int(rng.choice([1, 2, 3, 6]))
        filters, order = rng.choice([1, 3, 4, 5, 8, 16], 2).tolist(), int(rng.integers(7))
        with dtype_policy(policy):
            if name.startswith("d"):
                model = with_directions(number, graph, filters, order)
            elif name.startswith("o"):
                model = with_options(number, rng, order)
            elif name.startswith("s"):
                model = with_spectra(order)
            elif number % 3 == 0:
                head = str(rng.choice(["dense", "convolution"]))
                model = ds.networks.classifier(graph, channels, 3, filters, order, head=head)
            elif number % 3 == 1:
                model = ds.networks.unet(graph, channels, 2, filters, order)
            else:
                basis = str(rng.choice(["chebyshev", "monomial"]))
                model = plain_layers(graph, channels, filters, order, basis)
        for n, weight in enumerate(model.weights):
            change = noise(*weight.shape, seed=n)
            if weight.name == "gamma":
                weight.assign(np.sign(change) + 0.2 * change)  # Negative scales pool the minimum.
            elif weight.name in ("beta", "bias", "moving_mean", "embedding", "decay"):
                weight.assign(0.3 * change)
    dtype = model.input.dtype
    maps = noise(batch, *model.input.shape[1:], seed=1, dtype=dtype)
    return Case(model, maps, noise(batch, *model.output.shape[1:], seed=2, dtype=dtype), policy)


def step(model, maps, upstream, training):
    """The output, then the gradients for the maps and for each trainable weight."""
    with tf.GradientTape() as tape:
        tape.watch(maps)
        output = model(maps, training=training)
    gradients = tape.gradient(
        output, [maps, *model.trainable_weights], tf.cast(upstream, output.dtype)
    )
    return [tf.cast(tf.convert_to_tensor(x), tf.float64) for x in (output, *gradients)]


def run(case, path, training):
    def function(maps, upstream):
        return step(case.model, maps, upstream, training)

    arrays = case.maps, case.upstream
    if path == "stock":  # The others but XLA run on the native kernel, in float32.
        with mock.patch.dict(os.environ, DEEPSPHERE_TF_NATIVE="0"):
            return run(case, "function", training)
    if path != "eager":
        # Without XLA the batch size is left open, as `fit` leaves it for a short last batch.
        specs = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in arrays]
        xla = path == "xla"
        function = tf.function(function, None if xla else specs, jit_compile=xla, autograph=False)
    return [x.numpy() for x in function(*map(tf.constant, arrays))]


def on_two_devices(strategy, name):
    """A training step in which the devices get unequal parts of the batch, or one gets none."""
    with strategy.scope():
        case = draw(name)
    cut = len(case.maps) * 2 // 3 + (len(case.maps) == 1)
    parts = strategy.experimental_distribute_values_from_function(
        lambda context: [
            tf.constant(np.split(x, [cut])[context.replica_id_in_sync_group])
            for x in (case.maps, case.upstream)
        ]
    )
    function = tf.function(lambda: strategy.run(step, (case.model, *parts, True)), autograph=False)
    outputs, by_maps, *by_weights = zip(
        *strategy.experimental_local_results(function()), strict=True
    )
    return [np.concatenate(outputs), np.concatenate(by_maps), *(sum(x).numpy() for x in by_weights)]


if __name__ == "__main__":
    (cpu,) = tf.config.list_physical_devices("CPU")
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    mirrored = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    for name in sys.argv[2:]:
        np.savez(Path(sys.argv[1], name), *on_two_devices(mirrored, name))
