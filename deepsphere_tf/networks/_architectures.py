"""The classifier and the U-Net."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import keras

from deepsphere_tf import layers
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph, default_width
from deepsphere_tf.samplings import Sampling


def classifier(
    sampling: Sampling | Graph,
    channels: int,
    outputs: int,
    filters: Sequence[int] = (16, 32, 64),
    order: int = 3,
    *,
    activation: Any = "softmax",
    pool: bool = True,
    head: str = "dense",
    name: str = "classifier",
    **graph_options: Any,
) -> keras.Model:
    """Blocks of convolution, batch norm, ReLU and max pooling, then a mean over the sphere.

    Maps `(batch, pixels, channels)` to `(batch, outputs)`.

    Args:
        sampling: The input's sampling, or its graph, whose recipe coarser levels then follow.
        channels: The number of input channels.
        outputs: The number of classes.
        filters: The width of each block.
        order: The polynomial order P of every convolution.
        activation: Of the output. By default the model returns probabilities.
        pool: Whether each block pools.
        head: `"dense"` for a dense layer after the mean, which is named `embedding`;
            `"convolution"` for a graph convolution before it.
        name: The model's name.
        **graph_options: Arguments of `Graph`, such as `k=20` or `weights="fitted"`.
    """
    one_of("`head`", head, ["dense", "convolution"])
    levels = _levels(sampling, graph_options)
    graph = next(levels)
    x = maps = _input(graph, channels)
    for width in filters:
        x = layers.GraphBlock(graph, width, order, pool=pool)(x)
        graph = next(levels) if pool else graph
    if head == "dense":
        x = layers.GlobalAveragePool(graph.sampling, name="embedding")(x)
        x = keras.layers.Dense(whole_number("outputs", outputs, 1))(x)
    else:
        x = layers.GlobalAveragePool(graph.sampling)(layers.GraphConv(graph, outputs, order)(x))
    return keras.Model(maps, _output(x, activation), name=name)


def regressor(
    sampling: Sampling | Graph, channels: int, outputs: int, *args: Any, **kwargs: Any
) -> keras.Model:
    """A `classifier` whose outputs are plain numbers. It takes the same arguments."""
    kwargs = {"activation": None, "name": "regressor", **kwargs}
    return classifier(sampling, channels, outputs, *args, **kwargs)


def unet(
    sampling: Sampling | Graph,
    channels: int,
    outputs: int,
    filters: Sequence[int | Sequence[int]] = (16, 32, 64),
    order: int = 3,
    *,
    activation: Any = None,
    name: str = "unet",
    **graph_options: Any,
) -> keras.Model:
    """An encoder and a decoder with skip connections, for one answer a pixel.

    Maps `(batch, pixels, channels)` to `(batch, pixels, outputs)`. On the way up each level
    unpools, convolves, appends the encoder's maps and convolves again. Arguments that are not
    listed here are those of `classifier`.

    Args:
        filters: The width of each level, finest first. A level may list several widths, for
            several blocks: `[(50, 100, 100)]` is a network without pooling.
        activation: Of the output: `"softmax"` to segment, or None to regress.
    """
    if not len(filters):
        raise ValueError("Expected `filters` to give at least one level. Received none.")
    graphs = list(itertools.islice(_levels(sampling, graph_options), len(filters)))
    x = maps = _input(graphs[0], channels)
    skips: list[Any] = []
    for level, (graph, widths) in enumerate(zip(graphs, filters, strict=True)):
        if level:
            skips.append(x)
            x = layers.MaxPool(graphs[level - 1].sampling)(x)
        for width in widths if isinstance(widths, Sequence) else [widths]:
            x = layers.GraphBlock(graph, width, order)(x)
    for graph, skip in reversed(list(zip(graphs, skips, strict=False))):
        x = layers.GraphBlock(graph, skip.shape[2], order)(layers.Unpool(graph.sampling)(x))
        x = layers.GraphBlock(graph, skip.shape[2], order)(keras.layers.Concatenate()([x, skip]))
    x = layers.GraphConv(graphs[0], outputs, order)(x)
    return keras.Model(maps, _output(x, activation), name=name)


def _levels(finest: Sampling | Graph, options: dict[str, Any]) -> Iterator[Graph]:
    """A graph and its coarser versions. Lengths double from one level to the next."""
    if isinstance(finest, Graph) and options:
        raise ValueError(f"Expected a graph or graph options. Received both: {sorted(options)}.")
    graph = finest if isinstance(finest, Graph) else Graph(finest, **options)
    # A width other than the default keeps its ratio to the default.
    ratio = None
    if graph.kernel_width is not None and not graph.has_default_width:
        ratio = graph.kernel_width / default_width(graph.sampling, graph.k)
    while True:
        yield graph
        coarse = graph.sampling.coarsen()
        width = ratio and ratio * default_width(coarse, graph.k)
        band = graph.band and (max(1, graph.band[0] // 2), max(1, graph.band[1] // 2))
        graph = Graph(coarse, graph.k, graph.weights, width, graph.normalized, band=band)


def _input(graph: Graph, channels: int) -> Any:
    dtype = keras.config.dtype_policy().variable_dtype
    shape = (graph.sampling.size, whole_number("channels", channels, 1))
    return keras.Input(shape, dtype=dtype, name="maps")


def _output(x: Any, activation: Any) -> Any:
    # Losses need full precision, also under a mixed policy.
    dtype = keras.config.dtype_policy().variable_dtype
    return keras.layers.Activation(activation or "linear", dtype=dtype, name="outputs")(x)
