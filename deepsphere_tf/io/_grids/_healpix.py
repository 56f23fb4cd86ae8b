"""Recognising fields on HEALPix cells, as ICON, the CF conventions and xdggs describe them."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._stored import MAX_POINTS
from deepsphere_tf.samplings import Healpix

if TYPE_CHECKING:
    import xarray

_NSIDE_KEYS = "healpix_nside", "nside"
_LEVEL_KEYS = "refinement_level", "healpix_level", "level", "order", "resolution", "depth"
_SCHEME_KEYS = "healpix_order", "indexing_scheme", "nest"
_IS_NESTED = {"nest": True, "nested": True, "true": True, "1": True}
_IS_NESTED |= {"ring": False, "false": False, "0": False}
_MAX_LEVEL = 20


def describes_healpix(attrs: Mapping[str, Any]) -> bool:
    """Tell whether these are the attributes of a HEALPix grid mapping, or of xdggs's cell ids."""
    return str(attrs.get("grid_mapping_name", attrs.get("grid_name"))).lower() == "healpix"


def is_healpix_coordinate(variable: Any) -> bool:
    """Tell whether a variable is a HEALPix grid mapping, or holds the numbers of such cells."""
    attrs = variable.attrs
    return describes_healpix(attrs) or attrs.get("standard_name") == "healpix_index"


def healpix_grid(field: xarray.DataArray) -> Grid | None:
    """Return the HEALPix cells of a field, or None if none of its coordinates describes any."""
    marked = {str(n): c for n, c in field.coords.items() if describes_healpix(c.attrs)}
    if not marked:
        return None
    attrs = {key: value for c in marked.values() for key, value in c.attrs.items()}
    nside, index = _stated_nside(attrs), _index_of(field, marked)
    sizes = {str(dim): size for dim, size in field.sizes.items()}
    if index is not None:
        dim = str(index.dims[0])
    else:
        whole = [d for d, n in sizes.items() if n == 12 * (nside or math.isqrt(n // 12)) ** 2]
        if not whole:
            raise ValueError(
                f"{field.name} has a HEALPix grid mapping with nside={nside}, but its shape "
                f"{sizes} holds no whole sphere. Part of the sphere needs a coordinate with the "
                "cells' numbers, whose standard_name is healpix_index."
            )
        dim = max(reversed(whole), key=sizes.__getitem__)
    if sizes[dim] > MAX_POINTS:
        raise ValueError(f"{field.name} claims {sizes[dim]} cells, over {MAX_POINTS}.")
    if not nside and sizes[dim] != 12 * (nside := math.isqrt(sizes[dim] // 12)) ** 2:
        raise ValueError(f"{field.name} lies on part of HEALPix, but states no refinement_level.")
    pixels = None if index is None else index.values
    is_plain_count = index is not None and not _is_declared_index(index)
    # A whole sphere's cells may merely be counted, from 0 or from 1.
    if is_plain_count and sizes[dim] == 12 * nside**2 and (np.diff(index.values) == 1).all():
        pixels = None
    sky = Healpix(nside, _is_nested(attrs), pixels)
    coords = {str(n): c.variable for n, c in field.coords.items() if c.dims == (dim,)}
    coords |= {name: c.variable for name, c in marked.items() if not c.dims}
    return Grid((dim,), *_centres(sky), coords, healpix=sky)


@functools.lru_cache(maxsize=2)
def _centres(sky: Healpix) -> tuple[np.ndarray, np.ndarray]:
    return sky.lat, sky.lon


def _stated_nside(attrs: Mapping[str, Any]) -> int:
    """Return the nside that the attributes state, or 0."""
    stated = {key: int(np.ravel(attrs[key])[0]) for key in _NSIDE_KEYS if key in attrs}
    for key in _LEVEL_KEYS:
        if key in attrs:
            if not 0 <= (level := int(np.ravel(attrs[key])[0])) <= _MAX_LEVEL:
                raise ValueError(f"Expected a HEALPix {key} from 0 to 20. Received {level}.")
            stated[key] = 2**level
    if len({*stated.values()}) > 1:
        raise ValueError(f"The HEALPix attributes {' and '.join(stated)} state different sizes.")
    return next(iter(stated.values()), 0)


def _is_nested(attrs: Mapping[str, Any]) -> bool:
    schemes = [str(attrs[key]).lower() for key in _SCHEME_KEYS if key in attrs]
    schemes = schemes or (["nested"] if "grid_name" in attrs else [])  # The default of xdggs.
    if len(nested := {_IS_NESTED.get(scheme) for scheme in schemes}) != 1 or None in nested:
        raise ValueError(
            "Expected the HEALPix indexing_scheme to be nested or ring, with cells of one size. "
            f"Received {' and '.join(schemes) or 'none'}."
        )
    return bool(nested.pop())


def _is_declared_index(coordinate: Any) -> bool:
    is_standard = coordinate.attrs.get("standard_name") == "healpix_index"
    return is_standard or coordinate.name == "cell_ids" or "grid_name" in coordinate.attrs


def _index_of(field: xarray.DataArray, marked: Mapping[str, Any]) -> Any:
    """Return the coordinate with the cells' numbers, if there is one."""
    numbers = [c for c in field.coords.values() if c.ndim == 1 and c.dtype.kind in "iu"]
    declared = list(filter(_is_declared_index, numbers))
    named = [c for c in numbers if c.name in ("cell", "cells", "value", "values", *marked)]
    return next(iter(declared or named), None)
