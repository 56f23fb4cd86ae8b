"""The training loop, with its checkpoints, logs and distribution."""

from deepsphere_tf._training._checkpoint import Progress
from deepsphere_tf._training._checkpoint import save as save_checkpoint
from deepsphere_tf._training._devices import (
    compiling,
    describe_devices,
    describe_path,
    unused_card_warning,
)
from deepsphere_tf._training._distribute import default_strategy, has_workers, is_chief
from deepsphere_tf._training._loop import Job, fit
from deepsphere_tf._training._monitor import check_ending as check_monitor
from deepsphere_tf._training._monitor import plainly_named

__all__ = [
    "Job",
    "Progress",
    "check_monitor",
    "compiling",
    "default_strategy",
    "describe_devices",
    "describe_path",
    "fit",
    "has_workers",
    "is_chief",
    "plainly_named",
    "save_checkpoint",
    "unused_card_warning",
]
