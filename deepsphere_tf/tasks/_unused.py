"""Refusing settings that would have no effect."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deepsphere_tf import _runs
from deepsphere_tf._recipes import Recipe
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._task import Task

_ONLY_FOR_TRAINING = "epochs", "learning_rate", "optimizer", "schedule", "weight_decay", "monitor"


def refuse_unused_in_training(
    task: Task, preset: Recipe, data: Builder, resumed: Path | None
) -> None:
    """Raise if an option differs from the preset's, but is one that the model does not use.

    A run that was begun with such an option can still go on.
    """
    usual = [type(task)(preset).recipe.options]
    if resumed and (resumed / _runs.CONFIG).exists():
        usual.append(_runs.recipe(resumed).options)
    for name, reason in task.unused_settings(data).items():
        if all(task.recipe.options[name] != options.get(name) for options in usual):
            raise ValueError(
                f"{task.recipe.model} would not use `{name}`: {reason}. Remove the setting."
            )


def refuse_unused_in_scoring(task: Task, stored: Recipe) -> None:
    """Raise if a setting differs from the run's, but cannot change a trained model's scores."""
    before, now = (_settings(recipe) for recipe in (type(task)(stored).recipe, task.recipe))
    fixed = list(_ONLY_FOR_TRAINING)
    if task.scoring_options is not None:
        fixed += [name for name in task.recipe.options if name not in task.scoring_options]
    for name in fixed:
        if before[name] != now[name]:
            raise ValueError(
                f"`evaluate` would not use `{name}`: the model is trained already. Remove the "
                "setting, or train a model with it."
            )


def _settings(recipe: Recipe) -> Mapping[str, Any]:
    return vars(recipe) | recipe.options
