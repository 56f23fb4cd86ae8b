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
# Of each face: its centre, and the ways in which its rows and its columns are counted.
_AXES = np.array(
    [(_X, -_Z, _Y), (_Y, -_Z, -_X), (-_X, -_Z, -_Y), (-_Y, -_Z, _X), (_Z, _X, _Y), (-_Z, -_X, _Y)]
)


class CubedSphere(Sampling):
    """Six faces of `n` by `n` cells, which are equal in angle as seen from the centre.

    Pixels run face by face, then row by row, so `faces.reshape(6 * n * n, channels)` is a map.
    The first four faces are centred on the equator at 0, 90, 180 and 270 degrees east, with north
    at the top. The northern and the southern follow, unfolded above and below the first.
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
        from_centre = np.arctan(np.outer(x, x) / np.sqrt(1 + x**2 + x[:, None] ** 2))
        return np.tile(np.diff(np.diff(from_centre), axis=0).ravel(), 6)

    def _coarsen(self) -> tuple[CubedSphere, np.ndarray]:
        if self.n == 1:
            raise self._too_coarse()
        coarse = CubedSphere((self.n + 1) // 2)
        return coarse, (np.arange(6)[:, None] * coarse.n**2 + quartered(self.n, self.n)[0]).ravel()

    def _places(self) -> np.ndarray:
        return np.tile(quartered(self.n, self.n)[1], 6)

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        face, *place = self._cell_coordinates(xyz)
        return self._index(face, *np.rint(place).astype(np.int64))

    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        face, *place = self._cell_coordinates(xyz)
        rows, columns, outer = bilinear(*place)
        # A cell beyond the face's edge is itself interpolated, on the face where it lies.
        face, *place = self._cell_coordinates(self._centres(face[:, None], rows, columns))
        rows, columns, inner = bilinear(*np.round(place, 9))
        index, weights = self._index(face[..., None], rows, columns), outer[..., None] * inner
        return index.reshape(-1, 16), weights.reshape(-1, 16)

    def _centres(self, face: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        down, across = (np.tan(((own + 0.5) / self.n - 0.5) * np.pi / 2) for own in (row, column))
        local = np.stack([np.ones_like(down), down, across], axis=-1)
        return unit(np.einsum("...a,...ax->...x", local, _AXES[face]))

    def _cell_coordinates(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The face, and the row and the column with fractions."""
        face = np.round(xyz @ _AXES[:, 0].T, 12).argmax(axis=-1)
        out, down, across = np.einsum("...ax,...x->a...", _AXES[face], xyz)
        row, column = (np.arctan2([down, across], out) / (np.pi / 2) + 0.5) * self.n - 0.5
        return face, row, column

    def _index(self, face: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index((face, row, column), (6, self.n, self.n), mode="clip")

    def _arguments(self) -> dict[str, Any]:
        return {"n": self.n}
