"""From a user's map to the input of `cosmo_parameters`, and its answer."""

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
from deepsphere_tf.models.cosmo import skies, surveys
from deepsphere_tf.tasks import Request

READING = ("mask", "mask_column", "mask_hdu", "ordering", "column", "hdu", "frame", "nside")
_LEAST_COVERAGE = 0.7  # Of a pixel by the finer ones of a map, over what is typical.
_STRANGEST = 2.5  # Under one in a thousand of the training maps have summaries so far out.


def survey_of(request: Request) -> dict[str, float]:
    found = {}
    for name in "redshift", "galaxies":
        try:
            found[name] = float(request.options[name])
        except (KeyError, ValueError):
            found[name] = math.nan
        if not 0 < found[name] < math.inf:
            raise ValueError(
                "Expected --redshift, that of the sources, and --galaxies, their number a square "
                f"arcminute, both above 0. Received {request.options.get(name, 'no --' + name)}."
            )
    return found


def added_noise(request: Request) -> float:
    given = request.options.get("noise", 0)
    with contextlib.suppress(ValueError):
        if 0 <= float(given) < math.inf:
            return float(given)
    raise ValueError(f"Expected --noise to be a number of at least 0. Received {given}.")


def answer(path: Path, request: Request) -> dict[str, Any]:
    survey, size = survey_of(request), request.model.input["kappa"].shape[1]
    sphere = ds.Healpix(math.isqrt(size // 12))
    options = {name: own for name, own in request.options.items() if name in READING}
    values, sky = skies.read_sky(path, options)
    totals, coverage = _averaged(path, _without_filling(path, values), sky, sphere.nside)
    if not coverage.any():
        raise ValueError(f"{path}: no pixel is observed.")
    seen = coverage >= _LEAST_COVERAGE * np.median(coverage[coverage > 0])
    kappa = totals / np.where(seen, coverage, np.nan)
    # A pixel that is partly masked has fewer galaxies.
    told = survey | {"galaxies": survey["galaxies"] / np.mean(1 / coverage[seen])}
    noise = surveys.noise_std(told["galaxies"], size)
    kappa += np.random.default_rng(0).normal(0, added_noise(request) * noise, size)
    inputs = {name: np.array([[value]], np.float32) for name, value in told.items()}
    inputs["kappa"] = (kappa - np.nanmean(kappa)).astype(np.float32)[None, :, None]
    (outputs,), white = _with_whitened_summaries(request.model).predict_on_batch(inputs)
    names = request.metadata["parameters"]
    estimates = dict(zip(names, outputs[:, 0], strict=True))
    doubts = _outside(survey | estimates, request.metadata["ranges"])
    doubts += _doubts(kappa, coverage[seen], noise, white)
    for doubt in doubts:
        say(f"Warning: {path}: {doubt}")
    if request.plot:
        title = f"{path.name}: S8 = {outputs[2, 0]:.3f} ± {outputs[2, 1]:.3f}"
        picture = request.path_for(request.plot, path)
        ds.plot.values(sphere, inputs["kappa"][0], title=title, label="convergence", path=picture)
    columns = [name + ending for name in names for ending in ("", "_std")]
    return dict(zip(columns, outputs.ravel().round(5).tolist(), strict=True))


@functools.lru_cache(maxsize=1)
def footprint(mask: str, nside: int) -> np.ndarray:
    """The NESTED pixels that a file, or the word none, leaves to be seen."""
    if mask == "none":
        return np.ones(12 * nside**2, bool)
    values, sky = ds.io.read_healpix(mask, [0])
    return _averaged(Path(mask), 1.0 * (values > 0.5), sky, nside)[0] >= _LEAST_COVERAGE


@functools.lru_cache(maxsize=1)
def _with_whitened_summaries(model: keras.Model) -> keras.Model:
    summaries, (_, centring, whitening, *_) = model.layers[-2].output, model.layers[-1].layers
    return keras.Model(model.input, [model.output, whitening(centring(summaries))])


def _without_filling(path: Path, values: np.ndarray) -> np.ndarray:
    """Many maps have zeros where they saw nothing, or the same less their mean."""
    known = values[np.isfinite(values)]
    some = known[:: 1 + len(known) // 10**6]
    levels, counts = np.unique(some, return_counts=True)
    if len(levels) < 2 or counts.max() < max(len(some) / 1000, 10 * np.sort(counts)[-2]):
        return values
    filling = levels[counts.argmax()] + 0.0
    say(f"{path}: {np.mean(known == filling):.1%} of the pixels are {filling:g}: taken for gaps.")
    return np.where(values == filling, np.nan, values)


def _averaged(path: Path, values: np.ndarray, sky: ds.Healpix, nside: int) -> list[np.ndarray]:
    """The mean over each pixel with zeros in the gaps, and the share of it that is no gap."""
    pixels, seen = skies.nested_pixels(path, values, sky, nside)
    children = (sky.nside // nside) ** 2
    parents, size = pixels // children, healpy.nside2npix(nside)
    return [np.bincount(parents, weights, size) / children for weights in (values[seen, 0], None)]


def _outside(found: dict, ranges: dict) -> list[str]:
    return [
        f"{name} is {found[name]:.3g}, outside the training range of {low} to {high}."
        for name, (low, high) in ranges.items()
        if not low <= found[name] <= high
    ]


def _doubts(kappa: np.ndarray, coverage: np.ndarray, noise: float, white: np.ndarray) -> list[str]:
    """How the map differs from those in training. `white` are its whitened summaries."""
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
            "alone. The answer is wrong for a smoothed map. For a noiseless one, pass --noise 1."
        )
    elif scatter > np.hypot(noise, 0.012):
        doubts.append(
            f"its scatter of {scatter:.2g} is outside the training range. Check its unit."
        )
    if np.median(coverage) < 0.5:
        doubts.append("most of each pixel is unobserved, which adds power to the rest.")
    if np.sqrt(np.mean(white**2)) > _STRANGEST:
        doubts.append(
            "its statistics are unlike those in training, so the deviations are too small. "
            "Look for outliers, a dipole, or a mask of small pieces."
        )
    return doubts
