"""The state of a training run, in one file that is replaced atomically."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path

import keras
import numpy as np

from deepsphere_tf._support import replacing

_FORMAT = 1


@dataclasses.dataclass
class Progress:
    """The losses and metrics of each finished epoch, and the best epoch's weights."""

    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    best_weights: list[np.ndarray] = dataclasses.field(default_factory=list)


def save(path: Path, model: keras.Model, progress: Progress) -> None:
    """Store the progress with the model's and its optimiser's variables."""
    arrays = {f"variable_{n}": variable.numpy() for n, variable in enumerate(_variables(model))}
    arrays |= {f"best_{n}": weight for n, weight in enumerate(progress.best_weights)}
    with replacing(path) as temporary:
        np.savez(temporary, format=_FORMAT, history=json.dumps(progress.history), **arrays)


def restore(path: Path, model: keras.Model) -> Progress:
    """Load a checkpoint into a compiled model whose optimiser is built. Return the progress."""
    variables = _variables(model)
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            if stored["format"] != _FORMAT:
                raise ValueError(f"it has format {stored['format']}, from a later release")
            for n, variable in enumerate(variables):
                variable.assign(stored[f"variable_{n}"])
            best = [stored[f"best_{n}"] for n in range(len(model.weights))]
            return Progress(json.loads(str(stored["history"])), best)
    except Exception as error:  # A damaged file can raise almost any error.
        raise ValueError(
            f"{path} is not a whole checkpoint of this model ({error}). "
            "Restore it from a copy, or add --restart to set the run aside and train anew."
        ) from error


def _variables(model: keras.Model) -> list[keras.Variable]:
    # Not `save_weights`: it also reads the metrics, which waits for every other worker.
    return [*model.variables, *model.optimizer.variables]
