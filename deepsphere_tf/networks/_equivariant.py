"""The choices of `equivariant=True`, which keep a trained network right when its input is turned.

A network learns to use any trace of the grid in its features. docs/equivariance.md says where such
traces arise, and which choice lessens each.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from deepsphere_tf.graphs import Graph
from deepsphere_tf.samplings import Healpix, LatLon, Points, Sampling

_MIN_NEIGHBOURS = 20
_MAX_PIXEL_AREA = 4 * math.pi / 150  # On fewer pixels, even the mean of a ReLU shows the grid.


def check_options(pool: Any, directions: str) -> None:
    """Raise if an option of a network would make it depend on the grid or on the north."""
    if directions == "compass":
        raise _contradiction("directions", directions, "tells east from north")
    if isinstance(pool, str) and pool != "smooth":
        raise _contradiction("pool", pool, "lets the coarse pixels' outlines through")


def finest_graph(given: Sampling | Graph, options: dict[str, Any]) -> Graph:
    """Return the graph to compute on. For any global grid, that is a graph of HEALPix.

    On pixels of unequal areas, no symmetric Laplacian is the same everywhere.
    """
    sampling = given.sampling if isinstance(given, Graph) else given
    is_scattered = isinstance(sampling, Points)
    wanted = {"weights": "gaussian" if is_scattered else "fitted", "normalized": is_scattered}
    if isinstance(given, Graph):
        options = {name: getattr(given, name) for name in ("k", "band", *wanted)}
        options |= {} if given.has_default_width else {"kernel_width": given.kernel_width}
    for name, value in options.items():
        is_worse = value < _MIN_NEIGHBOURS if name == "k" else value != wanted.get(name, value)
        if is_worse or (name == "kernel_width" and value is not None):
            raise _contradiction(name, value, "makes the filters less round")
    if not isinstance(sampling, Healpix | Points) and _covers_a_pole(sampling):
        sampling = _healpix_for(sampling)
    return Graph(sampling, **{"k": _MIN_NEIGHBOURS, **options, **wanted})


def can_pool(sampling: Sampling) -> bool:
    """Tell whether the next coarser pixels are still fine enough."""
    return bool(4 * np.median(sampling.areas) <= _MAX_PIXEL_AREA)


def _covers_a_pole(grid: Sampling) -> bool:
    if not isinstance(grid, LatLon):
        return bool(grid.areas.sum() > 0.999 * 4 * math.pi)
    return bool(abs(grid.lat_bounds).max() > 89 and np.ptp(grid.lon_bounds) > 359)


def _healpix_for(grid: Sampling) -> Healpix:
    """Return the HEALPix pixels within a grid, about as large as its largest."""
    whole = Healpix(2 ** max(1, round(math.log2(math.pi / 3 / grid.areas.max()) / 2)))
    inside = np.flatnonzero(grid.nearest(whole.xyz) >= 0)
    return whole if len(inside) == whole.size else Healpix(whole.nside, pixels=inside)


def _contradiction(name: str, value: object, effect: str) -> ValueError:
    return ValueError(
        f"{name}={value!r} {effect}, which contradicts equivariant=True. Leave out one of the two."
    )
