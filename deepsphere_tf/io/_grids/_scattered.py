"""The geometry of a curvilinear or unstructured grid: Delaunay triangles between its points."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError
from scipy.spatial.transform import Rotation

from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.samplings import Sampling, unit

_LONGEST_SIDE = 3  # In the sides of the triangles around it. What is longer spans a hole.
_THIRDS = (15 * np.eye(3) + 7) / 36  # The centroid of each corner's third of a triangle.


class Scattered:
    """Linear within triangles. Those that span a bay or a hole are outside the grid."""

    def __init__(self, grid: Grid) -> None:
        self._xyz = grid.directions()
        centre = np.nansum(self._xyz, axis=0) + [0, 0, 1e-3]
        self._halves = [
            _Hemisphere(self._xyz, side * unit(centre))
            for side in (1, -1)
            if (self._xyz @ centre * side >= 0).any()
        ]
        if not any(len(half.triangles) for half in self._halves):
            raise ValueError(
                f"Expected points that cover an area. Received {len(self._xyz)} along {grid.dims} "
                "that do not. Use them as they are, with ds.Points(lat, lon)."
            )

    @property
    def cell_area(self) -> float:
        """Of a usual point, which has two triangles."""
        triangles = np.concatenate([half.triangles for half in self._halves])
        return 2 * float(np.median(_areas(self._xyz[triangles[:: 1 + len(triangles) // 10**5]])))

    def interpolation(self, sampling: Sampling) -> tuple[sparse.csr_array, np.ndarray]:
        """The weights `(pixels, points)`, and each pixel's nearest point, or -1 if outside."""
        points, shares = np.zeros((sampling.size, 3), int), np.zeros((sampling.size, 3))
        for half in self._halves:
            pixels, corners, weights = half.locate(sampling.xyz)
            points[pixels], shares[pixels] = corners, weights
        pixels = np.arange(sampling.size)
        closeness = np.einsum("pcx,px->pc", self._xyz[points], sampling.xyz)
        nearest = points[pixels, np.where(shares > 0, closeness, -1).argmax(axis=1)]
        entries = shares.ravel(), (pixels.repeat(3), points.ravel())
        matrix = sparse.csr_array(entries, (sampling.size, len(self._xyz)))
        return matrix, np.where(shares.any(axis=1), nearest, -1)

    def pieces(self, cuts: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each triangle in three parts, however many `cuts`: directions, areas and points."""
        for half in self._halves:
            for start in range(0, len(half.triangles), 2**18):
                points = half.triangles[start : start + 2**18]
                corners = self._xyz[points]
                directions = unit(_THIRDS @ corners).reshape(-1, 3)
                yield directions, _areas(corners).repeat(3), points.ravel()


class _Hemisphere:
    """Triangulated in a stereographic projection, which keeps circles and so Delaunay's rule."""

    def __init__(self, xyz: np.ndarray, centre: np.ndarray) -> None:
        self._xyz, self._centre = xyz, centre
        self._rotation = Rotation.align_vectors([0, 0, 1], centre)[0].as_matrix()
        self._points = np.flatnonzero(xyz @ centre > -min(0.95, 0.2 + 30 / len(xyz) ** 0.5))
        try:
            self._mesh = Delaunay(self._projected(xyz[self._points]))
        except QhullError:  # Too few points, or all in a line.
            self._mesh, self.triangles = None, np.empty((0, 3), int)
            return
        corners = self._points[self._mesh.simplices]
        longest = self._sides(corners).max(axis=1)
        finest = np.full(len(xyz), np.inf)
        np.minimum.at(finest, corners.ravel(), longest.repeat(3))
        self._limits = _LONGEST_SIDE * np.maximum(finest[corners].max(axis=1), np.median(longest))
        own = (xyz @ centre)[corners].sum(axis=1) >= 0
        self.triangles = corners[own & (longest <= self._limits)]

    def locate(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of the directions lie in a triangle here, with its corners and their weights."""
        if self._mesh is None:
            return np.empty(0, int), self.triangles, np.empty((0, 3))
        which = np.flatnonzero(xyz @ self._centre >= -1e-9)
        found, shares = _walk(self._mesh, self._projected(xyz[which]))
        which, shares, found = which[found >= 0], shares[found >= 0], found[found >= 0]
        corners = self._points[self._mesh.simplices[found]]
        # On the grid's very edge, the triangle that is found may be the one outside.
        used = shares > 1e-6
        spanned = self._sides(corners) * (used & np.roll(used, 1, axis=1))
        inside = spanned.max(axis=1) <= self._limits[found]
        return which[inside], corners[inside], (shares * used)[inside]

    def _projected(self, xyz: np.ndarray) -> np.ndarray:
        turned = xyz @ self._rotation.T
        return turned[:, :2] / (1 + turned[:, 2:])

    def _sides(self, corners: np.ndarray) -> np.ndarray:
        ends = ((self._xyz[corners[:, n]], self._xyz[corners[:, n - 1]]) for n in range(3))
        return np.transpose([np.linalg.norm(start - end, axis=1) for start, end in ends])


def _walk(mesh: Delaunay, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each target's triangle, or -1, and its barycentric weights, by steps from a close one.

    SciPy's `find_simplex` calls LAPACK once for every triangle, which takes minutes with threads.
    """
    centres = KDTree(mesh.points[mesh.simplices].mean(axis=1), balanced_tree=False)
    found, shares = centres.query(targets)[1], np.zeros((len(targets), 3))
    moving = np.arange(len(targets))
    for _ in range(len(mesh.simplices) + 1):
        x, y = np.moveaxis(mesh.points[mesh.simplices[found[moving]]] - targets[moving, None], 2, 0)
        areas = np.roll(x * np.roll(y, -1, 1) - y * np.roll(x, -1, 1), -1, 1)
        shares[moving] = areas / np.maximum(areas.sum(axis=1, keepdims=True), 1e-30)
        moving = moving[shares[moving].min(axis=1) < -1e-7]
        found[moving] = mesh.neighbors[found[moving], shares[moving].argmin(axis=1)]
        if not len(moving := moving[found[moving] >= 0]):
            break
    return found, shares


def _areas(corners: np.ndarray) -> np.ndarray:
    sides = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
