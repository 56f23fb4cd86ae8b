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
    """Return the names of the pretrained models, in alphabetical order.

    Examples:
        >>> [name for name in ds.models.names() if name.startswith("cosmo")]
        ['cosmo_lognormal', 'cosmo_parameters']
    """
    return sorted(_runs.published())


def load(name: StrPath) -> keras.Model:
    """Load a pretrained model or a run's model, ready for `predict` and `fit`.

    It is compiled with its task's loss and Adam at a learning rate of 1e-4. Compile it again to
    change those. `metadata(name)` gives the shapes and units of its inputs and outputs.

    Args:
        name: One of `names()`, or the folder of a training run.

    Examples:
        This model reads five days of maximum temperatures at 11,091 stations, to predict one:

        >>> model = ds.models.load("ghcn_tmax")
        >>> model.input_shape, model.output_shape
        ((None, 11091, 5), (None, 11091, 1))
    """
    import keras

    folder = _runs.find(name)
    model = _runs.load_model(folder / _runs.MODEL)
    loss = _runs.stored_loss(folder, _runs.recipe(folder))
    if loss is None:
        warnings.warn(
            f"{folder}: Keras does not know this run's loss. Compile the model before `fit`.",
            stacklevel=2,
        )
    else:
        model.compile(keras.optimizers.Adam(1e-4), loss)
    return model


def saved_model_path(name: StrPath) -> Path:
    """Return the folder of a model's SavedModel, for `tf.saved_model.load`.

    The folder's parent is TF Serving's `model_base_path`.

    Args:
        name: One of `names()`, or the folder of a training run.

    Examples:
        >>> path = ds.models.saved_model_path("ghcn_tmax")
        >>> path.parts[-2:], (path / "saved_model.pb").is_file()
        (('ghcn_tmax', '1'), True)
    """
    return _runs.servable(_runs.find(name))


def metadata(name: StrPath) -> dict[str, Any]:
    """Describe a model's inputs and outputs: shapes, pixel order, stations, units and classes.

    Args:
        name: One of `names()`, or the folder of a training run.

    Examples:
        >>> metadata = ds.models.metadata("shapes_modelnet10")
        >>> metadata["sampling"]["nside"], metadata["inputs"]["maps"]["shape"]
        (32, [None, 12288, 6])
        >>> metadata["classes"][:3]
        ['bathtub', 'bed', 'chair']
    """
    return _runs.metadata(_runs.find(name))
