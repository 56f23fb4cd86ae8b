"""The base class of all samplings."""

from __future__ import annotations

import abc
import json
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from deepsphere_tf._support import one_of
from deepsphere_tf.samplings._geometry import to_lat_lon

_MAX_KEPT_POSITIONS = 2**20

_SAMPLING_CLASSES: dict[str, type[Sampling]] = {}


def read_only(array: np.ndarray) -> np.ndarray:
    """Make an array read-only in place, and return it."""
    array.flags.writeable = False
    return array


class Sampling(abc.ABC):
    """A finite set of points on the unit sphere, in a fixed order.

    Samplings are immutable, and equal when they describe the same pixels in the same order.

    A map on a sampling has the shape `(size, channels)`. Latitudes and longitudes are in degrees,
    and areas in steradians.

    Examples:
        Every sampling has positions, areas and a coarser level for pooling:

        >>> sphere = ds.Healpix(2)
        >>> sphere.xyz.shape, sphere.coarsen().size
        ((48, 3), 12)
        >>> round(float(sphere.areas.sum() / np.pi), 6)
        4.0
        >>> ds.Sampling.from_config(sphere.get_config()) == sphere
        True
    """

    size: int
    """The number of pixels."""

    @cached_property
    def xyz(self) -> np.ndarray:
        """The pixels' positions as unit vectors, `(size, 3)`."""
        return read_only(self._positions())

    @cached_property
    def lat(self) -> np.ndarray:
        """The pixels' latitudes in degrees north, `(size,)`."""
        return read_only(to_lat_lon(self.xyz)[0])

    @cached_property
    def lon(self) -> np.ndarray:
        """The pixels' longitudes in degrees east, `(size,)`."""
        return read_only(to_lat_lon(self.xyz)[1])

    @cached_property
    def areas(self) -> np.ndarray:
        """The solid angle of each pixel in steradians, `(size,)`."""
        return read_only(self._areas())

    @property
    def pixel_side(self) -> float:
        """The side of a square as large as the median pixel, in radians."""
        return float(np.sqrt(np.median(self.areas)))

    @property
    def covers_sphere(self) -> bool:
        """Whether the pixels fill the whole sphere."""
        return bool(self.areas.sum() > 0.999 * 4 * np.pi)

    @property
    def has_even_pixels(self) -> bool:
        """Whether the pixels form a grid in which none is three times as large as another."""
        return bool(self.areas.max() < 3 * self.areas.min())

    @property
    def parents(self) -> np.ndarray:
        """The index of the pixel of `coarsen()` that each pixel is pooled into, `(size,)`."""
        return read_only(self._hierarchy[1])

    @cached_property
    def places(self) -> np.ndarray:
        """Each pixel's rank among the children of its parent, from 0 to 3, `(size,)`."""
        return read_only(self._places())

    def release_positions(self) -> None:
        """Free the memory of `xyz` if it is large. It is computed again when it is next used."""
        if self.size > _MAX_KEPT_POSITIONS:
            vars(self).pop("xyz", None)

    def coarsen(self) -> Self:
        """Return the sampling after one pooling step, which has about a quarter of the pixels."""
        return self._hierarchy[0]

    def nearest(self, xyz: np.ndarray) -> np.ndarray:
        """Return the index of the pixel that contains each of the unit vectors `(n, 3)`.

        The result is `(n,)`, with -1 where the sampling does not cover the direction.
        """
        return self._nearest(xyz)

    def interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixel indices and weights that interpolate a map at unit vectors `(n, 3)`.

        Both are `(n, neighbours)`. A row of weights sums to 1, or to 0 where the sampling does not
        cover the direction.
        """
        return self._interpolation(xyz)

    def cell_centres(self) -> np.ndarray:
        """Return the unit vectors `(size, 3)` by which graphs choose neighbours.

        They equal `xyz`, except for a pixel that lies on the edge of its cell, as at a grid's pole.
        """
        return self.xyz

    def grid_edges(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the start and end pixels of the edges that every graph must have, or None."""
        return None

    def pixel_order(self) -> dict[str, Any]:
        """Describe the pixels as plain JSON, which clients can read without this library."""
        arguments = self._arguments()
        integers = {name: value for name, value in arguments.items() if isinstance(value, int)}
        positions = {"lat": self.lat.round(5).tolist(), "lon": self.lon.round(5).tolist()}
        return {"type": type(self).__name__.lower(), **integers, **positions}

    def get_config(self) -> dict[str, Any]:
        """Return a JSON-serialisable description, which `Sampling.from_config` reads."""
        return {"sampling": type(self).__name__, **self._arguments()}

    @staticmethod
    def from_config(config: dict[str, Any]) -> Sampling:
        """Rebuild any sampling from its `get_config()`."""
        arguments = dict(config)
        sampling_class = _SAMPLING_CLASSES[
            one_of("the sampling", arguments.pop("sampling"), _SAMPLING_CLASSES)
        ]
        return sampling_class._from_arguments(arguments)  # noqa: SLF001

    def __init_subclass__(cls) -> None:
        _SAMPLING_CLASSES[cls.__name__] = cls

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sampling) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Samplings are immutable: make a new one to change `{name}`.")

    @cached_property
    def _key(self) -> str:
        return json.dumps(self.get_config())

    @cached_property
    def _hierarchy(self) -> tuple[Self, np.ndarray]:
        return self._coarsen()

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.xyz)

    def _too_coarse(self) -> ValueError:
        return ValueError(
            f"Cannot coarsen {self}, which is the coarsest level. Pool fewer times, or start from "
            "a finer sampling."
        )

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**arguments)

    @property
    def effective_nside(self) -> float:
        """The nside of a whole HEALPix sky with the same number of pixels."""
        return (self.size / 12) ** 0.5

    def resolution_with(self, size: int) -> str | None:
        """Return the resolution, such as "nside=8", at which this class has `size` pixels.

        Return None if there is none. Error messages use this to say what a wrong input may be.
        """
        return None

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        return self._tree.query(xyz, workers=-1)[1]

    def _places(self) -> np.ndarray:
        """Rank siblings from north to south, then eastwards. Any after the fourth get rank 3."""
        parents = self.parents
        east = np.cross(self.coarsen().xyz[parents], self.xyz)[:, 2]
        order = np.lexsort((self.xyz[:, 0], east.round(9), -self.xyz[:, 2].round(9), parents))
        ranks = np.arange(self.size) - np.searchsorted(parents[order], parents[order])
        return np.minimum(ranks, 3)[np.argsort(order)]

    @abc.abstractmethod
    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixel indices and weights that `interpolation` describes."""

    @abc.abstractmethod
    def _positions(self) -> np.ndarray:
        """Return the pixels' unit vectors, `(size, 3)`."""

    @abc.abstractmethod
    def _areas(self) -> np.ndarray:
        """Return the pixels' solid angles in steradians, `(size,)`."""

    @abc.abstractmethod
    def _coarsen(self) -> tuple[Self, np.ndarray]:
        """Return the coarser sampling, and the index of each pixel's parent in it."""

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """Return the JSON-serialisable arguments from which `_from_arguments` rebuilds it."""
