"""The network: fixed filters leave the scales of cyclones, and a U-Net reads those."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
from keras import ops

import deepsphere_tf as ds

_MEAN, _STD = [101_000, 0], [500, 4e-5]  # Pa, and 1/s.
_PLANETARY = 5  # Waves below this degree shift a low's centre, and hide shallow lows.
_BEAM = 6.6  # Degrees. The filter that is made of it keeps 93% at degree 21, and 30% at 42.


def logits(inputs: Any, sphere: ds.Healpix, options: Any) -> Any:
    """Return logits `(batch, pixels, 2)`. Without small scales, a season is hard to memorise."""
    scaled = ds.layers.Standardize(sphere, _MEAN, _STD, mark_gaps=True)(inputs)
    fields = detail = ds.layers.HighPass(sphere, _PLANETARY)(scaled[:, :, :2])
    smoothing = ds.layers.Smoothing(sphere, _BEAM)
    for _ in range(3):
        detail = detail - smoothing(detail)
    z = sphere.xyz[:, 2]
    places = np.c_[3 * abs(z) - 1.5, np.sign(z.round(9))]
    x = ds.layers.PixelEmbedding(sphere, 2, places, trainable=False)(fields - detail)
    pressure, vorticity, poleward, side = ops.split(x, 4, axis=2)
    x = keras.layers.Concatenate()([pressure, vorticity * side, poleward, scaled[:, :, 3:]])
    shape = {"filters": options.filters, "order": options.order, "directions": options.directions}
    return ds.networks.unet(sphere, x.shape[2], 2, weights="fitted", **shape)(x)
