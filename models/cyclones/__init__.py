"""Finding cyclones in sea-level pressure and vorticity."""

from deepsphere_tf.models.cyclones.task import Cyclones

__all__ = ["Cyclones"]
