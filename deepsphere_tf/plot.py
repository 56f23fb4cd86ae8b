"""Pictures of maps, graphs and filters, on a Mollweide projection with east to the right.

Each function returns a Matplotlib figure, and also saves it if given a `path`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import cbook, colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from numpy.typing import ArrayLike
from scipy import sparse

from deepsphere_tf._support import (
    StrPath,
    lettering,
    marked_missing,
    save_figure,
    text_width,
    whole_number,
)
from deepsphere_tf.graphs import Graph, change_of_basis
from deepsphere_tf.samplings import (
    Healpix,
    Points,
    Sampling,
    frames,
    to_lat_lon,
    to_xyz,
    transport,
    unit,
)

if TYPE_CHECKING:
    from deepsphere_tf.layers import GraphBlock, GraphConv

__all__ = ["directions", "footprint", "graph", "values"]

_MAX_EDGES = 500_000
_MIN_ARROWS = 16
_CAPTION_WIDTH = 80  # About how many letters fit across the figure.
_BAR_WIDTH = 60  # About how many letters fit along the colour bar.
_MAX_SLANTED_LINES = 24  # More lines of slanted class names would overlap.


def values(
    sampling: Sampling,
    data: ArrayLike,
    *,
    title: str = "",
    label: str = "",
    classes: Sequence[str] | None = None,
    ax: Axes | None = None,
    path: StrPath | None = None,
    **style: Any,
) -> Figure:
    """Draw a map with one value per pixel, and a colour bar. Missing values are grey.

    Args:
        sampling: Any sampling. `Points` are drawn as dots, and the others as filled pixels.
        data: The values, `(pixels,)` or `(pixels, 1)`.
        title: The map's title, as plain text.
        label: The colour bar's label. It may hold Matplotlib's mathtext, as in `"$C_l$"`.
        classes: The names of the classes 0, 1, ..., as plain text, if the values are labels.
        ax: Axes to draw on, made with `projection="mollweide"`.
        path: Where to save the figure.
        **style: Options for Matplotlib, such as `cmap`, `vmin` and `vmax`.

    Examples:
        Missing values do not affect the colour scale.

        >>> stations = ds.Points(lat=[0, 30, 60], lon=[0, 40, 80])
        >>> figure = ds.plot.values(stations, [300, np.nan, 270], label="temperature (K)")
        >>> colour_bar = figure.axes[1]
        >>> colour_bar.get_xlabel(), [float(end) for end in colour_bar.get_xlim()]
        ('temperature (K)', [270.0, 300.0])
    """
    data = marked_missing(np.ma.asarray(data, np.float64))
    if data.shape not in ((sampling.size,), (sampling.size, 1)):
        raise ValueError(
            f"Expected one value for each of the {sampling.size} pixels of {sampling}. "
            f"Received {data.shape}. Choose one map and one channel."
        )
    data = data.ravel()
    if classes:
        data = np.where(data > -0.5, data, np.nan)
        colours = colormaps["viridis"].resampled(len(classes))
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(classes) - 0.5, **style}
    is_our_figure, ax = ax is None, _mollweide_axes(ax, title)
    if isinstance(sampling, Points):
        size = float(np.clip(30_000 / sampling.size, 3, 40))
        artist: Any = ax.scatter(
            *_lon_lat_radians(sampling), c=data, **{"s": size, "linewidths": 0, **style}
        )
    else:
        lon, lat = np.linspace(-180, 180, 721), np.linspace(-90, 90, 361)
        centres = to_xyz(lat[:-1, None] + 0.25, lon[:-1] + 0.25).reshape(-1, 3)
        # Outside the sampling, `nearest` gives -1, which picks the appended NaN.
        image = np.append(data, np.nan)[sampling.nearest(centres)].reshape(360, 720)
        artist = ax.pcolormesh(np.radians(lon), np.radians(lat), image, rasterized=True, **style)
    ax.grid(alpha=0.25)
    bar = _add_colour_bar(artist, ax, label)
    extra_inches = _name_classes(bar, classes) if classes else 0
    if is_our_figure and (extra_inches or "\n" in ax.get_title()):
        _figure_of(ax).set_figheight(_figure_of(ax).get_figheight() + extra_inches)
        ax.set_anchor("N")  # Otherwise the layout leaves too little room for the title.
    return _save_if_asked(_figure_of(ax), path)


def directions(
    sampling: Sampling,
    data: ArrayLike,
    spin: int = 1,
    *,
    count: int = 768,
    ax: Axes | None = None,
    path: StrPath | None = None,
    **options: Any,
) -> Figure:
    """Draw a spin-1 field as arrows, or a spin-2 field as sticks, over a map of its length.

    Args:
        sampling: Any sampling.
        data: The field, `(pixels, 2)`: (east, north), or healpy's (Q, U).
        spin: The field's spin: 1 or 2.
        count: About how many arrows to draw on a whole sphere. Each is the mean of nearby pixels.
        ax: Axes to draw on, made with `projection="mollweide"`.
        path: Where to save the figure.
        **options: Arguments of `values`, such as `title` and `label`.

    Examples:
        The colours show the wind's speed.

        >>> stations = ds.Points(lat=[0, 40], lon=[0, 60])
        >>> figure = ds.plot.directions(stations, [[3, 4], [0, -10]], label="wind (m/s)")
        >>> [float(end) for end in figure.axes[1].get_xlim()]
        [5.0, 10.0]
    """
    data = marked_missing(np.ma.asarray(data, np.float64))
    if data.shape != (sampling.size, 2):
        raise ValueError(
            f"Expected data of shape ({sampling.size}, 2). Received {data.shape}. "
            "Choose one map and one pair of channels."
        )
    field, spin = data @ [1, 1j], whole_number("spin", spin, 1, 2)
    ax = _mollweide_axes(ax, "")
    figure = values(sampling, abs(field), ax=ax, **{"cmap": "GnBu", **options})
    if np.nan_to_num(field).any():
        count = whole_number("count", count, 1)
        centres, means, spacing = _average_in_cells(sampling, field, spin, count)
        strokes = _arrow_lines(centres, means, spacing, spin)
        ax.add_collection(LineCollection(strokes, colors="black", linewidths=0.7), autolim=False)
    return _save_if_asked(figure, path)


def _average_in_cells(
    sampling: Sampling, field: np.ndarray, spin: int, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Average a complex field in coarse cells, about `count` of which cover the sphere.

    Returns the cells' centres as unit vectors, their mean values, and their spacing in radians.
    """
    present = np.isfinite(field)
    # The picture shows the whole sphere, so a small patch needs denser cells to get some arrows.
    density = max(count / (4 * np.pi), min(count, _MIN_ARROWS) / sampling.areas.sum())
    cells = Healpix(max(1, round((density * np.pi / 3) ** 0.5)), nest=False)
    _, cell, sizes = np.unique(
        cells.nearest(sampling.xyz[present]), return_inverse=True, return_counts=True
    )
    mean = sparse.csr_matrix((1 / sizes[cell], (cell, np.arange(len(cell)))))
    centres = unit(mean @ sampling.xyz[present])
    rotations = transport(
        frames(sampling.lat, sampling.lon)[present], frames(*to_lat_lon(centres))[cell]
    )
    spacing = max(cells.areas[0], np.median(sampling.areas)) ** 0.5
    return centres, mean @ (field[present] * rotations**spin), spacing


def _arrow_lines(
    centres: np.ndarray, field: np.ndarray, spacing: float, spin: int
) -> list[np.ndarray]:
    """Return each arrow or stick as a line of (longitude, latitude) points, in radians.

    The lines are laid out on the sphere and then projected, so that they point the right way. Those
    that would wrap around the map are dropped.
    """
    # A positive Q lies from north to south.
    bearings = np.exp(1j * np.angle(field)) if spin == 1 else 1j * np.exp(0.5j * np.angle(field))
    reference_length = np.percentile(abs(field[field != 0]), 90) if field.any() else 1
    # An arrow or a stick that points along the real axis of the complex plane.
    outline = [-1, 1, 0.4 + 0.35j, 1, 0.4 - 0.35j] if spin == 1 else [-1, 1]
    offsets = np.outer(
        bearings * np.minimum(abs(field) / reference_length, 1.3) * 0.45 * spacing, outline
    )
    axes = frames(*to_lat_lon(centres))[:, None]
    lat, lon = to_lat_lon(centres[:, None] + (offsets.conj()[..., None] * axes).real)
    lines = np.radians(np.stack([(lon + 180) % 360 - 180, lat], axis=2))
    return list(lines[np.ptp(lines[..., 0], axis=1) < np.pi / 2])


def graph(graph: Graph, *, ax: Axes | None = None, path: StrPath | None = None) -> Figure:
    """Draw a graph's vertices, and its edges coloured by their weight in the Laplacian.

    Args:
        graph: A graph of at most 500,000 edges. Edges that wrap around the map are not drawn.
        ax: Axes to draw on, made with `projection="mollweide"`.
        path: Where to save the figure.

    Examples:
        Three points with two neighbours each form a triangle.

        >>> triangle = ds.Graph(ds.Points(lat=[0, 0, 30], lon=[0, 30, 0]), k=2)
        >>> edges = ds.plot.graph(triangle).axes[0].collections[0]
        >>> len(edges.get_segments())
        3
    """
    edges = sparse.triu(-graph.laplacian, k=1).tocoo()
    if edges.nnz > _MAX_EDGES:
        raise ValueError(
            f"Expected at most {_MAX_EDGES} edges to draw. {graph} has {edges.nnz}: "
            "draw a coarser graph."
        )
    ax = _mollweide_axes(ax, str(graph))
    points = np.transpose(_lon_lat_radians(graph.sampling))
    segments = np.stack([points[edges.row], points[edges.col]], axis=1)
    is_short = np.ptp(segments[..., 0], axis=1) < np.pi  # The others would cross the whole map.
    lines = LineCollection(
        list(segments[is_short]), array=edges.data[is_short], linewidths=0.8, cmap="viridis_r"
    )
    ax.add_collection(lines, autolim=False)
    ax.scatter(
        points[:, 0], points[:, 1], s=min(8, 3000 / len(points)), c="black", linewidths=0, zorder=3
    )
    _add_colour_bar(lines, ax, "weight")
    return _save_if_asked(_figure_of(ax), path)


def footprint(
    layer: GraphConv | GraphBlock,
    channel: int = 0,
    filter: int = 0,
    pixel: int | None = None,
    *,
    path: StrPath | None = None,
) -> Figure:
    """Draw a learned filter close up: the weight of each input pixel in one output pixel.

    The axes are in degrees east and north of the output pixel. Only the convolution is shown,
    without bias, norm or activation.

    Args:
        layer: A built `GraphConv` or `GraphBlock`.
        channel: The index of the input channel.
        filter: The index of the output channel.
        pixel: The index of the output pixel. The default is the one nearest to (0°N, 0°E).
        path: Where to save the figure.

    Examples:
        A filter of order 1 reaches the pixel itself and its eight neighbours.

        >>> conv = ds.layers.GraphConv(ds.Graph(ds.Equiangular(9, 18), k=8), filters=1, order=1)
        >>> conv.build((None, 162, 1))
        >>> dots = ds.plot.footprint(conv).axes[0].collections[0]
        >>> len(dots.get_array())
        9
    """
    if not layer.built:
        raise ValueError(f"The layer {layer.name} has no weights yet. Build its model first.")
    sampling, kernel = layer.sampling, np.asarray(layer.kernel)
    channel = whole_number("channel", channel, 0, kernel.shape[1] - 1)
    filter = whole_number("filter", filter, 0, kernel.shape[2] - 1)
    if pixel is None:
        pixel = int(sampling.xyz[:, 0].argmax())
    impulse = np.zeros(sampling.size)
    impulse[whole_number("pixel", pixel, 0, sampling.size - 1)] = 1
    terms = [impulse]  # The Chebyshev polynomials of the rescaled Laplacian, times the impulse.
    for degree in range(layer.order):
        product = 2 / layer.graph.max_eigenvalue * (layer.graph.laplacian @ terms[-1]) - terms[-1]
        terms.append(2 * product - terms[-2] if degree else product)
    gains = change_of_basis(layer.basis, layer.order, chebyshev=True) @ kernel[:, channel, filter]
    response, reached = gains @ terms, np.any(terms, axis=0)

    # An azimuthal equidistant view from above the pixel, with north up.
    centre = sampling.xyz[pixel]
    east = unit(np.cross([1e-9, 0, 1], centre))
    offsets = sampling.xyz[reached] @ np.transpose([east, np.cross(centre, east)])
    angles = np.degrees(np.arccos(np.clip(sampling.xyz[reached] @ centre, -1, 1)))
    offsets *= (angles / np.maximum(np.linalg.norm(offsets, axis=1), 1e-12))[:, None]
    ax = Figure(figsize=(5, 5), layout="constrained").subplots()
    limit, size = abs(response).max() or 1, min(900, 25_000 / reached.sum())
    artist = ax.scatter(
        offsets[:, 0],
        offsets[:, 1],
        size,
        response[reached],
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        edgecolors="0.7",
    )
    ax.set(xlabel="degrees east", ylabel="degrees north", aspect="equal")
    (title,), font = lettering([f"{layer.name}: channel {channel} to filter {filter}"], width=48)
    ax.set_title(title, **font)
    ax.margins(0.1)
    _add_colour_bar(artist, ax, "weight")
    return _save_if_asked(_figure_of(ax), path)


def _mollweide_axes(ax: Axes | None, title: str) -> Axes:
    if ax is None:
        ax = Figure(figsize=(8, 5), layout="constrained").add_subplot(projection="mollweide")
    ax.set(facecolor="0.85", xticklabels=[], yticks=np.radians([-60, -30, 0, 30, 60]))
    text, font = _caption(title)
    ax.set_title(text, **font)
    return ax


def _caption(text: str | None) -> tuple[str, dict[str, Any]]:
    """Return the string and the text properties that draw a caption with its line breaks."""
    lines, font = lettering(("" if text is None else str(text)).split("\n"), _CAPTION_WIDTH)
    return "\n".join(lines), font


def _is_mathtext(text: str) -> bool:
    """Return whether the text has formulas between dollar signs that Matplotlib can parse."""
    formulas = [line for line in text.split("\n") if cbook.is_math_text(line)]
    try:
        for line in formulas:
            MathTextParser("path").parse(line)
    except ValueError:
        return False
    return bool(formulas)


def _lon_lat_radians(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    return np.radians((sampling.lon + 180) % 360 - 180), np.radians(sampling.lat)


def _figure_of(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def _add_colour_bar(artist: Any, ax: Axes, label: str) -> Colorbar:
    bar = _figure_of(ax).colorbar(
        artist, ax=ax, label=label, orientation="horizontal", shrink=0.7, aspect=30
    )
    if label and not _is_mathtext(str(label)):
        text, font = _caption(str(label).replace(r"\$", "$"))
        bar.set_label(text, **font)
    return bar


def _name_classes(bar: Colorbar, classes: Sequence[str]) -> float:
    """Write the names below the colour bar, and return the extra height they need, in inches."""
    count = len(classes)
    names, font = lettering(classes, max_lines=max(1, min(3, _MAX_SLANTED_LINES // count)))
    longest = max(map(text_width, names))
    fit_side_by_side = longest * count <= _BAR_WIDTH
    if not fit_side_by_side:
        font |= {"rotation": 45, "ha": "right", "va": "top", "rotation_mode": "anchor"}
        if count > _MAX_SLANTED_LINES:
            font |= {"rotation": 90, "va": "center", "fontsize": np.clip(360 / count, 3, 10)}
    bar.set_ticks(range(count), labels=names, usetex=False, **font)
    return 0 if fit_side_by_side else longest / 16


def _save_if_asked(figure: Figure, path: StrPath | None) -> Figure:
    if path is not None:
        save_figure(figure, path)
    return figure
