"""The equiangular (latitude-longitude) sampling."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepsphere_tf._support import whole_number
from deepsphere_tf.samplings._base import Sampling
from deepsphere_tf.samplings._geometry import to_lat_lon, to_xyz

MAX_SIDE = 2**15


class Equiangular(Sampling):
    """The centres of `nlat` by `nlon` cells of equal angular size.

    Pixels run row by row from north to south, and eastwards from longitude 0 within a row,
    so `image.reshape(nlat * nlon, channels)` is a map. No pixel lies on a pole.
    """

    nlat: int
    nlon: int

    def __init__(self, nlat: int, nlon: int) -> None:
        nlat = whole_number("nlat", nlat, 1, MAX_SIDE)
        nlon = whole_number("nlon", nlon, 1, MAX_SIDE)
        vars(self).update(nlat=nlat, nlon=nlon, size=nlat * nlon)

    def __repr__(self) -> str:
        return f"Equiangular(nlat={self.nlat}, nlon={self.nlon})"

    def _positions(self) -> np.ndarray:
        lat = 90 - 180 * (np.arange(self.nlat) + 0.5) / self.nlat
        lon = 360 * (np.arange(self.nlon) + 0.5) / self.nlon
        return to_xyz(lat[:, None], lon).reshape(-1, 3)

    def _areas(self) -> np.ndarray:
        heights = -np.diff(np.cos(np.linspace(0, np.pi, self.nlat + 1)))
        return np.repeat(heights * 2 * np.pi / self.nlon, self.nlon)

    def _coarsen(self) -> tuple[Equiangular, np.ndarray]:
        if self.size == 1:
            raise self._too_coarse()
        coarse = Equiangular((self.nlat + 1) // 2, (self.nlon + 1) // 2)
        # The coarse cell that holds each centre, in integers so that no rounding decides it.
        rows = (2 * np.arange(self.nlat) + 1) * coarse.nlat // (2 * self.nlat)
        columns = (2 * np.arange(self.nlon) + 1) * coarse.nlon // (2 * self.nlon)
        return coarse, (rows[:, None] * coarse.nlon + columns).ravel()

    def grid_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel paired with the next to the east and to the south."""
        grid = np.arange(self.size).reshape(self.nlat, self.nlon)
        starts = np.concatenate([grid, grid[:-1]], axis=None)
        ends = np.concatenate([np.roll(grid, -1, axis=1), grid[1:]], axis=None)
        return starts[starts != ends], ends[starts != ends]

    def _cell_coordinates(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lat, lon = to_lat_lon(xyz)
        row = np.clip((90 - lat) / 180 * self.nlat - 0.5, 0, self.nlat - 1)
        return row, lon / 360 * self.nlon - 0.5

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        row, column = np.rint(self._cell_coordinates(xyz)).astype(np.int64)
        return row * self.nlon + column % self.nlon

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = (axis[:, None] for axis in self._cell_coordinates(xyz))
        rows, columns = np.floor(row) + [0, 0, 1, 1], np.floor(column) + [0, 1, 0, 1]
        weights = (1 - abs(rows - row)) * (1 - abs(columns - column))
        index = np.minimum(rows, self.nlat - 1) * self.nlon + columns % self.nlon
        return index.astype(np.int64), weights

    def _arguments(self) -> dict[str, Any]:
        return {"nlat": self.nlat, "nlon": self.nlon}
