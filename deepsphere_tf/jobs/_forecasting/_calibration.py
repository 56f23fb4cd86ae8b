"""What validation decides after training: how much of the correction stays, and the deviations."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from deepsphere_tf._support import say
from deepsphere_tf.jobs._forecasting._forecaster import Forecaster
from deepsphere_tf.jobs._forecasting._verification import verified
from deepsphere_tf.jobs._scoring import JobData

_WITHIN_ONE_STD = 0.6827
_RATIOS = np.geomspace(1e-4, 1e3, 3001)  # The edges of a histogram of errors over deviations.
_MIN_ROLLS = 4


def calibrate(
    forecaster: Forecaster, data: JobData, batches: tf.data.Dataset, targets: list[str]
) -> None:
    """Set the model's shares and its calibration. `batches` are the validation's, for one step."""
    assert forecaster.own_parts
    advance, layout = forecaster.own_parts.forecast, data.spec.inputs
    share, calibration = advance.array("share"), advance.array("calibration")
    share.assign(np.ones(share.shape))
    share.assign(_best_share(forecaster, batches, tuple(share.shape)))
    for name in targets:
        kept = share.numpy()[0, layout.names.index(name)]
        say(f"Validation keeps {kept:.0%} of the network's correction of {name}.")
    calibration.assign(np.ones(calibration.shape))
    calibration.assign(_best_calibration(forecaster, data, tuple(calibration.shape)))


def _best_share(
    forecaster: Forecaster, batches: tf.data.Dataset, shape: tuple[int, ...]
) -> np.ndarray:
    """Return the factor from 0 to 1 by which each new map's correction does best."""
    sums, width = np.zeros((2, np.prod(shape))), np.prod(shape)
    for inputs, truth, areas in batches.as_numpy_iterator():
        linear, model = (
            forecaster.advanced(method, inputs)[:, :, :width].astype(np.float64)
            for method in ("linear", "model")
        )
        correction = np.where(np.isnan(truth), np.nan, model - linear)
        products = np.array([correction * (truth - linear), correction**2])
        sums += np.nansum(products * areas[:, :, None], axis=(1, 2))
    return np.clip(sums[0] / np.where(sums[1], sums[1], 1), 0, 1).reshape(shape)


def _best_calibration(forecaster: Forecaster, data: JobData, shape: tuple[int, ...]) -> np.ndarray:
    """Return the factor for each lead and channel that puts 68% of the errors within a deviation.

    A lead that validation is too short for keeps the factor of the one before.
    """
    histograms, rolls = np.zeros((*shape, len(_RATIOS) - 1)), np.zeros(shape)
    for each in verified(forecaster, data, "validation", ["model"]):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.nan_to_num(abs(each.forecasts["model"] - each.truth) / each.std)
        ratios = ratios.clip(_RATIOS[0], _RATIOS[-1])
        for c, (values, weights) in enumerate(zip(ratios.T, each.weights.T, strict=True)):
            histograms[each.leads - 1, c] += np.histogram(values, _RATIOS, weights=weights)[0]
            rolls[each.leads - 1, c] += weights.any()
    totals = histograms.cumsum(axis=2)
    factors = _RATIOS[1 + np.argmax(totals >= _WITHIN_ONE_STD * totals[..., -1:], axis=2)]
    factors[0] = np.where(rolls[0], factors[0], 1)
    for n in range(1, len(factors)):
        factors[n] = np.where(rolls[n] >= _MIN_ROLLS, factors[n], factors[n - 1])
    return factors
