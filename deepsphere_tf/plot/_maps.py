"""Pictures of scalar maps and of spin fields."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import sparse

from deepsphere_tf._support import (
    StrPath,
    marked_missing,
    whole_number,
)
from deepsphere_tf.plot._figures import (
    add_colour_bar,
    figure_of,
    lon_lat_radians,
    name_classes,
    save_if_asked,
    set_title,
)
from deepsphere_tf.plot._views import Globe, View, view_of
from deepsphere_tf.samplings import (
    Healpix,
    Points,
    Sampling,
    frames,
    to_lat_lon,
    transport,
    unit,
)

_MIN_ARROWS = 16
_MAX_NSIDE = 8192


def values(
    sampling: Sampling,
    data: ArrayLike,
    *,
    title: str = "",
    label: str = "",
    classes: Sequence[str] | None = None,
    backdrop: str | None = None,
    zoom: bool | None = None,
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
        backdrop: `"earth"` adds coastlines. `"sky"` puts east to the left, as astronomers do.
            `"plain"` does neither. The default is `"earth"` for `LatLon` and `CubedSphere`.
        zoom: Whether to show only the region that has values, if that is within about 60 degrees
            of one point. The default is True, unless `ax` is given, which zooming would replace.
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
    classes = None if classes is None else list(classes)
    data = np.where(data > -0.5, data, np.nan).ravel() if classes else data.ravel()
    view = view_of(sampling, np.isfinite(data), backdrop, zoom, ax)
    _draw_values(view, sampling, data, title, label, classes, ax is None, **style)
    return save_if_asked(figure_of(view.ax), path)


def _draw_values(
    view: View,
    sampling: Sampling,
    data: np.ndarray,
    title: str = "",
    label: str = "",
    classes: Sequence[str] | None = None,
    is_our_figure: bool = False,
    **style: Any,
) -> None:
    ax, figure = view.ax, figure_of(view.ax)
    if classes:
        colours = colormaps["viridis"].resampled(len(classes))
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(classes) - 0.5, **style}
    if isinstance(sampling, Points):
        size = float(np.clip(30_000 / max(1, np.isfinite(data).sum()), 3, 40))
        artist: Any = ax.scatter(
            *lon_lat_radians(sampling), c=data, **{"s": size, "linewidths": 0, **style}
        )
    else:
        # Outside the sampling, `nearest` gives -1, which picks the appended NaN.
        artist = view.fill(lambda xyz: np.append(data, np.nan)[sampling.nearest(xyz)], **style)
    view.finish()
    set_title(ax, title)
    bar = add_colour_bar(artist, ax, label)
    extra_inches = name_classes(bar, classes) if classes else 0
    if is_our_figure and (extra_inches or "\n" in ax.get_title()):
        figure.set_figheight(figure.get_figheight() + extra_inches)
        ax.set_anchor("N")  # Otherwise the layout leaves too little room for the title.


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
        count: About how many arrows fill the picture. Each is the mean of nearby pixels.
        ax: Axes to draw on, made with `projection="mollweide"`.
        path: Where to save the figure.
        **options: Arguments of `values`, such as `title`, `label` and `backdrop`.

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
    backdrop, zoom = options.pop("backdrop", None), options.pop("zoom", None)
    view = view_of(sampling, np.isfinite(field), backdrop, zoom, ax)
    _draw_values(view, sampling, abs(field), **{"cmap": "GnBu", **options})
    if np.nan_to_num(field).any():
        count = whole_number("count", count, 1)
        # A small patch on the whole sphere needs denser cells to get some arrows.
        density = max(count / view.area, min(count, _MIN_ARROWS) / sampling.areas.sum())
        centres, means, spacing = _average_in_cells(sampling, field, spin, density)
        strokes = _arrow_lines(centres, means, min(spacing, view.area**0.5 / 6), spin)
        if isinstance(view, Globe):  # There, a line that wraps around would cross the whole map.
            strokes = strokes[np.ptp(strokes[..., 0], axis=1) < np.pi / 2]
        arrows = LineCollection(list(strokes), colors="black", linewidths=0.7, gid="directions")
        view.ax.add_collection(arrows, autolim=False)
    return save_if_asked(figure_of(view.ax), path)


def _average_in_cells(
    sampling: Sampling, field: np.ndarray, spin: int, density: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Average a complex field in coarse cells, about `density` of them to a steradian.

    Returns the cells' centres as unit vectors, their mean values, and their spacing in radians.
    """
    present = np.isfinite(field)
    cells = Healpix(int(np.clip(round((density * np.pi / 3) ** 0.5), 1, _MAX_NSIDE)), nest=False)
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


def _arrow_lines(centres: np.ndarray, field: np.ndarray, spacing: float, spin: int) -> np.ndarray:
    """Return each arrow or stick as a line of (longitude, latitude) points, in radians.

    The lines are laid out on the sphere and then projected, so that they point the right way.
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
    return np.radians(np.stack([(lon + 180) % 360 - 180, lat], axis=2))
