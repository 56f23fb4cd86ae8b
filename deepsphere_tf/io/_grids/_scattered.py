"""The geometry of a curvilinear or unstructured grid: Delaunay triangles between its points."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError
from scipy.spatial.transform import Rotation

from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.samplings import Sampling, unit

_MAX_SIDE_RATIO = 3  # A side this many times longer than those around it spans a hole.
_THIRDS = (15 * np.eye(3) + 7) / 36  # The centroid of each corner's third of a triangle.


class Scattered:
    """Linear interpolation within triangles. Those that span a bay or a hole are left out."""

    def __init__(self, grid: Grid) -> None:
        self._xyz = grid.directions()
        centre = np.nansum(self._xyz, axis=0) + [0, 0, 1e-3]
        self._hemispheres = [
            _Hemisphere(self._xyz, side * unit(centre))
            for side in (1, -1)
            if (self._xyz @ centre * side >= 0).any()
        ]
        if not any(len(half.triangles) for half in self._hemispheres):
            raise ValueError(
                f"Expected points that cover an area. Received {len(self._xyz)} along {grid.dims} "
                "that do not. Use them as they are, with ds.Points(lat, lon)."
            )

    @property
    def cell_area(self) -> float:
        """The typical area that a point stands for, which is two triangles, in steradians."""
        triangles = np.concatenate([half.triangles for half in self._hemispheres])
        return 2 * float(
            np.median(_triangle_areas(self._xyz[triangles[:: 1 + len(triangles) // 10**5]]))
        )

    def interpolation(self, sampling: Sampling) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the weights `(pixels, points)`, and each pixel's nearest point (-1 if outside)."""
        points, weights = np.zeros((sampling.size, 3), int), np.zeros((sampling.size, 3))
        for half in self._hemispheres:
            pixels, corners, corner_weights = half.locate(sampling.xyz)
            points[pixels], weights[pixels] = corners, corner_weights
        pixels = np.arange(sampling.size)
        closeness = np.einsum("pcx,px->pc", self._xyz[points], sampling.xyz)
        nearest = points[pixels, np.where(weights > 0, closeness, -1).argmax(axis=1)]
        entries = weights.ravel(), (pixels.repeat(3), points.ravel())
        matrix = sparse.csr_array(entries, (sampling.size, len(self._xyz)))
        return matrix, np.where(weights.any(axis=1), nearest, -1)

    def pieces(self, cuts: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield pieces as `Rectilinear.pieces` does: three of each triangle, whatever `cuts` is."""
        for half in self._hemispheres:
            for start in range(0, len(half.triangles), 2**18):
                points = half.triangles[start : start + 2**18]
                corners = self._xyz[points]
                directions = unit(_THIRDS @ corners).reshape(-1, 3)
                yield directions, _triangle_areas(corners).repeat(3), points.ravel()


class _Hemisphere:
    """The triangles of the half sphere around `centre`.

    They are found in a stereographic projection, which keeps circles and so Delaunay's rule.
    """

    def __init__(self, xyz: np.ndarray, centre: np.ndarray) -> None:
        """Triangulate the hemisphere around `centre`, without the triangles that bridge holes."""
        self._xyz, self._centre = xyz, centre
        self._rotation = Rotation.align_vectors([0, 0, 1], centre)[0].as_matrix()
        # Triangles at the rim need points beyond it: a fixed band, and about eight point spacings.
        # The band stops short of the antipode, where the projection is infinite.
        overlap = min(0.95, 0.2 + 30 / len(xyz) ** 0.5)
        self._points = np.flatnonzero(xyz @ centre > -overlap)
        try:
            self._mesh = Delaunay(self._projected(xyz[self._points]))
        except QhullError:  # Too few points, or all in a line.
            self._mesh, self.triangles = None, np.empty((0, 3), int)
            return
        corners = self._points[self._mesh.simplices]
        longest = self._side_lengths(corners).max(axis=1)
        smallest_at_point = np.full(len(xyz), np.inf)
        np.minimum.at(smallest_at_point, corners.ravel(), longest.repeat(3))
        self._max_sides = _MAX_SIDE_RATIO * np.maximum(
            smallest_at_point[corners].max(axis=1), np.median(longest)
        )
        in_this_half = (xyz @ centre)[corners].sum(axis=1) >= 0
        self.triangles = corners[in_this_half & (longest <= self._max_sides)]

    def locate(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the triangle that contains each unit vector.

        Return the indices of the vectors that have one, and for each of them the three corners
        and their barycentric weights.
        """
        if self._mesh is None:
            return np.empty(0, int), self.triangles, np.empty((0, 3))
        indices = np.flatnonzero(xyz @ self._centre >= -1e-9)
        triangle, weights = _find_triangles(self._mesh, self._projected(xyz[indices]))
        indices, weights, triangle = (
            indices[triangle >= 0],
            weights[triangle >= 0],
            triangle[triangle >= 0],
        )
        corners = self._points[self._mesh.simplices[triangle]]
        # On the grid's very edge, the triangle that is found may be the one outside.
        used = weights > 1e-6
        spanned = self._side_lengths(corners) * (used & np.roll(used, 1, axis=1))
        inside = spanned.max(axis=1) <= self._max_sides[triangle]
        return indices[inside], corners[inside], (weights * used)[inside]

    def _projected(self, xyz: np.ndarray) -> np.ndarray:
        turned = xyz @ self._rotation.T
        return turned[:, :2] / (1 + turned[:, 2:])

    def _side_lengths(self, corners: np.ndarray) -> np.ndarray:
        ends = ((self._xyz[corners[:, n]], self._xyz[corners[:, n - 1]]) for n in range(3))
        return np.transpose([np.linalg.norm(start - end, axis=1) for start, end in ends])


def _find_triangles(mesh: Delaunay, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each target's triangle (or -1) and barycentric weights, by walking from a near one.

    SciPy's `find_simplex` calls LAPACK once for every triangle, which takes minutes with threads.
    """
    centres = KDTree(mesh.points[mesh.simplices].mean(axis=1), balanced_tree=False)
    triangle, weights = centres.query(targets)[1], np.zeros((len(targets), 3))
    moving = np.arange(len(targets))
    for _ in range(len(mesh.simplices) + 1):
        x, y = np.moveaxis(
            mesh.points[mesh.simplices[triangle[moving]]] - targets[moving, None], 2, 0
        )
        areas = np.roll(x * np.roll(y, -1, 1) - y * np.roll(x, -1, 1), -1, 1)
        weights[moving] = areas / np.maximum(areas.sum(axis=1, keepdims=True), 1e-30)
        moving = moving[weights[moving].min(axis=1) < -1e-7]
        triangle[moving] = mesh.neighbors[triangle[moving], weights[moving].argmin(axis=1)]
        if not len(moving := moving[triangle[moving] >= 0]):
            break
    return triangle, weights


def _triangle_areas(corners: np.ndarray) -> np.ndarray:
    sides = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
