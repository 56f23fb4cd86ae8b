"""The fixed half of the network: moments of band-passed maps, over what was observed.

A mean over a whole sky must be right to a part in a thousand. Learned filters would need far more
skies for that than a CPU can show them.
"""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
from keras import ops

import deepsphere_tf as ds

_TYPICAL = 0.005
_BEAM, _POOLING_BEAM = 1.6, 2.6  # Full widths, in pixels.
_COARSEST = 8


def summaries(kappa: Any, sphere: ds.Healpix) -> Any:
    """Reduce maps `(pixels, 1)` with gaps to a vector, which no added constant changes."""
    filled, gaps = ops.split(ds.layers.Standardize(sphere, 0, _TYPICAL, True)(kappa), 2, axis=2)
    weight = 1 - gaps
    values = filled - _mean(filled, weight)[:, None]
    # The shapes of the pixels, and so the filters, change a little with the latitude.
    height = abs(sphere.xyz[:, 2:])
    place = ds.layers.PixelEmbedding(sphere, 1, height, trainable=False)(weight)[:, :, 1:]
    features = [
        ops.log(ops.mean(weight, axis=1)),
        _mean(place, weight),
        _mean(place * place, weight),
    ]
    while True:
        pixel = np.degrees(np.sqrt(sphere.areas[0]))
        smoothing, steps = ds.layers.Smoothing(sphere, _BEAM * pixel), [values]
        cover = smoothing(weight)
        for _ in range(2):
            steps.append(smoothing(steps[-1] * weight) / (cover + 1e-6))
        # Differences of differences are narrower bands.
        bands = [steps[0] - steps[1], steps[1] - steps[2]]
        features += [
            _mean(cover, weight),
            *(m for b in bands for m in _moments(b, steps[2], weight)),
        ]
        features += _moments(bands[0] - bands[1], steps[2], weight)[:1]
        features += _moments(steps[2], steps[2], weight)[:3]
        if sphere.nside <= _COARSEST:
            return keras.layers.Concatenate(name="summaries")(features)
        pooling = ds.layers.Smoothing(sphere, _POOLING_BEAM * pixel, pool=True)
        values = pooling(values * weight) / (pooling(weight) + 1e-6)
        weight, sphere = ds.layers.AveragePool(sphere)(weight), sphere.coarsen()


def _moments(band: Any, around: Any, weight: Any) -> list[Any]:
    """Return a band's power, skewness and sparsity, and how its power follows the smooth map."""
    weighted = band * weight
    squares, area = band * weighted, ops.sum(weight, axis=1)
    power = ops.sum(squares, axis=1) / area + 1e-12
    following = squares * around
    return [
        ops.log(power),
        ops.arcsinh(ops.sum(squares * band, axis=1) / area * ops.rsqrt(power) / power),
        ops.sum(ops.abs(weighted), axis=1) / area * ops.rsqrt(power),
        ops.arcsinh(ops.sum(following, axis=1) / area / power),
        ops.log(ops.sum(following * around, axis=1) / area / power + 1e-12),
    ]


def _mean(values: Any, weight: Any) -> Any:
    return ops.sum(values * weight, axis=1) / ops.sum(weight, axis=1)
