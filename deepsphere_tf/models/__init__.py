"""The model zoo. Pretrained models take raw physical values, with NaN for missing ones."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepsphere_tf import _runs
from deepsphere_tf._checks import one_of
from deepsphere_tf._files import StrPath
from deepsphere_tf._layout import checkout_folders, folders_with

if TYPE_CHECKING:
    import keras

__all__ = ["load", "metadata", "names", "saved_model_path"]

__path__ += checkout_folders("models")


def names() -> list[str]:
    """The names of the pretrained models."""
    return sorted(_published())


def load(name: StrPath) -> keras.Model:
    """A pretrained model, or the one in the folder of a run, ready for `predict` and `fit`.

    It is compiled with its task's loss and a small learning rate. Compile it again for others.
    """
    import keras

    from deepsphere_tf._task import Task

    folder = _folder(name)
    model = _runs.load_model(folder / _runs.MODEL)
    model.compile(keras.optimizers.Adam(1e-4), Task.of(_runs.recipe(folder)).loss())
    return model


def saved_model_path(name: StrPath) -> Path:
    """The folder for `tf.saved_model.load`. Its parent is TF Serving's `model_base_path`."""
    return _runs.latest_version(_folder(name))


def metadata(name: StrPath) -> dict[str, Any]:
    """What a model's inputs and outputs mean: pixel order, stations, units, class names."""
    return _runs.metadata(_folder(name))


def _published() -> dict[str, Path]:
    return {
        config.parent.name: config.parent
        for task in folders_with("models", "task.toml")
        for config in task.glob(f"pretrained/*/{_runs.CONFIG}")
    }


def _folder(name: StrPath) -> Path:
    """The checked folder of a pretrained model or of a run."""
    published = _published()
    if isinstance(name, str) and name in published:
        folder = published[name]
    elif (Path(name) / _runs.CONFIG).is_file():
        folder = Path(name)
    elif Path(name).is_dir() or os.sep in str(name):
        raise FileNotFoundError(
            f"{name}: expected the folder of a `deepsphere-tf train` run, with its {_runs.CONFIG}."
        )
    else:
        folder = published[one_of("the model", str(name), sorted(published))]
    _runs.verify(folder)
    return folder
