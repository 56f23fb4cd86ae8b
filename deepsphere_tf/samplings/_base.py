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

    def get_config(self) -> dict[str, Any]:
        """A JSON-ready description, which `Sampling.from_config` reads."""
        return {"sampling": type(self).__name__, **self._arguments()}

    @staticmethod
    def from_config(config: dict[str, Any]) -> Sampling:
        """Rebuild any sampling from its `get_config()`."""
        kinds = {kind.__name__: kind for kind in Sampling.__subclasses__()}
        arguments = dict(config)
        kind = kinds[one_of("the sampling", arguments.pop("sampling"), kinds)]
        return kind._from_arguments(arguments)  # noqa: SLF001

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
