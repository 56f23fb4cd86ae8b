"""Rotating maps by interpolation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf._support import marked_missing
from deepsphere_tf.samplings import Sampling, checked_spins, frames, transport, turned


def rotate_maps(
    sampling: Sampling, maps: np.ndarray, rotation: Rotation, spins: int | Sequence[int] = 0
) -> np.ndarray:
    """Rotate maps `(..., pixels, channels)`. Gaps rotate with the map, and keep their size.

    Floats are interpolated. Integers are labels, and take the nearest pixel's value. A pixel that
    comes from a gap or from outside the sampling is NaN, or -1 in labels.
    """
    maps = marked_missing(maps)
    if maps.ndim < 2 or maps.shape[-2] != sampling.size:
        raise ValueError(
            f"Expected maps of shape (..., {sampling.size}, channels) for {sampling}. "
            f"Received {maps.shape}."
        )
    spins = checked_spins(spins, maps.shape[-1])
    if maps.dtype.kind != "f":
        if any(spins):
            raise ValueError(
                f"Channels with a spin must be floats, not {maps.dtype}. Cast the maps."
            )
        index = sampling.nearest(sampling.xyz @ rotation.as_matrix())
        rotated, outside = maps[..., index, :], index < 0
    else:
        rotated, outside = _rotate_floats(sampling, maps, rotation.as_matrix(), spins)
    if outside.any():
        if maps.dtype.kind not in "fi":
            raise ValueError(
                f"Maps of {maps.dtype} cannot mark the pixels that rotate in from outside a "
                "partial sky. Cast them to floats or signed integers."
            )
        rotated[..., outside, :] = np.nan if maps.dtype.kind == "f" else -1
    return rotated


def _rotate_floats(
    sampling: Sampling, maps: np.ndarray, matrix: np.ndarray, spins: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rotated maps, and a mask of the pixels that come from outside the sampling.

    The interpolation uses observed pixels only.
    """
    origins = sampling.xyz @ matrix
    index, weights = sampling.interpolation(origins)
    neighbours, outside = maps[..., index, :], weights.sum(axis=1) == 0
    if any(spins):
        pixel_frames = frames(sampling.lat, sampling.lon)
        neighbours = turned(
            neighbours, transport(pixel_frames[index], (pixel_frames @ matrix)[:, None]), spins
        )

    def weighted_sum(values: np.ndarray) -> np.ndarray:
        return np.einsum("...pnc,pn->...pc", values, weights.astype(maps.dtype))

    gaps = np.isnan(neighbours)
    if not gaps.any():
        return weighted_sum(neighbours), outside
    # A pair with one missing component is missing. Multiplying by 1 spreads the NaN to both.
    in_gap = np.isnan(turned(maps[..., sampling.nearest(origins), :], np.ones(1), spins))
    observed_weight = weighted_sum(~gaps)
    observed_weight[in_gap | (observed_weight <= 0)] = np.nan
    return weighted_sum(np.where(gaps, 0, neighbours)) / observed_weight, outside
