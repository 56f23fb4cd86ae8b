"""The surface within one concave outline. Points `(corners, 3)` are in units of the mesh's size."""

import itertools

import mapbox_earcut as earcut
import numpy as np

_ROUNDING = 1e-3
_MAX_COMPARED = 1000  # Corners. In larger outlines, only the area shows a crossing.
_MAX_WORK = 10**7  # Pairs of edges, and pieces of them, in an outline that crosses itself.


def clipped_ears(points: np.ndarray) -> np.ndarray | None:
    """Triangles of corner numbers, or None if the outline crosses itself."""
    points = points - points.mean(axis=0)
    planes = [_axes(points)[:2]]
    if not _is_flat(points):
        if len(points) == 4:
            return np.array([[0, 1, 2], [0, 2, 3]])
        normal = np.cross(points, np.roll(points, -1, axis=0)).sum(axis=0)
        planes.append(np.linalg.svd(normal[None])[2][1:])
    for plane in planes:
        flat = points @ plane.T
        ears = earcut.triangulate_float64(flat, np.array([len(flat)], np.uint32)).reshape(-1, 3)
        if len(flat) <= _MAX_COMPARED and (_crosses(flat) or _goes_twice_around(flat, ears)):
            continue
        areas = _areas(flat[ears])
        if areas.any() and np.isclose(abs(areas).sum(), abs(_areas(flat)), rtol=1e-7, atol=0):
            return np.where((areas * _areas(flat) < 0)[:, None], ears[:, ::-1], ears)
    return None


def filled(points: np.ndarray, face: int) -> np.ndarray:
    """The corners, three by three, of triangles that fill an outline which crosses itself.

    Level cuts through every corner and crossing leave trapezoids, each wholly inside or outside.
    """

    def refused(fault: str) -> ValueError:
        return ValueError(
            f"expected faces with one clear surface. Face number {face}, of {len(points)} corners, "
            f"{fault}. Export the mesh as triangles."
        )

    centre = points.mean(axis=0)
    if not _is_flat(points - centre):
        raise refused("is far from flat, and folds over itself")
    axes = _axes(points - centre)
    starts = (points - centre) @ axes.T
    steps = np.roll(starts, -1, axis=0) - starts
    bottoms, tops = np.sort([starts[:, 1], np.roll(starts[:, 1], -1)], axis=0)
    pieces, work = [np.empty((0, 4, 3))], 0
    for low, high in itertools.pairwise(np.unique(starts[:, 1])):
        cut = (bottoms <= low) & (tops >= high)
        start, step = starts[cut], steps[cut]
        below, above = (
            start + step * ((y - start[:, 1]) / step[:, 1])[:, None] for y in (low, high)
        )
        work += len(points) // 10 + len(start) ** 2
        shares = _crossings(below[:, 0], above[:, 0]) if work < _MAX_WORK else []
        if (work := work + len(shares) * (10 * len(start) + 100)) >= _MAX_WORK:
            raise refused("crosses itself, and is too intricate to fill")
        for lower, upper in itertools.pairwise(below + s * (above - below) for s in shares):
            order = np.argsort(lower[:, 0] + upper[:, 0])
            left, right = order[:-1], order[1:]
            quads = np.stack([lower[left], lower[right], upper[right], upper[left]], axis=1)
            turns = abs(np.cumsum(np.sign(step[left, 1])))
            if abs(_areas(quads[turns > 1, :, :2])).sum() > _ROUNDING**2:
                raise refused("goes twice around a part that may be a hole or not")
            pieces.append(quads[turns > 0])
    return np.concatenate(pieces)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3) @ axes + centre


def _crosses(flat: np.ndarray) -> bool:
    """Edges that only touch, as in a keyhole, do not count."""
    steps, offsets = np.roll(flat, -1, axis=0) - flat, flat - flat[:, None]
    sides = steps[:, :1] * offsets[..., 1] - steps[:, 1:] * offsets[..., 0]
    sides[abs(sides) < 1e-9 * np.linalg.norm(steps, axis=1, keepdims=True)] = 0
    straddles = sides * np.roll(sides, -1, axis=1) < 0
    return bool((straddles & straddles.T).any())


def _goes_twice_around(flat: np.ndarray, ears: np.ndarray) -> bool:
    corners = flat @ [1, 1j]
    rays = corners - corners[ears].mean(axis=1, keepdims=True)
    angles = np.angle(np.roll(rays, -1, axis=1) * rays.conj())
    on_an_edge = (abs(angles) > np.pi - 1e-3).any(axis=1)
    return bool((abs(angles[~on_an_edge].sum(axis=1)) > 3 * np.pi).any())


def _crossings(below: np.ndarray, above: np.ndarray) -> list[float]:
    """0, 1, and each share of the way up at which two edges swap places."""
    before, after = below[:, None] - below, above[:, None] - above
    swaps = (before < 0) & (after > 0)
    return sorted({0, 1, *(before[swaps] / (before - after)[swaps])})


def _axes(centred: np.ndarray) -> np.ndarray:
    """Two rows that span the nearest plane, and its normal."""
    return np.linalg.svd(centred, full_matrices=False)[2]


def _is_flat(centred: np.ndarray) -> bool:
    _, width, depth = np.ptp(centred @ _axes(centred).T, axis=0)
    return depth <= max(_ROUNDING, 0.05 * width)


def _areas(outlines: np.ndarray) -> np.ndarray:
    """Signed, of `(..., corners, 2)`."""
    x, y = np.moveaxis(outlines - outlines[..., :1, :], -1, 0)
    return (x * np.roll(y, -1, axis=-1) - y * np.roll(x, -1, axis=-1)).sum(axis=-1) / 2
