"""ModelNet10, ModelNet40, or any folder of class/split/mesh."""

from deepsphere_tf.datasets.modelnet.builder import Modelnet

__all__ = ["Modelnet"]
