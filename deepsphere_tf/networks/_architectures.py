"""The classifier, the regressor and the U-Net."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import keras

from deepsphere_tf import layers
from deepsphere_tf._support import one_of, whole_number
from deepsphere_tf.graphs import Graph, default_width
from deepsphere_tf.networks import _blocks, _equivariant
from deepsphere_tf.samplings import Healpix, Sampling, checked_spins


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
    directions: str | None = None,
    spins: int | Sequence[int] = 0,
    basis: str = "chebyshev",
    residual: bool = False,
    norm: str = "batch",
    block_activation: Any = "relu",
    recompute: bool = False,
    equivariant: bool = False,
    **graph_options: Any,
) -> keras.Model:
    """Build a classifier: blocks of convolution, batch norm, ReLU and pooling, then a global mean.

    The model maps `(batch, pixels, channels)` to `(batch, outputs)`.

    Args:
        sampling: The input's sampling, or its graph. The graphs of coarser levels then get the same
            options as that graph.
        channels: The number of input channels.
        outputs: The number of classes.
        filters: The number of filters at each level, finest first. A level may list several
            numbers, and then has one block for each.
        order: The polynomial order P of every convolution.
        activation: The output's activation. By default the model returns probabilities.
        pool: The pooling at the end of each level, or False for none. True is `"max"`; `"mean"` is
            smoother. `"smooth"` takes Gaussian means, also between a level's blocks.
            `"learned"` uses `LearnedPool`.
        head: `"dense"` for a dense layer after the global mean, whose layer is named `embedding`;
            `"convolution"` for a graph convolution before the mean.
        name: The model's name.
        directions: `"none"` for the paper's isotropic filters. With `"relative"` they also see the
            angles between gradients, which no rotation changes. With `"compass"` they can tell east
            from north. The default is `"none"`, or `"relative"` for an `equivariant` network.
        spins: The spin of each channel, such as `(0, 1, 1)` for pressure and wind, or `(2, 2)`
            for shear. Scale both channels of a pair by the same factor, and do not shift them.
        basis: The polynomial basis of the convolutions: see `GraphConv`.
        residual: Whether each block adds its input to its output, which helps deep networks train.
        norm: `"batch"`, or `"group"` or `"layer"` for batches of one or two: see `GraphBlock`.
        block_activation: The activation inside the blocks.
        recompute: Whether to save memory in training by convolving twice: see `GraphBlock`.
        equivariant: Whether to make all the choices that keep a trained network right on turned
            maps: more neighbours, fitted weights, smooth pooling and derivatives, and spherical
            harmonics in place of the levels that are coarser than nside 8. Other choices are then
            refused.
        **graph_options: Arguments of `Graph`, such as `k=20` or `weights="fitted"`.

    Examples:
        The model returns one probability per class.

        >>> sphere = ds.Healpix(2)
        >>> model = ds.networks.classifier(sphere, channels=3, outputs=5, filters=[4])
        >>> probabilities = model(sphere.xyz[None]).numpy()
        >>> probabilities.shape, round(float(probabilities.sum()), 3)
        ((1, 5), 1.0)
    """
    one_of("`head`", head, ["dense", "convolution"])
    directions, unit = _directions_and_unit(directions, pool, equivariant)
    levels = _graph_pyramid(sampling, graph_options, equivariant)
    graph, pixels = next(levels), _pixels_of(sampling)
    inputs, spins = _input_layer(pixels, channels), checked_spins(spins, channels)
    x = _resampled(inputs, pixels, graph.sampling, spins)
    maps, field_spins = _blocks.split_by_spin(x, graph.sampling, spins), _nonzero_spins(spins)
    block = _blocks.BlockBuilder(
        order, basis, directions, field_spins, residual, norm, block_activation, recompute, unit
    )
    if any(spins) and not len(filters):
        raise ValueError(
            f"`filters` is empty, but spins={spins} needs at least one block. "
            "Pass some filters, such as filters=(16, 32)."
        )
    pooling = _pooling(pool if isinstance(pool, str) else None, equivariant)
    last_pixels = graph.sampling
    steps = []  # Each block's width, and whether it is the last of its level.
    for widths in map(_level_widths, filters):
        steps += [(width, position == len(widths)) for position, width in enumerate(widths, 1)]
    for number, (width, ends_level) in enumerate(steps, 1):
        is_last = number == len(steps) and head == "dense"
        # Pooling at the very end would only add the outlines of coarser pixels.
        pools = pool and ends_level and not (equivariant and number == len(steps))
        following = next(levels, None) if pools else graph
        if following is None:
            # The levels have ended, so all further blocks work on harmonics. Their output is
            # pooled if only the global mean reads it, which saves time.
            pools_output = head == "dense" and graph.sampling.size > _equivariant.MIN_PIXELS
            rest = [width for width, _ in steps[number:]]
            maps = block.on_harmonics(block(maps, graph, width), graph, rest, pools_output)
            last_pixels = graph.sampling.coarsen() if pools_output else graph.sampling
            break
        maps = block(maps, graph, width, None if following is graph else pooling)
        if pooling == "smooth" and following is graph and not is_last:
            maps = _blocks.smooth_maps(maps, graph.sampling)
        graph, last_pixels = following, following.sampling
        # Directions help only if a convolution follows. But a network of one block gets them
        # anyway, or it would have none.
        if not is_last or number == 1:
            maps = block.add_directions(maps, graph)
    x, fitted = maps[0], equivariant and last_pixels.covers_sphere
    if head == "dense":
        x = layers.GlobalAveragePool(last_pixels, fitted, name="embedding")(x)
        x = keras.layers.Dense(whole_number("outputs", outputs, 1))(x)
    else:
        x = layers.GlobalAveragePool(graph.sampling, fitted)(
            layers.GraphConv(graph, outputs, order, basis)(x)
        )
    return keras.Model(inputs, _output_layer(x, activation), name=name)


def regressor(
    sampling: Sampling | Graph, channels: int, outputs: int, *args: Any, **kwargs: Any
) -> keras.Model:
    """Build a `classifier` without its softmax, which predicts plain numbers.

    The model maps `(batch, pixels, channels)` to `(batch, outputs)`. The arguments are those of
    `classifier`, where `outputs` is the number of values to predict.

    Examples:
        With no blocks, the model is a linear function of the map's mean.

        >>> model = ds.networks.regressor(ds.Healpix(1), channels=1, outputs=2, filters=[])
        >>> model.set_weights([np.array([[1, -10]]), np.zeros(2)])
        >>> model(np.full((1, 12, 1), 3.0)).numpy().tolist()
        [[3.0, -30.0]]
    """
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
    directions: str | None = None,
    spins: int | Sequence[int] = 0,
    output_spins: int | Sequence[int] = 0,
    pool: str | None = None,
    basis: str = "chebyshev",
    residual: bool = False,
    norm: str = "batch",
    block_activation: Any = "relu",
    recompute: bool = False,
    equivariant: bool = False,
    **graph_options: Any,
) -> keras.Model:
    """Build a U-Net, an encoder and a decoder with skip connections, that predicts for each pixel.

    The model maps `(batch, pixels, channels)` to `(batch, pixels, outputs)`. Each level of the
    decoder unpools, convolves, appends the encoder's maps and convolves again. See `classifier` for
    the arguments that are not listed here.

    Args:
        outputs: The number of output channels, or of classes.
        filters: The number of filters at each level, finest first. A level may list several
            numbers: `[(50, 100, 100)]` is one level of three blocks, without pooling.
        activation: The output's activation: `"softmax"` to segment, or None to regress.
        output_spins: The spin of each output, such as `(1, 1)` for a forecast of the wind.
        pool: `"max"`, `"mean"`, `"smooth"` or `"learned"`, which also learns the unpooling. The
            default is `"max"`, or `"smooth"` for an `equivariant` network.

    Examples:
        With a softmax, each pixel gets one probability per class.

        >>> sphere = ds.Healpix(2)
        >>> model = ds.networks.unet(sphere, 3, outputs=2, filters=[4], activation="softmax")
        >>> probabilities = model(sphere.xyz[None]).numpy()
        >>> probabilities.shape, bool(np.allclose(probabilities.sum(axis=2), 1))
        ((1, 48, 2), True)
    """
    directions, unit = _directions_and_unit(directions, pool, equivariant)
    pool = _pooling(pool, equivariant)
    if not len(filters):
        raise ValueError("`filters` is empty. Give at least one level, such as filters=(16, 32).")
    levels = _graph_pyramid(sampling, graph_options, equivariant)
    graphs = list(itertools.islice(levels, len(filters)))
    pixels, finest = _pixels_of(sampling), graphs[0].sampling
    inputs, spins = _input_layer(pixels, channels), checked_spins(spins, channels)
    output_spins = checked_spins(output_spins, whole_number("outputs", outputs, 1), "output_spins")
    if any(output_spins) and activation not in (None, "linear"):
        raise ValueError(
            f"Outputs with a spin take no activation, since it would change their direction. "
            f"Received activation={activation!r}: pass activation=None."
        )
    maps = input_maps = _blocks.split_by_spin(
        _resampled(inputs, pixels, finest, spins), finest, spins
    )
    field_spins, skips = _nonzero_spins(spins + output_spins), []
    block = _blocks.BlockBuilder(
        order, basis, directions, field_spins, residual, norm, block_activation, recompute, unit
    )

    def convolved(maps: _blocks.Maps, graph: Graph, width: int) -> _blocks.Maps:
        return block.add_directions(block(maps, graph, width), graph)

    for level, (graph, widths) in enumerate(zip(graphs, filters, strict=False)):
        if level:
            skips.append(maps)
            maps = _blocks.pool_maps(maps, graphs[level - 1].sampling, pool)
        for width in _level_widths(widths):
            maps = convolved(maps, graph, width)
    if rest := [width for level in filters[len(graphs) :] for width in _level_widths(level)]:
        skips.append(maps)
        maps = block.on_harmonics(maps, graphs[-1], rest)
    # The last graph has a skip connection only if blocks on harmonics lie below it.
    for graph, skip in reversed([*zip(graphs, skips, strict=False)]):
        width = skip[0].shape[2]
        if graph is not graphs[-1]:
            maps = _blocks.unpool_maps(maps, graph.sampling, pool)
        maps = block(maps, graph, width)
        maps = convolved(_blocks.concatenate_maps(maps, skip), graph, width)
    # The input's spin fields skip to the output layer, past every nonlinearity.
    input_fields = {spin: x for spin, x in input_maps.items() if spin and spin in output_spins}
    maps = _blocks.concatenate_maps(maps, input_fields)
    x = _resampled(block.head(maps, graphs[0], output_spins), finest, pixels, output_spins)
    return keras.Model(inputs, _output_layer(x, activation), name=name)


def _directions_and_unit(directions: str | None, pool: Any, equivariant: bool) -> tuple[str, str]:
    """Return the kind of directions, and that of the derivatives which they are made from."""
    if directions is None:
        directions = "relative" if equivariant else "none"
    if equivariant:
        _equivariant.check_options(pool, directions)
    return directions, "smooth" if equivariant else "edge"


def _pooling(pool: str | None, equivariant: bool) -> str:
    if equivariant:
        return _blocks.FITTED
    return one_of("`pool`", "max" if pool is None else pool, _blocks.POOLS)


def _resampled(x: Any, source: Sampling, target: Sampling, spins: tuple[int, ...]) -> Any:
    """Move maps between a grid and the HEALPix pixels on which an equivariant network computes."""
    if source == target:
        return x
    method = "conserve" if isinstance(target, Healpix) else "interpolate"
    return layers.Resample(source, target, method, 0, spins)(layers.Screen(source)(x))


def _level_widths(level: int | Sequence[int]) -> Sequence[int]:
    return level if isinstance(level, Sequence) else [level]


def _nonzero_spins(spins: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted(set(spins) - {0}))


def _graph_pyramid(
    finest: Sampling | Graph, options: dict[str, Any], equivariant: bool
) -> Iterator[Graph]:
    """Yield the finest graph, and then ever coarser ones with lengths scaled to match.

    For an `equivariant` network, they end with the coarsest graph that is fine enough.
    """
    if isinstance(finest, Graph) and options:
        raise ValueError(
            f"Received both a graph and the graph options {sorted(options)}. "
            "Pass those options to ds.Graph, or pass a sampling in place of the graph."
        )
    if equivariant:
        finest = _equivariant.finest_graph(finest, options)
    graph = finest if isinstance(finest, Graph) else Graph(finest, **options)
    # A custom kernel width keeps its ratio to the default width at every level.
    width_ratio = None
    if graph.kernel_width is not None and not graph.has_default_width:
        width_ratio = graph.kernel_width / default_width(graph.sampling, graph.k)
    while True:
        yield graph
        if equivariant and not _equivariant.can_pool(graph.sampling):
            return
        coarse = graph.sampling.coarsen()
        width = None if width_ratio is None else width_ratio * default_width(coarse, graph.k)
        band = graph.band
        if band is not None:
            band = max(1, band[0] // 2), max(1, band[1] // 2)
        graph = Graph(coarse, graph.k, graph.weights, width, graph.normalized, band=band)


def _pixels_of(given: Sampling | Graph) -> Sampling:
    return given.sampling if isinstance(given, Graph) else given


def _input_layer(sampling: Sampling, channels: int) -> Any:
    dtype = keras.config.dtype_policy().variable_dtype
    shape = (sampling.size, whole_number("channels", channels, 1))
    return keras.Input(shape, dtype=dtype, name="maps")


def _output_layer(x: Any, activation: Any) -> Any:
    # Losses need full precision, also under a mixed policy.
    dtype = keras.config.dtype_policy().variable_dtype
    return keras.layers.Activation(activation or "linear", dtype=dtype, name="outputs")(x)
