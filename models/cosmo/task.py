"""The paper's fully convolutional network on noisy patches."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import keras
import numpy as np
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf.datasets.convergence_maps import COSMOLOGIES, STD
from deepsphere_tf.graphs import heuristic_width
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.models.cosmo import skies
from deepsphere_tf.models.cosmo.band_powers import BandPowers
from deepsphere_tf.tasks import Builder, Evaluation, Identity, Measure, Request, Scores, Task

_PARAMETERS = np.array([list(cosmology.values()) for cosmology in COSMOLOGIES], np.float32)

# The two classes differ from l = 800 to where the noise takes over, near 2000.
_BAND_PER_NSIDE = 0.75, 2.25


class Cosmology(Task):
    """`(pixels, 1)` of raw convergence to two probabilities, or to Omega_m and sigma_8."""

    @dataclasses.dataclass(frozen=True)
    class Options:
        filters: tuple[int, ...] = (16, 32, 64, 64, 64)
        order: int = 4
        k: int = 8
        weights: Literal["gaussian", "fitted", "heuristic"] = "gaussian"
        """Heuristic is Gaussian with the width of Perraudin et al."""
        normalized: bool = False
        """Whether the Laplacian is normalized. With fitted weights it never is."""
        noise: float = 1.0
        """The shape noise, in units of the noiseless maps' standard deviation."""
        regression: bool = False

    options: Options
    scoring_options = ("noise",)
    predict_options = (
        *("mask", "mask_column", "mask_hdu"),
        *("ordering", "column", "hdu", "frame", "nside", "noise"),
    )

    def unused_settings(self, data: Builder) -> Mapping[str, str]:
        if not self.options.order:
            return dict.fromkeys(["k", "weights", "normalized"], "with order=0 there is no graph")
        fitted = self.options.weights == "fitted"
        return {"normalized": "fitted weights are never normalized"} if fitted else {}

    def network(self, data: Builder) -> keras.Model:
        patch = ds.Healpix(data.builder_config.nside, pixels=np.arange(data.patch_size))
        regression = self.options.regression
        body = ds.networks.classifier(
            self._graph(patch),
            channels=1,
            outputs=2,
            filters=self.options.filters,
            order=self.options.order,
            head="convolution",
            activation=None if regression else "softmax",
        )
        kappa = keras.Input((patch.size, 1), name="kappa")
        output = body(ds.layers.Standardize(patch, std=self._noisy_std)(kappa))
        if regression:
            scale, offset = _PARAMETERS.std(axis=0).tolist(), _PARAMETERS.mean(axis=0).tolist()
            output = keras.layers.Rescaling(scale, offset, name="parameters")(output)
        else:
            output = keras.layers.Identity(name="probabilities")(output)
        return keras.Model(kappa, output, name=self.recipe.model)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        kappa, label = example["kappa"], example["label"]
        kappa += tf.random.stateless_normal(tf.shape(kappa), seed, 0, self.options.noise * STD)
        return kappa, tf.gather(_PARAMETERS, label) if self.options.regression else label

    def loss(self) -> keras.Loss:
        if self.options.regression:
            return ds.losses.MaskedMeanSquaredError()
        return ds.losses.MaskedCrossentropy()

    def metrics(self) -> Any:
        if self.options.regression:
            return [keras.metrics.MeanMetricWrapper(_closer_to_the_truth, name="accuracy")]
        return [ds.metrics.ClassAccuracy(2, name="accuracy")]

    def compile_options(self, data: Builder) -> dict[str, Any]:
        # In units of the parameters' spread, or the gradient would drown in Adam's epsilon.
        weight = float(1 / _PARAMETERS.var(axis=0).mean()) if self.options.regression else None
        return super().compile_options(data) | {"loss_weights": weight}

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        config = data.builder_config
        patch = ds.Healpix(config.nside, pixels=np.arange(data.patch_size))
        if input_sampling(model) != patch:
            model = ds.networks.transfer(model, patch)
        powers = BandPowers(config.nside, data.patch_size)

        def keep(examples: dict, kappa: np.ndarray, targets: np.ndarray) -> dict[str, np.ndarray]:
            # The baseline has the very noise that the network sees.
            bands = np.array(list(map(powers, kappa[..., 0], examples["patch"])))
            return {"bands": bands, "labels": examples["label"], "targets": targets}

        read = self.reader(model, data, [split], keep)
        train, scored = read("train"), read(split)
        labels, outputs, errors = scored["labels"], scored["outputs"], {}
        if self.options.regression:
            rmse = np.sqrt(np.mean((outputs - scored["targets"]) ** 2, axis=0))
            errors = {f"rmse_{name}": x for name, x in zip(COSMOLOGIES[0], rmse, strict=True)}
            outputs = -np.linalg.norm(outputs[:, None] - _PARAMETERS, axis=2)  # The closer wins.
        linear = jobs.baselines.linear_discriminant(train["bands"], train["labels"])
        by_method = {"model": outputs, "power_spectrum": linear(scored["bands"])}
        scores = {method: jobs.classification_scores(labels, x) for method, x in by_method.items()}
        scores["model"] |= errors
        scores = {method: figures | {"patches": len(labels)} for method, figures in scores.items()}
        return Evaluation(scores, [Measure.accuracy(labels, by_method)])

    def identify(self, example: dict[str, np.ndarray], data: Builder) -> Identity:
        sky = f"{example['label']}-{example['sky']}"
        return dataclasses.replace(super().identify(example, data), cluster=sky)

    def describe(self, data: Builder) -> dict[str, Any]:
        output = (
            {"parameters": list(COSMOLOGIES[0])}
            if self.options.regression
            else {"classes": data.info.features["label"].names}
        )
        simulated = "lognormal" in self.recipe.dataset
        return {
            "input": "convergence on one NESTED patch, smoothed with a sigma of 3 arcmin, plus "
            "noise",
            "units": "none",
            "noise_std": self.options.noise * STD,
            **output,
            **(
                {"warning": "This model was trained on lognormal simulations."} if simulated else {}
            ),
        }

    def answer(self, path: Path, request: Request) -> dict[str, Any]:
        return skies.predict_sky(path, request)

    @property
    def _noisy_std(self) -> float:
        return STD * float(np.hypot(1, self.options.noise))

    def _graph(self, patch: ds.Healpix) -> ds.Graph:
        k = self.options.k
        weights = self.options.weights
        if weights == "fitted":
            low, high = (max(1, round(share * patch.nside)) for share in _BAND_PER_NSIDE)
            return ds.Graph(patch, k, "fitted", band=(low, high))
        width = heuristic_width(patch, k) if weights == "heuristic" else None
        return ds.Graph(patch, k, kernel_width=width, normalized=self.options.normalized)


def _closer_to_the_truth(parameters: tf.Tensor, estimates: tf.Tensor) -> tf.Tensor:
    """Return 1 where an estimate is closer to the true cosmology than to the other."""
    middle = _PARAMETERS.mean(axis=0)
    return tf.cast(tf.reduce_sum((parameters - middle) * (estimates - middle), 1) > 0, tf.float32)
