"""The networks that the speed benchmark times, each built in several ways."""

import dataclasses
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import sparse

import deepsphere_tf as ds


class TextbookConv(keras.layers.Layer):
    """How the published TensorFlow implementations convolve."""

    def __init__(self, graph: ds.Graph, filters: int, order: int, use_bias: bool = False) -> None:
        super().__init__()
        self.filters, self.terms, self.use_bias = filters, order + 1, use_bias
        rescaled = (
            2 / graph.max_eigenvalue * graph.laplacian - sparse.identity(graph.sampling.size)
        ).tocoo()
        indices = np.stack([rescaled.row, rescaled.col], axis=1)
        self.laplacian = tf.sparse.reorder(
            tf.SparseTensor(indices, rescaled.data.astype(self.dtype), rescaled.shape)
        )

    def build(self, shape: tuple[int, ...]) -> None:
        self.kernel = self.add_weight((shape[2] * self.terms, self.filters))
        if self.use_bias:
            self.bias = self.add_weight((self.filters,), "zeros")

    def call(self, maps: tf.Tensor) -> tf.Tensor:
        _, pixels, channels = maps.shape
        terms = [tf.reshape(tf.transpose(maps, (1, 2, 0)), (pixels, -1))]
        terms.append(tf.sparse.sparse_dense_matmul(self.laplacian, terms[0]))
        while len(terms) < self.terms:
            terms.append(2 * tf.sparse.sparse_dense_matmul(self.laplacian, terms[-1]) - terms[-2])
        stacked = tf.reshape(tf.stack(terms), (self.terms, pixels, channels, -1))
        features = tf.reshape(tf.transpose(stacked, (3, 1, 2, 0)), (-1, channels * self.terms))
        y = tf.reshape(tf.matmul(features, self.kernel), (-1, pixels, self.filters))
        return y + self.bias if self.use_bias else y


def as_textbook(weight: tf.Tensor) -> tf.Tensor:
    """Return one of our weights, or its gradient, in the layout of the baseline's."""
    if len(weight.shape) < 3:
        return weight
    return tf.reshape(tf.transpose(weight, (1, 0, 2)), (-1, weight.shape[2]))


@dataclasses.dataclass(frozen=True)
class Workload:
    sampling: Callable[[], ds.Sampling]
    k: int
    order: int
    channels: int
    filters: tuple
    outputs: int
    batch: int
    per_pixel: bool = False
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Of `ds.networks`. The other styles have no such layers."""

    def model(self, style: str) -> keras.Model:
        """`style` is `baseline`, `plain`, `networks` or `conv2d`."""
        if style == "conv2d":
            return self._flat()
        sampling = self.sampling()
        if style == "networks":
            network = ds.networks.unet if self.per_pixel else ds.networks.regressor
            return network(
                sampling,
                self.channels,
                self.outputs,
                self.filters,
                self.order,
                k=self.k,
                **self.options,
            )
        convolution = TextbookConv if style == "baseline" else ds.layers.GraphConv

        def block(x: Any, level: ds.Sampling, width: int) -> Any:
            x = convolution(ds.Graph(level, self.k), width, self.order)(x)
            return keras.layers.ReLU()(keras.layers.BatchNormalization()(x))

        x = maps = keras.Input((sampling.size, self.channels))
        if not self.per_pixel:
            for width in self.filters:
                pool = (
                    keras.layers.MaxPool1D(4)
                    if style == "baseline"
                    else ds.layers.MaxPool(sampling)
                )
                x, sampling = pool(block(x, sampling, width)), sampling.coarsen()
            return keras.Model(
                maps, keras.layers.Dense(self.outputs)(keras.layers.GlobalAveragePooling1D()(x))
            )
        skips: list[tuple[ds.Sampling, Any]] = []
        for depth, widths in enumerate(self.filters):
            if depth:
                skips.append((sampling, x))
                x, sampling = ds.layers.MaxPool(sampling)(x), sampling.coarsen()
            for width in widths:
                x = block(x, sampling, width)
        for sampling, skip in reversed(skips):
            x = block(ds.layers.Unpool(sampling)(x), sampling, skip.shape[2])
            x = block(keras.layers.Concatenate()([x, skip]), sampling, skip.shape[2])
        head = convolution(ds.Graph(sampling, self.k), self.outputs, self.order, use_bias=True)
        return keras.Model(maps, head(x))

    def _flat(self) -> keras.Model:
        """Not spherical: 3 by 3 filters on an image with about the pixels of `shapes`."""
        x = maps = keras.Input((80, 160, self.channels))
        for width in self.filters:
            x = keras.layers.BatchNormalization()(keras.layers.Conv2D(width, 3, padding="same")(x))
            x = keras.layers.MaxPool2D(2)(keras.layers.ReLU()(x))
        mean = keras.layers.GlobalAveragePooling2D()(x)
        return keras.Model(maps, keras.layers.Dense(self.outputs)(mean))


def _stations() -> ds.Sampling:
    where = ds.models.metadata("ghcn_tmax")["sampling"]
    return ds.Points(where["lat"], where["lon"])


def _small_unet(channels: int = 4, **options: Any) -> Workload:
    filters = (16, 16), (32, 32), (64, 64)
    return Workload(lambda: ds.Healpix(32), 8, 3, channels, filters, channels, 8, True, options)


WORKLOADS = {
    "shapes": Workload(lambda: ds.Healpix(32), 8, 3, 6, (16, 32, 64, 128, 256), 55, 32),
    "cosmo": Workload(
        lambda: ds.Healpix(1024, pixels=np.arange(65536)), 20, 4, 1, (16, 32, 64, 64, 64), 2, 8
    ),
    "stations": Workload(_stations, 5, 4, 5, ((50, 100, 100),), 1, 4, per_pixel=True),
    "unet": Workload(
        lambda: ds.Icosahedral(5),
        6,
        3,
        16,
        ((8,), (16,), (32,), (64,), (128,), (128,)),
        3,
        16,
        per_pixel=True,
    ),
    "compass": _small_unet(directions="compass"),
    "relative": _small_unet(directions="relative"),
    "spins": _small_unet(spins=2, output_spins=2),
}
