"""Meshes as maps: what `project_mesh` sees of them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from deepsphere_tf.io._maps._base import Maps
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._meshes import Projector, centred, read_mesh
from deepsphere_tf.samplings import Sampling

SIZE = "log_size"
_PROJECTED = [f"{of}{what}" for of in ("", "hull_") for what in ("distance", "cosine", "sine")]
_NSIDE = 16


class MeshMaps(Maps):
    """The six projected channels are free of scale. A seventh has the size, at every pixel."""

    kind, endings = "mesh", ()

    def __init__(self, path: Path) -> None:
        self.label, mesh = str(path), read_mesh(path)
        self._projector = Projector(mesh)
        self._log_size = np.log(np.ptp(mesh[0], axis=0).max() / np.ptp(centred(mesh)[0], 0).max())
        self.channels = {name: Channel(name) for name in [*_PROJECTED, SIZE]}

    def footprint(self) -> Footprint:
        return Footprint(_NSIDE, np.arange(3 * _NSIDE**2))

    def read(self, sampling: Sampling, channels: Sequence[Channel], step: int) -> np.ndarray:
        maps = self._projector.maps(sampling, self.rotation, (0, 0, 0))
        maps = np.column_stack([maps, np.full(sampling.size, self._log_size)])
        return maps[:, [list(self.channels).index(channel.name) for channel in channels]]

    def _has_no_points(self, *_: Any) -> NoReturn:
        raise ValueError(f"{self.label}: a mesh can only be classified or regressed, as a whole.")

    write = _values = _onto = _back = _frames = _has_no_points  # type: ignore[assignment]
