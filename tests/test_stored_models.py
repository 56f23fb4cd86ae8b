"""What a release stored must open in every later one, and go on training as it would have."""

import shutil

import keras
import numpy as np
import pytest
from helpers import ROOT

import deepsphere_tf as ds
from deepsphere_tf._training import _checkpoint

STORED = ROOT / "tests" / "data" / "stored"
RECIPES = {
    "nested": (ds.Healpix(2), {"weights": "fitted"}),
    "partial_ring": (ds.Healpix(4, nest=False, pixels=np.arange(150, 20, -3)), {"k": 5}),
    "equiangular": (ds.Equiangular(5, 8), {"k": 4, "weights": "inverse_distance"}),
    "icosahedral": (ds.Icosahedral(1), {"k": 6}),
    "points": (
        ds.Points(np.arange(30) * 37 % 170 - 85, np.arange(30) * 91 % 360),
        {"normalized": True},
    ),
}


def tiny_model(name):
    sampling, options = RECIPES[name]
    graph, maps = ds.Graph(sampling, **options), keras.Input((sampling.size, 1))
    x = ds.layers.PixelEmbedding(sampling, 1)(
        ds.layers.Standardize(sampling, 1, 2, mark_gaps=True)(maps)
    )
    x = ds.layers.Unpool(sampling)(ds.layers.GraphBlock(graph, 2, 2, pool=True)(x))
    x = ds.layers.GraphConv(graph, 2, 5)(x)
    x = ds.layers.MaxPool(sampling)(x) + ds.layers.AveragePool(sampling)(x)
    model = keras.Model(maps, ds.layers.GlobalAveragePool(sampling.coarsen())(x))
    model.compile(keras.optimizers.Adam(0.05), ds.losses.MaskedMeanSquaredError())
    model.optimizer.build(model.trainable_variables)
    return model


def batch(model):
    maps = np.sin(np.arange(3 * model.input_shape[1]) ** 2).reshape(3, -1, 1).astype("float32")
    maps[0, 3] = np.nan
    return maps, np.eye(3, 2, dtype="float32")


@pytest.mark.parametrize("kind", ["keras", "checkpoint"])
@pytest.mark.parametrize("name", RECIPES)
def test_stored_files_open_whole(name, kind):
    releases = list(STORED.iterdir())
    assert releases
    for release in releases:
        if kind == "keras":
            model = keras.models.load_model(release / f"{name}.keras")
        else:
            model = tiny_model(name)
            assert _checkpoint.restore(release / f"{name}.checkpoint.npz", model).history == [
                {"loss": 1.0}
            ]
        pinned, (maps, targets) = np.load(release / f"{name}.outputs.npz"), batch(model)
        assert np.allclose(model(maps), pinned["before"], atol=1e-4)
        model.run_eagerly = True
        model.train_on_batch(maps, targets)
        assert np.allclose(model(maps), pinned["after"], atol=1e-4)


def test_an_interrupted_run_of_the_first_release_resumes_on_its_prepared_data(command, tmp_path):
    """It was stopped after one epoch of two. `weights.npy` is where 0.1.0 took it."""
    shutil.copytree(STORED / "0.1.0" / "interrupted", tmp_path, dirs_exist_ok=True)
    words = (tmp_path / "command.txt").read_text().split()
    _, err = command(*words)
    assert "Resuming after epoch 1" in err and "preparing" not in err
    weights = np.concatenate(ds.models.load("./run").get_weights(), axis=None)
    assert np.allclose(weights, np.load("weights.npy"), atol=1e-5)
