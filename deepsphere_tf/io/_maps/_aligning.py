"""Putting fields on one axis of steps: members, leads, and variables whose files are cut apart."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module, unique_names
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._clock import encoded_like
from deepsphere_tf.io._maps._moments import Clock, Moment, dimensions_of, is_lead, scalar_lead
from deepsphere_tf.io._maps._times import common_calendar

Gridded = list[tuple[Any, grids.Grid]]
Key = tuple[str, str]
"""A variable's name and its levels. Other levels of it may lie in other files."""


@dataclasses.dataclass(frozen=True)
class Aligned:
    """Fields whose steps all lie along one dimension."""

    gridded: Gridded
    series: list[Any] | None = None
    """The variables that have the steps but no place. None if the files' own steps are kept."""
    members: list[str] | None = None
    """The series that each step belongs to, if there are several."""
    ensemble: Any = None
    """The coordinate of the members, if these lie along one dimension."""
    lacking: int = 0
    """How many maps of the first variable are left out, because another has none with them."""


@dataclasses.dataclass(frozen=True)
class _Variable:
    """The parts of one variable, each from another file."""

    fields: list[Any]
    clocks: list[Clock]

    def places(self) -> dict[Moment, tuple[int, int]]:
        """Return the part and the index of each slice. Where parts overlap, the first counts."""
        pairs = reversed([*enumerate(self.clocks)])
        return {m: (part, n) for part, clock in pairs for n, m in enumerate(clock.moments)}

    def picks(self, moments: Sequence[Moment]) -> list[tuple[int, int] | None]:
        """Find each moment. A variable without members holds for all of them."""
        places = self.places()
        # Daily or monthly means of several variables may be stamped with different hours.
        by_day = {m._replace(time=m.time[:-9]): place for m, place in places.items()}
        is_daily = len(by_day) == len(places) and len({m.time[-9:] for m in moments}) == 1
        if is_daily and {m.time for m in places}.isdisjoint(m.time for m in moments):
            places, moments = by_day, [m._replace(time=m.time[:-9]) for m in moments]
        return [
            places.get(moment)
            or places.get(Moment(moment.time, moment.ensemble))
            or places.get(Moment(moment.time, "", moment.issued))
            or places.get(Moment(moment.time))
            for moment in moments
        ]

    def gathered(self, picks: Any, dim: str, coords: dict[str, Any]) -> Any:
        sources = [
            grids.Source(_without_dates(field, clock.dims), clock.dims)
            for field, clock in zip(self.fields, self.clocks, strict=True)
        ]
        return grids.gathered(sources, picks, dim, coords)


def aligned(gridded: Gridded, first: grids.GridFile, are_apart: bool) -> Aligned:
    """Return the fields at the steps that all of them have.

    Args:
        gridded: The fields with their grids. A variable may come in several parts.
        first: The file of the first field.
        are_apart: Whether the fields come from several files, and so may differ in their times.
    """
    is_stacked = any(_is_stacked(field, grid) for field, grid in gridded)
    if not (is_stacked or are_apart):
        return Aligned(gridded)
    gridded = _with_distinct_names(gridded) if are_apart else gridded
    grid_of: dict[Key, tuple[Any, grids.Grid]] = {}
    variables: dict[Key, _Variable] = collections.defaultdict(lambda: _Variable([], []))
    for field, grid in gridded:
        grid_of.setdefault(key := _key(field, grid), (field, grid))
        clock = None if grids.describes_grid(field, ()) else Clock.of(field, grid.dims, first.label)
        if clock:
            variables[key].fields.append(field)
            variables[key].clocks.append(clock)
    clocks = [clock for variable in variables.values() for clock in variable.clocks]
    are_alike = all((c.dims, c.moments) == (clocks[0].dims, clocks[0].moments) for c in clocks)
    if not clocks or (are_alike and not is_stacked):
        return Aligned(list(grid_of.values()))

    # A map with one date beside a series is a constant, as ERA5's invariant fields are.
    longer = {n: v for n, v in variables.items() if len(v.places()) > 1}
    changing = longer or dict([*variables.items()][:1])
    leader = max(changing.values(), key=lambda v: sum(map(bool, v.clocks[0].moments[0])))
    clock = leader.clocks[0]
    slices = [(own, n) for own in leader.clocks for n in range(len(own.moments))]
    kept = _shared(changing, [own.moments[n] for own, n in slices], clock, first.label)
    moments = [slices[n][0].moments[slices[n][1]] for n in kept]
    dim, coords = clock.name, _time_coordinate(clock, moments)

    def along_steps(name: Key) -> Any:
        if name in changing:
            return changing[name].gathered(changing[name].picks(moments), dim, coords)
        field, grid = grid_of[name]
        dims = [d for part in dimensions_of(field, grid.dims) for d in part]
        return _without_dates(field.isel(dict.fromkeys(dims, 0), drop=True), ())

    members = [moment.member for moment in moments]
    field, anchor = leader.fields[0], next(iter(changing.values()))
    axes = [
        d
        for d in dimensions_of(field, next(g for f, g in gridded if f is field).dims)[0]
        if field.sizes[d] > 1
    ]
    return Aligned(
        [(along_steps(name), grid) for name, (_, grid) in grid_of.items()],
        list(_series(first, clock, moments, coords)),
        members if len({*members}) > 1 else None,
        field[axes[0]] if len(axes) == 1 and not moments[0].issued else None,
        len(anchor.places()) - len({*anchor.picks(moments)}),
    )


def _key(field: Any, grid: grids.Grid) -> Key:
    stepping = [dim for part in dimensions_of(field, grid.dims) for dim in part]
    others = [dim for dim in field.dims if dim not in (*grid.dims, *stepping, grids.VERSIONS)]
    axes = [field[dim].values for dim in others if field.sizes[dim] > 1]
    return field.name, str(
        [(a.astype("f4") if a.dtype.kind in "fiu" else a).tolist() for a in axes]
    )


def _is_stacked(field: Any, grid: grids.Grid) -> bool:
    """Tell whether a field's steps lie along several dimensions, or count from a start."""
    members, timed, leads = dimensions_of(field, grid.dims)
    dates = [c for n, c in field.coords.items() if grids.is_time(n, c) and not is_lead(c)]
    if any(field.sizes[dim] > 1 for dim in members):
        return bool(timed or leads or any(date.size == 1 for date in dates))
    if leads and dates and not any({*leads} <= {*date.dims} for date in dates):
        return True
    return bool(leads and timed) or scalar_lead(field) is not None


def _shared(
    variables: dict[Key, _Variable], moments: list[Moment], clock: Clock, label: str
) -> list[int]:
    """Return the indices of the distinct moments that every variable has."""
    kept = {*{moment: n for n, moment in reversed([*enumerate(moments)])}.values()}
    for (name, _), variable in variables.items():
        for own in variable.clocks:
            if not common_calendar(own.calendar, clock.calendar, moments[0].time):
                raise ValueError(
                    f"{label}: expected {name} in the calendar {clock.calendar}, as the other "
                    f"variables are. Received {own.calendar}."
                )
        kept &= {n for n, pick in enumerate(variable.picks(moments)) if pick}
        if not kept:
            raise ValueError(
                f"{label}: {name} has no time in common with the other variables. It begins at "
                f"{variable.clocks[0].moments[0].time}, and they begin at {moments[0].time}."
            )
    return sorted(kept)


def _time_coordinate(clock: Clock, moments: list[Moment]) -> dict[str, Any]:
    if clock.coordinate is None:
        return {}
    times = [moment.time for moment in clock.moments]
    own = dict(zip(times, clock.coordinate.values.tolist(), strict=True))
    attrs = {key: value for key, value in clock.coordinate.attrs.items() if key != "bounds"}
    if all(moment.time in own for moment in moments):
        numbers = np.array([own[moment.time] for moment in moments], clock.coordinate.dtype)
    else:
        wanted = [moment.time for moment in moments]
        (numbers,), attrs = encoded_like(clock.coordinate, times, clock.calendar, [wanted])
    return {clock.name: optional_module("xarray", "climate").Variable(clock.name, numbers, attrs)}


def _series(
    file: grids.GridFile, clock: Clock, moments: list[Moment], coords: dict[str, Any]
) -> Iterator[Any]:
    """Yield the file's variables that have these times and no place, such as an index."""
    for field in file.along(clock.name):
        if own := Clock.of(field, (), file.label):
            variable = _Variable([field], [own])
            if all(picks := variable.picks(moments)):
                yield variable.gathered(picks, clock.name, coords)


def _without_dates(field: Any, dims: Sequence[str]) -> Any:
    """Drop the coordinates that tell the time, which those of the common axis replace."""
    dated = [n for n, c in field.coords.items() if grids.is_time(n, c) or is_lead(c) or n in dims]
    plain = field.drop_vars(dated)
    plain.encoding = field.encoding
    return plain


def _with_distinct_names(gridded: Gridded) -> Gridded:
    """Add its level to a name that stands for several variables, as t does in GRIB."""
    kinds: dict[str, dict[tuple[str, str], None]] = collections.defaultdict(dict)
    for field, _ in gridded:
        kinds[field.name][_level_name(field), field.attrs.get("GRIB_stepType", "")] = None
    names: dict[tuple[str, str, str], str] = {}
    for name, own in kinds.items():
        is_levelled = len({level for level, _ in own}) == len(own)
        words = [(level, "" if is_levelled else step_type) for level, step_type in own]
        titles = ["_".join(filter(None, [name, *pair])) for pair in words] if words[1:] else [name]
        names |= zip([(name, *kind) for kind in own], unique_names(titles), strict=True)
    return [
        (f.rename(names[f.name, _level_name(f), f.attrs.get("GRIB_stepType", "")]), grid)
        for f, grid in gridded
    ]


def _level_name(field: Any) -> str:
    """Return a word for the one level that a field is on, or for its kind of levels."""
    kind, level = str(field.attrs.get("GRIB_typeOfLevel", "")), grids.level_of(field)
    kind = "" if kind == "isobaricInhPa" else kind
    return kind + (f"{level.value:g}" if level and (level.value or not kind) else "")
