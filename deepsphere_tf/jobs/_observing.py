"""What a survey does to noiseless simulations: `data.noise` and `data.smoothing`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from deepsphere_tf._support import StrPath
from deepsphere_tf.io import maps, read_healpix, skies
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.samplings import Healpix

Amounts = float | list[float]

_NOISE = "noise.npy"
_NO_DEVIATION = re.compile(r"i?var(iance)?|weights?|n?hits|counts?|n_?(obs|gal|eff)|exposure")


def per_channel(name: str, amounts: Amounts | np.ndarray, layout: maps.Layout) -> np.ndarray:
    """Spread a last axis of one value, or of one for each field or channel, over the channels."""
    values, paired = np.atleast_1d(np.asarray(amounts, float)), np.flatnonzero(layout.spins)
    repeats = np.ones(len(layout.channels), int)
    repeats[paired] = np.tile([2, 0], len(paired) // 2)
    if values.shape[-1] == np.count_nonzero(repeats):
        values = np.repeat(values, repeats[repeats > 0], axis=-1)
    if values.shape[-1] not in (1, len(repeats)):
        pairs = ", where a pair may share one" if len(paired) else ""
        raise ValueError(
            f"{name} has {values.shape[-1]} values, but needs one, or one for each of "
            f"{', '.join(layout.names)}{pairs}."
        )
    if (values < 0).any() or (values.ndim == 1 and not np.isfinite(values).all()):
        raise ValueError(f"{name} must be finite and not negative, but has {values.min():g}.")
    return np.broadcast_to(values, (*values.shape[:-1], len(repeats)))


def beams(smoothing: Amounts, layout: maps.Layout) -> tuple[float, ...]:
    """Return each channel's beam in degrees, or none if `data.smoothing` is 0."""
    widths = per_channel("data.smoothing", smoothing, layout)
    if widths.max() > 180:
        raise ValueError(f"data.smoothing is in degrees, up to 180. Received {widths.max():g}.")
    return tuple(widths.tolist()) if widths.any() else ()


def observed_shares(sampling: Healpix, directions: np.ndarray, nside: int) -> np.ndarray:
    """Return how much of each pixel is covered by those at `nside` with these unit vectors."""
    counts = np.bincount(sampling.nearest(directions) + 1, minlength=sampling.size + 1)[1:]
    return np.minimum(counts * (sampling.nside / nside) ** 2, 1)


def noise_deviations(
    noise: Amounts | StrPath, layout: maps.Layout, file_nside: int, shares: ArrayLike = 1
) -> np.ndarray:
    """Return the noise's deviation in the model's pixels, `(pixels, channels)`.

    Numbers hold for a pixel of the files, at `file_nside`, and a map's values for its own pixels.
    `shares` say how much of each pixel is observed, and so how many values it averages.
    """
    sampling = layout.sampling
    shares = np.broadcast_to(np.where(shares, shares, 1), sampling.size)[:, None]
    if isinstance(noise, int | float | list):
        is_averaged = layout.kind == "sky" and isinstance(sampling, Healpix)
        factor = min(1, sampling.effective_nside / file_nside) if is_averaged else 1
        return factor * per_channel("data.noise", noise, layout) / np.sqrt(shares)
    if not Path(noise).is_file():
        raise FileNotFoundError(
            f"data.noise={noise} is no file. Give a number, a list such as [0.1,0.2], or a HEALPix "
            "map of the noise's standard deviation."
        )
    is_array = maps.form_of(Path(noise)) == "array"
    sky: Any
    values, sky = read_healpix(noise, nest=layout.ordering == "nested" if is_array else None)
    if wrong := [name for name in sky.names if _NO_DEVIATION.fullmatch(name.lower())]:
        raise ValueError(
            f"{noise}: the column {wrong[0]} seems to hold no standard deviation, which data.noise "
            "needs. For N galaxies in a pixel, that is their shape noise over sqrt(N)."
        )
    if sky.frame and layout.frame and skies.frame_letter(sky.frame) != layout.frame:
        raise ValueError(f"{noise} has the frame {sky.frame}, but the maps have {layout.frame}.")
    variances = per_channel(str(noise), np.where(np.isfinite(values), values, np.nan), layout) ** 2
    if sky.nside <= sampling.effective_nside:
        places = sky.nearest(sampling.xyz)
        variances = np.where(places[:, None] >= 0, variances[places], np.nan)
        return np.sqrt(variances * sky.areas[0] / sampling.areas[:, None])
    pixels = sampling.nearest(sky.xyz)
    # Surveys write 0 where they saw nothing, so a pixel at the rim averages fewer values.
    is_seen = (pixels[:, None] >= 0) & (variances > 0)
    sums, counts = np.zeros((2, sampling.size, variances.shape[1]))
    np.add.at(sums, pixels, np.where(is_seen, variances, 0))
    np.add.at(counts, pixels, is_seen)
    counts[counts == 0] = np.nan
    averaged = np.minimum(counts, shares * sampling.areas[:, None] / sky.areas[0])
    return np.sqrt(sums / counts / averaged)


def require_noise_at(is_observed: np.ndarray, deviations: np.ndarray) -> None:
    """Raise if the noise is unknown at a pixel that is observed."""
    if lacking := np.count_nonzero((is_observed & np.isnan(deviations)).any(axis=1)):
        raise ValueError(
            f"The map of data.noise has no value at {lacking} pixels where the maps have one. "
            "Leave those out with data.mask."
        )


def with_noise(
    spec: DataSpec, deviations: np.ndarray, inputs: Iterable[np.ndarray], folder: Path
) -> DataSpec:
    """Store the noise beside the prepared data, and add it to the statistics of the inputs."""
    if not deviations.any():
        return spec
    is_observed = np.zeros(deviations.shape, bool)
    for example in inputs:
        is_observed |= ~np.isnan(example)
    require_noise_at(is_observed, deviations)
    variances = np.sum(np.square(deviations), axis=0, where=is_observed) / is_observed.sum(axis=0)
    np.save(folder / _NOISE, np.nan_to_num(deviations).astype(np.float32))
    std = np.sqrt(np.square(spec.statistics.std) + variances)
    for n in np.flatnonzero(spec.inputs.spins)[::2]:
        std[n : n + 2] = std[n : n + 2].mean()
    return replace(
        spec,
        statistics=replace(spec.statistics, std=tuple(std.tolist())),
        preparation=replace(spec.preparation, noise=tuple(np.sqrt(variances).tolist())),
    )


def stored_noise(spec: DataSpec, folder: Path) -> np.ndarray | None:
    """Return the deviations that `with_noise` stored, if there are any."""
    return np.load(folder / _NOISE) if spec.preparation.noise else None
