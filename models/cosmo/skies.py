"""From a user's sky to a prediction: ordering, resolution, masks and patches."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import healpy
import keras
import numpy as np
from scipy import special

import deepsphere_tf as ds
from deepsphere_tf._support import one_of, say, track
from deepsphere_tf.datasets.convergence_maps import STD
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.tasks import Request

_MIN_COVERAGE = 0.5


def predict_sky(path: Path, request: Request) -> dict[str, Any]:
    """Return the row for one map. Its patches count as independent evidence."""
    model, metadata = request.model, request.metadata
    patch = input_sampling(model)
    assert isinstance(patch, ds.Healpix)
    numbers, patches = _read_patches(path, patch, request.options)
    _check_noise(path, patches, request)
    for values in patches:
        request.check(path, values[:, None], count=len(patches))
    coverage = np.isfinite(patches).mean(axis=1)
    outputs = np.array([_apply(model, patch, p) for p in track(patches, "Patches", len(patches))])
    if "classes" in metadata:
        evidence = coverage @ np.log(outputs + 1e-30)
        probability = round(float(special.softmax(evidence).max()), 6)
        row = {"label": metadata["classes"][evidence.argmax()], "probability": probability}
        style: dict[str, Any] = {
            "label": f"probability of {metadata['classes'][0]}",
            "vmin": 0,
            "vmax": 1,
        }
    else:
        mean = coverage @ outputs / coverage.sum()
        row = dict(zip(metadata["parameters"], mean.round(4).tolist(), strict=True))
        request.check(path, predictions=row)
        style = {"label": metadata["parameters"][0]}
    if request.plot:
        tiles = ds.Healpix(patch.nside // int(np.sqrt(patch.size)), pixels=numbers)
        picture = request.path_for(request.plot, path)
        ds.plot.values(
            tiles,
            outputs[:, 0],
            title=path.name,
            backdrop="sky",
            cmap="RdBu",
            path=picture,
            **style,
        )
    return {**row, "patches": len(patches)}


def read_sky(path: Path, options: dict[str, Any]) -> tuple[np.ndarray, ds.Healpix]:
    """Read one channel, `(pixels, 1)`. All the options but `noise` are those of `read_healpix`."""
    arguments = {name: value for name, value in options.items() if name != "noise"}
    if "ordering" in arguments:
        ordering = one_of("--ordering", arguments.pop("ordering").lower(), ["ring", "nested"])
        arguments["nest"] = ordering == "nested"
    if str(arguments.get("nside")).isdecimal():
        arguments["nside"] = int(arguments["nside"])
    values, sky = ds.io.read_healpix(path, [arguments.pop("column", 0)], **arguments)
    if values.shape[1] > 1:
        raise ValueError(
            f"{path}: expected one map. The column has {values.shape[1]} bands: choose one, as in "
            f"--column {options['column']}_0."
        )
    return values, sky


def degraded(
    path: Path, values: np.ndarray, sky: ds.Healpix, nside: int, patch_size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Average a map down to `nside`, in those NESTED patches of which any part is observed.

    Returns:
        The patches' numbers, and two arrays of `(patches, patch_size)`: each pixel's mean with
            zeros in the gaps, and the share of it that is observed.
    """
    if sky.nside < nside or sky.nside & (sky.nside - 1):
        raise ValueError(
            f"{path}: expected a map at the model's nside={nside}, or a finer power of 2. "
            f"Received nside={sky.nside}. Upsampling cannot bring back the small scales that the "
            "model reads: train one at this resolution."
        )
    seen = np.isfinite(values[:, 0])
    pixels = sky.pixels[seen] if sky.nest else healpy.ring2nest(sky.nside, sky.pixels[seen])
    children = (sky.nside // nside) ** 2
    patch, place = np.divmod(pixels // children, patch_size)
    numbers = np.flatnonzero(np.bincount(patch))
    index, size = np.searchsorted(numbers, patch) * patch_size + place, len(numbers) * patch_size
    sums, counts = np.bincount(index, values[seen, 0], size), np.bincount(index, minlength=size)
    return (
        numbers,
        sums.reshape(-1, patch_size) / children,
        counts.reshape(-1, patch_size) / children,
    )


def _read_patches(
    path: Path, patch: ds.Healpix, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and values, with NaN for gaps, of the patches that are observed enough."""
    values, sky = read_sky(path, options)
    numbers, means, coverage = degraded(path, values, sky, patch.nside, patch.size)
    # A pixel with some of its children missing would be noisier than the others: leave it out.
    whole = coverage == 1
    patches = np.where(whole, means, np.nan).astype(np.float32)
    usable = np.isfinite(patches).mean(axis=1) >= _MIN_COVERAGE
    if not usable.any():
        raise ValueError(
            f"{path}: expected at least one NESTED patch of {patch.size} pixels that is "
            f"{_MIN_COVERAGE:.0%} observed. The map has {whole.sum()} pixels in {len(numbers)} "
            "patches."
        )
    if not usable.all():
        say(
            f"{path}: left out {np.sum(~usable)} patches that are under {_MIN_COVERAGE:.0%} "
            "observed."
        )
    patches = patches[usable]
    if "noise" in options:
        patches += np.random.default_rng(0).normal(0, float(options["noise"]) * STD, patches.shape)
    return numbers[usable], patches


def _check_noise(path: Path, patches: np.ndarray, request: Request) -> None:
    """Warn of another spread. This says more than the shared check, and takes its place."""
    noise_std = request.metadata["noise_std"]
    spread, expected = np.nanstd(patches), np.hypot(STD, noise_std)
    if abs(spread / expected - 1) > 0.1:
        message = (
            f"it has a standard deviation of {spread:.3g}, and the training maps {expected:.3g}. "
            "The prediction holds only for the same smoothing and noise. For a noiseless map, pass "
            f"--noise {noise_std / STD:g}."
        )
        request.warn(path, message, "channel kappa")


def _apply(model: keras.Model, patch: ds.Healpix, values: np.ndarray) -> np.ndarray:
    seen = np.isfinite(values)
    if seen.all():
        return model.predict_on_batch(values[None, :, None])[0]
    # Filled gaps would lower the power that the model measures: give it the observed pixels only.
    masked = ds.networks.transfer(model, ds.Healpix(patch.nside, pixels=patch.pixels[seen]))
    return masked(values[None, seen, None])[0].numpy()
