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

# The twelve corners as (ring, longitude): ring 2 is the north pole, ring -1 the southern five.
_CORNERS = [
    (1, -54), (-1, -90), (1, 90), (-1, 126), (1, 162), (1, -126),
    (-1, 54), (-1, -18), (-2, 0), (-1, -162), (1, 18), (2, 0),
]  # fmt: skip


class Icosahedral(Sampling):
    """The `10 * 4**level + 2` vertices of a subdivided icosahedron with a corner on each pole.

    The order is that of the published CAM5 files (Jiang et al. 2019): the coarser level's
    vertices, then the midpoints of its edges. Pooling gives each midpoint to the northern end
    of its edge (the eastern, if they are level), so every pixel has exactly one parent.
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
        rise = second[:, 2] - first[:, 2]
        takes_second = np.where(abs(rise) > 1e-12, rise, np.cross(first, second)[:, 2]) > 0
        owners = np.where(takes_second, ends[:, 1], ends[:, 0])
        return coarse, np.concatenate([np.arange(coarse.size), owners])

    @functools.cached_property
    def _face_tree(self) -> KDTree:
        return KDTree(unit(self.xyz[_mesh(self.level)[1]].sum(axis=1)))

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Barycentric, in whichever of the three closest triangles holds the direction.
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
    """Vertices, triangles, and the two ends of the edge that each new vertex halves."""
    if level == 0:
        ring, lon = np.transpose(_CORNERS)
        vertices = to_xyz(
            np.sign(ring) * np.where(abs(ring) == 2, 90, np.degrees(np.arctan(0.5))), lon
        )
        return vertices, ConvexHull(vertices).simplices.astype(np.int64), np.empty((0, 2), int)
    vertices, faces, _ = _mesh(level - 1)
    sides = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]], axis=2)
    codes, side_of = np.unique(sides @ [len(vertices), 1], return_inverse=True)
    ends = np.stack(np.divmod(codes, len(vertices)), axis=1)
    midpoints = vertices[ends].mean(axis=1)
    # The published order sorts midpoints by the bytes of their rounded coordinates.
    key = np.round(midpoints * 1e8 - 1e-6).astype("<i4").view(np.uint8)
    order = np.lexsort(key.T[::-1])
    ab, bc, ca = (len(vertices) + np.argsort(order)[side_of.reshape(-1, 3)]).T
    a, b, c = faces.T
    quarters = np.concatenate([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]], axis=1).T
    return np.concatenate([vertices, unit(midpoints[order])]), quarters, ends[order]
