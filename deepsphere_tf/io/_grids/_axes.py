"""Finding a field's grid and times among its coordinates, by the CF conventions or by name."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._values import decoded, described

if TYPE_CHECKING:
    import xarray

_ROLES = ("latitude", "longitude", "grid_latitude", "grid_longitude")
_NAMES = {
    "latitude": r"(nav_|grid_|[xctu])?lat(itude)?(s|cell|_rho)?",
    "longitude": r"(nav_|grid_|[xctu])?lon(g|gitude)?(s|cell|_rho)?",
}
_UNITS = {"latitude": r"deg(rees?)?[_ ]?n(orth)?", "longitude": r"deg(rees?)?[_ ]?e(ast)?"}
_ROTATED_NAMES = {"rlat": "grid_latitude", "rlon": "grid_longitude"}
_AXES = {"y": "latitude", "x": "longitude"}
_TIMES = ("time", "times", "xtime", "valid_time", "forecast_reference_time", "forecast_period")


def find_grid(field: xarray.DataArray) -> Grid:
    """The rectilinear, rotated, curvilinear or unstructured grid that a field lies on."""
    roles = {str(n): role(str(n), c) for n, c in field.coords.items() if c.ndim}
    lat, lon, rlat, rlon = (_chosen(field, roles, wanted) for wanted in _ROLES)
    mapping = _rotated_mapping(field, suspected=lat is not None and _is_bare_axis(lat))
    if lat is not None and lon is not None:
        if mapping is None or lat.dims == lon.dims or _says(lat, "standard_name") == "latitude":
            return _grid(field, lat, lon, None)
        if not _is_bare_axis(lat):
            raise ValueError(
                f"{_title(field)} has a rotated pole, and {lat.name} and {lon.name} may be true "
                "or rotated. Set their standard_name to latitude and longitude if they are true, "
                "or to grid_latitude and grid_longitude."
            )
        rlat, rlon = lat, lon
    if rlat is not None and rlon is not None:
        return _grid(field, rlat, rlon, _pole(field, mapping or {}))
    raise ValueError(
        f"Expected {_title(field)} to have coordinates named lat or latitude and lon or longitude, "
        f"or with such a standard_name. Received the dimensions {field.dims} and the coordinates "
        f"{list(field.coords)}. If its dataset holds the true positions as variables, attach "
        "them: dataset.set_coords(['lat', 'lon']). The x and y of a map projection do not suffice."
    )


def role(name: str, variable: Any) -> str | None:
    """Whether a variable holds true or rotated latitudes or longitudes."""
    standard, units, name = _says(variable, "standard_name"), _says(variable, "units"), name.lower()
    if standard in _ROLES:
        return standard
    if standard.startswith("projection_"):
        return None
    if name in _ROTATED_NAMES:
        return _ROTATED_NAMES[name]
    if match := re.match(r"rotated (l\w+ude)|(l\w+ude) in rotated", _says(variable, "long_name")):
        return f"grid_{match[1] or match[2]}"
    for patterns, text in (_UNITS, units), (_NAMES, name):
        for found, pattern in patterns.items():
            if re.fullmatch(pattern, text):
                return found
    return _AXES.get(_says(variable, "axis")) if units.startswith(("deg", "rad")) else None


def is_time(name: object, variable: Any = None) -> bool:
    """Whether a dimension or a coordinate is one of times, decoded or not."""
    return str(name).lower() in _TIMES or (
        variable is not None
        and (
            variable.dtype.kind in "Mm"
            or _says(variable, "standard_name") in _TIMES
            or _says(variable, "axis") == "t"
            or " since " in _says(variable, "units")
        )
    )


def degrees(axis: xarray.DataArray, limit: int) -> np.ndarray:
    """A coordinate's values, which must lie within `limit` degrees of zero."""
    units = _says(axis, "units")
    # A longitude's valid range is often left behind when it is wrapped.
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


def _grid(field: xarray.DataArray, lat: Any, lon: Any, pole: Any) -> Grid:
    if set(lat.dims) == set(lon.dims):
        lat, lon = _at_rest(lat), _at_rest(lon.transpose(*lat.dims))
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
    if spans_radians and not _says(lat, "units") and 5.5 < np.ptp(np.nan_to_num(east)) < 6.284:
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


def _chosen(field: xarray.DataArray, roles: dict[str, str | None], wanted: str) -> Any:
    """The one coordinate with a role. A staggered model attaches those of all its grids."""
    names = [name for name, found in roles.items() if found == wanted]
    own = str(described(field).get("coordinates", "")).split()
    for preferred in own, field.dims:
        names = [name for name in names if name in preferred] or names
    if len(names) > 1:
        raise ValueError(
            f"Expected {_title(field)} to have one {wanted}. Received {', '.join(names)}. "
            "Remove those of other grids with drop_vars."
        )
    return field[names[0]] if names else None


def _at_rest(positions: xarray.DataArray) -> xarray.DataArray:
    """Without the dimension of time, along which some models repeat their positions."""
    for dim in positions.dims:
        if positions.ndim > 1 and is_time(dim, positions.coords.get(dim)):
            first = positions.isel({dim: 0}, drop=True).compute()
            later = (positions.variable.isel({dim: n}) for n in range(1, positions.sizes[dim]))
            if not all(map(first.variable.equals, later)):
                raise ValueError(
                    f"Expected a grid at rest, but {positions.name} changes along {dim}. "
                    "Take one step at a time."
                )
            positions = first
    return positions


def _is_bare_axis(lat: xarray.DataArray) -> bool:
    """Y in plain degrees, which is how CF states a rotated latitude."""
    named = re.fullmatch(_NAMES["latitude"], str(lat.name).lower())
    return _says(lat, "axis") == "y" and _says(lat, "units") in ("degree", "degrees") and not named


def _rotated_mapping(field: xarray.DataArray, suspected: bool) -> dict[str, Any] | None:
    """The attributes of a rotated grid's mapping: empty if it is named, but not attached."""
    named = str(described(field).get("grid_mapping", ""))
    for name in [named] if named in field.coords else field.coords:
        if _says(field[name], "grid_mapping_name") == "rotated_latitude_longitude":
            return field[name].attrs
    absent = named and named not in field.coords
    return {} if absent and (suspected or "rotated" in named.lower()) else None


def _pole(field: xarray.DataArray, mapping: dict[str, Any]) -> tuple[float, ...]:
    keys = "grid_north_pole_latitude", "grid_north_pole_longitude", "north_pole_grid_longitude"
    stated = {keys[2]: 0} | mapping
    pole = tuple(float(np.ravel(stated.get(key, np.nan))[0]) for key in keys)
    if not (np.isfinite(pole).all() and abs(pole[0]) <= 90):
        raise ValueError(
            f"{_title(field)} lies on a rotated grid. Expected its grid mapping, with {keys[0]} "
            f"and {keys[1]}, among its coordinates. Received {pole[:2]}. xarray attaches it if "
            "the file is opened with decode_coords='all'."
        )
    return pole


def _says(variable: Any, key: str) -> str:
    return str(described(variable).get(key, "")).strip().lower()


def _title(field: xarray.DataArray) -> str:
    return str(field.name or "the field")
