"""The folder of a trained model. A pretrained model and a user's run have the same files."""

from deepsphere_tf._runs._folder import (
    CHECKPOINT,
    CONFIG,
    DATA,
    METRICS,
    MODEL,
    SAVED_MODEL,
    load_model,
    metadata,
    own_files,
    recipe,
    saved_model,
    source,
)
from deepsphere_tf._runs._loss import LOSS, loss_config, stored_loss
from deepsphere_tf._runs._writing import amend, finish, save_model, set_aside
from deepsphere_tf._runs._zoo import ZOO_PREFIX, find, published

__all__ = [
    "CHECKPOINT",
    "CONFIG",
    "DATA",
    "LOSS",
    "METRICS",
    "MODEL",
    "SAVED_MODEL",
    "ZOO_PREFIX",
    "amend",
    "find",
    "finish",
    "load_model",
    "loss_config",
    "metadata",
    "own_files",
    "published",
    "recipe",
    "save_model",
    "saved_model",
    "set_aside",
    "source",
    "stored_loss",
]
