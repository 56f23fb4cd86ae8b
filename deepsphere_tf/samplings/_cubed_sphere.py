"""The equiangular cubed sphere (Ronchi et al. 1996)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from deepsphere_tf._support import whole_number
from deepsphere_tf.samplings._base import Sampling
from deepsphere_tf.samplings._geometry import unit
from deepsphere_tf.samplings._lattice import bilinear, quartered

MAX_SIDE = 2**13

_X, _Y, _Z = np.eye(3)
# For each face: its centre, and the directions in which its row and column numbers increase.
_FACE_AXES = np.array(
    [(_X, -_Z, _Y), (_Y, -_Z, -_X), (-_X, -_Z, -_Y), (-_Y, -_Z, _X), (_Z, _X, _Y), (-_Z, -_X, _Y)]
)


class CubedSphere(Sampling):
    """A cube projected onto the sphere: six faces of `n` by `n` cells of equal angular size.

    Pixels run face by face, then row by row, so `faces.reshape(6 * n * n, channels)` is a map.
    The first four faces are centred on the equator at 0, 90, 180 and 270 degrees east, with north
    at the top. The northern and the southern face follow, unfolded above and below the first.

    Args:
        n: The number of cells along the side of a face.

    Examples:
        With one cell a face, the pixels are the faces' centres:

        >>> cube = ds.CubedSphere(1)
        >>> cube.lat.round().astype(int).tolist()
        [0, 0, 0, 0, 90, -90]
        >>> cube.lon[:4].round().astype(int).tolist()
        [0, 90, 180, 270]
    """

    n: int

    def __init__(self, n: int) -> None:
        n = whole_number("n", n, 1, MAX_SIDE)
        vars(self).update(n=n, size=6 * n**2)

    def __repr__(self) -> str:
        return f"CubedSphere(n={self.n})"

    def resolution_with(self, size: int) -> str | None:
        n = math.isqrt(size // 6)
        return f"n={n}" if size == 6 * n**2 else None

    def _positions(self) -> np.ndarray:
        return self._centres(*np.indices((6, self.n, self.n)).reshape(3, -1))

    def _areas(self) -> np.ndarray:
        x = np.tan(np.linspace(-np.pi / 4, np.pi / 4, self.n + 1))
        area_from_centre = np.arctan(np.outer(x, x) / np.sqrt(1 + x**2 + x[:, None] ** 2))
        return np.tile(np.diff(np.diff(area_from_centre), axis=0).ravel(), 6)

    def _coarsen(self) -> tuple[CubedSphere, np.ndarray]:
        if self.n == 1:
            raise self._too_coarse()
        coarse = CubedSphere((self.n + 1) // 2)
        face_starts = np.arange(6)[:, None] * coarse.n**2
        parents_in_face, _ = quartered(self.n, self.n)
        return coarse, (face_starts + parents_in_face).ravel()

    def _places(self) -> np.ndarray:
        return np.tile(quartered(self.n, self.n)[1], 6)

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        face, row, column = self._cell_coordinates(xyz)
        return self._index(face, np.rint(row).astype(np.int64), np.rint(column).astype(np.int64))

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        face, row, column = self._cell_coordinates(xyz)
        rows, columns, outer_weights = bilinear(row, column)
        # A cell beyond the face's edge is itself interpolated, on the face where it lies.
        face, row, column = self._cell_coordinates(self._centres(face[:, None], rows, columns))
        rows, columns, inner_weights = bilinear(np.round(row, 9), np.round(column, 9))
        index = self._index(face[..., None], rows, columns)
        weights = outer_weights[..., None] * inner_weights
        return index.reshape(-1, 16), weights.reshape(-1, 16)

    def _centres(self, face: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return the unit vectors of cells. Rows and columns may lie beyond the face's edge."""
        down, across = (np.tan(((i + 0.5) / self.n - 0.5) * np.pi / 2) for i in (row, column))
        local = np.stack([np.ones_like(down), down, across], axis=-1)
        return unit(np.einsum("...a,...ax->...x", local, _FACE_AXES[face]))

    def _cell_coordinates(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the face, and the fractional row and column, of each unit vector."""
        face = np.round(xyz @ _FACE_AXES[:, 0].T, 12).argmax(axis=-1)
        out, down, across = np.einsum("...ax,...x->a...", _FACE_AXES[face], xyz)
        row, column = (np.arctan2([down, across], out) / (np.pi / 2) + 0.5) * self.n - 0.5
        return face, row, column

    def _index(self, face: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index((face, row, column), (6, self.n, self.n), mode="clip")

    def _arguments(self) -> dict[str, Any]:
        return {"n": self.n}
