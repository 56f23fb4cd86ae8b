"""Geometry of unit vectors."""

import math

import numpy as np
from numpy.typing import ArrayLike


def to_xyz(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Convert latitudes and longitudes in degrees to unit vectors, `(..., 3)`."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_lat_lon(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert vectors `(..., 3)` to latitudes (-90 to 90) and longitudes (0 to 360 degrees)."""
    x, y, z = np.moveaxis(xyz, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors `(..., 3)` to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def geometric_order(xyz: np.ndarray) -> np.ndarray:
    """Return the indices that sort points `(n, 3)` by position, whatever their input order."""
    return np.lexsort(np.round(xyz, 9).T)


def compact_groups(xyz: np.ndarray, size: int) -> list[np.ndarray]:
    """Split points `(n, 3)` into groups of `size` nearby points, and return each group's indices.

    The points are halved along their widest axis until the groups fit. One group may be smaller.
    """
    rounded = np.round(xyz, 9)
    pending, groups = [geometric_order(xyz)], []
    while pending:
        members = pending.pop()
        group_count = math.ceil(len(members) / size)
        if group_count == 1:
            groups.append(members)
            continue
        points = rounded[members]
        widest_axis = np.ptp(points, axis=0).argmax()
        members = members[np.argsort(points[:, widest_axis], kind="stable")]
        cut = group_count // 2 * size
        pending += [members[cut:], members[:cut]]
    return groups
