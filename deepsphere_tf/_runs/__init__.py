"""The folder of a trained model. A pretrained model and a user's run have the same files."""

from deepsphere_tf._runs._folder import (
    CHECKPOINT,
    CONFIG,
    METRICS,
    MODEL,
    finish,
    latest_version,
    load_model,
    metadata,
    recipe,
    save_model,
)
from deepsphere_tf._runs._loss import LOSS, save_loss, stored_loss
from deepsphere_tf._runs._zoo import find, published

__all__ = [
    "CHECKPOINT",
    "CONFIG",
    "LOSS",
    "METRICS",
    "MODEL",
    "find",
    "finish",
    "latest_version",
    "load_model",
    "metadata",
    "published",
    "recipe",
    "save_loss",
    "save_model",
    "stored_loss",
]
