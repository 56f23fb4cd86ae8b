"""Cutting polygons into triangles."""

import numpy as np


def triangulate(vertices: np.ndarray, polygons: list[list[int]]) -> np.ndarray:
    """Triangles `(n, 3)` that cover the polygons, which may be concave."""
    by_size: dict[int, list[list[int]]] = {}
    for polygon in polygons:
        by_size.setdefault(len(polygon), []).append(polygon)
    triangles = [np.empty((0, 3), np.int64)]
    for size, group in sorted(by_size.items()):
        if size < 3:  # Exporters write stray edges as faces.
            continue
        corners = np.array(group, np.int64)
        fans = corners[:, [[0, n, n + 1] for n in range(1, size - 1)]]
        if size == 3:
            triangles.append(corners)
            continue
        # A fan covers its polygon exactly when none of its triangles is turned over.
        a, b, c = vertices[np.moveaxis(fans, 2, 0)]
        normals = np.cross(b - a, c - a)
        overall = normals.sum(axis=1)
        concave = (np.einsum("ptx,px->pt", normals, overall) < 0).any(axis=1)
        triangles.append(fans[~concave].reshape(-1, 3))
        triangles += [_clip_ears(vertices, corners[n], overall[n]) for n in np.flatnonzero(concave)]
    return np.concatenate(triangles)


def _clip_ears(vertices: np.ndarray, polygon: np.ndarray, normal: np.ndarray) -> np.ndarray:
    def turn(start: np.ndarray, end: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.cross(end - start, points - start) @ normal

    left, triangles, position, tried = polygon.tolist(), [], 0, 0
    while len(left) > 3:
        position %= len(left)
        ear = [left[position - 1], left[position], left[(position + 1) % len(left)]]
        (a, b, c), others = vertices[ear], vertices[left]
        others = others[(others[:, None] != [a, b, c]).any(axis=2).all(axis=1)]
        inside = (turn(a, b, others) >= 0) & (turn(b, c, others) >= 0) & (turn(c, a, others) >= 0)
        # A polygon that crosses itself may have no ear: after a whole round, cut anyway.
        if (turn(a, b, c) >= 0 and not inside.any()) or tried > len(left):
            triangles.append(ear)
            del left[position]
            tried = 0
        else:
            position, tried = position + 1, tried + 1
    return np.array([*triangles, left], np.int64)
