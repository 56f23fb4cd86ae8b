"""`segment`, for the lows that a tracking algorithm found in ERA5."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import special

import deepsphere_tf as ds
from deepsphere_tf import jobs
from deepsphere_tf.models.cyclones import network
from deepsphere_tf.models.cyclones.prediction import CentrePredictor
from deepsphere_tf.models.cyclones.variations import Variations
from deepsphere_tf.tasks import Builder, Profile

_CLASSES = ["background", "cyclone"]
_DEPTH_FOR_EVEN_ODDS = 300  # Pa.


class Cyclones(jobs.Segment):
    """Pressure in Pa and vorticity in 1/s, which may be all NaN, to probabilities `(pixels, 2)`."""

    predict_options = ("variables",)
    predictor = CentrePredictor
    screen_form = "csv"

    def network(self, data: Builder, backbone: jobs.Backbone | None = None) -> keras.Model:
        if self.options.from_:
            return super().network(data)
        inputs = jobs.model_input(spec := self.spec(data))
        logits = network.logits(inputs, _globe(spec), self.options)
        return keras.Model(inputs, jobs.PixelClasses.probabilities(logits), name=self.recipe.model)

    def unused_settings(self, data: Builder) -> Mapping[str, str]:
        fixed = ["norm", "residual", "positions", "backbone"]
        inherited = super().unused_settings(data) if self.options.from_ else {}
        return {**dict.fromkeys(fixed, "its network has no such choice"), **inherited}

    def augmented(
        self, inputs: tf.Tensor, target: tf.Tensor, seed: tf.Tensor, spec: jobs.DataSpec, epoch: int
    ) -> tuple[tf.Tensor, tf.Tensor]:
        return Variations(_globe(spec))(inputs, target, seed)

    def describe(self, data: Builder) -> dict[str, Any]:
        inputs = "msl and vo at 850 hPa. Without vorticity, pass NaN"
        return super().describe(data) | {"input": inputs, "classes": _CLASSES}

    def rough_profile(self, metadata: dict[str, Any]) -> Profile:
        """Return a profile that allows gaps, since the model also trained without vorticity."""
        typical = metadata["typical"]
        return Profile.roughly(metadata["channels"], typical["mean"], typical["std"])

    def methods(self, model: keras.Model, data: jobs.JobData) -> dict[str, jobs.Method]:
        def depth(inputs: np.ndarray) -> np.ndarray:
            """Apply the simplest rule: a low is where the pressure is below its surroundings'."""
            sphere = data.spec.sampling
            pressure = np.array([jobs.baselines.surroundings(one[:, :1], sphere) for one in inputs])
            odds = (pressure[..., -1] - pressure[..., 1]) / _DEPTH_FOR_EVEN_ODDS - 1
            return special.softmax(np.stack([0 * odds, odds], axis=2), axis=2)

        return super().methods(model, data) | {
            "depth": depth,
            "model_on_pressure": lambda x: model.predict_on_batch(x * np.array([1, np.nan], "f4")),
        }


def _globe(spec: jobs.DataSpec) -> ds.Healpix:
    if not (isinstance(spec.sampling, ds.Healpix) and spec.sampling.is_whole_sky):
        raise ValueError(f"Expected a global grid to train on. Received {spec.sampling}.")
    return spec.sampling
