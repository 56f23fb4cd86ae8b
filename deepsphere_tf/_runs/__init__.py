"""The folder of a trained model. A pretrained model and a user's run have the same files."""

from deepsphere_tf._runs._archive import load_model
from deepsphere_tf._runs._folder import (
    CHECKPOINT,
    CONFIG,
    DATA,
    EXAMPLES,
    METRICS,
    MODEL,
    PROFILE,
    SAVED_MODEL,
    listed_files,
    metadata,
    own_files,
    recipe,
    saved_model,
    servable,
    source,
)
from deepsphere_tf._runs._loss import LOSS, loss_config, stored_loss
from deepsphere_tf._runs._writing import amend, finish, save_model, set_aside, withdraw_export
from deepsphere_tf._runs._zoo import ZOO_PREFIX, find, published

__all__ = [
    "CHECKPOINT",
    "CONFIG",
    "DATA",
    "EXAMPLES",
    "LOSS",
    "METRICS",
    "MODEL",
    "PROFILE",
    "SAVED_MODEL",
    "ZOO_PREFIX",
    "amend",
    "find",
    "finish",
    "listed_files",
    "load_model",
    "loss_config",
    "metadata",
    "own_files",
    "published",
    "recipe",
    "save_model",
    "saved_model",
    "servable",
    "set_aside",
    "source",
    "stored_loss",
    "withdraw_export",
]
