"""Pictures of maps, graphs and filters, on a Mollweide projection with east to the right.

Each function returns a Matplotlib figure, and also saves it if given a `path`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import sparse

from deepsphere_tf._support import StrPath, marked_missing, save_figure, whole_number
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
_FEWEST_ARROWS = 16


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
    """Draw one value a pixel, with a colour bar. Missing values stay grey.

    Args:
        sampling: Any sampling. Points are drawn as dots, and the others as filled pixels.
        data: `(pixels,)` or `(pixels, 1)`.
        title: Of the map.
        label: Of the colour bar.
        classes: Names for the whole numbers 0, 1, ..., if the values are labels.
        ax: Axes to draw on, made with `projection="mollweide"`.
        path: Where to save the figure.
        **style: For Matplotlib, such as `cmap`, `vmin` and `vmax`.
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
    ax = _globe(ax, title)
    if isinstance(sampling, Points):
        size = float(np.clip(30_000 / sampling.size, 3, 40))
        drawn: Any = ax.scatter(
            *_radians(sampling), c=data, **{"s": size, "linewidths": 0, **style}
        )
    else:
        lon, lat = np.linspace(-180, 180, 721), np.linspace(-90, 90, 361)
        centres = to_xyz(lat[:-1, None] + 0.25, lon[:-1] + 0.25).reshape(-1, 3)
        image = np.append(data, np.nan)[sampling.nearest(centres)].reshape(360, 720)
        drawn = ax.pcolormesh(np.radians(lon), np.radians(lat), image, rasterized=True, **style)
    ax.grid(alpha=0.25)
    figure = _colour_bar(drawn, ax, label, classes)
    return _saved(figure, path)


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
    """Draw arrows for a field of spin 1, or sticks for one of spin 2, over a map of its length.

    Args:
        sampling: Any sampling.
        data: `(pixels, 2)`: (east, north), or healpy's (Q, U).
        spin: 1 or 2.
        count: About how many to draw on a whole sphere. Each is the mean of the pixels near it.
        ax: Axes to draw on, made with `projection="mollweide"`.
        path: Where to save the figure.
        **options: Those of `values`, such as `title` and `label`.
    """
    data = marked_missing(np.ma.asarray(data, np.float64))
    if data.shape != (sampling.size, 2):
        raise ValueError(f"Expected data of shape ({sampling.size}, 2). Received {data.shape}.")
    field, spin = data @ [1, 1j], whole_number("spin", spin, 1, 2)
    ax = _globe(ax, "")
    figure = values(sampling, abs(field), ax=ax, **{"cmap": "GnBu", **options})
    if np.nan_to_num(field).any():
        strokes = _strokes(*_thinned(sampling, field, spin, whole_number("count", count, 1)), spin)
        ax.add_collection(LineCollection(strokes, colors="black", linewidths=0.7), autolim=False)
    return _saved(figure, path)


def _thinned(
    sampling: Sampling, field: np.ndarray, spin: int, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The places and means of some cells, and the size of a cell."""
    seen = np.isfinite(field)
    # The picture is of the whole sphere, on which a small patch has room for few.
    density = max(count / (4 * np.pi), min(count, _FEWEST_ARROWS) / sampling.areas.sum())
    cells = Healpix(max(1, round((density * np.pi / 3) ** 0.5)), nest=False)
    _, cell, sizes = np.unique(
        cells.nearest(sampling.xyz[seen]), return_inverse=True, return_counts=True
    )
    mean = sparse.csr_matrix((1 / sizes[cell], (cell, np.arange(len(cell)))))
    centres = unit(mean @ sampling.xyz[seen])
    turns = transport(frames(sampling.lat, sampling.lon)[seen], frames(*to_lat_lon(centres))[cell])
    spacing = max(cells.areas[0], np.median(sampling.areas)) ** 0.5
    return centres, mean @ (field[seen] * turns**spin), spacing


def _strokes(centres: np.ndarray, field: np.ndarray, spacing: float, spin: int) -> list[np.ndarray]:
    """Lines that are laid on the sphere and then projected, so that they point the right way."""
    # A positive Q lies from north to south.
    bearings = np.exp(1j * np.angle(field)) if spin == 1 else 1j * np.exp(0.5j * np.angle(field))
    full = np.percentile(abs(field[field != 0]), 90) if field.any() else 1
    shape = [-1, 1, 0.4 + 0.35j, 1, 0.4 - 0.35j] if spin == 1 else [-1, 1]
    offsets = np.outer(bearings * np.minimum(abs(field) / full, 1.3) * 0.45 * spacing, shape)
    axes = frames(*to_lat_lon(centres))[:, None]
    lat, lon = to_lat_lon(centres[:, None] + (offsets.conj()[..., None] * axes).real)
    lines = np.radians(np.stack([(lon + 180) % 360 - 180, lat], axis=2))
    return list(lines[np.ptp(lines[..., 0], axis=1) < np.pi / 2])


def graph(graph: Graph, *, ax: Axes | None = None, path: StrPath | None = None) -> Figure:
    """Draw a graph's vertices, and its edges coloured by their weight in the Laplacian."""
    edges = sparse.triu(-graph.laplacian, k=1).tocoo()
    if edges.nnz > _MAX_EDGES:
        raise ValueError(
            f"Expected at most {_MAX_EDGES} edges to draw. {graph} has {edges.nnz}: "
            "draw a coarser graph."
        )
    ax = _globe(ax, str(graph))
    points = np.transpose(_radians(graph.sampling))
    segments = np.stack([points[edges.row], points[edges.col]], axis=1)
    whole = np.ptp(segments[..., 0], axis=1) < np.pi  # The others would cross the whole map.
    lines = LineCollection(
        list(segments[whole]), array=edges.data[whole], linewidths=0.8, cmap="viridis_r"
    )
    ax.add_collection(lines, autolim=False)
    ax.scatter(
        points[:, 0], points[:, 1], s=min(8, 3000 / len(points)), c="black", linewidths=0, zorder=3
    )
    return _saved(_colour_bar(lines, ax, "weight"), path)


def footprint(
    layer: GraphConv | GraphBlock,
    channel: int = 0,
    filter: int = 0,
    pixel: int | None = None,
    *,
    path: StrPath | None = None,
) -> Figure:
    """Draw a learned filter close up: how much each pixel of one channel adds to one output pixel.

    `pixel` is the output pixel: by default the one closest to latitude and longitude 0.
    """
    if not layer.built:
        raise ValueError("Expected a layer that has weights. Build its model first.")
    sampling, kernel = layer.sampling, np.asarray(layer.kernel)
    channel = whole_number("channel", channel, 0, kernel.shape[1] - 1)
    filter = whole_number("filter", filter, 0, kernel.shape[2] - 1)
    if pixel is None:
        pixel = int(sampling.xyz[:, 0].argmax())
    terms = [(np.arange(sampling.size) == whole_number("pixel", pixel, 0, sampling.size - 1)) * 1.0]
    for degree in range(layer.order):
        image = 2 / layer.graph.max_eigenvalue * (layer.graph.laplacian @ terms[-1]) - terms[-1]
        terms.append(2 * image - terms[-2] if degree else image)
    gains = change_of_basis(layer.basis, layer.order, chebyshev=True) @ kernel[:, channel, filter]
    response, reached = gains @ terms, np.any(terms, axis=0)

    # An azimuthal equidistant view from above the pixel, with north up.
    centre = sampling.xyz[pixel]
    east = unit(np.cross([1e-9, 0, 1], centre))
    offsets = sampling.xyz[reached] @ np.transpose([east, np.cross(centre, east)])
    angles = np.degrees(np.arccos(np.clip(sampling.xyz[reached] @ centre, -1, 1)))
    offsets *= (angles / np.maximum(np.linalg.norm(offsets, axis=1), 1e-12))[:, None]
    ax = Figure(figsize=(5, 5), layout="constrained").subplots()
    top, size = abs(response).max() or 1, min(900, 25_000 / reached.sum())
    drawn = ax.scatter(
        offsets[:, 0],
        offsets[:, 1],
        size,
        response[reached],
        cmap="RdBu_r",
        vmin=-top,
        vmax=top,
        edgecolors="0.7",
    )
    ax.set(xlabel="degrees east", ylabel="degrees north", aspect="equal")
    ax.set_title(f"{layer.name}: channel {channel} to filter {filter}")
    ax.margins(0.1)
    return _saved(_colour_bar(drawn, ax, "weight"), path)


def _globe(ax: Axes | None, title: str) -> Axes:
    if ax is None:
        ax = Figure(figsize=(8, 5), layout="constrained").add_subplot(projection="mollweide")
    ax.set(facecolor="0.85", xticklabels=[], yticks=np.radians([-60, -30, 0, 30, 60]))
    ax.set_title(title, parse_math=False)
    return ax


def _radians(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    return np.radians((sampling.lon + 180) % 360 - 180), np.radians(sampling.lat)


def _colour_bar(drawn: Any, ax: Axes, label: str, classes: Sequence[str] | None = None) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    bar = figure.colorbar(
        drawn, ax=ax, label=label, orientation="horizontal", shrink=0.7, aspect=30
    )
    if classes:
        bar.set_ticks(range(len(classes)), labels=classes)
    return figure


def _saved(figure: Figure, path: StrPath | None) -> Figure:
    if path is not None:
        save_figure(figure, path)
    return figure
