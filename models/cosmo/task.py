"""The paper's fully convolutional network on noisy patches."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf

import deepsphere_tf as ds
from deepsphere_tf._baselines import classification_scores, linear_discriminant
from deepsphere_tf._builder import Builder
from deepsphere_tf._checks import one_of
from deepsphere_tf._task import Request, Scores, Task
from deepsphere_tf.datasets.convergence_maps.simulation import COSMOLOGIES, STD
from deepsphere_tf.graphs._widths import heuristic_width
from deepsphere_tf.layers._base import input_sampling
from deepsphere_tf.models.cosmo import skies
from deepsphere_tf.models.cosmo.band_powers import BandPowers

_PARAMETERS = np.array([list(cosmology.values()) for cosmology in COSMOLOGIES], np.float32)

# The two classes differ from l = 800 to where the noise takes over, near 2000.
_BAND_PER_NSIDE = 0.75, 2.25


class Cosmology(Task):
    """`(pixels, 1)` of raw convergence to two probabilities, or to Omega_m and sigma_8."""

    def network(self, data: Builder) -> keras.Model:
        patch = ds.Healpix(data.builder_config.nside, pixels=np.arange(data.patch_size))
        regression = self.options["regression"]
        body = ds.networks.classifier(
            self._graph(patch),
            channels=1,
            outputs=2,
            filters=self.options["filters"],
            order=self.options["order"],
            head="convolution",
            activation=None if regression else "softmax",
        )
        kappa = keras.Input((patch.size, 1), name="kappa")
        answer = body(ds.layers.Standardize(patch, std=self._noisy_std)(kappa))
        if regression:
            scale, offset = _PARAMETERS.std(axis=0).tolist(), _PARAMETERS.mean(axis=0).tolist()
            answer = keras.layers.Rescaling(scale, offset, name="parameters")(answer)
        else:
            answer = keras.layers.Identity(name="probabilities")(answer)
        return keras.Model(kappa, answer, name=self.recipe.model)

    def pair(self, example: dict[str, tf.Tensor], seed: tf.Tensor, training: bool) -> tuple:
        kappa, label = example["kappa"], example["label"]
        kappa += tf.random.stateless_normal(tf.shape(kappa), seed, 0, self.options["noise"] * STD)
        return kappa, tf.gather(_PARAMETERS, label) if self.options["regression"] else label

    def loss(self) -> keras.Loss:
        if self.options["regression"]:
            return ds.losses.MaskedMeanSquaredError()
        return ds.losses.MaskedCrossentropy()

    def compile_options(self, data: Builder) -> dict[str, Any]:
        if self.options["regression"]:
            # In units of the parameters' spread, or the gradient would drown in Adam's epsilon.
            weight = float(1 / _PARAMETERS.var(axis=0).mean())
            accuracy = keras.metrics.MeanMetricWrapper(_closer_to_the_truth, name="accuracy")
            return {"loss": self.loss(), "loss_weights": weight, "metrics": [accuracy]}
        return {"loss": self.loss(), "metrics": [ds.metrics.ClassAccuracy(2, name="accuracy")]}

    def evaluate(self, model: keras.Model, data: Builder, split: str) -> Scores:
        config = data.builder_config
        patch = ds.Healpix(config.nside, pixels=np.arange(data.patch_size))
        if input_sampling(model) != patch:
            model = ds.networks.transfer(model, patch)
        targets, outputs = map(
            np.concatenate,
            zip(*(batch[1:] for batch in self.predictions(model, data, split)), strict=True),
        )
        powers = BandPowers(config.nside, data.patch_size)
        discriminant = linear_discriminant(*self._band_powers(powers, data, "train"))
        features, labels = self._band_powers(powers, data, split)
        scores = {"power_spectrum": classification_scores(labels, discriminant(features))}
        if self.options["regression"]:
            errors = np.sqrt(np.mean((outputs - targets) ** 2, axis=0))
            closeness = -np.linalg.norm(outputs[:, None] - _PARAMETERS, axis=2)
            own = classification_scores(labels, closeness)
            own |= {
                f"rmse_{name}": float(e) for name, e in zip(COSMOLOGIES[0], errors, strict=True)
            }
        else:
            own = classification_scores(labels, outputs)
        return {
            name: row | {"patches": len(labels)} for name, row in {"model": own, **scores}.items()
        }

    def describe(self, data: Builder) -> dict[str, Any]:
        answer = (
            {"parameters": list(COSMOLOGIES[0])}
            if self.options["regression"]
            else {"classes": data.info.features["label"].names}
        )
        simulated = "lognormal" in self.recipe.dataset
        return {
            "input": "convergence on one NESTED patch, smoothed with a sigma of 3 arcmin, plus "
            "noise",
            "units": "none",
            "noise_std": self.options["noise"] * STD,
            **answer,
            **(
                {"warning": "This model was trained on lognormal simulations."} if simulated else {}
            ),
        }

    def predict(self, model: keras.Model, metadata: dict[str, Any], request: Request) -> int:
        return skies.predict(model, metadata, request)

    @property
    def _noisy_std(self) -> float:
        return STD * float(np.hypot(1, self.options["noise"]))

    def _graph(self, patch: ds.Healpix) -> ds.Graph:
        k = self.options["k"]
        weights = one_of("`weights`", self.options["weights"], ["gaussian", "fitted", "heuristic"])
        if weights == "fitted":
            low, high = (max(1, round(share * patch.nside)) for share in _BAND_PER_NSIDE)
            return ds.Graph(patch, k, "fitted", band=(low, high))
        width = heuristic_width(patch, k) if weights == "heuristic" else None
        return ds.Graph(patch, k, kernel_width=width, normalized=self.options["normalized"])

    def _band_powers(
        self, powers: BandPowers, data: Builder, split: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the very noise that the network sees."""
        features, labels = [], []
        for example, (kappa, _) in self.examples_with_pairs(data, split).as_numpy_iterator():
            features.append(powers(kappa[:, 0], example["patch"]))
            labels.append(example["label"])
        return np.array(features), np.array(labels)


def _closer_to_the_truth(parameters: tf.Tensor, estimates: tf.Tensor) -> tf.Tensor:
    """1 where an estimate is closer to the true cosmology than to the other."""
    middle = _PARAMETERS.mean(axis=0)
    return tf.cast(tf.reduce_sum((parameters - middle) * (estimates - middle), 1) > 0, tf.float32)
