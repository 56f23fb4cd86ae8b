"""The classifier and the U-Net."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import keras

from deepsphere_tf import layers
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph, default_width
from deepsphere_tf.networks import _blocks
from deepsphere_tf.samplings import Sampling, checked_spins


def classifier(
    sampling: Sampling | Graph,
    channels: int,
    outputs: int,
    filters: Sequence[int | Sequence[int]] = (16, 32, 64),
    order: int = 3,
    *,
    activation: Any = "softmax",
    pool: bool | str = True,
    head: str = "dense",
    name: str = "classifier",
    directions: str = "none",
    spins: int | Sequence[int] = 0,
    basis: str = "chebyshev",
    residual: bool = False,
    norm: str = "batch",
    block_activation: Any = "relu",
    recompute: bool = False,
    **graph_options: Any,
) -> keras.Model:
    """Blocks of convolution, batch norm, ReLU and max pooling, then a mean over the sphere.

    Maps `(batch, pixels, channels)` to `(batch, outputs)`.

    Args:
        sampling: The input's sampling, or its graph, whose recipe coarser levels then follow.
        channels: The number of input channels.
        outputs: The number of classes.
        filters: The width of each level, finest first. A level may list several widths, for
            several blocks.
        order: The polynomial order P of every convolution.
        activation: Of the output. By default the model returns probabilities.
        pool: Whether each level ends by pooling. True is `"max"`; `"mean"` is smoother.
            `"smooth"` takes Gaussian means, also between a level's blocks: with `k=20` and fitted
            weights it is the closest to equivariant. `"learned"` is `LearnedPool`.
        head: `"dense"` for a dense layer after the mean, which is named `embedding`;
            `"convolution"` for a graph convolution before it.
        name: The model's name.
        directions: `"none"` for the paper's isotropic filters. With `"relative"` they also see
            how gradients lie to each other, and stay equivariant. With `"compass"` they know
            east and north.
        spins: The spin of each channel, such as `(0, 1, 1)` for pressure and wind, or `(2, 2)`
            for shear. Scale both channels of a pair alike, and do not shift them.
        basis: That of `GraphConv`.
        residual: Whether each block adds its input to its output, so that deep networks train.
        norm: `"batch"`, or `"group"` or `"layer"` for batches of one or two: see `GraphBlock`.
        block_activation: The activation inside the network.
        recompute: Whether training saves memory by filtering twice: see `GraphBlock`.
        **graph_options: Arguments of `Graph`, such as `k=20` or `weights="fitted"`.
    """
    one_of("`head`", head, ["dense", "convolution"])
    levels = _levels(sampling, graph_options)
    graph = next(levels)
    inputs, spins = _input(graph, channels), checked_spins(spins, channels)
    maps = _blocks.by_spin(inputs, graph.sampling, spins)
    block = _blocks.Blocks(
        order, basis, directions, _carried(spins), residual, norm, block_activation, recompute
    )
    if any(spins) and not len(filters):
        raise ValueError("Expected `filters` to give at least one block, to read `spins`.")
    kind = "max" if pool else None
    if isinstance(pool, str):
        kind = one_of("`pool`", pool, _blocks.POOLS)
    steps = [(w, n == len(own)) for own in map(_widths, filters) for n, w in enumerate(own, 1)]
    for number, (width, ends_level) in enumerate(steps, 1):
        maps = block(maps, graph, width, kind if ends_level else None)
        if kind == "smooth" and not ends_level:
            maps = _blocks.smoothed(maps, graph.sampling)
        graph = next(levels) if pool and ends_level else graph
        # Directions are for a later convolution to filter, or else a lone block's only chance.
        if number < len(steps) or number == 1 or head == "convolution":
            maps = block.with_directions(maps, graph)
    x = maps[0]
    if head == "dense":
        x = layers.GlobalAveragePool(graph.sampling, name="embedding")(x)
        x = keras.layers.Dense(whole_number("outputs", outputs, 1))(x)
    else:
        x = layers.GlobalAveragePool(graph.sampling)(
            layers.GraphConv(graph, outputs, order, basis)(x)
        )
    return keras.Model(inputs, _output(x, activation), name=name)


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
    directions: str = "none",
    spins: int | Sequence[int] = 0,
    output_spins: int | Sequence[int] = 0,
    pool: str = "max",
    basis: str = "chebyshev",
    residual: bool = False,
    norm: str = "batch",
    block_activation: Any = "relu",
    recompute: bool = False,
    **graph_options: Any,
) -> keras.Model:
    """An encoder and a decoder with skip connections, for one answer a pixel.

    Maps `(batch, pixels, channels)` to `(batch, pixels, outputs)`. On the way up each level
    unpools, convolves, appends the encoder's maps and convolves again. Arguments that are not
    listed here are those of `classifier`.

    Args:
        filters: As for `classifier`: `[(50, 100, 100)]` is a network without pooling.
        activation: Of the output: `"softmax"` to segment, or None to regress.
        output_spins: The spin of each output, such as `(1, 1)` for a forecast of the wind.
        pool: A kind of pooling. With `"learned"`, unpooling is learned too.
    """
    one_of("`pool`", pool, _blocks.POOLS)
    if not len(filters):
        raise ValueError("Expected `filters` to give at least one level. Received none.")
    graphs = list(itertools.islice(_levels(sampling, graph_options), len(filters)))
    inputs, spins = _input(graphs[0], channels), checked_spins(spins, channels)
    output_spins = checked_spins(output_spins, whole_number("outputs", outputs, 1), "output_spins")
    if any(output_spins) and activation not in (None, "linear"):
        raise ValueError(f"Expected no activation on outputs with a spin. Received {activation}.")
    maps = given = _blocks.by_spin(inputs, graphs[0].sampling, spins)
    carried, skips = _carried(spins + output_spins), []
    block = _blocks.Blocks(
        order, basis, directions, carried, residual, norm, block_activation, recompute
    )
    for level, (graph, widths) in enumerate(zip(graphs, filters, strict=True)):
        if level:
            skips.append(maps)
            maps = _blocks.pooled(maps, graphs[level - 1].sampling, pool)
        for width in _widths(widths):
            maps = block.with_directions(block(maps, graph, width), graph)
    for graph, skip in reversed(list(zip(graphs, skips, strict=False))):
        width = skip[0].shape[2]
        maps = block(_blocks.unpooled(maps, graph.sampling, pool), graph, width)
        maps = block.with_directions(block(_blocks.joined(maps, skip), graph, width), graph)
    # The fields that were given reach the output past every nonlinearity.
    maps = _blocks.joined(maps, {s: x for s, x in given.items() if s and s in output_spins})
    x = block.head(maps, graphs[0], output_spins)
    return keras.Model(inputs, _output(x, activation), name=name)


def _widths(level: int | Sequence[int]) -> Sequence[int]:
    return level if isinstance(level, Sequence) else [level]


def _carried(spins: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted(set(spins) - {0}))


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
