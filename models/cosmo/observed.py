"""From a user's map to the input of `cosmo_parameters`, and its prediction."""

from __future__ import annotations

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

import healpy
import keras
import numpy as np

import deepsphere_tf as ds
from deepsphere_tf._support import say
from deepsphere_tf.models.cosmo import roughness, skies, surveys
from deepsphere_tf.tasks import Request

READING = ("mask", "mask_column", "mask_hdu", "ordering", "column", "hdu", "frame", "nside")
_MIN_COVERAGE = 0.7  # A pixel's observed share, relative to the map's median.
_MAX_WHITENED_RMS = 2.5  # Under one in a thousand of the training maps have summaries so far out.


def survey_of(request: Request) -> dict[str, float]:
    """Return the checked values of --redshift and --galaxies."""
    values = {}
    for name in "redshift", "galaxies":
        try:
            values[name] = float(request.options[name])
        except (KeyError, ValueError):
            values[name] = math.nan
        if not 0 < values[name] < math.inf:
            raise ValueError(
                "Expected --redshift, that of the sources, and --galaxies, their number a square "
                f"arcminute, both above 0. Received {request.options.get(name, 'no --' + name)}."
            )
    return values


def added_noise(request: Request) -> float:
    """Return the checked value of --noise, in units of the survey's shape noise."""
    level = request.options.get("noise", 0)
    with contextlib.suppress(ValueError):
        if 0 <= float(level) < math.inf:
            return float(level)
    raise ValueError(f"Expected --noise to be a number of at least 0. Received {level}.")


def predict_sky(path: Path, request: Request) -> dict[str, Any]:
    """Return the row for one map, with each parameter and its standard deviation."""
    survey, size = survey_of(request), request.model.input["kappa"].shape[1]
    sphere = ds.Healpix(math.isqrt(size // 12))
    options = {name: value for name, value in request.options.items() if name in READING}
    values, sky = skies.read_sky(path, options)
    values = _without_filling(path, values)
    totals, coverage = _averaged(path, values, sky, sphere.nside)
    if not coverage.any():
        raise ValueError(f"{path}: no pixel is observed.")
    seen = coverage >= _MIN_COVERAGE * np.median(coverage[coverage > 0])
    kappa = totals / np.where(seen, coverage, np.nan)
    # A pixel that is partly masked has fewer galaxies.
    effective = survey | {"galaxies": survey["galaxies"] / np.mean(1 / coverage[seen])}
    noise = surveys.noise_std(effective["galaxies"], size)
    kappa += np.random.default_rng(0).normal(0, added_noise(request) * noise, size)
    inputs = {name: np.array([[value]], np.float32) for name, value in effective.items()}
    inputs["kappa"] = (kappa - np.nanmean(kappa)).astype(np.float32)[None, :, None]
    (outputs,), white = _with_whitened_summaries(request.model).predict_on_batch(inputs)
    names = request.metadata["parameters"]
    estimates = dict(zip(names, outputs[:, 0], strict=True))
    # With a profile, the shared check judges the estimates, which may stray a little.
    ranged = survey if request.profile else survey | estimates
    doubts = _outside(ranged, request.metadata["ranges"])
    doubts += _doubts(kappa, coverage[seen], noise, white)
    if sphere.nside == roughness.NSIDE and not doubts:
        expected = roughness.expected_ratio(outputs[0, 0], outputs[1, 0], survey["redshift"])
        finer = _finer_ratio(path, values, sky, 0 if added_noise(request) else survey["galaxies"])
        doubts = roughness.doubts(roughness.PowerRatio.of(kappa, noise), expected, finer)
    for doubt in doubts:
        request.warn(path, doubt)
    request.check(path, inputs["kappa"][0], estimates)
    if request.plot:
        title = f"{path.name}: S8 = {outputs[2, 0]:.3f} ± {outputs[2, 1]:.3f}"
        picture = request.path_for(request.plot, path)
        ds.plot.values(
            sphere,
            inputs["kappa"][0],
            title=title,
            label="convergence",
            backdrop="sky",
            path=picture,
        )
    columns = [name + ending for name in names for ending in ("", "_std")]
    return dict(zip(columns, outputs.ravel().round(5).tolist(), strict=True))


@functools.lru_cache(maxsize=1)
def footprint(mask: str, nside: int) -> np.ndarray:
    """Return which NESTED pixels a mask file leaves observed. The word none leaves all."""
    if mask == "none":
        return np.ones(12 * nside**2, bool)
    values, sky = ds.io.read_healpix(mask, [0])
    return _averaged(Path(mask), 1.0 * (values > 0.5), sky, nside)[0] >= _MIN_COVERAGE


@functools.lru_cache(maxsize=1)
def _with_whitened_summaries(model: keras.Model) -> keras.Model:
    summaries, (_, centring, whitening, *_) = model.layers[-2].output, model.layers[-1].layers
    return keras.Model(model.input, [model.output, whitening(centring(summaries))])


def _without_filling(path: Path, values: np.ndarray) -> np.ndarray:
    """Replace a much repeated value by NaN: many maps have zeros where they saw nothing."""
    known = values[np.isfinite(values)]
    some = known[:: 1 + len(known) // 10**6]
    levels, counts = np.unique(some, return_counts=True)
    if len(levels) < 2 or counts.max() < max(len(some) / 1000, 10 * np.sort(counts)[-2]):
        return values
    filling = levels[counts.argmax()] + 0.0
    say(f"{path}: {np.mean(known == filling):.1%} of the pixels are {filling:g}: taken for gaps.")
    return np.where(values == filling, np.nan, values)


def _averaged(path: Path, values: np.ndarray, sky: ds.Healpix, nside: int) -> list[np.ndarray]:
    """Return each pixel's mean, with zeros in the gaps, and its observed share, for the sky."""
    size = healpy.nside2npix(nside)
    numbers, *patches = skies.degraded(path, values, sky, nside, size)
    return [patch[0] if len(numbers) else np.zeros(size) for patch in patches]


def _finer_ratio(
    path: Path, values: np.ndarray, sky: ds.Healpix, galaxies: float
) -> roughness.PowerRatio | None:
    """Measure a map at twice the model's resolution. It has no noise if `galaxies` is 0."""
    if sky.nside <= roughness.NSIDE:
        return None
    means, coverage = _averaged(path, values, sky, 2 * roughness.NSIDE)
    noise = galaxies and surveys.noise_std(galaxies, len(means))
    return roughness.PowerRatio.of(np.where(coverage == 1, means, np.nan), noise)


def _outside(values: dict, ranges: dict) -> list[str]:
    return [
        f"{name} is {values[name]:.3g}, outside the training range of {low} to {high}."
        for name, (low, high) in ranges.items()
        if name in values and not low <= values[name] <= high
    ]


def _doubts(kappa: np.ndarray, coverage: np.ndarray, noise: float, white: np.ndarray) -> list[str]:
    """Say how the map differs from those in training. `white` are its whitened summaries."""
    doubts = []
    if (area := np.isfinite(kappa).mean() * surveys.WHOLE_SKY) < 0.85 * surveys.SMALLEST:
        doubts.append(f"it has {area:.0f} square degrees, outside the training range.")
    steps = np.diff(kappa.reshape(-1, 2))
    if 2 * np.isfinite(steps).sum() < 0.7 * np.isfinite(kappa).sum():
        doubts.append("its mask has more small holes than any in training, which lowers S8.")
    scatter = np.sqrt(np.nansum(steps**2) / max(1, 2 * np.isfinite(steps).sum()))
    if scatter < noise:
        doubts.append(
            f"neighbours differ by {scatter:.2g}, less than the shape noise of {noise:.2g} "
            "alone. The result is wrong for a smoothed map. For a noiseless one, pass --noise 1."
        )
    elif scatter > np.hypot(noise, 0.012):
        doubts.append(
            f"its scatter of {scatter:.2g} is outside the training range. Check its unit."
        )
    if np.median(coverage) < 0.5:
        doubts.append("most of each pixel is unobserved, which adds power to the rest.")
    if np.sqrt(np.mean(white**2)) > _MAX_WHITENED_RMS:
        doubts.append(
            "its statistics are unlike those in training, so the deviations are too small. "
            "Look for outliers, a dipole, or a mask of small pieces."
        )
    return doubts
