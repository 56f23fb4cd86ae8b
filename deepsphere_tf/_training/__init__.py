"""The training loop, with its checkpoints, logs and distribution."""

from deepsphere_tf._training._checkpoint import Progress
from deepsphere_tf._training._checkpoint import save as save_checkpoint
from deepsphere_tf._training._distribute import default_strategy, is_chief
from deepsphere_tf._training._loop import Job, fit

__all__ = ["Job", "Progress", "default_strategy", "fit", "is_chief", "save_checkpoint"]
