"""Pictures of graphs and of learned filters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse

from deepsphere_tf._support import (
    StrPath,
    lettering,
    whole_number,
)
from deepsphere_tf.graphs import Graph, change_of_basis
from deepsphere_tf.plot._figures import (
    add_colour_bar,
    figure_of,
    lon_lat_radians,
    save_if_asked,
    set_title,
)
from deepsphere_tf.plot._views import Globe
from deepsphere_tf.samplings import (
    unit,
)

if TYPE_CHECKING:
    from deepsphere_tf.layers import GraphBlock, GraphConv

_MAX_EDGES = 500_000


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
    view = Globe(ax)
    ax = view.ax
    set_title(ax, str(graph))
    points = np.transpose(lon_lat_radians(graph.sampling))
    segments = np.stack([points[edges.row], points[edges.col]], axis=1)
    is_short = np.ptp(segments[..., 0], axis=1) < np.pi  # The others would cross the whole map.
    lines = LineCollection(
        list(segments[is_short]), array=edges.data[is_short], linewidths=0.8, cmap="viridis_r"
    )
    ax.add_collection(lines, autolim=False)
    ax.scatter(
        points[:, 0], points[:, 1], s=min(8, 3000 / len(points)), c="black", linewidths=0, zorder=3
    )
    view.finish()
    add_colour_bar(lines, ax, "weight")
    return save_if_asked(figure_of(ax), path)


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
    add_colour_bar(artist, ax, "weight")
    return save_if_asked(figure_of(ax), path)
