"""NOAA's GHCN-Daily weather stations."""

from deepsphere_tf.datasets.ghcn.builder import Ghcn

__all__ = ["Ghcn"]
