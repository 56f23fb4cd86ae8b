"""What all samplings share."""

from __future__ import annotations

import abc
import json
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from deepsphere_tf._support import one_of
from deepsphere_tf.samplings._geometry import to_lat_lon

_KINDS: dict[str, type[Sampling]] = {}


def read_only(array: np.ndarray) -> np.ndarray:
    """Freeze an array that an immutable value hands out."""
    array.flags.writeable = False
    return array


class Sampling(abc.ABC):
    """A finite set of points on the unit sphere, in a fixed order.

    Samplings are immutable, and equal when they describe the same pixels in the same order.
    """

    size: int
    """The number of pixels."""

    @cached_property
    def xyz(self) -> np.ndarray:
        """Unit vectors, `(size, 3)`."""
        return read_only(self._positions())

    @cached_property
    def lat(self) -> np.ndarray:
        """Latitudes in degrees."""
        return read_only(to_lat_lon(self.xyz)[0])

    @cached_property
    def lon(self) -> np.ndarray:
        """Longitudes in degrees east."""
        return read_only(to_lat_lon(self.xyz)[1])

    @cached_property
    def areas(self) -> np.ndarray:
        """The solid angle that each pixel stands for, in steradians."""
        return read_only(self._areas())

    @property
    def parents(self) -> np.ndarray:
        """For each pixel, the index of the one pixel of `coarsen()` that it is pooled into."""
        return read_only(self._hierarchy[1])

    @cached_property
    def places(self) -> np.ndarray:
        """For each pixel, which of its parent's children it is, from 0 to 3."""
        return read_only(self._places())

    def coarsen(self) -> Self:
        """The sampling that pooling leads to, with about a quarter of the pixels."""
        return self._hierarchy[0]

    def nearest(self, xyz: np.ndarray) -> np.ndarray:
        """The pixel that each unit vector falls in, or -1 where the sampling has none."""
        return self._nearest(xyz)

    def interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pixels and weights, both `(directions, n)`, that interpolate at each unit vector.

        The weights of a direction sum to 1, or to 0 where the sampling does not cover it.
        """
        return self._interpolation(xyz)

    def cell_centres(self) -> np.ndarray:
        """`xyz`, but for a pixel that lies at the rim of its cell. Graphs choose edges by these."""
        return self.xyz

    def grid_edges(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The two ends of the edges that every graph must have, if there are such."""
        return None

    def pixel_order(self) -> dict[str, Any]:
        """The pixels, in terms that a client of a served model needs no library of ours to read."""
        plain = {name: own for name, own in self._arguments().items() if isinstance(own, int)}
        positions = {"lat": self.lat.round(5).tolist(), "lon": self.lon.round(5).tolist()}
        return {"type": type(self).__name__.lower(), **plain, **positions}

    def get_config(self) -> dict[str, Any]:
        """A JSON-ready description, which `Sampling.from_config` reads."""
        return {"sampling": type(self).__name__, **self._arguments()}

    @staticmethod
    def from_config(config: dict[str, Any]) -> Sampling:
        """Rebuild any sampling from its `get_config()`."""
        arguments = dict(config)
        kind = _KINDS[one_of("the sampling", arguments.pop("sampling"), _KINDS)]
        return kind._from_arguments(arguments)  # noqa: SLF001

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls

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
            f"Expected a sampling that can be coarsened. Received {self}, which is the coarsest "
            "level. Pool fewer times, or start from a finer sampling."
        )

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**arguments)

    @property
    def effective_nside(self) -> float:
        """The nside of a HEALPix sky with as many pixels."""
        return (self.size / 12) ** 0.5

    def resolution_with(self, size: int) -> str | None:
        """Name the resolution of this kind of sampling that has `size` pixels, if any."""
        return None

    def _nearest(self, xyz: np.ndarray) -> np.ndarray:
        return self._tree.query(xyz, workers=-1)[1]

    def _places(self) -> np.ndarray:
        """From north to south, and then eastwards. A fifth child shares the fourth's place."""
        parents = self.parents
        east = np.cross(self.coarsen().xyz[parents], self.xyz)[:, 2]
        order = np.lexsort((self.xyz[:, 0], east.round(9), -self.xyz[:, 2].round(9), parents))
        ranks = np.arange(self.size) - np.searchsorted(parents[order], parents[order])
        return np.minimum(ranks, 3)[np.argsort(order)]

    @abc.abstractmethod
    def _interpolation(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abc.abstractmethod
    def _positions(self) -> np.ndarray: ...

    @abc.abstractmethod
    def _areas(self) -> np.ndarray: ...

    @abc.abstractmethod
    def _coarsen(self) -> tuple[Self, np.ndarray]:
        """The coarser sampling and each pixel's parent in it."""

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]: ...
