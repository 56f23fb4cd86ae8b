"""The linear forecast and its drift, on series whose best forecast is known."""

import numpy as np
import pytest

from deepsphere_tf.jobs._forecasting._drift import fit_drift
from deepsphere_tf.jobs._forecasting._linear import Sample, fit_linear


def samples(anomalies, history, *ends):
    """Cut anomalies `(times, pixels, channels)` into samples for a lead of one step."""
    for start, end in zip([history - 1, *ends], ends, strict=False):
        now = np.arange(start, end - 1)
        predictors = np.concatenate([anomalies[now - n] for n in range(history)], axis=2)
        later = np.moveaxis(anomalies[now + 1], 2, 0)[None]
        predictors = np.nan_to_num(predictors).astype("f4")
        yield Sample(predictors, later.astype("f4"), np.zeros((len(now), 4), "f4"), now * 1.0)


def rmse(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def test_a_patterns_changes_tell_where_its_oscillation_goes():
    """Each pixel's own history is too noisy, and the latest amplitude lacks the phase."""
    rng = np.random.default_rng(0)
    wave = np.cos(np.arange(900) * np.pi / 2 + np.cumsum(0.05 * rng.normal(size=900)))
    noise = rng.normal(size=(900, 301, 1))
    anomalies = wave[:, None, None] * rng.choice([-1, 1], (301, 1)) + noise
    training, validation, test = samples(anomalies, 2, 600, 750, 900)
    layer = fit_linear(training, validation, np.ones(301), 2, []).layer
    forecast = layer.in_seasons(test.predictors, test.seasons)[0][:, :, 0, 0]
    assert rmse(forecast - test.later[0, 0]) < 1.03 * rmse(noise)


def test_the_drift_follows_a_warming_and_never_lets_it_grow():
    rng, areas = np.random.default_rng(0), np.linspace(0.5, 1.5, 203)
    noise = rng.normal(size=(500, 203, 2))
    warming = 0.05 * np.exp(np.arange(-300, 200).clip(max=100) / 25)
    anomalies = noise + warming[:, None, None] * [1, 0]
    anomalies[:, :150] = np.nan
    training, validation, test = samples(anomalies, 3, 300, 400, 500)
    linear = fit_linear(training, validation, areas, 3, []).layer
    drift = fit_drift(linear, training, validation, areas)

    def forecast(predictors):
        seasons = test.seasons[: len(predictors)]
        return (linear.in_seasons(predictors, seasons)[0] + drift(predictors)).numpy()[:, :, 0]

    errors = forecast(test.predictors) - np.moveaxis(test.later[0], 0, 2)
    assert rmse(test.later[0, 0]) > 2.5 and rmse(errors[..., 0]) < 1.05
    assert not drift(test.predictors).numpy()[..., 1].any()
    assert not drift(test.predictors, training=True).numpy().any()
    lasting = 100 * (test.predictors[:1] != 0).astype("f4")
    assert np.average(forecast(lasting)[0, 150:, 0], weights=areas[150:]) < 100.1


@pytest.mark.parametrize("has_waves", [False, True])
def test_the_network_starts_from_the_latest_anomaly_where_patterns_memorise(has_waves):
    """A short record of a few travelling waves lies in the span of its own patterns."""
    rng, places = np.random.default_rng(0), np.arange(400)
    steps = np.arange(120)[:, None]
    waves = sum(
        np.cos(2 * np.pi * n * places / 400 + steps * rng.uniform(1, 2)) for n in range(1, 9)
    )
    # The waves die down after training, and so what the patterns know of them gains little.
    anomalies = rng.normal(size=(120, 400, 3))
    anomalies[:, :, 0] += has_waves * waves * np.where(steps < 80, 1, 0.15)
    training, validation = samples(anomalies, 1, 80, 120)
    fit = fit_linear(training, validation, np.ones(400), 1, [])
    whole, start = fit.layer.in_seasons(training.predictors, training.seasons)
    np.testing.assert_array_equal(start, training.predictors[:, :, None] if has_waves else whole)
    errors = start.numpy()[:, :, 0] - np.moveaxis(training.later[0], 0, 2)
    np.testing.assert_allclose(fit.errors[0], np.sqrt(np.mean(errors**2, (0, 1))), rtol=1e-3)
