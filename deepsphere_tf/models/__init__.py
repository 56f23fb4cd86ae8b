"""The model zoo. Pretrained models take raw physical values, with NaN for missing ones."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepsphere_tf import _runs
from deepsphere_tf._support import StrPath, checkout_folders

if TYPE_CHECKING:
    import keras

__all__ = ["load", "metadata", "names", "saved_model_path"]

__path__ += checkout_folders("models")


def names() -> list[str]:
    """The names of the pretrained models."""
    return sorted(_runs.published())


def load(name: StrPath) -> keras.Model:
    """A pretrained model, or the one in the folder of a run, ready for `predict` and `fit`.

    It is compiled with its task's loss and a small learning rate. Compile it again for others.
    """
    import keras

    folder = _runs.find(name)
    model = _runs.load_model(folder / _runs.MODEL)
    if (loss := _runs.stored_loss(folder, _runs.recipe(folder))) is None:
        warnings.warn(
            f"{folder}: Keras does not know this run's loss. Compile the model before `fit`.",
            stacklevel=2,
        )
    else:
        model.compile(keras.optimizers.Adam(1e-4), loss)
    return model


def saved_model_path(name: StrPath) -> Path:
    """The folder for `tf.saved_model.load`. Its parent is TF Serving's `model_base_path`."""
    return _runs.saved_model(_runs.find(name))


def metadata(name: StrPath) -> dict[str, Any]:
    """What a model's inputs and outputs mean: pixel order, stations, units, class names."""
    return _runs.metadata(_runs.find(name))
