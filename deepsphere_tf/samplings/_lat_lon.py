"""Latitude-longitude grids: with any coordinates, or equiangular."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from deepsphere_tf._support import whole_number
from deepsphere_tf.samplings import _axes
from deepsphere_tf.samplings._axes import MAX_SIDE
from deepsphere_tf.samplings._base import Sampling, read_only
from deepsphere_tf.samplings._geometry import to_lat_lon, to_xyz
from deepsphere_tf.samplings._lattice import bilinear, halved, quartered
from deepsphere_tf.samplings._packing import pack, unpack


class LatLon(Sampling):
    """A latitude-longitude grid with any coordinates. It may be regional, or include the poles.

    Pixels run row by row in the order given, so `field.reshape(-1, channels)` is a map.

    Args:
        lat: The rows' latitudes in degrees, `(nlat,)`, rising or falling.
        lon: The columns' longitudes in degrees, `(nlon,)`, eastwards from any longitude.
        lat_bounds: The edges of the rows in degrees, `(nlat + 1,)`. By default they lie half way
            between rows, and extend to a pole that is within one step. On a Gaussian grid, the
            default makes the areas proportional to the weights of Gaussian quadrature.
        lon_bounds: The edges of the columns in degrees, `(nlon + 1,)`, by default half way between
            them. The grid wraps around the globe if they span 360 degrees.

    Examples:
        A regional grid of two rows and three columns:

        >>> grid = ds.LatLon(lat=[50, 40], lon=[10, 20, 30])
        >>> grid.lat_bounds.tolist()
        [55.0, 45.0, 35.0]

        40 N 20 E is in the second row and the second column. The equator is outside the grid:

        >>> grid.nearest(ds.Points([40, 0], [20, 20]).xyz).tolist()
        [4, -1]
    """

    nlat: int
    nlon: int
    latitudes: np.ndarray
    longitudes: np.ndarray
    lat_bounds: np.ndarray
    lon_bounds: np.ndarray

    def __init__(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        lat_bounds: ArrayLike | None = None,
        lon_bounds: ArrayLike | None = None,
    ) -> None:
        lat, lon = _axes.checked("lat", lat, 90), _axes.checked("lon", lon, 720)
        if abs(np.sign(np.diff(lat)).sum()) < len(lat) - 1:
            raise ValueError(
                "`lat` has to rise or to fall from each row to the next. Sort the rows, and drop "
                "any that repeats another."
            )
        unwrapped_lon = _axes.eastwards(lon)
        if (np.diff(unwrapped_lon) == 0).any() or np.ptp(unwrapped_lon) > 360 - _axes.ROUNDING:
            raise ValueError(
                f"`lon` must run eastwards, less than once around the globe, but it is {lon[0]:g}, "
                f"{lon[1]:g} ... {lon[-1]:g}. Reorder the columns, and drop any that repeats "
                "another."
            )
        bounds = {
            "lat_bounds": _axes.lat_bounds(lat)
            if lat_bounds is None
            else _axes.around("lat", lat, lat_bounds, 90),
            "lon_bounds": _axes.lon_bounds(unwrapped_lon)
            if lon_bounds is None
            else _axes.around("lon", unwrapped_lon, lon_bounds, 1440),
        }
        arrays = {"latitudes": lat, "longitudes": lon, **bounds}
        vars(self).update({name: read_only(array) for name, array in arrays.items()})
        vars(self).update(nlat=len(lat), nlon=len(lon), size=len(lat) * len(lon))

    @staticmethod
    def gaussian(nlat: int, nlon: int | None = None) -> LatLon:
        """Return the regular Gaussian grid of spectral models, with `2 * nlat` columns by default.

        Rows run from north to south, and columns eastwards from longitude 0.
        """
        nlat = whole_number("nlat", nlat, 2, MAX_SIDE)
        nlon = whole_number("nlon", 2 * nlat if nlon is None else nlon, 2, MAX_SIDE)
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
        """Return the start and end pixels of the edges along the grid's rows and columns."""
        grid = np.arange(self.size).reshape(self.nlat, self.nlon)
        with_eastern_neighbour = slice(None) if self._wraps else slice(-1)
        starts = np.concatenate([grid[:, with_eastern_neighbour], grid[:-1]], axis=None)
        ends = np.concatenate(
            [np.roll(grid, -1, axis=1)[:, with_eastern_neighbour], grid[1:]], axis=None
        )
        return starts[starts != ends], ends[starts != ends]

    def cell_centres(self) -> np.ndarray:
        """Return `xyz`, with each pixel at a pole moved to the middle of its slice of the cap."""
        at_pole = abs(self.latitudes) == 90
        if not at_pole.any():
            return self.xyz
        lat = np.where(at_pole, _axes.midpoints(self.lat_bounds), self.latitudes)
        return to_xyz(lat[:, None], self.longitudes).reshape(-1, 3)

    @property
    def _wraps(self) -> bool:
        """Whether the grid goes all the way around the globe."""
        return np.ptp(self.lon_bounds) > 360 - _axes.ROUNDING

    def _positions(self) -> np.ndarray:
        return to_xyz(self.latitudes[:, None], self.longitudes).reshape(-1, 3)

    def _areas(self) -> np.ndarray:
        heights = abs(np.diff(np.sin(np.radians(self.lat_bounds))))
        return np.outer(heights, np.radians(np.diff(self.lon_bounds))).ravel()

    def _coarsen(self) -> tuple[Self, np.ndarray]:
        if self.size == 1:
            raise self._too_coarse()
        return self._coarser(), quartered(self.nlat, self.nlon)[0]

    def _coarser(self) -> Any:
        lat, lat_bounds = _axes.merged_lines(self.latitudes, self.lat_bounds, halved(self.nlat))
        lon = _axes.eastwards(self.longitudes)
        lon, lon_bounds = _axes.merged_lines(lon, self.lon_bounds, halved(self.nlon))
        return LatLon(lat, lon, lat_bounds, lon_bounds)

    def _places(self) -> np.ndarray:
        return quartered(self.nlat, self.nlon)[1]

    def _on_grid(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the latitudes and longitudes of unit vectors, and whether the grid covers them.

        Longitudes lie within 360 degrees east of the grid's western edge.
        """
        lat, lon = to_lat_lon(xyz)
        west = self.lon_bounds[0]
        lon = (lon - west) % 360 + west
        within_rows = (self.lat_bounds.min() <= lat) & (lat <= self.lat_bounds.max())
        return lat, lon, within_rows & (self._wraps | (lon <= self.lon_bounds[-1]))

    def _cell_coordinates(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each unit vector's fractional row and column, and whether the grid covers it."""
        lat, lon, inside = self._on_grid(xyz)
        rising = np.argsort(self.latitudes)
        longitudes, columns = _axes.eastwards(self.longitudes), np.arange(self.nlon)
        if self._wraps:
            # Repeat a column on each side, to interpolate across the seam.
            longitudes = np.r_[longitudes[-1] - 360, longitudes, longitudes[0] + 360]
            columns = np.arange(-1, self.nlon + 1)
        column = np.interp(lon, longitudes, columns)
        return np.interp(lat, self.latitudes[rising], rising), column, inside

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        lat, lon, inside = self._on_grid(xyz)
        row = np.clip(np.digitize(lat, self.lat_bounds) - 1, 0, self.nlat - 1)
        column = np.searchsorted(self.lon_bounds[1:-1], lon)
        return np.where(inside, row * self.nlon + column, -1)

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column, inside = self._cell_coordinates(xyz)
        rows, columns, weights = bilinear(row, column)
        index = np.minimum(rows, self.nlat - 1) * self.nlon + columns % self.nlon
        return index, weights * inside[:, None]

    def _arguments(self) -> dict[str, Any]:
        arrays = {"lat": self.latitudes, "lon": self.longitudes}
        arrays |= {"lat_bounds": self.lat_bounds, "lon_bounds": self.lon_bounds}
        return {name: pack(array, "<f8") for name, array in arrays.items()}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**{name: unpack(text, "<f8") for name, text in arguments.items()})


class Equiangular(LatLon):
    """A global grid of `nlat` by `nlon` cells of equal angular size, as in a panorama.

    Pixels run row by row from north to south, and eastwards from longitude 0 within a row,
    so `image.reshape(nlat * nlon, channels)` is a map. Each pixel lies at the centre of its cell,
    so none is on a pole.

    Args:
        nlat: The number of rows.
        nlon: The number of columns.

    Examples:
        >>> grid = ds.Equiangular(nlat=3, nlon=4)
        >>> grid.latitudes.tolist(), grid.longitudes.tolist()
        ([60.0, 0.0, -60.0], [45.0, 135.0, 225.0, 315.0])

        Cells shrink towards the poles. These are the rows' shares of the sphere:

        >>> (grid.areas.reshape(3, 4).sum(axis=1) / (4 * np.pi)).round(2).tolist()
        [0.25, 0.5, 0.25]
    """

    def __init__(self, nlat: int, nlon: int) -> None:
        nlat = whole_number("nlat", nlat, 1, MAX_SIDE)
        nlon = whole_number("nlon", nlon, 1, MAX_SIDE)
        lat, lon = 90 - 180 * (np.arange(nlat) + 0.5) / nlat, 360 * (np.arange(nlon) + 0.5) / nlon
        super().__init__(lat, lon, np.linspace(90, -90, nlat + 1), np.linspace(0, 360, nlon + 1))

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

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        row, column = np.rint(self._cell_coordinates(xyz)[:2]).astype(np.int64)
        return row * self.nlon + column % self.nlon

    def _arguments(self) -> dict[str, Any]:
        return {"nlat": self.nlat, "nlon": self.nlon}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**arguments)
