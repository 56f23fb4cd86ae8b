"""A user's own files, for the general jobs."""

from deepsphere_tf.datasets.user_files.builder import UserFiles

__all__ = ["UserFiles"]
