"""From users' mesh files to labels, depth maps and ranked lists."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd

import deepsphere_tf as ds
from deepsphere_tf import _reports
from deepsphere_tf._task import Request
from deepsphere_tf.io._meshes import SUFFIXES
from deepsphere_tf.layers._base import input_sampling
from deepsphere_tf.models.shapes import retrieval


def predict(model: keras.Model, classes: list[str], request: Request) -> int:
    """One row for each mesh. A folder stands for the meshes below it."""
    request = dataclasses.replace(
        request, inputs=[m for path in request.inputs for m in _meshes_at(path)]
    )
    if "rankings" in request.options and len({path.stem for path in request.inputs}) < len(
        request.inputs
    ):
        raise ValueError(
            "Expected files with different names: in ranked lists, the name is the id."
        )
    sampling = input_sampling(model)

    def answer(path: Path) -> tuple[dict[str, Any], np.ndarray]:
        maps = ds.io.project_mesh(ds.io.read_mesh(path), sampling)
        outputs = model.predict_on_batch(maps[None])
        best = outputs["probabilities"][0].argmax()
        probability = round(float(outputs["probabilities"][0, best]), 4)
        if request.plot:
            ds.plot.values(
                sampling,
                maps[:, 0],
                title=f"{path.name}: {classes[best]} ({probability:.0%})",
                label="distance from the sphere to the surface",
                path=_reports.path_for(request.plot, path, request),
            )
        return {"input": str(path), "label": classes[best], "probability": probability}, outputs[
            "embedding"
        ][0]

    answers = dict(_reports.each_readable(request.inputs, answer))
    rows = pd.DataFrame([row for row, _ in answers.values()])
    _reports.write_rows(rows, request)
    if "rankings" in request.options and answers:
        descriptors = np.array([descriptor for _, descriptor in answers.values()])
        rankings = retrieval.rank(
            [path.stem for path in answers], descriptors, rows["label"].to_numpy()
        )
        retrieval.write_rankings(rankings, request.options["rankings"])
    return len(set(request.inputs)) - len(answers)


def _meshes_at(path: Path) -> list[Path]:
    found = sorted(file for file in path.rglob("[!.]*") if file.suffix.lower() in SUFFIXES)
    return found or [path]
