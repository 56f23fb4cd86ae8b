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
    """Rotate `(..., pixels, channels)`. Gaps turn with the map, and keep their size.

    What comes from a gap or from beyond the sampling is NaN, or -1 for whole numbers. Those are
    labels, and are never averaged.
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
            raise ValueError(f"Expected floats for channels with a spin. Received {maps.dtype}.")
        index = sampling.nearest(sampling.xyz @ rotation.as_matrix())
        rotated, outside = maps[..., index, :], index < 0
    else:
        rotated, outside = _interpolated(sampling, maps, rotation.as_matrix(), spins)
    if outside.any():
        if maps.dtype.kind not in "fi":
            raise ValueError(
                f"Expected floats or signed integers on part of the sky, to mark what rotates in "
                f"from outside. Received {maps.dtype}."
            )
        rotated[..., outside, :] = np.nan if maps.dtype.kind == "f" else -1
    return rotated


def _interpolated(
    sampling: Sampling, maps: np.ndarray, matrix: np.ndarray, spins: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The rotated values, from observed pixels alone, and where the sampling has no pixel."""
    origins = sampling.xyz @ matrix
    index, weights = sampling.interpolation(origins)
    near, outside = maps[..., index, :], weights.sum(axis=1) == 0
    if any(spins):
        own = frames(sampling.lat, sampling.lon)
        near = turned(near, transport(own[index], (own @ matrix)[:, None]), spins)

    def mixed(values: np.ndarray) -> np.ndarray:
        return np.einsum("...pnc,pn->...pc", values, weights.astype(maps.dtype))

    if not (gaps := np.isnan(near)).any():
        return mixed(near), outside
    # Half a pair is no direction.
    in_gap = np.isnan(turned(maps[..., sampling.nearest(origins), :], np.ones(1), spins))
    observed = mixed(~gaps)
    observed[in_gap | (observed <= 0)] = np.nan
    return mixed(np.where(gaps, 0, near)) / observed, outside
