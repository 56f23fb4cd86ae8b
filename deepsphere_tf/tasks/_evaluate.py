"""`evaluate`, which the command of that name calls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from deepsphere_tf import _recipes, _runs, _training
from deepsphere_tf._support import StrPath
from deepsphere_tf.tasks import _claiming, _unused
from deepsphere_tf.tasks._builder import Builder, as_path
from deepsphere_tf.tasks._fair_scoring import Memory, identities, without_seen
from deepsphere_tf.tasks._finding import builder_for, prepared, task_of, with_data
from deepsphere_tf.tasks._remembering import examples_of
from deepsphere_tf.tasks._report import Report
from deepsphere_tf.tasks._turning import rotated_report


def evaluate(
    model: StrPath,
    data: Builder | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    source: Any = None,
    data_dir: StrPath | None = None,
    split: str = "test",
    rebuild: bool = False,
    rotated: bool = False,
    jit_compile: bool | None = None,
) -> Report:
    """Score a pretrained model or a run beside its baselines. The arguments are as for `train`.

    Examples that the model has learned from are never scored as test data. Unless
    `jit_compile` says otherwise, XLA compiles only on a GPU, and for at least 1,000 examples.

    With `rotated=True`, a model of the whole sphere is compared with itself, and not with
    baselines. The rows are then `model`; `rotated`, on maps that are turned at random; their
    `difference`; and `nudged`, on maps that are turned just enough to blur them as much.

    Returns:
        Figures by method: the `model`, and its task's baselines. Print it to read whether the
            model beats them.

    Examples:
        >>> tiny = {"data.train_maps": 2, "data.validation_maps": 1, "data.test_maps": 2}
        >>> report = ds.tasks.evaluate("climate_synthetic", settings=tiny)
        >>> list(report), report["model"]["mAP"] > 0.9
        (['model', 'linear'], True)
    """
    folder, source = _runs.find(model), as_path(source, data_dir)
    stored = _runs.recipe(folder)
    task = task_of(with_data(_recipes.changed(stored, settings or {}), data))
    _unused.refuse_unused_in_scoring(task, stored)
    seen = examples_of(folder, data_dir, keep=rebuild)
    data = prepared(builder_for(task, data, source, data_dir, folder, rebuild), rebuild=rebuild)
    if difference := _claiming.other_meaning(folder, task, data):
        raise ValueError(
            f"{difference} If that data is out of date, add --rebuild. Otherwise train a model on "
            "it, or use `predict`."
        )
    if split == "test" and split not in data.info.splits and "layout" in data.metadata:
        raise ValueError("These files are too few for a test split. To score all, set data.test=1.")
    memory = Memory(folder, seen, _claiming.is_own_data(folder, data))
    count = data.info.splits[split].num_examples if split in data.info.splits else 0
    with (
        _training.compiling(jit_compile, count),
        without_seen(task, data, split, memory, may_widen=task.recipe.data == stored.data),
    ):
        trained = _runs.load_model(folder / _runs.MODEL)
        if rotated:
            return rotated_report(task, trained, data, split)
        scores = task.evaluate(trained, data, split)
        return Report.of(scores, split, identities(task, data, split))
