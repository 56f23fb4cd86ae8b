"""The three encoder-decoders of the paper's appendix, by its layer lists."""

import keras

import deepsphere_tf as ds
from deepsphere_tf._support import one_of
from deepsphere_tf.datasets.cam5 import CHANNELS, CLASSES, SAMPLING

_K = 6


def encoder_decoder(architecture: str, order: int = 3, normalized: bool = False) -> keras.Model:
    """Standardised `(10242, 16)` to probabilities `(10242, 3)`."""
    if one_of("`architecture`", architecture, ["jiang", "original", "wider"]) == "jiang":
        filters = (8, 16, 32, 64, 128, 128)
        return ds.networks.unet(
            SAMPLING,
            len(CHANNELS),
            len(CLASSES),
            filters,
            order,
            activation="softmax",
            k=_K,
            normalized=normalized,
        )
    return _original(order, normalized, base=32 if architecture == "original" else 64)


def _original(order: int, normalized: bool, base: int) -> keras.Model:
    """Unlike `unet`, it has a bare convolution at the bottom and no skip at the top."""
    graphs = {
        level: ds.Graph(ds.Icosahedral(level), _K, normalized=normalized) for level in range(6)
    }
    widths = {5: 2 * base, 4: 4 * base, 3: 8 * base, 2: 16 * base, 1: 16 * base}
    maps = keras.Input((SAMPLING.size, len(CHANNELS)))
    x, skips = ds.layers.GraphBlock(graphs[5], base, order)(maps), {}
    for level, width in widths.items():
        skips[level] = ds.layers.GraphBlock(graphs[level], width, order)(x)
        x = ds.layers.MaxPool(graphs[level].sampling)(skips[level])
    x = ds.layers.GraphConv(graphs[0], 16 * base, order)(x)
    for level, width in {1: 16 * base, 2: 8 * base, 3: 4 * base, 4: 2 * base}.items():
        x = ds.layers.Unpool(graphs[level].sampling)(x)
        x = ds.layers.GraphBlock(graphs[level], width, order)(x)
        x = keras.layers.Concatenate()([x, skips[level]])
        x = ds.layers.GraphBlock(graphs[level], width, order)(x)
    x = ds.layers.GraphBlock(graphs[5], base, order)(ds.layers.Unpool(SAMPLING)(x))
    return keras.Model(
        maps, ds.layers.GraphConv(graphs[5], len(CLASSES), order, activation="softmax")(x)
    )
