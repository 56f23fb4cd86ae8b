"""Where rays towards one centre first meet a surface of triangles."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from deepsphere_tf.samplings import unit

AT_CENTRE = 1e-4  # A surface through the centre is hit, whichever way float32 rounds.

_PAIRS_AT_A_TIME = 2**20
_EDGE = 1e-9  # Triangles overlap by this share, so that no ray slips between two.


class Surface:
    """Casts with Embree, or several times slower with NumPy where Embree has no wheel."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        self.vertices, self._faces = vertices, faces
        a, b, c = vertices[faces.T]
        self._normals = np.cross(b - a, c - a)
        self._normals[~self._normals.any(axis=1)] = 1  # Slivers of the hull; no ray hits them.
        try:
            from embreex import mesh_construction, rtcore_scene
        except ImportError:
            self._scene = None
            return
        # Robust, so that no ray slips through the edge between two triangles.
        self._scene = rtcore_scene.EmbreeScene(robust=True)
        mesh_construction.TriangleMesh(
            scene=self._scene, vertices=vertices.astype(np.float32), indices=faces.astype(np.int32)
        )

    def first_hits(self, centre: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Go from each `centre + reach` to the centre.

        Returns:
            The share of the way that lies before the surface, and the normal there. For a ray
            that misses, the share is above `1 + AT_CENTRE`.
        """
        if self._scene is None:
            shares, faces = _cast(self.vertices[self._faces] - centre, reach)
        else:
            lengths = np.linalg.norm(reach, axis=1)
            directions = (-reach / lengths[:, None]).astype(np.float32)
            hits = self._scene.run((centre + reach).astype(np.float32), directions, output=1)
            faces = hits["primID"]
            shares = np.where(faces >= 0, hits["tfar"] / lengths, np.inf)
        return shares, self._normals[faces]


def _cast(corners: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share and the triangle of each ray's first hit, with the centre at the origin."""
    axes, radii = _cones(corners, AT_CENTRE * np.linalg.norm(reach, axis=1).max())
    tree = KDTree(unit(reach))
    counts = tree.query_ball_point(axes, radii, return_length=True)
    # A line through the origin meets a triangle where these weigh its corners with one sign.
    sides = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])
    volumes = np.sum(sides[:, 0] * corners[:, 0], axis=1)
    shares, first = np.full(len(reach), np.inf), np.zeros(len(reach), np.int64)
    seen = np.flatnonzero(counts)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts[seen]) // _PAIRS_AT_A_TIME)) + 1
    for group in filter(len, np.split(seen, cuts)):
        rays = np.concatenate(tree.query_ball_point(axes[group], radii[group], return_sorted=False))
        faces = np.repeat(group, counts[group])
        weights = np.einsum("ncx,nx->nc", sides[faces], reach[rays])
        total = weights.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = 1 - volumes[faces] / total
            hit = ((weights / total[:, None]).min(axis=1) >= -_EDGE) & (share >= 0)
        rays, faces, share = rays[hit], faces[hit], share[hit]
        np.minimum.at(shares, rays, share)
        best = share == shares[rays]
        first[rays[best]] = faces[best]
    return shares, first


def _cones(corners: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """An axis and a chord about it that hold every direction in which a triangle can be met."""
    middles = corners.mean(axis=1)
    sizes = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    near = np.linalg.norm(middles, axis=1) <= sizes + margin
    directions = unit(np.where(near[:, None, None], 1, corners))
    axes = unit(directions.sum(axis=1))
    chords = np.linalg.norm(directions - axes[:, None], axis=2).max(axis=1)
    # A cap wider than a hemisphere need not hold the triangle between its corners.
    return axes, np.where(near | (chords > 1.4), 2, chords) + 1e-7
