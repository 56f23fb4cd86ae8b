"""Triangulating one concave polygon, whose `(corners, 3)` points are in units of the mesh size."""

import itertools

import mapbox_earcut as earcut
import numpy as np

_ROUNDING = 1e-3
_MAX_CROSSING_TEST_CORNERS = 1000  # In larger outlines, only the area reveals a crossing.
_MAX_WORK = 10**7  # Caps the edge pairs and trapezoids used to fill a self-crossing outline.


def clip_ears(points: np.ndarray) -> np.ndarray | None:
    """Triangulate by ear clipping. Return corner indices `(m, 3)`, or None for a self-crossing."""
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
        if len(flat) <= _MAX_CROSSING_TEST_CORNERS and (_crosses(flat) or _winds_twice(flat, ears)):
            continue
        areas = _signed_areas(flat[ears])
        if areas.any() and np.isclose(
            abs(areas).sum(), abs(_signed_areas(flat)), rtol=1e-7, atol=0
        ):
            return np.where((areas * _signed_areas(flat) < 0)[:, None], ears[:, ::-1], ears)
    return None


def fill_crossing_outline(points: np.ndarray, face: int) -> np.ndarray:
    """Triangulate an outline that crosses itself, and return new vertices, `(3 * triangles, 3)`.

    Horizontal cuts through every corner and crossing leave trapezoids, each wholly inside or
    outside. `face` is the face's number, for errors.
    """

    def face_error(fault: str) -> ValueError:
        return ValueError(
            f"face number {face}, of {len(points)} corners, {fault}, so it cannot be triangulated. "
            "Export the mesh as triangles."
        )

    centre = points.mean(axis=0)
    if not _is_flat(points - centre):
        raise face_error("is far from flat, and folds over itself")
    axes = _axes(points - centre)
    starts = (points - centre) @ axes.T
    steps = np.roll(starts, -1, axis=0) - starts
    bottoms, tops = np.sort([starts[:, 1], np.roll(starts[:, 1], -1)], axis=0)
    pieces, work = [np.empty((0, 4, 3))], 0
    for low, high in itertools.pairwise(np.unique(starts[:, 1])):
        in_band = (bottoms <= low) & (tops >= high)
        start, step = starts[in_band], steps[in_band]
        below, above = (
            start + step * ((y - start[:, 1]) / step[:, 1])[:, None] for y in (low, high)
        )
        work += len(points) // 10 + len(start) ** 2
        fractions = _crossings(below[:, 0], above[:, 0]) if work < _MAX_WORK else []
        work += len(fractions) * (10 * len(start) + 100)
        if work >= _MAX_WORK:
            raise face_error("crosses itself, and is too intricate")
        for lower, upper in itertools.pairwise(below + s * (above - below) for s in fractions):
            order = np.argsort(lower[:, 0] + upper[:, 0])
            left, right = order[:-1], order[1:]
            quads = np.stack([lower[left], lower[right], upper[right], upper[left]], axis=1)
            winding_numbers = abs(np.cumsum(np.sign(step[left, 1])))
            if abs(_signed_areas(quads[winding_numbers > 1, :, :2])).sum() > _ROUNDING**2:
                raise face_error("goes twice around an area that may or may not be a hole")
            pieces.append(quads[winding_numbers > 0])
    return np.concatenate(pieces)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3) @ axes + centre


def _crosses(flat: np.ndarray) -> bool:
    """Return whether two edges of an outline `(corners, 2)` cross. Touching does not count."""
    steps, offsets = np.roll(flat, -1, axis=0) - flat, flat - flat[:, None]
    sides = steps[:, :1] * offsets[..., 1] - steps[:, 1:] * offsets[..., 0]
    sides[abs(sides) < 1e-9 * np.linalg.norm(steps, axis=1, keepdims=True)] = 0
    straddles = sides * np.roll(sides, -1, axis=1) < 0
    return bool((straddles & straddles.T).any())


def _winds_twice(flat: np.ndarray, ears: np.ndarray) -> bool:
    """Return whether the outline winds more than once around the centre of any triangle."""
    corners = flat @ [1, 1j]
    rays = corners - corners[ears].mean(axis=1, keepdims=True)
    angles = np.angle(np.roll(rays, -1, axis=1) * rays.conj())
    on_an_edge = (abs(angles) > np.pi - 1e-3).any(axis=1)
    return bool((abs(angles[~on_an_edge].sum(axis=1)) > 3 * np.pi).any())


def _crossings(below: np.ndarray, above: np.ndarray) -> list[float]:
    """Return 0, 1 and each fraction of a band's height at which two edges cross.

    `below` and `above` hold each edge's x at the bottom and at the top of the band.
    """
    before, after = below[:, None] - below, above[:, None] - above
    swaps = (before < 0) & (after > 0)
    return sorted({0, 1, *(before[swaps] / (before - after)[swaps])})


def _axes(centred: np.ndarray) -> np.ndarray:
    """Return the principal axes as rows: two that span the best-fitting plane, then its normal."""
    return np.linalg.svd(centred, full_matrices=False)[2]


def _is_flat(centred: np.ndarray) -> bool:
    _, width, depth = np.ptp(centred @ _axes(centred).T, axis=0)
    return depth <= max(_ROUNDING, 0.05 * width)


def _signed_areas(outlines: np.ndarray) -> np.ndarray:
    """Return the signed areas of outlines of shape `(..., corners, 2)`."""
    x, y = np.moveaxis(outlines - outlines[..., :1, :], -1, 0)
    return (x * np.roll(y, -1, axis=-1) - y * np.roll(x, -1, axis=-1)).sum(axis=-1) / 2
