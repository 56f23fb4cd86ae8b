"""Keras layers for maps of shape `(batch, pixels, channels)`."""

from deepsphere_tf.layers._block import GraphBlock
from deepsphere_tf.layers._conv import GraphConv
from deepsphere_tf.layers._inputs import PixelEmbedding, Standardize
from deepsphere_tf.layers._pooling import AveragePool, GlobalAveragePool, MaxPool, Unpool

__all__ = [
    "AveragePool",
    "GlobalAveragePool",
    "GraphBlock",
    "GraphConv",
    "MaxPool",
    "PixelEmbedding",
    "Standardize",
    "Unpool",
]
