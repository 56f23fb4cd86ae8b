"""Meshes and point clouds as maps: what `project_mesh` and `project_cloud` see of them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from deepsphere_tf.io import _meshes as meshes
from deepsphere_tf.io._maps._base import Maps
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.samplings import Sampling

SIZE = "log_size"
SHELLS = meshes.shell_channels()
PROJECTED = ["distance", "cosine", "sine", "hull_distance", "hull_cosine", "hull_sine"]
_NSIDE, _CLOUD_NSIDE = 16, 8


class MeshMaps(Maps):
    """A mesh or a point cloud, projected onto whichever sampling is asked for.

    The projections do not depend on its scale, so one more channel holds its size at every pixel.
    A cloud has only the shell channels. A mesh has those too, for a model that takes both.
    """

    kind, endings = "mesh", ()

    def __init__(self, shape: tuple[np.ndarray, np.ndarray]) -> None:
        self._shape = shape
        vertices, faces = shape
        if faces.size:
            at_unit_radius = meshes.centred(shape)[0]
            radius = np.ptp(vertices, axis=0).max() / np.ptp(at_unit_radius, axis=0).max()
        else:
            radius = np.linalg.norm(vertices - vertices.mean(axis=0), axis=1).max()
        self._log_size = np.log(radius)
        names = [*(PROJECTED if faces.size else []), SIZE, *SHELLS]
        self.channels = {name: Channel(name) for name in names}

    @functools.cached_property
    def _projector(self) -> meshes.Projector:
        return meshes.Projector(self._shape)

    def footprint(self) -> Footprint:
        nside = _NSIDE if self._shape[1].size else _CLOUD_NSIDE
        return Footprint(nside, np.arange(3 * nside**2))

    def read(self, sampling: Sampling, channels: Sequence[Channel], step: int) -> np.ndarray:
        wanted = [channel.name for channel in channels]
        by_name = {SIZE: np.full(sampling.size, self._log_size)}
        if set(wanted) & set(PROJECTED):
            maps = self._projector.maps(sampling, self.rotation, (0, 0, 0))
            by_name |= zip(PROJECTED, maps.T, strict=True)
        if set(wanted) & set(SHELLS):
            points = meshes.points_of(self._shape, meshes.POINTS)
            by_name |= zip(
                SHELLS, meshes.project_cloud(points, sampling, self.rotation).T, strict=True
            )
        return np.column_stack([by_name[name] for name in wanted])

    def _refuse_pointwise(self, *_: Any) -> NoReturn:
        raise ValueError(f"{self.label}: a mesh can only be classified or regressed, as a whole.")

    write = _values = _regridder_to = _regridder_from = _frames = _refuse_pointwise  # type: ignore[assignment]
