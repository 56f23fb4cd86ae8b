"""`Posterior`, its moments and its loss, against SciPy's densities."""

import keras
import numpy as np
import pytest
from helpers import noise
from scipy import stats

import deepsphere_tf as ds


@pytest.fixture
def outputs():
    layer = ds.layers.Posterior([0.3, 1e44, -5], [1e-3, 1e43, 2], components=3)
    layer.build((None, 4))
    layer.set_weights([0.3 * noise(*weights.shape) for weights in layer.get_weights()])
    return layer(noise(2, 4)).numpy()


def test_the_loss_is_scipys_density_with_unknown_targets_integrated_out(outputs):
    scale = np.array([1e-3, 1e43, 2])
    truth = np.array([[0.301, 1.1e44, -4], [0.299, np.nan, -6]])
    densities = []
    for components, values in zip(outputs, truth, strict=True):
        known = ~np.isnan(values)
        scaled = (components / scale[:, None])[:, known]
        parts = [
            stats.multivariate_normal(x[:, 1], x[:, 2:] @ x[:, 2:].T).pdf((values / scale)[known])
            for x in scaled
        ]
        densities.append(components[:, 0, 0] @ parts / scale[known].prod())
    assert ds.layers.Posterior.log_density(outputs, truth) == pytest.approx(np.log(densities))
    loss = ds.losses.NegativeLogPosterior()(truth, outputs)
    assert float(loss) == pytest.approx(-np.log(densities).mean())


def test_the_moments_are_those_of_the_draws(outputs):
    moments = {k: x.numpy()[1] for k, x in ds.layers.PosteriorMoments()(outputs).items()}
    draws = ds.layers.Posterior.sample(outputs, 100_000, seed=0)[1]
    std = draws.std(axis=0)
    assert abs((moments["mean"] - draws.mean(axis=0)) / std).max() < 0.02
    assert abs((moments["covariance"] - np.cov(draws.T)) / np.outer(std, std)).max() < 0.03


def test_under_xla_it_learns_a_correlation_and_reloads(tmp_path):
    covariance = np.array([[0.04, -0.045], [-0.045, 0.09]])
    features = noise(4000, 2)
    truth = features + np.random.default_rng(1).multivariate_normal([0, 0], covariance, 4000)
    model = keras.Sequential([keras.Input([2]), ds.layers.Posterior([0, 0], [1, 1])])
    rate = keras.optimizers.schedules.CosineDecay(0.05, 320)
    model.compile(keras.optimizers.Adam(rate), ds.losses.NegativeLogPosterior(), jit_compile=True)
    model.fit(features, truth, 100, epochs=8, verbose=0)
    model.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    moments = ds.layers.PosteriorMoments()(loaded(np.array([[1.0, -0.5]])))
    assert moments["mean"].numpy()[0] == pytest.approx([1, -0.5], abs=0.03)
    assert moments["covariance"].numpy()[0] == pytest.approx(covariance, rel=0.15)


def test_calibration_drops_a_correction_that_is_chance_and_mends_the_widths():
    layer, features = ds.layers.Posterior([0, 0], [1, 1]), noise(3000, 5)
    layer.build(features.shape)
    layer.kernel.assign(0.2 * noise(*layer.kernel.shape, seed=2))
    assert layer.calibrate(noise(3000, 2, seed=1) * [3, 0.5], features) < 0.1
    deviations = ds.layers.PosteriorMoments(marginal=True)(layer(features))[..., 1]
    assert np.median(deviations, axis=0) == pytest.approx([3, 0.5], rel=0.05)
