"""The `deepsphere-tf` command. TensorFlow is imported only when work begins."""

from deepsphere_tf._cli._arguments import main

__all__ = ["main"]
