"""Arbitrary points, such as weather stations."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree, SphericalVoronoi

from deepsphere_tf.samplings._base import Sampling, read_only
from deepsphere_tf.samplings._geometry import compact_groups, to_lat_lon, to_xyz, unit
from deepsphere_tf.samplings._packing import pack, unpack


class Points(Sampling):
    """Arbitrary positions, such as weather stations. Several points may share a position.

    Pooling joins clusters of four nearby points. A point's area is its Voronoi cell, shared
    among the points at that position.

    Args:
        lat: Latitudes in degrees north, `(size,)`.
        lon: Longitudes in degrees east, `(size,)`, from -360 to 360.

    Examples:
        Of London, Tokyo and Lima, the first is the nearest to Paris:

        >>> cities = ds.Points(lat=[51.5, 35.7, -12.0], lon=[-0.1, 139.7, -77.0])
        >>> paris = ds.Points([48.9], [2.4])
        >>> cities.nearest(paris.xyz).tolist()
        [0]
    """

    def __init__(self, lat: ArrayLike, lon: ArrayLike) -> None:
        lat, lon = np.array(lat, np.float64), np.array(lon, np.float64)
        if lat.ndim != 1 or lat.shape != lon.shape or not lat.size:
            raise ValueError(
                "`lat` and `lon` must be flat, non-empty lists of one length, but their shapes "
                f"are {lat.shape} and {lon.shape}."
            )
        # The comparisons are negated so that NaN is invalid too.
        invalid = np.flatnonzero(~(abs(lat) <= 90))
        if invalid.size:
            raise ValueError(
                f"Expected latitudes from -90 to 90 degrees. Received {lat[invalid[0]]} at index "
                f"{invalid[0]}. Check that `lat` and `lon` are not swapped, and that `lat` is "
                "not a colatitude."
            )
        invalid = np.flatnonzero(~(abs(lon) <= 360))
        if invalid.size:
            raise ValueError(
                f"Expected longitudes from -360 to 360 degrees. Received {lon[invalid[0]]} at "
                f"index {invalid[0]}. Drop the points that have no position."
            )
        vars(self).update(lat=read_only(lat), lon=read_only(lon), size=len(lat))

    def __repr__(self) -> str:
        return f"Points(<{self.size} points>)"

    @property
    def covers_sphere(self) -> bool:
        return False

    @property
    def has_even_pixels(self) -> bool:
        return False

    def _positions(self) -> np.ndarray:
        return to_xyz(self.lat, self.lon)

    def _areas(self) -> np.ndarray:
        # A Voronoi diagram needs distinct positions, so merge those within about 6 m on Earth.
        positions, position_of_point, counts = np.unique(
            np.round(self.xyz, 6), axis=0, return_inverse=True, return_counts=True
        )
        positions = unit(positions)
        if np.linalg.matrix_rank(positions - positions[0], tol=1e-5) < 3:
            # SciPy has no Voronoi diagram for points in one plane: share the sphere equally.
            cell_areas = np.full(len(positions), 4 * np.pi / len(positions))
        else:
            cell_areas = SphericalVoronoi(positions, threshold=1e-9).calculate_areas()
            # The outermost points of a regional network must not claim the rest of the globe.
            max_radius = KDTree(positions).query(positions, [3])[0].max()
            cell_areas = np.minimum(cell_areas, np.pi * max_radius**2)
        return (cell_areas / counts)[position_of_point.ravel()]

    def _coarsen(self) -> tuple[Points, np.ndarray]:
        if self.size == 1:
            raise self._too_coarse()
        clusters = compact_groups(self.xyz, 4)
        parents = np.empty(self.size, np.int64)
        for number, members in enumerate(clusters):
            parents[members] = number
        centres = np.array([self.xyz[members].sum(axis=0) for members in clusters])
        # Rounded, so that the coarser sampling is the same value on every machine.
        return Points(*np.round(to_lat_lon(centres), 7)), parents

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, index = self._tree.query(xyz, list(range(1, min(self.size, 4) + 1)))
        weights = 1 / (distance**2 + 1e-24)
        return index, weights / weights.sum(axis=1, keepdims=True)

    def _arguments(self) -> dict[str, Any]:
        return {"lat": pack(self.lat, "<f8"), "lon": pack(self.lon, "<f8")}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Points:
        return cls(unpack(arguments["lat"], "<f8"), unpack(arguments["lon"], "<f8"))
