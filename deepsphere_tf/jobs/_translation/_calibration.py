"""What validation decides after training: how much of each estimate stays, and the deviations."""

from __future__ import annotations

import numpy as np

from deepsphere_tf._support import say
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._translation._model import Parts
from deepsphere_tf.jobs._translation._samples import Sample
from deepsphere_tf.layers import input_sampling

_WITHIN_ONE_STD = 0.6827
_MIN_SHARE = 0.02


def calibrate(parts: Parts, validation: Sample, fields: maps.Layout) -> None:
    """Set the model's shares, and the factors that put 68% of the errors within one deviation."""
    mix, calibration = parts.translation.array("mix"), parts.translation.array("calibration")
    mix.assign(np.zeros(mix.shape))
    shares = choose_share(parts, "share", validation)
    mixes = choose_share(parts, "mix", validation) if parts.patterns else 0 * shares
    for name, share, of_patterns in zip(fields.names, shares, mixes, strict=True):
        rest = (
            f", and gives the local patterns a weight of {of_patterns:.0%}" if of_patterns else ""
        )
        say(f"Validation keeps {share:.0%} of the network's correction of {name}{rest}.")
    outputs, factors = validation.applied(parts.of_clock().predict_on_batch), calibration.numpy()
    areas = np.broadcast_to(fields.sampling.areas, outputs.shape[:2])
    for n, truth in enumerate(np.moveaxis(validation.targets, 2, 0)):
        values, std = outputs[:, :, n, 0], outputs[:, :, n, 1]
        if (scored := ~np.isnan(truth) & (std > 0)).any():
            ratios, weights = abs(values - truth)[scored] / std[scored], areas[scored]
            factor = np.quantile(ratios, _WITHIN_ONE_STD, weights=weights, method="inverted_cdf")
            factors[n] *= max(1e-6, factor)
    calibration.assign(factors)


def choose_share(parts: Parts, name: str, validation: Sample) -> np.ndarray:
    """Set a weight of the last layer to the value from 0 to 1 that does best, and return it."""
    weight, model, ends = parts.translation.array(name), parts.of_clock(), []
    for value in 0, 1:
        weight.assign(np.full(weight.shape, value))
        ends.append(validation.applied(model.predict_on_batch)[..., 0])
    scale, areas = (
        parts.translation.array("scale").numpy(),
        input_sampling(parts.filter).areas[:, None],
    )
    lacking, change = (validation.targets - ends[0]) / scale, (ends[1] - ends[0]) / scale
    squares = np.nansum(np.where(np.isnan(lacking), 0, change**2) * areas, axis=(0, 1))
    best = np.clip(np.nansum(lacking * change * areas, axis=(0, 1)) / (squares + 1e-30), 0, 1)
    weight.assign(best := np.where(best < _MIN_SHARE, 0, best))
    return best
