"""Geometry of unit vectors."""

import numpy as np
from numpy.typing import ArrayLike


def to_xyz(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Unit vectors from latitudes and longitudes in degrees."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_lat_lon(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes (-90 to 90) and longitudes (0 to 360) of vectors of any length."""
    x, y, z = np.moveaxis(xyz, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360


def unit(vectors: np.ndarray) -> np.ndarray:
    """Project vectors onto the sphere."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def geometric_order(xyz: np.ndarray) -> np.ndarray:
    """An order of the points that depends on their positions alone."""
    return np.lexsort(np.round(xyz, 9).T)


def compact_groups(xyz: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut the points into compact groups of `size` (one may be smaller) by median splits."""
    rounded = np.round(xyz, 9)
    pending, groups = [geometric_order(xyz)], []
    while pending:
        members = pending.pop()
        count = -(-len(members) // size)
        if count == 1:
            groups.append(members)
            continue
        points = rounded[members]
        members = members[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
        cut = count // 2 * size
        pending += [members[cut:], members[:cut]]
    return groups
