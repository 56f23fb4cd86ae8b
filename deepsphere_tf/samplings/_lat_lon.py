"""Grids of rows and columns: with latitudes of their own, or equiangular."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from deepsphere_tf._support import whole_number
from deepsphere_tf.samplings._base import Sampling, read_only
from deepsphere_tf.samplings._geometry import to_lat_lon, to_xyz
from deepsphere_tf.samplings._lattice import bilinear, halved, quartered
from deepsphere_tf.samplings._packing import pack, unpack

MAX_SIDE = 2**15
_WIDEST_SEAM = 1.5  # In steps. A grid with a wider one is regional.
_ROUNDING = 1e-4  # Degrees. Coordinates are often float32.


class LatLon(Sampling):
    """A grid with latitudes and longitudes of its own, global or regional, poles included.

    Pixels run row by row in the order given, so `field.reshape(-1, channels)` is a map.

    Args:
        lat: Of the rows, rising or falling.
        lon: Of the columns, eastwards from any longitude.
    """

    nlat: int
    nlon: int
    latitudes: np.ndarray
    longitudes: np.ndarray

    def __init__(self, lat: ArrayLike, lon: ArrayLike) -> None:
        lat, lon = _axis("lat", lat, 90), _axis("lon", lon, 720)
        if abs(np.sign(np.diff(lat)).sum()) < len(lat) - 1:
            raise ValueError("Expected `lat` to rise or to fall throughout. Sort the rows.")
        steps = np.diff(lon) % 360
        if (steps == 0).any() or steps.sum() > 360 - _ROUNDING:
            raise ValueError(
                f"Expected `lon` to run eastwards, less than once around. Received {lon[0]:g}, "
                f"{lon[1]:g} ... {lon[-1]:g}. Sort the columns, and drop one that repeats another."
            )
        vars(self).update(latitudes=read_only(lat), longitudes=read_only(lon))
        vars(self).update(nlat=len(lat), nlon=len(lon), size=len(lat) * len(lon))

    @staticmethod
    def gaussian(nlat: int, nlon: int | None = None) -> LatLon:
        """The regular Gaussian grid of spectral models, from the north and from longitude 0."""
        nlat = whole_number("nlat", nlat, 1, MAX_SIDE)
        nlon = whole_number("nlon", 2 * nlat if nlon is None else nlon, 1, MAX_SIDE)
        lat = -np.degrees(np.arcsin(roots_legendre(nlat)[0]))
        return LatLon(lat.round(9), 360 * np.arange(nlon) / nlon)

    def __repr__(self) -> str:
        return f"LatLon(<{self.nlat} latitudes>, <{self.nlon} longitudes>)"

    def pixel_order(self) -> dict[str, Any]:
        return {
            "type": type(self).__name__.lower(),
            "order": "row by row: all longitudes of the first latitude, then of the next",
            "lat": self.latitudes.round(6).tolist(),
            "lon": self.longitudes.round(6).tolist(),
        }

    def grid_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel paired with the next in its row and in its column."""
        grid = np.arange(self.size).reshape(self.nlat, self.nlon)
        joined = slice(None if self._wraps else -1)
        starts = np.concatenate([grid[:, joined], grid[:-1]], axis=None)
        ends = np.concatenate([np.roll(grid, -1, axis=1)[:, joined], grid[1:]], axis=None)
        return starts[starts != ends], ends[starts != ends]

    def cell_centres(self) -> np.ndarray:
        """The cells at a pole are slices of its cap."""
        at_pole = abs(self.latitudes) == 90
        if not at_pole.any():
            return self.xyz
        middles = (self._lat_bounds[:-1] + self._lat_bounds[1:]) / 2
        lat = np.where(at_pole, middles, self.latitudes)
        return to_xyz(lat[:, None], self.longitudes).reshape(-1, 3)

    @cached_property
    def _eastings(self) -> np.ndarray:
        """Degrees from the first column."""
        return np.append(0, np.cumsum(np.diff(self.longitudes) % 360))

    @cached_property
    def _wraps(self) -> bool:
        return 360 - self._eastings[-1] <= _WIDEST_SEAM * max(np.diff(self._eastings), default=360)

    @cached_property
    def _lon_bounds(self) -> np.ndarray:
        lines = self._eastings
        if self._wraps:
            return _midpoints(np.r_[lines[-1] - 360, lines, 360])
        return _midpoints(np.pad(lines, 1, "reflect", reflect_type="odd"))

    @cached_property
    def _lat_bounds(self) -> np.ndarray:
        lines = self.latitudes
        poles = np.array([-90, 90] if lines[0] < lines[-1] else [90, -90])
        if self.nlat == 1:
            return poles
        nodes, weights = roots_legendre(self.nlat)
        if np.allclose(lines / poles[1], np.arcsin(nodes) / (np.pi / 2), 0, 1e-2 / self.nlat):
            # So the areas are the weights of Gauss's rule.
            sines = np.append(np.cumsum([-1, *weights[:-1]]), 1)
            return poles[1] * np.arcsin(sines) / (np.pi / 2)
        beyond = np.pad(lines, 1, "reflect", reflect_type="odd")
        bounds, closed = _midpoints(beyond), beyond[[0, -1]] / poles > 1 - _ROUNDING
        bounds[[0, -1]] = np.where(closed, poles, bounds[[0, -1]])
        return bounds

    def _positions(self) -> np.ndarray:
        return to_xyz(self.latitudes[:, None], self.longitudes).reshape(-1, 3)

    def _areas(self) -> np.ndarray:
        heights = abs(np.diff(np.sin(np.radians(self._lat_bounds))))
        return np.outer(heights, np.radians(np.diff(self._lon_bounds))).ravel()

    def _coarsen(self) -> tuple[Self, np.ndarray]:
        if self.size == 1:
            raise self._too_coarse()
        return self._coarser(), quartered(self.nlat, self.nlon)[0]

    def _coarser(self) -> Any:
        lat, lon = (
            np.bincount(halved(len(lines)), lines) / np.bincount(halved(len(lines)))
            for lines in (self.latitudes, self.longitudes[0] + self._eastings)
        )
        return LatLon(lat, lon - 360 * (lon[0] // 360))

    def _places(self) -> np.ndarray:
        return quartered(self.nlat, self.nlon)[1]

    def _cell_coordinates(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and the column, with fractions, and whether the grid reaches there."""
        lat, lon = to_lat_lon(xyz)
        rising = np.argsort(self.latitudes)
        row = np.interp(lat, self.latitudes[rising], rising)
        (south, north), (west, east) = np.sort(self._lat_bounds[[0, -1]]), self._lon_bounds[[0, -1]]
        easting, lines = (lon - self.longitudes[0] - west) % 360 + west, self._eastings
        if self._wraps:
            lines = np.r_[lines[-1] - 360, lines, 360]
        column = np.interp(easting, lines, np.arange(len(lines)) - self._wraps)
        return row, column, (south <= lat) & (lat <= north) & (self._wraps | (easting <= east))

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        *place, inside = self._cell_coordinates(xyz)
        row, column = np.rint(place).astype(np.int64)
        return np.where(inside, row * self.nlon + column % self.nlon, -1)

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column, inside = self._cell_coordinates(xyz)
        rows, columns, weights = bilinear(row, column)
        index = np.minimum(rows, self.nlat - 1) * self.nlon + columns % self.nlon
        return index, weights * inside[:, None]

    def _arguments(self) -> dict[str, Any]:
        return {"lat": pack(self.latitudes, "<f8"), "lon": pack(self.longitudes, "<f8")}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**{name: unpack(text, "<f8") for name, text in arguments.items()})


class Equiangular(LatLon):
    """The centres of `nlat` by `nlon` cells of equal angular size.

    Pixels run row by row from north to south, and eastwards from longitude 0 within a row,
    so `image.reshape(nlat * nlon, channels)` is a map. No pixel lies on a pole.
    """

    def __init__(self, nlat: int, nlon: int) -> None:
        nlat = whole_number("nlat", nlat, 1, MAX_SIDE)
        nlon = whole_number("nlon", nlon, 1, MAX_SIDE)
        lat, lon = 90 - 180 * (np.arange(nlat) + 0.5) / nlat, 360 * (np.arange(nlon) + 0.5) / nlon
        super().__init__(lat, lon)

    def __repr__(self) -> str:
        return f"Equiangular(nlat={self.nlat}, nlon={self.nlon})"

    def _areas(self) -> np.ndarray:
        heights = -np.diff(np.cos(np.linspace(0, np.pi, self.nlat + 1)))
        return np.repeat(heights * 2 * np.pi / self.nlon, self.nlon)

    def _coarser(self) -> Equiangular:
        return Equiangular((self.nlat + 1) // 2, (self.nlon + 1) // 2)

    def _cell_coordinates(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lat, lon = to_lat_lon(xyz)
        row = np.clip((90 - lat) / 180 * self.nlat - 0.5, 0, self.nlat - 1)
        return row, lon / 360 * self.nlon - 0.5, np.ones(row.shape, bool)

    def _arguments(self) -> dict[str, Any]:
        return {"nlat": self.nlat, "nlon": self.nlon}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**arguments)


def _axis(name: str, given: ArrayLike, most: float) -> np.ndarray:
    values = np.array(given, np.float64)
    if values.ndim != 1 or not 1 <= values.size <= MAX_SIDE:
        raise ValueError(
            f"Expected `{name}` to list 1 to {MAX_SIDE} coordinates, one for each row or column. "
            f"Received the shape {values.shape}. For one position a pixel, use ds.Points."
        )
    if (wrong := values[~(abs(values) <= most + _ROUNDING)]).size:
        raise ValueError(f"Expected `{name}` from -{most} to {most} degrees. Received {wrong[0]}.")
    return np.where(abs(values) > most - _ROUNDING, np.sign(values) * most, values)


def _midpoints(lines: np.ndarray) -> np.ndarray:
    return (lines[:-1] + lines[1:]) / 2
