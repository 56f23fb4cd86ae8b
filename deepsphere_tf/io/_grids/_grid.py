"""Where the points of a field lie."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf.samplings import Healpix, to_xyz

if TYPE_CHECKING:
    import xarray

_SAME_DEGREES = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """The positions of a field's points, in degrees.

    Two grids are equal when they have the same points in the same order.
    """

    dims: tuple[str, ...]
    lat: np.ndarray
    """The latitude of each row of a rectilinear grid, or else of each point. NaN if unknown."""
    lon: np.ndarray
    """The longitude of each column of a rectilinear grid, or else of each point."""
    coords: dict[str, xarray.Variable]
    """The coordinates as they were given, to be written beside values on this grid."""
    pole: tuple[float, float, float] | None = None
    """For a rotated grid: its pole's latitude and longitude, and the true pole's grid longitude."""
    healpix: Healpix | None = None
    """The cells, if the file says that they are those of HEALPix."""

    @property
    def rectilinear(self) -> bool:
        return self.lat.ndim < len(self.dims)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.lat), len(self.lon)) if self.rectilinear else self.lat.shape

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes that a variable on this grid needs: the name of its grid mapping."""
        mappings = [name for name, c in self.coords.items() if "grid_mapping_name" in c.attrs]
        return {"grid_mapping": mappings[0]} if len(mappings) == 1 else {}

    @property
    def rotation(self) -> np.ndarray:
        """The matrix that takes the grid's own directions to true ones."""
        if self.pole is None:
            return np.eye(3)
        lat, lon, spin = self.pole
        return Rotation.from_euler("ZYZ", [lon + 180, lat - 90, -spin], degrees=True).as_matrix()

    def directions(self) -> np.ndarray:
        """Return the true position of each point as a unit vector, `(points, 3)`."""
        lat = self.lat[:, None] if self.rectilinear else self.lat
        return to_xyz(lat, self.lon).reshape(-1, 3) @ self.rotation.T

    def turned(self, degrees: float) -> Grid:
        """Return this grid, moved east by `degrees`."""
        if self.pole is None:
            return dataclasses.replace(self, lon=self.lon + degrees, healpix=None)
        return dataclasses.replace(self, pole=(self.pole[0], self.pole[1] + degrees, self.pole[2]))

    def is_like(self, other: Grid) -> bool:
        """Tell whether two grids differ at most by rounding, as in single and double precision."""
        if (self.shape, self.lat.shape, self.pole) != (other.shape, other.lat.shape, other.pole):
            return False
        if self == other:
            return True
        east = (self.lon - other.lon + 180) % 360 - 180
        return not (abs(np.append(self.lat - other.lat, east)) > _SAME_DEGREES).any()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def digest(self) -> str:
        """A short text that equal grids share."""
        return str(self._key)

    @functools.cached_property
    def _key(self) -> tuple:
        if sky := self.healpix:
            return (hashlib.sha256(str(sky.get_config()).encode()).digest(),)
        return self.shape, self.pole, hashlib.sha256(np.append(self.lat, self.lon).data).digest()
