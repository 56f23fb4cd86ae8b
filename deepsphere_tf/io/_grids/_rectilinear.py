"""The geometry of a grid of rows and columns, about the true pole or a rotated one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.samplings import Sampling, find_holes, to_xyz

# In degrees. Counting in steps would take a coarse regional grid for a global one.
_MAX_SEAM = 30


class Rectilinear:
    """Bilinear interpolation and cell areas on a grid of rows and columns.

    A global grid wraps around in longitude. A pole that it lacks takes the mean of the nearest row.
    """

    def __init__(self, grid: Grid) -> None:
        lat, self._rows = np.unique(grid.lat, return_index=True)
        lon, self._columns = np.unique(grid.lon % 360, return_index=True)
        if min(len(lat), len(lon)) < 2 or np.isnan(lat[-1] + lon[-1]):
            raise ValueError(
                "Expected at least two latitudes and two longitudes, and none missing. Received "
                f"{len(lat)} from {lat[0]} to {lat[-1]}, and {len(lon)} from {lon[0]} to {lon[-1]}."
            )
        self._grid = grid
        steps = np.diff(lon, append=lon[0] + 360)
        joined = _is_joined(steps, np.pad(steps, 1, "wrap"))
        if steps.max() > max(_MAX_SEAM, 1.499 * np.sort(steps)[-2]):
            joined[steps.argmax()] = False
        self._lon = _Axis(np.append(lon, lon[0] + 360), joined)

        steps = np.diff(lat)
        caps = np.array([lat[0] + 90, 90 - lat[-1]])
        # A global grid covers a polar cap that is no wider than the step beside it.
        south, north = joined.all() & (caps > 1e-3) & (caps <= 1.01 * steps[[0, -1]])
        poles = np.where([south, north], 90, 180) * [-1, 1]  # 180 is never reached.
        self._lat = _Axis(
            np.r_[poles[0], lat, poles[1]],
            np.r_[south, _is_joined(steps, np.pad(steps, 1)), north],
        )

        halves = self._lat.half_steps()
        halves[[0, -1]] *= [1 + south, 1 + north]  # The last row's cells reach the pole.
        # The edges of each row as sines of latitude, and of each column in degrees.
        self._bands = np.sin(np.radians(np.clip([lat - halves[:-1], lat + halves[1:]], -90, 90)))
        halves = self._lon.half_steps()
        self._sectors = np.array([lon - np.roll(halves, 1), lon + halves])

    @property
    def cell_area(self) -> float:
        """The mean area of the cell that a random place lies in, in steradians."""
        heights, widths = np.diff(self._bands, axis=0), np.radians(np.diff(self._sectors, axis=0))
        return (heights**2).sum() * (widths**2).sum() / (heights.sum() * widths.sum() + 1e-300)

    def interpolation(self, sampling: Sampling) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the weights `(pixels, points)`, and each pixel's nearest point (-1 if outside)."""
        lat, lon = sampling.lat, sampling.lon
        if self._grid.pole is not None:
            x, y, z = (sampling.xyz @ self._grid.rotation).T
            lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        west = self._lon.lines[0]
        row, up = self._lat.bracket(lat)
        column, across = self._lon.bracket(west + (lon - west + 1e-9) % 360 - 1e-9)
        # The four corners around each pixel. The latitude axis begins with the south pole.
        rows, columns = row - 1 + np.c_[[0, 0, 1, 1]], column + np.c_[[0, 1, 0, 1]]
        shares = np.stack([1 - up, up])[:, None] * [1 - across, across]
        shares = np.nan_to_num(shares).reshape(4, -1)
        points = self._point_indices(
            np.clip(rows, 0, len(self._rows) - 1), columns % len(self._columns)
        )
        pixels = np.broadcast_to(np.arange(sampling.size), points.shape)

        shape, ring = (sampling.size, np.prod(self._grid.shape)), np.arange(len(self._columns))
        in_grid = (rows >= 0) & (rows < len(self._rows))
        weights = sparse.csr_array((shares[in_grid], (pixels[in_grid], points[in_grid])), shape)
        for pole_row, last_row in (-1, 0), (len(self._rows), -1):
            share = np.sum(shares * (rows == pole_row), axis=0)[:, None] / len(ring)
            mean = np.ones(len(ring)), (np.zeros_like(ring), self._point_indices(last_row, ring))
            weights += sparse.csr_array(share) @ sparse.csr_array(mean, (1, shape[1]))
        nearest = points[shares.argmax(axis=0), pixels[0]]
        return weights, np.where(shares.any(axis=0), nearest, -1)

    def pieces(self, cuts: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Split each cell into `cuts` by `cuts` pieces, and yield them a few rows at a time.

        Each block has the pieces' unit vectors `(n, 3)`, areas `(n,)` and grid points `(n,)`.
        """
        middles = (np.arange(cuts) + 0.5) / cuts
        heights, widths = np.diff(self._bands, axis=0).T, np.diff(self._sectors, axis=0).T
        sines = (self._bands[0, :, None] + heights * middles).reshape(-1, 1, 1)
        lon = (self._sectors[0, :, None] + widths * middles).ravel()
        equator, pole = to_xyz(0, lon) @ self._grid.rotation.T, self._grid.rotation[:, 2]
        columns, count = np.arange(len(lon)) // cuts, 1 + 2**18 // len(lon)
        for start in range(0, len(sines), count):
            rows = np.arange(start, min(start + count, len(sines))) // cuts
            z = sines[start : start + count]
            yield (
                (np.sqrt(1 - z**2) * equator + z * pole).reshape(-1, 3),
                (heights[rows] * widths[columns, 0]).ravel(),
                self._point_indices(rows[:, None], columns).ravel(),
            )

    def _point_indices(self, rows: np.ndarray | int, columns: np.ndarray) -> np.ndarray:
        return self._rows[rows] * self._grid.shape[1] + self._columns[columns]


class _Axis:
    """Increasing grid lines. `joined` tells for each step between them that it is no hole."""

    def __init__(self, lines: np.ndarray, joined: np.ndarray) -> None:
        self.lines, self._joined, self._steps = lines, joined, np.diff(lines)
        self._usual_step = np.median(self._steps[joined])

    def bracket(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the line below each position, and the share of the way on (NaN in a hole)."""
        below = np.clip(np.searchsorted(self.lines, positions) - 1, 0, len(self._steps) - 1)
        share = np.clip((positions - self.lines[below]) / self._steps[below], 0, 1)
        on_line = np.minimum(share, 1 - share) * self._steps[below] <= 1e-3 * self._usual_step
        return below, np.where(self._joined[below], share, np.where(on_line, share.round(), np.nan))

    def half_steps(self) -> np.ndarray:
        """Return how far the cells on either side reach into each step, in degrees."""
        return np.where(self._joined, self._steps, np.minimum(self._steps, self._usual_step)) / 2


def _is_joined(steps: np.ndarray, padded: np.ndarray) -> np.ndarray:
    """Tell which steps are no holes. `padded` has one more step at each end."""
    return ~find_holes(padded, usual_step=np.quantile(steps, 0.9, method="lower"))
