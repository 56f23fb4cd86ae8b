"""The SHREC'17 shape retrieval contest."""

from deepsphere_tf.datasets.shrec17.builder import Shrec17

__all__ = ["Shrec17"]
