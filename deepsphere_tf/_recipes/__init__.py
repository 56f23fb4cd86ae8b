"""What defines a training run, and which tasks, presets and data sets there are.

Nothing here imports TensorFlow, so the command can list them at once.
"""

from deepsphere_tf._recipes._catalogue import (
    DATASET_GROUP,
    TASK_GROUP,
    dataset_folders,
    dataset_names,
    installed,
    model_names,
    predict_flags,
    presets,
    resolve,
)
from deepsphere_tf._recipes._recipe import SETTINGS, Recipe, changed, from_preset, parse_changes

__all__ = [
    "DATASET_GROUP",
    "SETTINGS",
    "TASK_GROUP",
    "Recipe",
    "changed",
    "dataset_folders",
    "dataset_names",
    "from_preset",
    "installed",
    "model_names",
    "parse_changes",
    "predict_flags",
    "presets",
    "resolve",
]
