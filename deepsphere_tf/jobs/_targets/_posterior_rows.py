"""`predict` for `regress`: each map's estimates and covariance, and its draws and contours."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf import layers
from deepsphere_tf._support import (
    replacing,
    save_figure,
    say,
    unique_names,
    whole_number,
    write_text,
)
from deepsphere_tf.jobs._anomalies._estimates import LinearStart
from deepsphere_tf.jobs._anomalies._timing import as_times
from deepsphere_tf.jobs._inference._model import joint_model
from deepsphere_tf.jobs._inference._pictures import contours
from deepsphere_tf.jobs._prediction import InputFile, Predictor
from deepsphere_tf.jobs._target import Target
from deepsphere_tf.jobs._targets._numbers import Numbers
from deepsphere_tf.jobs._targets._whole_maps import Answer
from deepsphere_tf.tasks import Request, Rows

_MAX_SAMPLES = 10**7


class PosteriorPredictor(Predictor):
    """Gives a model's joint posterior, if it has one, and tells a dated model each map's date."""

    target: Numbers

    def __init__(self, request: Request, target: Target) -> None:
        super().__init__(request, target)
        self._start = LinearStart.of(request.model)
        dated = self._start and self._start.dated(request.model)
        self._joint = joint_model(request.model, dated)
        self._model = self._joint or dated or request.model
        self._samples = 0
        if (count := self.options.get("samples")) is not None:
            count = int(count) if isinstance(count, str) and count.isdecimal() else count
            self._samples = whole_number("--samples", count, 1, _MAX_SAMPLES)
        if not self._joint and (self._samples or request.plot or self.options.get("summaries")):
            raise ValueError(
                "--samples, --summaries and --plot need a joint posterior, but this model has only "
                "standard deviations. Train it again with --restart."
            )

    def predict(self, file: InputFile) -> Rows:
        dates = file.maps.times or [file.maps.observed or ""] * file.maps.steps
        if self._start and not all(dates):
            say(f"{file.path} has no date inside, so its season and hour are inferred from it.")
        if file.maps.steps > 1 and (self._samples or self.request.plot):
            raise ValueError(
                f"--samples and --plot are for one map, but it has {file.maps.steps} steps."
            )

        def apply(inputs: np.ndarray, step: int) -> Answer:
            given: Any = inputs[None]
            if self._start:
                time = as_times([dates[step]]) if all(dates) else self._start.guessed_time(given)
                given = {"maps": given, "time": np.asarray(time)}
            outputs = self._model.predict_on_batch(given)
            if not self._joint:
                return outputs[0], {}
            mean, covariance = outputs["mean"][0], outputs["covariance"][0]
            cells = {"covariance": covariance.tolist()}
            if self.options.get("summaries"):
                cells["summaries"] = outputs["summaries"][0].tolist()
            if self._samples:
                cells["samples"] = str(self._write_chain(file, outputs["components"]))
            if picture := file.picture_path():
                names = list(self.target.targets)
                save_figure(contours(outputs["components"][0], names, file.path.name), picture)
            return np.column_stack([mean, np.sqrt(covariance.diagonal())]), cells

        return self.target.rows(file, apply)

    def _write_chain(self, file: InputFile, posterior: np.ndarray) -> Path:
        """Write GetDist's ROOT.txt, whose rows are a weight, -log p and a draw, and its names."""
        path = file.named_result("samples", ".txt")
        draws = layers.Posterior.sample(posterior, self._samples, seed=0)[0]
        densities = layers.Posterior.log_density(posterior, draws)
        names = unique_names(re.sub(r"\W", "_", name) for name in self.target.targets)
        labels = (r"\mathrm{" + name.replace("_", r"\_") + "}" for name in names)
        lines = "".join(f"{name} {label}\n" for name, label in zip(names, labels, strict=True))
        write_text(self.request.writable(path.with_suffix(".paramnames")), lines)
        with replacing(path) as temporary:
            np.savetxt(
                temporary, np.column_stack([np.ones(len(draws)), -densities, draws]), "%.12g"
            )
        return path
