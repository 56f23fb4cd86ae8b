"""Finding a field's grid and times among its coordinates, by the CF conventions or by name."""

from __future__ import annotations

import contextlib
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._healpix import healpix_grid
from deepsphere_tf.io._grids._values import attrs_and_encoding, decoded

if TYPE_CHECKING:
    import xarray

_ROLES = ("latitude", "longitude", "grid_latitude", "grid_longitude")
_NAMES = {
    "latitude": r"(nav_|grid_(center_)?|[xctu])?lat(itude)?(s|cell|_rho)?",
    "longitude": r"(nav_|grid_(center_)?|[xctu])?lon(g|gitude)?(s|cell|_rho)?",
}
# Without units, these names count only for a pair of tables with each point's position.
_TABLE_NAMES = {
    "latitude": r"(geo|true_?|x)?lat(itude)?s?(_?2d|_m)?|gphit",
    "longitude": r"(geo|true_?|x)?lon(g|gitude)?s?(_?2d|_m)?|glamt",
}
_UNITS = {"latitude": r"deg(rees?)?[_ ]?n(orth)?", "longitude": r"deg(rees?)?[_ ]?e(ast)?"}
_ROTATED_NAMES = {"rlat": "grid_latitude", "rlon": "grid_longitude"}
_SAME_DEGREES = 1e-4
_AXES = {"y": "latitude", "x": "longitude"}
_TIMES = ("time", "times", "xtime", "valid_time", "forecast_reference_time", "forecast_period")


def find_grid(field: xarray.DataArray) -> Grid:
    """Return the grid of a field: HEALPix, rectilinear, rotated, curvilinear or unstructured."""
    if cells := healpix_grid(field):
        return cells
    if tables := _true_positions(field):
        return _build_grid(field, *tables, None)
    roles = {str(n): role(str(n), c) for n, c in field.coords.items() if c.ndim}
    lat, lon, rlat, rlon = (_coordinate_with_role(field, roles, wanted) for wanted in _ROLES)
    mapping = _rotated_mapping(field, suspected=lat is not None and _is_bare_axis(lat))
    if lat is not None and lon is not None:
        if (
            mapping is None
            or lat.dims == lon.dims
            or _attribute(lat, "standard_name") == "latitude"
        ):
            return _build_grid(field, lat, lon, None)
        if not _is_bare_axis(lat):
            raise ValueError(
                f"{_display_name(field)} has a rotated pole, and {lat.name} and {lon.name} may be "
                "true or rotated. Set their standard_name to latitude and longitude if they are "
                "true, or to grid_latitude and grid_longitude."
            )
        rlat, rlon = lat, lon
    if rlat is not None and rlon is not None:
        return _build_grid(field, rlat, rlon, _rotated_pole(field, mapping or {}))
    if (named := attrs_and_encoding(field).get("grid_mapping")) and named not in field.coords:
        raise ValueError(
            f"Expected {_display_name(field)} to have latitudes and longitudes, or its grid "
            f"mapping {named}, among its coordinates. Attach a HEALPix mapping with "
            f"dataset.squeeze().set_coords('{named}'). The x and y of a map projection do not "
            "suffice."
        )
    raise ValueError(
        f"Expected {_display_name(field)} to have coordinates named lat or latitude and lon or "
        f"longitude, or with such a standard_name. Received the dimensions {field.dims} and the "
        f"coordinates {list(field.coords)}. If its dataset holds the true positions as variables, "
        "attach them: dataset.set_coords(['lat', 'lon']). The x and y of a map projection do not "
        "suffice."
    )


def role(name: str, variable: Any) -> str | None:
    """Return the kind of position that a variable holds, as one of `_ROLES`, or else None."""
    standard, units, name = (
        _attribute(variable, "standard_name"),
        _attribute(variable, "units"),
        name.lower(),
    )
    if standard in _ROLES:
        return standard
    if standard.startswith("projection_"):
        return None
    if name in _ROTATED_NAMES:
        return _ROTATED_NAMES[name]
    if match := re.match(
        r"rotated (l\w+ude)|(l\w+ude) in rotated", _attribute(variable, "long_name")
    ):
        return f"grid_{match[1] or match[2]}"
    for patterns, text in (_UNITS, units), (_NAMES, name):
        for kind, pattern in patterns.items():
            if re.fullmatch(pattern, text):
                return kind
    return _AXES.get(_attribute(variable, "axis")) if units.startswith(("deg", "rad")) else None


def position_role(name: str, variable: Any) -> str | None:
    """Return the `role`, also of a 2-D table that only its name or long name marks as positions."""
    if (kind := role(name, variable)) or len(variable.dims) < 2:
        return kind
    for kind, pattern in _TABLE_NAMES.items():
        if re.fullmatch(pattern, name.lower()) or _attribute(variable, "long_name") == kind:
            return kind
    return None


def is_time(name: object, variable: Any = None) -> bool:
    """Tell whether a dimension or a coordinate holds times, decoded or not."""
    return str(name).lower() in _TIMES or (
        variable is not None
        and (
            variable.dtype.kind in "Mm"
            or _attribute(variable, "standard_name") in _TIMES
            or _attribute(variable, "axis") == "t"
            or " since " in _attribute(variable, "units")
        )
    )


def degrees(axis: xarray.DataArray, limit: int) -> np.ndarray:
    """Return a coordinate's values in degrees north or east. Raise if any exceeds `limit`."""
    units = _attribute(axis, "units")
    # Tools that wrap longitudes often leave the old valid range in place.
    values = decoded(axis, ranged=False).astype(np.float64)
    if units.startswith("rad"):
        values = np.degrees(values)
    elif re.fullmatch(r"deg(rees?)?[_ ](s|south|w|west)", units):
        values = -values
    elif re.fullmatch(r"k?m|(kilo)?met(er|re)s?", units):
        raise ValueError(f"Expected {axis.name} in degrees or radians. Received {units!r}.")
    if (abs(values) > limit + 1e-3).any():
        raise ValueError(
            f"Expected {'latitudes' if limit == 90 else 'longitudes'} from -{limit} to {limit} "
            f"degrees. Received {axis.name} from {np.nanmin(values)} to {np.nanmax(values)}."
        )
    return values


def _build_grid(field: xarray.DataArray, lat: Any, lon: Any, pole: Any) -> Grid:
    """Build the grid of a latitude and a longitude coordinate, with `pole` if it is rotated."""
    if set(lat.dims) == set(lon.dims):
        lat, lon = _without_time(lat), _without_time(lon.transpose(*lat.dims))
        dims = lat.dims
    elif lat.ndim == lon.ndim == 1:
        dims = (*lat.dims, *lon.dims)
    else:
        raise ValueError(
            f"Expected {lat.name} and {lon.name} to have one dimension each, or the same ones. "
            f"Received {lat.dims} and {lon.dims}."
        )
    if not (lat.size and lon.size):
        raise ValueError(f"Expected a grid with points. Received {dict(field.sizes)}.")
    north, east = degrees(lat, 90), degrees(lon, 720)
    spans_radians = 1.2 < abs(north[~np.isnan(north)]).max(initial=0) < 1.571
    if spans_radians and not _attribute(lat, "units") and 5.5 < np.ptp(np.nan_to_num(east)) < 6.284:
        raise ValueError(
            f"{lat.name} and {lon.name} have no units, and span the globe if they are radians. "
            "Set their `units` to radians or degrees."
        )
    coords = {
        str(name): coordinate.variable
        for name, coordinate in field.coords.items()
        if name in dims or "grid_mapping_name" in coordinate.attrs
    }
    return Grid(dims, north, east, coords | {lat.name: lat.variable, lon.name: lon.variable}, pole)


def _true_positions(field: xarray.DataArray) -> tuple[Any, Any] | None:
    """Return the tables of latitude and longitude, which win over any nominal axes beside them.

    Return None if there are no tables, or if they only repeat the axes.
    """
    roles = {
        str(name): position_role(str(name), coordinate)
        for name, coordinate in field.coords.items()
        if coordinate.ndim > 1 and not _is_data_in_degrees(field, coordinate)
    }
    if not {"latitude", "longitude"} <= set(roles.values()):
        return None
    for wanted in _ROLES[:2]:
        # Where CF's attributes mark a table, ignore those that only have a suggestive name.
        marked = {name for name in roles if role(name, field[name]) == wanted}
        roles = {n: r for n, r in roles.items() if r != wanted or n in marked or not marked}
    repeated = {kind for name, kind in roles.items() if _repeats_an_axis(field, name, kind)}
    if {"latitude", "longitude"} <= repeated:
        return None
    return _coordinate_with_role(field, roles, "latitude"), _coordinate_with_role(
        field, roles, "longitude"
    )


def _is_data_in_degrees(field: xarray.DataArray, table: Any) -> bool:
    """Tell whether a table is data that only has a position's units, as a parcel's origin has."""
    name = str(table.name)
    is_named = any(
        re.fullmatch(pattern, name.lower())
        for pattern in (*_NAMES.values(), *_TABLE_NAMES.values())
    )
    is_declared = name in str(attrs_and_encoding(field).get("coordinates", "")).split()
    is_series = any(is_time(dim, table.coords.get(dim)) for dim in table.dims)
    return is_series and not (is_named or is_declared or _attribute(table, "standard_name"))


def _repeats_an_axis(field: xarray.DataArray, name: str, wanted: str | None) -> bool:
    """Tell whether the table `name` only repeats a 1-D axis that has the role `wanted`."""
    for axis in field.coords.values():
        if (
            axis.ndim == 1
            and axis.dims[0] in field[name].dims
            and role(str(axis.name), axis) == wanted
        ):
            # An axis that is not in degrees is a nominal one.
            with contextlib.suppress(ValueError):
                table = _without_time(field[name]).transpose(..., *axis.dims)
                difference = (degrees(table, 720) - degrees(axis, 720) + 180) % 360 - 180
                if not (abs(difference) > _SAME_DEGREES).any():
                    return True
    return False


def _coordinate_with_role(
    field: xarray.DataArray, roles: dict[str, str | None], wanted: str
) -> Any:
    """Return the field's one coordinate with a role. Staggered models attach several."""
    names = [name for name, kind in roles.items() if kind == wanted]
    declared = str(attrs_and_encoding(field).get("coordinates", "")).split()
    for preferred in declared, field.dims:
        names = [name for name in names if name in preferred] or names
    if len(names) > 1:
        raise ValueError(
            f"Expected {_display_name(field)} to have one {wanted}. Received {', '.join(names)}. "
            "Remove those of other grids with drop_vars."
        )
    return field[names[0]] if names else None


def _without_time(positions: xarray.DataArray) -> xarray.DataArray:
    """Drop the time dimension, along which some models repeat their positions."""
    for dim in positions.dims:
        if positions.ndim > 1 and is_time(dim, positions.coords.get(dim)):
            first = positions.isel({dim: 0}, drop=True).compute()
            later = (positions.variable.isel({dim: n}) for n in range(1, positions.sizes[dim]))
            if not all(map(first.variable.equals, later)):
                raise ValueError(
                    f"The grid moves: {positions.name} changes along {dim}. Select one step at a "
                    f"time, as with .isel({dim}=0)."
                )
            positions = first
    return positions


def _is_bare_axis(lat: xarray.DataArray) -> bool:
    """Tell whether this is a Y axis in plain degrees, as CF states a rotated latitude."""
    named = re.fullmatch(_NAMES["latitude"], str(lat.name).lower())
    return (
        _attribute(lat, "axis") == "y"
        and _attribute(lat, "units") in ("degree", "degrees")
        and not named
    )


def _rotated_mapping(field: xarray.DataArray, suspected: bool) -> dict[str, Any] | None:
    """Return the attributes of a rotated grid's mapping, or None if the grid is not rotated.

    They are empty if the field names such a mapping, but does not carry it.
    """
    named = str(attrs_and_encoding(field).get("grid_mapping", ""))
    for name in [named] if named in field.coords else field.coords:
        if _attribute(field[name], "grid_mapping_name") == "rotated_latitude_longitude":
            return field[name].attrs
    absent = named and named not in field.coords
    return {} if absent and (suspected or "rotated" in named.lower()) else None


def _rotated_pole(field: xarray.DataArray, mapping: dict[str, Any]) -> tuple[float, ...]:
    """Return `Grid.pole` from the attributes of a grid mapping."""
    keys = "grid_north_pole_latitude", "grid_north_pole_longitude", "north_pole_grid_longitude"
    stated = {keys[2]: 0} | mapping
    pole = tuple(float(np.ravel(stated.get(key, np.nan))[0]) for key in keys)
    if not (np.isfinite(pole).all() and abs(pole[0]) <= 90):
        raise ValueError(
            f"{_display_name(field)} lies on a rotated grid. Expected its grid mapping, with "
            f"{keys[0]} and {keys[1]}, among its coordinates. Received {pole[:2]}. xarray attaches "
            "it if the file is opened with decode_coords='all'."
        )
    return pole


def _attribute(variable: Any, key: str) -> str:
    """Return an attribute as lower-case text, which is empty if it is absent."""
    return str(attrs_and_encoding(variable).get(key, "")).strip().lower()


def _display_name(field: xarray.DataArray) -> str:
    return str(field.name or "the field")
