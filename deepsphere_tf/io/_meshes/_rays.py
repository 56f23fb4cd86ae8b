"""Casting rays towards a common centre, to find where they first hit a triangle mesh."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from deepsphere_tf.samplings import unit

CENTRE_TOLERANCE = 1e-4  # A surface through the centre is hit, whichever way float32 rounds.

_PAIRS_PER_BATCH = 2**20
_EDGE_TOLERANCE = 1e-9  # Triangles grow by this fraction, so no ray slips between two.


class Surface:
    """A mesh to cast rays at. It uses Embree if that is installed, or else slower NumPy code."""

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

    def first_hits(self, centre: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cast a ray from each `centre + offsets`, of shape `(rays, 3)`, towards `centre`.

        Returns:
            The fraction of its way at which each ray hits the surface, `(rays,)`, and the
            unnormalised normal there, `(rays, 3)`. A miss has a fraction above
            `1 + CENTRE_TOLERANCE`.
        """
        if self._scene is None:
            fractions, faces = _cast_with_numpy(self.vertices[self._faces] - centre, offsets)
        else:
            lengths = np.linalg.norm(offsets, axis=1)
            directions = (-offsets / lengths[:, None]).astype(np.float32)
            hits = self._scene.run((centre + offsets).astype(np.float32), directions, output=1)
            faces = hits["primID"]
            fractions = np.where(faces >= 0, hits["tfar"] / lengths, np.inf)
        return fractions, self._normals[faces]


def _cast_with_numpy(corners: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each ray's fraction, as in `first_hits`, and the index of the triangle that it hits.

    `corners` has the shape `(triangles, 3, 3)`, with the centre at the origin.
    """
    axes, radii = _bounding_cones(corners, CENTRE_TOLERANCE * np.linalg.norm(offsets, axis=1).max())
    tree = KDTree(unit(offsets))
    counts = tree.query_ball_point(axes, radii, return_length=True)
    # A ray's dot products with these are barycentric weights. It hits if they have one sign.
    sides = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])
    volumes = np.sum(sides[:, 0] * corners[:, 0], axis=1)
    fractions, first_faces = np.full(len(offsets), np.inf), np.zeros(len(offsets), np.int64)
    candidates = np.flatnonzero(counts)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts[candidates]) // _PAIRS_PER_BATCH)) + 1
    for group in filter(len, np.split(candidates, cuts)):
        rays = np.concatenate(tree.query_ball_point(axes[group], radii[group], return_sorted=False))
        faces = np.repeat(group, counts[group])
        weights = np.einsum("ncx,nx->nc", sides[faces], offsets[rays])
        total = weights.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            fraction = 1 - volumes[faces] / total
            hit = ((weights / total[:, None]).min(axis=1) >= -_EDGE_TOLERANCE) & (fraction >= 0)
        rays, faces, fraction = rays[hit], faces[hit], fraction[hit]
        np.minimum.at(fractions, rays, fraction)
        best = fraction == fractions[rays]
        first_faces[rays[best]] = faces[best]
    return fractions, first_faces


def _bounding_cones(corners: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Return an axis and a chord radius per triangle, which bound the rays that can hit it."""
    middles = corners.mean(axis=1)
    sizes = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    near = np.linalg.norm(middles, axis=1) <= sizes + margin
    directions = unit(np.where(near[:, None, None], 1, corners))
    axes = unit(directions.sum(axis=1))
    chords = np.linalg.norm(directions - axes[:, None], axis=2).max(axis=1)
    # A cap wider than a hemisphere need not hold the triangle between its corners.
    return axes, np.where(near | (chords > 1.4), 2, chords) + 1e-7
