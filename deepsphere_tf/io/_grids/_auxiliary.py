"""Telling the variables that describe a grid from those that hold data."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection
from typing import Any

from deepsphere_tf.io._grids._axes import is_time, position_role

_STANDARD_NAMES = (
    r"cell_(area|thickness|volume)|projection_[xy]_coordinate|angle_of_rotation_from_east_to_[xy]"
    r"|magnitude_of_derivative_of_position_wrt_\w+"
)
_NAMES = (
    r"\w+_(bnds|bounds|vertices|corners?)|(bounds|vertices)_\w+|(lat|lon)_[bv]|grid_corner_(lat|lon)"
    r"|(grid_?)?cell_?(area|volume|thickness)s?|area_?cell\w*|grid_?area|(vol|thk)cello"
    r"|[tu]area|area_[tuv]|(area|cell|grid|lat|latitude|gauss|gaussian)_?(weights?|wgts?)"
    r"|(cos|sin)_?(lat|latitude|lon|longitude|alpha|rot)|anglet|mapfac_\w+"
    r"|e[123][tuvfw](_0)?|[tuvf]mask(util)?|mask_(rho|u|v|psi)|grid_imask|d[xy][tu]"
)
# With a time axis, these may be data, such as a burned area or the sun's angle.
_NAMES_IF_STATIC = r"areas?|weights?|wgts?|gw|angle|d[xy]|dl(at|on)|p[mn]"


def describes_grid(field: Any, measures: Collection[str]) -> bool:
    """Tell whether a variable holds cell areas, bounds, weights, angles or positions.

    `measures` are the words in the `cell_measures` attributes of its file.
    """
    name = posixpath.basename(str(field.name))
    is_static = not any(is_time(dim, field.coords.get(dim)) for dim in field.dims)
    return bool(
        name in measures
        or re.fullmatch(_STANDARD_NAMES, str(field.attrs.get("standard_name", "")))
        or re.fullmatch(_NAMES, name.lower())
        or (is_static and re.fullmatch(_NAMES_IF_STATIC, name.lower()))
        or position_role(name, field)
    )
