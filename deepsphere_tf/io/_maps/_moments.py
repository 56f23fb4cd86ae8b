"""When each slice of a field holds, and which member of an ensemble or which forecast it is of."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepsphere_tf._support import optional_module
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._clock import times_of
from deepsphere_tf.io._maps._times import Lead, seconds

_MEMBER_NAMES = r"number|n?ens\d*|ensemble\d*|(ensemble_)?members?(_id)?|reali[sz]ations?|M"
_LEAD_NAMES = r"(forecast_)?(step|period|hour|lead)|lead_?time|prediction_timedelta|L"
_DURATIONS = r"((nano|micro|milli)?second|min|minute|hr?|hour|d|day|month)s?"


class Moment(NamedTuple):
    """One slice of a field."""

    time: str
    """The ISO time at which it holds. On an axis without dates, its number."""
    ensemble: str = ""
    """Its member, such as number=3."""
    issued: str = ""
    """The start of its forecast, if several forecasts reach the same times."""

    @property
    def member(self) -> str:
        """The name of the series that it belongs to. Empty if the field is one series."""
        return ", ".join(filter(None, [self.ensemble, self.issued and f"issued={self.issued}"]))


@dataclasses.dataclass(frozen=True)
class Clock:
    """The slices of a field along its members, its times and its leads, in that order."""

    dims: tuple[str, ...]
    moments: list[Moment]
    calendar: str
    name: str
    coordinate: Any
    """The time of each slice as the file would write it, or None if there are no dates."""

    @classmethod
    def of(cls, field: Any, grid_dims: Sequence[str], label: str) -> Clock | None:
        """Return the slices of a field, or None if it has no time."""
        members, timed, leads = dimensions_of(field, grid_dims)
        coords = {
            str(name): coordinate.variable
            for name, coordinate in field.coords.items()
            if grids.is_time(name, coordinate) and not is_lead(coordinate)
            if {*coordinate.dims} <= {*timed, *leads}
        }
        sizes = {dim: field.sizes[dim] for dim in (*timed, *leads)}
        of_leads = {name: c for name, c in coords.items() if {*leads} <= {*c.dims}}
        name, times, calendar, coordinate = _dates(of_leads, sizes, label)
        starts: list[str] = []
        if leads:
            others = {name: c for name, c in coords.items() if name not in of_leads}
            _, starts, start_calendar, _ = _dates(others, {d: sizes[d] for d in timed}, label)
            if starts and not times:
                name, calendar = "valid_time", start_calendar
                times, coordinate = _after_leads(starts, field[leads[0]], calendar)
        elif times and (lead := scalar_lead(field)) is not None:
            name, (times, coordinate) = "valid_time", _after_leads(times, lead, calendar)
        if not (times or sizes):
            return None
        times = times or list(map(str, range(np.prod([*sizes.values()]))))
        if len({*times}) == len(times) or not starts:
            starts = [""]
        issued = np.repeat(starts, len(times) // len(starts)).tolist()
        axes = [field[dim] for dim in members if field.sizes[dim] > 1]
        labels = [[f"{axis.name}={value}" for value in axis.values.tolist()] for axis in axes]
        ensemble = [", ".join(words) for words in itertools.product(*labels)]
        ensemble = ensemble if axes else [lone_member(field)]
        moments = [Moment(t, m, s) for m in ensemble for t, s in zip(times, issued, strict=True)]
        if coordinate is not None:
            coordinate = coordinate[np.tile(np.arange(len(times)), len(ensemble))]
        return cls((*members, *timed, *leads), moments, calendar, name, coordinate)


def dimensions_of(field: Any, grid_dims: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Return a field's dimensions of members, of times, and at most one of leads."""
    others = [str(dim) for dim in field.dims if dim not in grid_dims]
    members = [dim for dim in others if _is_member(field[dim])]
    leads = [dim for dim in others if dim in field.coords and is_lead(field[dim])][:1]
    timed = [dim for dim in others if grids.is_time(dim, field.coords.get(dim))]
    return members, [dim for dim in timed if dim not in (*members, *leads)], leads


def is_lead(axis: Any) -> bool:
    """Tell whether a coordinate holds the time since the start of a forecast."""
    is_named = re.fullmatch(_LEAD_NAMES, str(axis.name))
    is_duration = re.fullmatch(_DURATIONS, str(axis.attrs.get("units")).lower())
    return bool(is_duration and (is_named or axis.attrs.get("standard_name") == "forecast_period"))


def scalar_lead(field: Any) -> Any:
    """Return a field's one lead, if its only dates are those of its issue. Else return None."""
    leads = [c for c in field.coords.values() if not c.ndim and is_lead(c)]
    dates = [c for n, c in field.coords.items() if grids.is_time(n, c) and not is_lead(c)]
    if not leads or len(dates) != 1 or dates[0].name == "valid_time":
        return None
    stated = dates[0].attrs.get("standard_name")
    is_issue = stated == "forecast_reference_time" or leads[0].name == "prediction_timedelta"
    return leads[0] if is_issue else None


def lone_member(field: Any) -> str:
    """Name the one member that a field is of. Number 0 is also that of any single run."""
    own = [c for c in field.coords.values() if c.size == 1 and _is_member(c) and c.values.item()]
    return f"{own[0].name}={own[0].values.item()}" if own else ""


def lead_seconds(axis: Any) -> np.ndarray:
    values, unit = np.ravel(axis.values), str(axis.attrs["units"]).lower()
    if not unit.startswith(("nano", "micro", "milli")):
        return values * Lead.parse(f"1 {unit}").length
    return np.round(pd.to_timedelta(values, unit).total_seconds().to_numpy())


def _is_member(axis: Any) -> bool:
    is_standard = axis.attrs.get("standard_name") == "realization"
    return is_standard or bool(re.fullmatch(_MEMBER_NAMES, str(axis.name)))


def _dates(coords: dict[str, Any], sizes: dict[str, int], label: str) -> tuple[str, list, str, Any]:
    """Return the best time coordinate's name, ISO times, calendar and flattened form."""
    flat = {
        name: _Numbers(coordinate.set_dims(sizes).values.ravel(), coordinate.attrs)
        for name, coordinate in coords.items()
        if coordinate.size == np.prod([*sizes.values()])
    }
    if not flat:
        return "time", [], "standard", None
    return _decoded(tuple(flat.items()), next(iter(sizes), "time"), label)


@dataclasses.dataclass(frozen=True, eq=False)
class _Numbers:
    """A coordinate that can be a key, since the fields of a file share theirs."""

    values: np.ndarray
    attrs: dict[str, Any]

    def __hash__(self) -> int:
        return hash(len(self.values))

    def __eq__(self, other: Any) -> bool:
        return str(self.attrs) == str(other.attrs) and np.array_equal(self.values, other.values)


@functools.lru_cache(maxsize=8)
def _decoded(flat: tuple[tuple[str, _Numbers], ...], dim: str, label: str) -> tuple:
    xarray = optional_module("xarray", "climate")
    coords = {name: xarray.Variable(dim, own.values, own.attrs) for name, own in flat}
    name, times, calendar = times_of(grids.Steps(dim, len(flat[0][1].values), coords), label)
    return name, times or [], calendar, coords[name] if times else None


def _after_leads(starts: list[str], axis: Any, calendar: str) -> tuple[list[str], Any]:
    """Return the time of each lead after each start, as ISO text and as a coordinate."""
    if str(axis.attrs["units"]).lower().startswith("month"):
        leads = [Lead(months=int(count)) for count in np.floor(np.ravel(axis.values))]
    else:
        leads = [Lead(seconds=int(count)) for count in lead_seconds(axis)]
    times = [lead.after(start, calendar) for start in starts for lead in leads]
    attrs = {"units": f"seconds since {starts[0]}", "calendar": calendar}
    numbers = seconds(times, calendar, starts[0]).astype(np.int64)
    return times, optional_module("xarray", "climate").Variable("valid_time", numbers, attrs)
