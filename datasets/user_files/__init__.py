"""A user's own files, for the jobs classify, regress, segment and forecast."""

from deepsphere_tf.datasets.user_files.builder import UserFiles

__all__ = ["UserFiles"]
