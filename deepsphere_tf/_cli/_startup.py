"""Starting TensorFlow quietly."""

import os

from deepsphere_tf._support import held_back_stderr


def start_tensorflow() -> None:
    """Import TensorFlow without its start-up notices, which no setting turns off."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Otherwise every large tensor is fresh memory, and its page faults cost a tenth of a step.
    os.environ.setdefault("TF_CPU_ALLOCATOR_USE_BFC", "true")
    os.environ.setdefault("TF_CPU_BFC_MEM_LIMIT_IN_MB", str(2**30))  # Its own limit is 64 GB.
    with held_back_stderr():
        import tensorflow as tf

        tf.config.list_physical_devices()
    tf.get_logger().setLevel("ERROR")
    from absl import logging

    logging.set_verbosity(logging.ERROR)
