"""A run's loss, kept as data, so that loading a model needs none of its task's code."""

from __future__ import annotations

import json
import re
import warnings
from pathlib import Path
from typing import Any

from deepsphere_tf._recipes import Recipe
from deepsphere_tf._support import read_json

LOSS = "loss.json"


def loss_config(loss: Any) -> Any:
    """Return a loss's Keras configuration, as plain JSON values."""
    import keras

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About a lambda, which `stored_loss` will not run.
        config = json.dumps(keras.saving.serialize_keras_object(loss))
    # Keras numbers each new loss of a process, which would change the file on every repeat.
    return json.loads(re.sub(r'("name": "\w+)_\d+"', r'\1"', config))


def stored_loss(folder: Path, recipe: Recipe) -> Any:
    """Return the loss that the run trained with, or None if Keras does not know it here."""
    import keras

    if not (folder / LOSS).exists():
        return _loss_of_first_release(recipe)
    config = read_json(folder / LOSS)
    try:
        return keras.saving.deserialize_keras_object(config, safe_mode=True)
    except (TypeError, ValueError):
        return None


def _loss_of_first_release(recipe: Recipe) -> Any:
    """Return the loss that a task had in the first release, whose runs do not store it."""
    from deepsphere_tf import losses

    options = recipe.options
    if recipe.task.startswith("ghcn.") or options.get("regression"):
        return losses.MaskedMeanSquaredError()
    balanced = [1 / (3 * share) for share in (0.977, 0.001, 0.022)]
    return losses.MaskedCrossentropy(
        balanced if options.get("weighted") else None, options.get("label_smoothing", 0.0)
    )
