"""From a user's sky to an answer: ordering, resolution, masks and patches."""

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

_LEAST_COVERAGE = 0.5


def answer(path: Path, request: Request) -> dict[str, Any]:
    """The row for one map. Its patches count as independent evidence."""
    model, metadata = request.model, request.metadata
    patch = input_sampling(model)
    assert isinstance(patch, ds.Healpix)
    numbers, patches = _read_patches(path, patch, request.options)
    _check_noise(path, patches, metadata["noise_std"])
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
        style = {"label": metadata["parameters"][0]}
    if request.plot:
        tiles = ds.Healpix(patch.nside // int(np.sqrt(patch.size)), pixels=numbers)
        picture = request.path_for(request.plot, path)
        ds.plot.values(tiles, outputs[:, 0], title=path.name, cmap="RdBu", path=picture, **style)
    return {**row, "patches": len(patches)}


def read_sky(path: Path, options: dict[str, Any]) -> tuple[np.ndarray, ds.Healpix]:
    """One channel. All the options but `noise` are those of `read_healpix`."""
    given = {name: value for name, value in options.items() if name != "noise"}
    if "ordering" in given:
        ordering = one_of("--ordering", given.pop("ordering").lower(), ["ring", "nested"])
        given["nest"] = ordering == "nested"
    if str(given.get("nside")).isdecimal():
        given["nside"] = int(given["nside"])
    values, sky = ds.io.read_healpix(path, [given.pop("column", 0)], **given)
    if values.shape[1] > 1:
        raise ValueError(
            f"{path}: expected one map. The column has {values.shape[1]} bands: choose one, as in "
            f"--column {options['column']}_0."
        )
    return values, sky


def nested_pixels(
    path: Path, values: np.ndarray, sky: ds.Healpix, nside: int
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the observed pixels of a map that is fine enough, and which they are."""
    if sky.nside < nside or sky.nside & (sky.nside - 1):
        raise ValueError(
            f"{path}: expected a map at the model's nside={nside}, or a finer power of 2. "
            f"Received nside={sky.nside}. Upsampling cannot bring back the small scales that the "
            "model reads: train one at this resolution."
        )
    seen = np.isfinite(values[:, 0])
    return sky.pixels[seen] if sky.nest else healpy.ring2nest(sky.nside, sky.pixels[seen]), seen


def _read_patches(
    path: Path, patch: ds.Healpix, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and values, with NaN for gaps, of the patches that are well enough covered."""
    values, sky = read_sky(path, options)
    pixels, seen = nested_pixels(path, values, sky, patch.nside)
    children = (sky.nside // patch.nside) ** 2
    tile, place = np.divmod(pixels // children, patch.size)
    numbers = np.flatnonzero(np.bincount(tile))
    index, size = np.searchsorted(numbers, tile) * patch.size + place, len(numbers) * patch.size
    # A pixel with some of its children missing would be noisier than the others: leave it out.
    whole = np.bincount(index, minlength=size) == children
    patches = np.where(whole, np.bincount(index, values[seen, 0], size) / children, np.nan)
    patches = patches.reshape(-1, patch.size).astype(np.float32)
    usable = np.isfinite(patches).mean(axis=1) >= _LEAST_COVERAGE
    if not usable.any():
        raise ValueError(
            f"{path}: expected at least one NESTED patch of {patch.size} pixels that is "
            f"{_LEAST_COVERAGE:.0%} observed. The map has {whole.sum()} pixels in {len(numbers)} "
            "patches."
        )
    if not usable.all():
        say(
            f"{path}: left out {np.sum(~usable)} patches that are under {_LEAST_COVERAGE:.0%} "
            "observed."
        )
    patches = patches[usable]
    if "noise" in options:
        patches += np.random.default_rng(0).normal(0, float(options["noise"]) * STD, patches.shape)
    return numbers[usable], patches


def _check_noise(path: Path, patches: np.ndarray, noise_std: float) -> None:
    found, expected = np.nanstd(patches), np.hypot(STD, noise_std)
    if abs(found / expected - 1) > 0.1:
        say(
            f"Warning: {path} has a standard deviation of {found:.3g}, and the training maps "
            f"{expected:.3g}. The answer holds only for the same smoothing and noise. "
            f"For a noiseless map, pass --noise {noise_std / STD:g}."
        )


def _apply(model: keras.Model, patch: ds.Healpix, values: np.ndarray) -> np.ndarray:
    seen = np.isfinite(values)
    if seen.all():
        return model.predict_on_batch(values[None, :, None])[0]
    # Filled gaps would lower the power that the model measures: give it the observed pixels only.
    masked = ds.networks.transfer(model, ds.Healpix(patch.nside, pixels=patch.pixels[seen]))
    return masked(values[None, seen, None])[0].numpy()
