"""The two views of a sphere: all of it on a Mollweide projection, or a region from above."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Transform

from deepsphere_tf._support import one_of
from deepsphere_tf.samplings import (
    CubedSphere,
    LatLon,
    Points,
    Sampling,
    frames,
    to_lat_lon,
    to_xyz,
    unit,
)

BACKDROPS = ("earth", "sky", "plain")

_MAX_ZOOMED_RADIUS = np.radians(62)
_IMAGE_WIDTH = 720
_MIN_ISLAND_POINTS = 24  # Smaller islands would be mere specks on the whole globe.
_REGION_ATTRIBUTE = "_deepsphere_region"  # Marks zoomed axes, so that a second map keeps the view.
_MISSING_COLOUR = "0.85"
_LABEL_BOX = {"facecolor": "white", "alpha": 0.55, "linewidth": 0, "pad": 0.8}
_HALO = [patheffects.withStroke(linewidth=1.1, foreground="white", alpha=0.5)]

ValuesAt = Callable[[np.ndarray], np.ndarray]
"""A function from unit vectors `(n, 3)` to a map's values there."""


def view_of(
    sampling: Sampling,
    is_shown: np.ndarray,
    backdrop: str | None,
    zoom: bool | None,
    ax: Axes | None,
) -> View:
    """Return the view that suits the pixels to be shown. The arguments are those of `values`."""
    if backdrop is None:
        backdrop = "earth" if type(sampling) in (LatLon, CubedSphere) else "plain"
    one_of("`backdrop`", backdrop, BACKDROPS)
    if region := getattr(ax, _REGION_ATTRIBUTE, None):
        return region
    if (ax is None if zoom is None else zoom) and is_shown.any():
        xyz, pixel = sampling.xyz[is_shown], np.sqrt(np.median(sampling.areas[is_shown]))
        if isinstance(sampling, Points):  # A point's area may be far larger than the region.
            pixel = min(pixel, np.ptp(xyz, axis=0).max() / 10 or 0.02)
        if (centre := _centre_of_region(xyz)) is not None:
            return Region(ax, backdrop, centre, xyz, pixel)
    return Globe(ax, backdrop)


class View(abc.ABC):
    """Axes whose data coordinates are longitude and latitude, in radians."""

    ax: Axes
    area: float
    """About how many steradians are shown."""

    def __init__(self, backdrop: str) -> None:
        self._backdrop = backdrop

    @abc.abstractmethod
    def fill(self, values_at: ValuesAt, **style: Any) -> Any:
        """Colour the whole view, and return the artist."""

    @abc.abstractmethod
    def finish(self) -> None:
        """Draw the parallels, the meridians and any coastlines over what is there."""

    def _add_coasts(self, lines: list[np.ndarray]) -> None:
        coasts = LineCollection(lines, colors="black", linewidths=0.45, path_effects=_HALO)
        coasts.set(gid="coastlines", snap=False)
        self.ax.add_collection(coasts, autolim=False)

    def _label(self, degrees: float, hemispheres: str) -> str:
        """Name a latitude, with `hemispheres` "NS", or a longitude, with "EW"."""
        if hemispheres == "EW":
            degrees = degrees % 360 if self._backdrop == "sky" else (degrees + 180) % 360 - 180
        degrees = round(degrees, 6)
        if abs(degrees) in (0, 180):  # These belong to neither hemisphere.
            return f"{abs(degrees):.9g}°"
        if self._backdrop != "earth":
            return f"{degrees:.9g}°"
        return f"{abs(degrees):.9g}°{hemispheres[int(degrees < 0)]}"


class Globe(View):
    """The whole sphere, on a Mollweide projection."""

    area = 4 * np.pi

    def __init__(self, ax: Axes | None, backdrop: str = "plain") -> None:
        super().__init__(backdrop)
        if ax is None:
            ax = Figure(figsize=(8, 5), layout="constrained").add_subplot(projection="mollweide")
        self.ax = ax
        self.ax.set_facecolor(_MISSING_COLOUR)
        affine: Any = getattr(self.ax, "transAffine", None)
        if affine is not None and (backdrop == "sky") == (affine.get_matrix()[0, 0] > 0):
            affine.scale(-1, 1).translate(1, 0)  # Such axes refuse `invert_xaxis`.

    def fill(self, values_at: ValuesAt, **style: Any) -> Any:
        lon = np.linspace(-180, 180, _IMAGE_WIDTH + 1)
        lat = np.linspace(-90, 90, _IMAGE_WIDTH // 2 + 1)
        centres = to_xyz(_midpoints(lat)[:, None], _midpoints(lon))
        image = values_at(centres.reshape(-1, 3)).reshape(centres.shape[:2])
        return self.ax.pcolormesh(np.radians(lon), np.radians(lat), image, rasterized=True, **style)

    def finish(self) -> None:
        lat, lon = range(-60, 61, 30), range(-120, 121, 60)
        self.ax.set_xticks(np.radians(lon), [""] * len(lon))
        self.ax.set_yticks(np.radians(lat), [""] * len(lat))
        self.ax.grid(alpha=0.25)
        left = np.pi if self._backdrop == "sky" else -np.pi
        for degrees in lat:
            offset = (-4 - abs(degrees) / 10, degrees / 12)
            place = (left, np.radians(degrees))
            _annotate(self.ax, self._label(degrees, "NS"), place, offset, ha="right", va="center")
        for degrees in lon:
            place = (np.radians(degrees), 0)
            text = self._label(degrees, "EW")
            _annotate(
                self.ax, text, place, (0, 1), ha="center", fontsize=7, bbox=_LABEL_BOX, zorder=1.9
            )
        if self._backdrop == "earth":
            lines = [line for line in _coastlines() if len(line) >= _MIN_ISLAND_POINTS]
            self._add_coasts([np.r_[line[::4], line[-1:]] for line in lines])


class Region(View):
    """The surroundings of some pixels, on an azimuthal equal-area projection with north up."""

    def __init__(
        self, ax: Axes | None, backdrop: str, centre: np.ndarray, xyz: np.ndarray, pixel: float
    ) -> None:
        super().__init__(backdrop)
        self._projection = _Azimuthal(centre, is_mirrored=backdrop == "sky")
        points = self._projection.from_xyz(xyz)
        span = np.ptp(points, axis=0)
        # A region gets a margin, and neither side is less than half of the other.
        half = np.maximum(span, span.max() / 2) * 0.54 + pixel
        middle = points.min(axis=0) + span / 2
        self._low, self._high, self.area = middle - half, middle + half, 4 * half.prod()
        if ax is None:
            self.ax = Figure(figsize=(8, 6), layout="constrained").add_subplot()
        else:
            figure: Any = ax.figure
            cell = ax.get_subplotspec()
            self.ax = figure.add_subplot(cell) if cell else figure.add_axes(ax.get_position(True))
            ax.remove()
        limits = np.transpose([self._low, self._high])
        self.ax.set(xlim=limits[0], ylim=limits[1], aspect="equal", facecolor=_MISSING_COLOUR)
        setattr(self.ax, _REGION_ATTRIBUTE, self)
        self._on_plane = self.ax.transData
        self.ax.transData = self._projection + self._on_plane

    def fill(self, values_at: ValuesAt, **style: Any) -> Any:
        x, y = np.linspace(self._low, self._high, _IMAGE_WIDTH + 1).T
        centres = np.stack(np.meshgrid(_midpoints(x), _midpoints(y)), axis=2)
        image = values_at(self._projection.to_xyz(centres.reshape(-1, 2))).reshape(-1, _IMAGE_WIDTH)
        return self.ax.pcolormesh(x, y, image, rasterized=True, transform=self._on_plane, **style)

    def finish(self) -> None:
        x, y = np.linspace(self._low, self._high, 101).T
        lat, lon = to_lat_lon(self._projection.to_xyz(np.dstack(np.meshgrid(x, y)).reshape(-1, 2)))
        middle = to_lat_lon(self._projection.centre[None])[1][0]
        lon = (lon - middle + 180) % 360 - 180 + middle
        has_pole = np.ptp(lon) > 300
        locator = MaxNLocator(8, steps=[1, 2, 3, 6, 10])
        parallels = [n for n in locator.tick_values(lat.min(), lat.max()) if abs(n) < 90]
        meridians = (
            np.arange(0.0, 360, 30) if has_pole else locator.tick_values(lon.min(), lon.max())
        )
        beyond = np.linspace(-0.05, 1.05, 400)
        around = lon.min() + beyond * np.ptp(lon)
        along = (lat.min() + beyond * np.ptp(lat)).clip(-90, 90)
        self._draw_lines({self._label(float(n), "EW"): to_xyz(along, n) for n in meridians}, axis=0)
        self._draw_lines({self._label(n, "NS"): to_xyz(n, around) for n in parallels}, axis=1)
        if self._backdrop == "earth":
            # A line through the centre's antipode would be drawn across the picture.
            centre = self._projection.centre
            is_near = (to_xyz(*np.degrees(c).T[::-1]) @ centre > -0.5 for c in _coastlines())
            lines = zip(_coastlines(), is_near, strict=True)
            self._add_coasts([np.where(near[:, None], line, np.nan) for line, near in lines])

    def _draw_lines(self, lines: dict[str, np.ndarray], axis: int) -> None:
        """Draw lines of unit vectors, and name each where it meets the bottom or the left."""
        ticks, across = {}, 1 - axis
        for name, xyz in lines.items():
            points = self._projection.from_xyz(xyz)
            is_inside = ((points >= self._low) & (points <= self._high)).all(axis=1)
            self.ax.plot(*points.T, color="0.5", alpha=0.4, lw=0.7, transform=self._on_plane)
            depth = points[:, across] - self._low[across]
            crossings = np.flatnonzero(
                (depth[:-1] * depth[1:] < 0) & (is_inside[:-1] | is_inside[1:])
            )
            if len(crossings):
                n = crossings[0]
                share = depth[n] / (depth[n] - depth[n + 1])
                ticks[name] = points[n, axis] + share * (points[n + 1, axis] - points[n, axis])
            elif axis and is_inside[len(points) // 2]:  # A parallel that bends towards a pole.
                x, y = points[len(points) // 2]
                self.ax.text(x, y, name, fontsize=8, transform=self._on_plane, bbox=_LABEL_BOX)
        (self.ax.yaxis if axis else self.ax.xaxis).set_ticks([*ticks.values()], [*ticks])
        self.ax.set(xlim=(self._low[0], self._high[0]), ylim=(self._low[1], self._high[1]))


class _Azimuthal(Transform):
    """Lambert's projection, from longitude and latitude in radians to a plane."""

    input_dims = output_dims = 2

    def __init__(self, centre: np.ndarray, is_mirrored: bool, is_inverse: bool = False) -> None:
        super().__init__()
        self.centre, self._is_mirrored, self._is_inverse = centre, is_mirrored, is_inverse
        (frame,) = frames(*to_lat_lon(centre[None]))
        self._axes = np.stack([-frame.real if is_mirrored else frame.real, frame.imag])

    def from_xyz(self, xyz: np.ndarray) -> np.ndarray:
        return xyz @ self._axes.T * np.sqrt(2 / np.maximum(1 + xyz @ self.centre, 1e-12))[:, None]

    def to_xyz(self, points: np.ndarray) -> np.ndarray:
        squares = np.minimum(np.sum(points**2, axis=1, keepdims=True), 4)
        return (1 - squares / 2) * self.centre + np.sqrt(1 - squares / 4) * points @ self._axes

    def transform_non_affine(self, values: Any) -> np.ndarray:
        values = np.ma.filled(np.ma.asarray(values, float), np.nan).reshape(-1, 2)
        if not self._is_inverse:
            return self.from_xyz(to_xyz(*np.degrees(values).T[::-1]))
        lat, lon = to_lat_lon(self.to_xyz(values))
        return np.radians(np.column_stack([(lon + 180) % 360 - 180, lat]))

    def inverted(self) -> Transform:
        return _Azimuthal(self.centre, self._is_mirrored, not self._is_inverse)


def _centre_of_region(xyz: np.ndarray) -> np.ndarray | None:
    """Return about the centre of the smallest cap around some points, or None if that is large."""
    xyz = xyz[:: 1 + len(xyz) // 50_000] if len(xyz) > 10**6 else xyz
    centre = xyz.mean(axis=0)
    for step in range(2, 40):  # Each step moves a little towards the furthest point.
        centre += (xyz[np.argmin(xyz @ centre)] - centre) / step
    if np.linalg.norm(centre) < 0.1 or (xyz @ unit(centre)).min() < np.cos(_MAX_ZOOMED_RADIUS):
        return None
    # Near a pole, a small shift of the centre would turn the whole picture.
    is_polar = abs(unit(centre)[2]) > np.cos(
        0.1 * np.arccos((xyz @ unit(centre)).min().clip(max=1))
    )
    return to_xyz(90 * np.sign(centre[2]) * (1 - 1e-9), 0) if is_polar else unit(centre)


def _midpoints(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _annotate(ax: Axes, text: str, place: tuple, offset: tuple, **style: Any) -> None:
    style = {"fontsize": 9, "annotation_clip": False, **style}
    ax.annotate(text, place, offset, textcoords="offset points", **style)


@functools.cache
def _coastlines() -> list[np.ndarray]:
    """Return Natural Earth's coastlines, each as (longitude, latitude) points in radians."""
    with np.load(Path(__file__).with_name("coastlines.npz")) as packed:
        points = np.radians(packed["steps"].cumsum(axis=1).T / 100)
        return np.split(points, packed["lengths"].cumsum()[:-1])
