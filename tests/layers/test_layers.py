"""Checks that every layer must pass, and tests of pooling and of `Standardize`."""

import json

import keras
import numpy as np
import pytest
from helpers import SAMPLINGS, Subclassed, any_sampling, noise, python, quick
from hypothesis import given

import deepsphere_tf as ds
from deepsphere_tf.graphs import _fitting

LAYERS = {
    "GraphConv": lambda s: ds.layers.GraphConv(ds.Graph(s, 6), 3, 2, activation="tanh"),
    "GraphBlock": lambda s: ds.layers.GraphBlock(ds.Graph(s, 6), 3, 2, pool=True),
    "SpinConv": lambda s: ds.layers.SpinConv(ds.Graph(s, 6), 3, 2, spin=2),
    "SpinNorm": ds.layers.SpinNorm,
    "SpinLength": ds.layers.SpinLength,
    "Gradient": lambda s: ds.layers.Gradient(ds.Graph(s, 6), unit="edge"),
    "Divergence": lambda s: ds.layers.Divergence(ds.Graph(s, 6), unit="edge"),
    "Directions": lambda s: ds.layers.Directions(ds.Graph(s, 6), 2),
    "Smoothing": lambda s: ds.layers.Smoothing(s, [20, 70]),
    "Resample": lambda s: ds.layers.Resample(s, ds.CubedSphere(3), fill=0.5),
    "GraphAttention": lambda s: ds.layers.GraphAttention(ds.Graph(s, 6), 2, 3),
    "LearnedPool": lambda s: ds.layers.LearnedPool(s, 3, 2, "elu"),
    "LearnedUnpool": lambda s: ds.layers.LearnedUnpool(s, 3),
    "GraphBlock, group": lambda s: ds.layers.GraphBlock(
        ds.Graph(s, 6), 4, 2, "bernstein", True, norm="group", activation="gelu"
    ),
    "HarmonicConv": lambda s: ds.layers.HarmonicConv(s, 3, 4, output_spins=(0, 1, 1)),
    "HighPass": lambda s: ds.layers.HighPass(s, 2),
    "MaxPool": ds.layers.MaxPool,
    "AveragePool": lambda s: ds.layers.AveragePool(s, spins=(1, 1)),
    "Unpool": ds.layers.Unpool,
    "GlobalAveragePool": ds.layers.GlobalAveragePool,
    "Standardize": lambda s: ds.layers.Standardize(s, noise(s.size, 1), [2, 3], mark_gaps=True),
    "PixelEmbedding": lambda s: ds.layers.PixelEmbedding(s, 4, s.xyz),
}


def inputs_for(name, sampling, batch=5):
    return noise(batch, (sampling.coarsen() if "Unpool" in name else sampling).size, 2)


@pytest.fixture
def policy(request):
    keras.config.set_dtype_policy(request.param)
    yield keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32")


def test_the_harness_covers_every_layer():
    tested_apart = "Estimates", "Posterior", "PosteriorMoments", "BandPowers"
    tested_apart += "HarmonicAnalysis", "HarmonicSynthesis"
    assert {*LAYERS, *tested_apart} >= set(ds.layers.__all__)


@pytest.mark.parametrize("style", ["functional", "sequential", "subclassed", "xla"])
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.slow
def test_layer_trains_in_every_kind_of_model(name, style):
    sampling = SAMPLINGS["nested" if style == "sequential" else "partial"]
    maps, before, layer = inputs_for(name, sampling), keras.layers.Dense(2), LAYERS[name](sampling)
    if style == "sequential":
        model = keras.Sequential([before, layer])
    elif style == "subclassed":
        model = Subclassed(before, layer)
    else:
        symbolic = keras.Input(maps.shape[1:])
        model = keras.Model(symbolic, layer(before(symbolic)))
    output = model(maps)
    assert layer.compute_output_shape((None, *maps.shape[1:])) == (None, *output.shape[1:])
    start = before.kernel.numpy()
    model.compile("sgd", "mse", jit_compile=style == "xla")
    history = model.fit(
        maps, noise(*output.shape), batch_size=5 if style == "xla" else 3, verbose=0
    )
    assert model.jit_compile == (style == "xla")
    assert np.isfinite(history.history["loss"]).all() and (before.kernel.numpy() != start).any()


@pytest.mark.parametrize(
    ("policy", "tolerance"),
    [("float64", 1e-5), ("mixed_float16", 0.02), ("mixed_bfloat16", 0.1)],
    indirect=["policy"],
)
@pytest.mark.parametrize("name", LAYERS)
def test_layer_in_other_precisions(name, policy, tolerance):
    import tensorflow as tf

    sampling = SAMPLINGS["icosahedral"]
    maps, layer = tf.constant(inputs_for(name, sampling)), LAYERS[name](sampling)
    reference = type(layer).from_config({**layer.get_config(), "dtype": "float32"})
    layer(maps)
    reference(maps)
    reference.set_weights(layer.get_weights())
    for training in (False, True):
        with tf.GradientTape() as tape:
            tape.watch(maps)
            output = layer(maps, training=training)
        assert output.dtype == policy.compute_dtype
        assert np.allclose(
            tf.cast(output, "float32"), reference(maps, training=training), atol=tolerance
        )
        assert all(
            np.isfinite(g).all() for g in tape.gradient(output, [maps, *layer.trainable_weights])
        )


@pytest.mark.parametrize("imports", ["import deepsphere_tf, keras", "import keras, deepsphere_tf"])
@pytest.mark.slow
def test_every_layer_on_every_sampling_reloads_in_a_new_process(imports, tmp_path):
    inputs, outputs, maps = [], [], []
    first = 1 if imports.endswith("keras") else 0  # Each import order gets half the samplings.
    for sampling in list(SAMPLINGS.values())[first::2]:
        maps.append(noise(2, sampling.size, 2))
        inputs.append(keras.Input(maps[-1].shape[1:]))
        for name, make in LAYERS.items():
            outputs.append(
                make(sampling)(
                    ds.layers.MaxPool(sampling)(inputs[-1]) if "Unpool" in name else inputs[-1]
                )
            )
    model = keras.Model(inputs, outputs)
    model.compile("sgd", ds.losses.MaskedMeanSquaredError())
    model.save(tmp_path / "all.keras")
    np.savez(tmp_path / "maps.npz", *maps)
    code = (
        f"{imports}, numpy as np; model = keras.models.load_model('all.keras');"
        "np.savez('outputs.npz', *model(list(np.load('maps.npz').values())))"
    )
    python("-c", code, cwd=tmp_path)
    for reloaded, original in zip(
        np.load(tmp_path / "outputs.npz").values(), model(maps), strict=True
    ):
        assert np.array_equal(reloaded, original)


def test_config_holds_the_recipe_and_not_the_matrix():
    patch = ds.Healpix(1024, pixels=np.arange(2**14))
    assert len(json.dumps(ds.layers.GraphConv(ds.Graph(patch), 2, 1).get_config())) < 2000


def test_fitted_weights_are_stored_and_never_refitted(tmp_path, monkeypatch):
    def saved():
        model = ds.networks.unet(ds.Healpix(4), 1, 1, (2, 2), k=7, weights="fitted")
        model.save(tmp_path / "fitted.keras")
        return model(noise(1, 192, 1)).numpy()

    expected = saved()
    ds.graphs._graph._COMPUTED.clear()
    monkeypatch.delattr(_fitting, "fit")
    assert np.array_equal(
        keras.models.load_model(tmp_path / "fitted.keras")(noise(1, 192, 1)), expected
    )


@quick
@given(any_sampling)
def test_pooling_reduces_each_parents_children_and_unpooling_copies(sampling):
    maps = noise(2, sampling.size, 3) - 5
    children_by_parent = [maps[:, sampling.parents == n] for n in range(sampling.coarsen().size)]
    largest = ds.layers.MaxPool(sampling)(maps).numpy()
    assert np.array_equal(
        largest, np.stack([children.max(axis=1) for children in children_by_parent], axis=1)
    )
    means = np.stack([children.mean(axis=1) for children in children_by_parent], axis=1)
    assert np.allclose(ds.layers.AveragePool(sampling)(maps), means, atol=1e-5)
    assert np.array_equal(ds.layers.Unpool(sampling)(largest), largest[:, sampling.parents])


@pytest.mark.parametrize("nest", [True, False])
def test_average_pooling_matches_healpy_ud_grade(nest):
    import healpy

    sky = noise(768)
    expected = healpy.ud_grade(sky, 4, order_in="NESTED" if nest else "RING")
    assert np.allclose(
        ds.layers.AveragePool(ds.Healpix(8, nest))(sky[None, :, None])[0, :, 0], expected, atol=1e-6
    )


def test_global_mean_weighs_by_area():
    grid = ds.Equiangular(40, 8)
    assert ds.layers.GlobalAveragePool(grid)(grid.xyz[None] ** 2)[0].numpy() == pytest.approx(
        [1 / 3] * 3, abs=1e-3
    )


def test_standardize_fills_and_marks_gaps():
    layer = ds.layers.Standardize(ds.Points([0, 1, 2], [0, 0, 0]), 10, 2, mark_gaps=True)
    assert layer(np.array([[[14], [np.nan], [-1.6375e30]]]))[0].numpy().tolist() == [
        [2, 0],
        [0, 1],
        [0, 1],
    ]


def test_a_model_learns_through_gaps_in_inputs_and_targets():
    sphere, rng = ds.Healpix(4), np.random.default_rng(0)
    truth = (noise(64, 3) @ sphere.xyz.T)[..., None].astype("float32")
    maps, targets = (np.where(rng.random(truth.shape) < 0.3, np.nan, truth) for _ in range(2))
    keras.utils.set_random_seed(0)
    model = keras.Sequential(
        [ds.layers.Standardize(sphere, mark_gaps=True), ds.networks.unet(sphere, 2, 1, [(8, 8)])]
    )
    model.compile(keras.optimizers.Adam(0.02), ds.losses.MaskedMeanSquaredError())
    model.fit(maps, targets, batch_size=8, epochs=12, verbose=0)
    gaps = np.isnan(maps)
    assert np.mean((model(maps).numpy() - truth)[gaps] ** 2) < 0.25 * np.mean(truth**2)
