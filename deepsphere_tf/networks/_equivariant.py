"""The choices of `equivariant=True`, which keep a trained network right when its input is turned.

A network learns to use any trace of the grid in its features. docs/equivariance.md says where such
traces arise, and which choice lessens each.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from deepsphere_tf.graphs import Graph
from deepsphere_tf.samplings import Healpix, Points, Sampling

_MIN_NEIGHBOURS = 20
MIN_PIXELS = 600
"""On a whole sphere of fewer pixels, a network learns where they are."""


def check_options(pool: Any, directions: str) -> None:
    """Raise if an option of a network would make it depend on the grid or on the north."""
    if directions == "compass":
        raise _contradiction("directions", directions, "tells east from north")
    if isinstance(pool, str) and pool != "smooth":
        raise _contradiction("pool", pool, "lets the coarse pixels' outlines through")


def finest_graph(given: Sampling | Graph, options: dict[str, Any]) -> Graph:
    """Return the graph to compute on. For a global or an uneven grid, that is a graph of HEALPix.

    On pixels of unequal areas, no symmetric Laplacian is the same everywhere.
    """
    sampling = given.sampling if isinstance(given, Graph) else given
    is_scattered = isinstance(sampling, Points)
    wanted = {"weights": "gaussian" if is_scattered else "fitted", "normalized": is_scattered}
    if isinstance(given, Graph):
        options = {name: getattr(given, name) for name in ("k", *wanted)}
        options |= {} if given.has_default_width else {"kernel_width": given.kernel_width}
    for name, value in options.items():
        is_worse = value < _MIN_NEIGHBOURS if name == "k" else value != wanted.get(name, value)
        if is_worse or (name == "kernel_width" and value is not None):
            raise _contradiction(name, value, "makes the filters less round")
    is_regional = sampling.has_even_pixels and not sampling.covers_sphere
    if not (isinstance(sampling, Healpix | Points) or is_regional):
        sampling = _healpix_for(sampling)
    elif isinstance(given, Graph):
        return given
    if not is_scattered and options.get("band") is None:
        # The activations make detail beyond the usual band, which the filters then meet.
        options = options | {"band": (1, max(1, round(3 * sampling.effective_nside)))}
    return Graph(sampling, **{"k": _MIN_NEIGHBOURS, **options, **wanted})


def can_pool(sampling: Sampling) -> bool:
    """Tell whether the next coarser pixels are still fine enough."""
    return bool(4 * np.median(sampling.areas) <= 4 * math.pi / MIN_PIXELS)


def _healpix_for(grid: Sampling) -> Healpix:
    """Return HEALPix pixels about as large as a grid's largest, on it and around its rim."""
    whole = Healpix(2 ** max(1, round(math.log2(math.pi / 3 / grid.areas.max()) / 2)))
    around, _ = whole.interpolation(grid.xyz)
    inside = np.union1d(np.flatnonzero(grid.nearest(whole.xyz) >= 0), around)
    return whole if len(inside) == whole.size else Healpix(whole.nside, pixels=inside)


def _contradiction(name: str, value: object, effect: str) -> ValueError:
    return ValueError(
        f"{name}={value!r} {effect}, which contradicts equivariant=True. Leave out one of the two."
    )
