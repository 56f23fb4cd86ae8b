"""The icosahedral sampling."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from deepsphere_tf._support import whole_number
from deepsphere_tf.samplings._base import Sampling
from deepsphere_tf.samplings._geometry import to_xyz, unit

MAX_LEVEL = 10

# The twelve corners as (ring, longitude in degrees). Rings 2 and -2 are the north and south poles.
# Rings 1 and -1 are the five northern and the five southern corners.
_CORNERS = [
    (1, -54), (-1, -90), (1, 90), (-1, 126), (1, 162), (1, -126),
    (-1, 54), (-1, -18), (-2, 0), (-1, -162), (1, 18), (2, 0),
]  # fmt: skip


class Icosahedral(Sampling):
    """The `10 * 4**level + 2` vertices of a subdivided icosahedron with a corner on each pole.

    The order is that of the published CAM5 files (Jiang et al. 2019): the coarser level's
    vertices, then the midpoints of its edges. Pooling gives each midpoint to the northern end
    of its edge (the eastern, if they are level), so every pixel has exactly one parent.

    Args:
        level: How many times each triangle is divided into four, from 0 to 10.

    Examples:
        >>> [ds.Icosahedral(level).size for level in range(4)]
        [12, 42, 162, 642]

        Each level begins with the vertices of the level before it:

        >>> np.array_equal(ds.Icosahedral(2).xyz[:42], ds.Icosahedral(1).xyz)
        True
    """

    level: int

    def __init__(self, level: int) -> None:
        level = whole_number("level", level, 0, MAX_LEVEL)
        vars(self).update(level=level, size=_size(level))

    def __repr__(self) -> str:
        return f"Icosahedral(level={self.level})"

    def _positions(self) -> np.ndarray:
        return _mesh(self.level)[0]

    def _areas(self) -> np.ndarray:
        vertices, faces, _ = _mesh(self.level)
        a, b, c = vertices[faces.T]
        volume = abs(np.sum(a * np.cross(b, c), axis=1))
        solid_angle = 2 * np.arctan2(volume, 1 + np.sum(a * b + b * c + c * a, axis=1))
        return np.bincount(faces.ravel(), np.repeat(solid_angle / 3, 3))

    def _coarsen(self) -> tuple[Icosahedral, np.ndarray]:
        if self.level == 0:
            raise self._too_coarse()
        coarse = Icosahedral(self.level - 1)
        ends = _mesh(self.level)[2]
        first, second = self.xyz[ends.T]
        northward = second[:, 2] - first[:, 2]
        eastward = np.cross(first, second)[:, 2]
        takes_second = np.where(abs(northward) > 1e-12, northward, eastward) > 0
        midpoint_parents = np.where(takes_second, ends[:, 1], ends[:, 0])
        return coarse, np.concatenate([np.arange(coarse.size), midpoint_parents])

    @functools.cached_property
    def _face_tree(self) -> KDTree:
        return KDTree(unit(self.xyz[_mesh(self.level)[1]].sum(axis=1)))

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Barycentric weights, in whichever of the three closest triangles contains the direction.
        corners = _mesh(self.level)[1][self._face_tree.query(xyz, 3)[1]]
        opposite = np.cross(self.xyz[corners[..., [1, 2, 0]]], self.xyz[corners[..., [2, 0, 1]]])
        weights = np.einsum("ntcx,nx->ntc", opposite, xyz)
        weights /= weights.sum(axis=2, keepdims=True)
        best = np.arange(len(xyz)), weights.min(axis=2).argmax(axis=1)
        return corners[best], weights[best]

    def resolution_with(self, size: int) -> str | None:
        return next((f"level={n}" for n in range(MAX_LEVEL + 1) if _size(n) == size), None)

    def _arguments(self) -> dict[str, Any]:
        return {"level": self.level}


def _size(level: int) -> int:
    return 10 * 4**level + 2


@functools.cache
def _mesh(level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the vertices, the triangles, and the ends of the edge that each new vertex halves."""
    if level == 0:
        ring, lon = np.transpose(_CORNERS)
        lat = np.sign(ring) * np.where(abs(ring) == 2, 90, np.degrees(np.arctan(0.5)))
        vertices = to_xyz(lat, lon)
        return vertices, ConvexHull(vertices).simplices.astype(np.int64), np.empty((0, 2), int)
    vertices, faces, _ = _mesh(level - 1)
    sides = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]], axis=2)
    # Encode both ends in one number, to find the sides that two triangles share.
    edge_codes, edge_of_side = np.unique(sides @ [len(vertices), 1], return_inverse=True)
    ends = np.stack(np.divmod(edge_codes, len(vertices)), axis=1)
    midpoints = vertices[ends].mean(axis=1)
    # The published order sorts midpoints by the bytes of their rounded coordinates.
    key = np.round(midpoints * 1e8 - 1e-6).astype("<i4").view(np.uint8)
    order = np.lexsort(key.T[::-1])
    ab, bc, ca = (len(vertices) + np.argsort(order)[edge_of_side.reshape(-1, 3)]).T
    a, b, c = faces.T
    quarters = np.concatenate([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]], axis=1).T
    return np.concatenate([vertices, unit(midpoints[order])]), quarters, ends[order]
