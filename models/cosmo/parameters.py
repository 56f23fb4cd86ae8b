"""Omega_m, sigma_8 and S8, with their uncertainties, from a map under any mask."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf._support import replacing, track
from deepsphere_tf.datasets.convergence_maps import RANGES
from deepsphere_tf.models.cosmo import observed, surveys
from deepsphere_tf.models.cosmo.pseudo_spectra import band_powers, polynomial_fit
from deepsphere_tf.models.cosmo.summaries import summaries
from deepsphere_tf.tasks import Builder, Evaluation, Measure, Request, Scores, Task

NAMES = ["omega_m", "sigma_8", "s8"]
_MEANS, _SPREADS = [0.3, 0.85, 0.84], [0.087, 0.144, 0.19]
_SKIES_A_BATCH = 8


class Parameters(Task):
    """`kappa`, `redshift` and `galaxies` to `(3, 2)`: each estimate and its standard deviation."""

    @dataclasses.dataclass(frozen=True)
    class Options:
        views: int = 12
        """How many masks and noises each training sky is summarised under."""
        widths: tuple[int, ...] = (64, 64, 64)
        mask: str = "random"
        """The mask to score under: `random`, `none` or a file."""

    options: Any
    scoring_options = ("mask",)
    predict_options = (*observed.READING, "noise", "redshift", "galaxies")

    def network(self, data: Builder) -> keras.Model:
        front = _front(data.builder_config.nside)
        known = self._summarised(data, "train")["features"].astype(np.float64)
        # The summaries are much alike, and the answer lies in their differences.
        variances, axes = np.linalg.eigh(np.corrcoef(known.T))
        kernel = axes / np.sqrt(variances + 1e-3) @ axes.T / known.std(axis=0)[:, None]
        features = keras.Input(known.shape[1:])
        plain = keras.layers.Rescaling(1, (-known.mean(axis=0)).tolist())(features)
        whitening = keras.layers.Dense(len(kernel), use_bias=False, trainable=False)
        white = whitening(plain)
        whitening.set_weights([kernel])
        standard = keras.layers.Rescaling((1 / known.std(axis=0)).tolist())(plain)
        x = keras.layers.Concatenate()([standard, 0.3 * white])
        layers = [x]
        for width in self.options.widths:
            layers.append(x := keras.layers.Dense(width, "silu")(x))
        estimates = ds.layers.Estimates(_MEANS, _SPREADS)(keras.layers.Concatenate()(layers))
        head = keras.Model(features, estimates, name="parameters")
        return keras.Model(front.input, head(front.output), name=self.recipe.model)

    def trainee(self, model: keras.Model) -> keras.Model:
        return model.get_layer("parameters")

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        def survey(kappa: np.ndarray, sky: np.ndarray, seed: np.ndarray) -> list[np.ndarray]:
            rng = np.random.default_rng([seed[0], sky])
            galaxies = np.exp(
                rng.uniform(*np.log(surveys.GALAXIES) + [-0.1, 0.1] * np.array(training))
            )
            noise = rng.standard_normal(kappa.shape, np.float32)
            kappa = kappa + noise * np.float32(surveys.noise_std(galaxies, len(kappa)))
            kappa[~self._seen(round((len(kappa) / 12) ** 0.5), rng)] = np.nan
            return [kappa, np.array([galaxies], np.float32)]

        tensors = [example["kappa"], example["sky"], seed]
        kappa, galaxies = tf.numpy_function(survey, tensors, [tf.float32] * 2, stateful=False)
        inputs = {
            "kappa": tf.ensure_shape(kappa, example["kappa"].shape),
            "redshift": example["redshift"][None],
            "galaxies": tf.ensure_shape(galaxies, [1]),
        }
        return inputs, tf.stack([example[name] for name in NAMES])

    def _seen(self, nside: int, rng: np.random.Generator) -> np.ndarray:
        if self.options.mask == "random":
            return surveys.random_mask(nside, rng)
        return observed.footprint(self.options.mask, nside)

    def batches(self, data: Builder, split: str, epoch: int | None = None) -> tf.data.Dataset:
        cached, size = self._summarised(data, split), self.recipe.batch_size
        # A large sky's errors are small, and must count all the same.
        weights = np.exp(0.5 * cached["features"][:, 0] + cached["features"][:, -2])
        arrays = cached["features"], cached["truth"], weights / weights.mean()
        if epoch is not None:
            order = np.random.default_rng([self.recipe.seed, epoch]).permutation(len(weights))
            arrays = keras.tree.map_structure(lambda array: array[order], arrays)
        return tf.data.Dataset.from_tensor_slices(arrays).batch(size, epoch is not None)

    def _summarised(self, data: Builder, split: str) -> dict[str, np.ndarray]:
        """Return a split's summaries. They take longer than the training, so they are cached."""
        recipe = repr((split, self.options.views, self.options.mask, self.recipe.seed))
        path = Path(
            data.data_dir, f"summaries-{hashlib.sha256(recipe.encode()).hexdigest()[:8]}.npz"
        )
        if not path.exists():
            front, views = _front(data.builder_config.nside), range(self.options.views)
            parts = [
                (front.predict_on_batch(inputs), truth)
                for view in track(views, f"Summarising the {split} skies", len(views))
                for inputs, truth in self._surveyed(data, split, view)
            ]
            features, truth = map(np.concatenate, zip(*parts, strict=True))
            with replacing(path) as temporary, temporary.open("wb") as stream:
                np.savez(stream, features=features, truth=truth)
        with np.load(path) as stored:
            return dict(stored)

    def _surveyed(self, data: Builder, split: str, view: int | None = None) -> Any:
        pairs = self.examples_with_pairs(data, split, view).map(lambda _, pair: pair)
        return pairs.batch(_SKIES_A_BATCH).prefetch(1).as_numpy_iterator()

    def loss(self) -> keras.Loss:
        return ds.losses.EstimateError([0.087, 0.144, 0.03], dtype="float64")

    def calibrate(self, model: keras.Model, data: Builder) -> None:
        head, cached = self.trainee(model), self._summarised(data, "validation")
        head.layers[-1].calibrate(cached["truth"], head.predict_on_batch(cached["features"]))

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        """Score the model and band powers on the same maps, under the same kind of mask."""

        @functools.cache
        def read(name: str) -> list[np.ndarray]:
            scored = name == split
            parts = [
                (band_powers(inputs), truth, model.predict_on_batch(inputs) if scored else truth)
                for inputs, truth in track(self._surveyed(data, name), f"Reading the {name} skies")
            ]
            return [*map(np.concatenate, zip(*parts, strict=True))]

        bands, truth, outputs = read(split)
        value, std = np.moveaxis(outputs, 2, 0)
        fit = polynomial_fit(*read("train")[:2], *read("validation")[:2])
        estimates = {"model": value, "band_powers": fit(bands)}
        measures = [
            Measure.rmse(f"{name}_rmse", truth[:, n], {m: x[:, n] for m, x in estimates.items()})
            for n, name in enumerate(NAMES)
        ]
        figures = {}
        for n, name in enumerate(NAMES):
            errors = value[:, n] - truth[:, n]
            figures[f"{name}_rmse"] = measures[n].values()["model"]
            figures[f"{name}_within_std"] = np.mean(abs(errors) <= std[:, n])
            figures[f"{name}_bias_over_std"] = errors.mean() / std[:, n].mean()
        return Evaluation({"model": figures}, measures)

    def describe(self, data: Builder) -> dict[str, Any]:
        return {
            "input": "kappa: convergence in NESTED pixels, with shape noise; NaN where unseen. "
            "redshift: of the sources. galaxies: in a square arcminute",
            "output": "for each of the parameters, its estimate and then its standard deviation",
            "parameters": NAMES,
            "ranges": RANGES | {"galaxies": surveys.GALAXIES},
            "warning": "This model was trained on lognormal simulations, without baryons, "
            "intrinsic alignments or survey systematics.",
        }

    def predict(self, request: Request) -> Any:
        observed.survey_of(request)  # A flag that is wrong would fail every file.
        observed.added_noise(request)
        return super().predict(request)

    def answer(self, path: Path, request: Request) -> dict[str, Any]:
        return observed.predict_sky(path, request)


@functools.lru_cache(maxsize=1)
def _front(nside: int) -> keras.Model:
    """Build the fixed summaries: the log of the sky's share first, redshift and galaxies last."""
    sphere = ds.Healpix(nside)
    shapes = {"kappa": (sphere.size, 1), "redshift": (1,), "galaxies": (1,)}
    inputs = {name: keras.Input(shape, name=name) for name, shape in shapes.items()}
    survey_logs = [keras.ops.log(inputs[name]) for name in ("redshift", "galaxies")]
    return keras.Model(
        inputs, keras.layers.Concatenate()([summaries(inputs["kappa"], sphere), *survey_logs])
    )
