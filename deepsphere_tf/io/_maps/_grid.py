"""netCDF files and Zarr stores as maps."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._base import Answers, Maps
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._maps._times import Lead, seconds
from deepsphere_tf.samplings import Sampling

_BLOCK = 2**24  # Values that are read at once, since a compressed chunk may span many steps.
_LEVELS = r".*(lev|level|levels|pres|pressure|depth|height|isobaric\w*|altitude)\d*|z|p|lv_\w+"


class OnGrid(Maps):
    """Maps whose points are those of a grid."""

    grid: grids.Grid

    def footprint(self) -> Footprint:
        return _footprint(self.grid)

    def _onto(self, sampling: Sampling, step: int) -> grids.Regridder:
        return grids.onto_sampling(self.grid, sampling)

    def _back(self, sampling: Sampling, step: int) -> grids.Regridder:
        return _onto_grid(sampling, self.grid)


class GridMaps(OnGrid):
    """The variables, of one or more files, on the commonest grid. Each level is a channel."""

    kind = "grid"

    def __init__(self, files: Sequence[grids.GridFile], ending: str) -> None:
        self.label = files[0].label
        self.endings = [".zarr", ".nc", ".nc4"] if ending == ".zarr" else [".nc", ".nc4", ".zarr"]
        found = [pair for file in files for pair in file.gridded()]
        self.grid = collections.Counter(grid for _, grid in found).most_common(1)[0][0]
        fields = [own for field, grid in found if grid == self.grid for own in _levels(field, grid)]
        self.unused = tuple(str(field.name) for field, grid in found if grid != self.grid)
        self._whole = {str(field.name): field for field, grid in found if grid == self.grid}
        self.channels = {field.name: _channel(field) for field in fields}
        with grids.naming(self.label):
            self._fields, self._steps = grids.in_steps(
                {field.name: field for field in sorted(fields, key=lambda own: -own.ndim)},
                dict.fromkeys(self.channels, self.grid),
            )
        self.steps, self._bounds = self._steps.count, files[0].bounds(self.grid.coords)
        self._clock, self.times, self.calendar = _times(self._steps)
        self._block = max(1, _BLOCK // (math.prod(self.grid.shape) * len(fields)))
        self._read = functools.lru_cache(maxsize=2 * len(fields))(self._read_block)

    def spins(self) -> tuple[int, ...]:
        """Along a curved grid, components are winds only if they say which way they point."""
        says = any("eastward" in channel.standard_name for channel in self.channels.values())
        return (1,) if says or (self.grid.pole is None and self.grid.lat.ndim == 1) else ()

    def write(self, path: Path, answers: Answers) -> None:
        outputs, parts, extras = {}, {}, dict(self._bounds)
        for name, (members, levels) in self._by_variable(list(answers.outputs)).items():
            dims = () if levels is None else levels.dims
            outputs[name] = dataclasses.replace(answers.outputs[members[0]], dims=dims)
            parts[name], extras = members, extras | dict.fromkeys(dims, levels)
        steps = self._steps_of(answers)

        def stored(answer: Mapping[str, np.ndarray], name: str) -> np.ndarray:
            values = np.array([answer[member] for member in parts[name]])
            values[np.isnan(values)] = outputs[name].attrs.get("missing_value", np.nan)
            return values.reshape(*[-1] * len(outputs[name].dims), *self.grid.shape)

        with contextlib.ExitStack() as stack:
            if path.suffix.lower() == ".zarr":
                path = stack.enter_context(grids.through_netcdf(path, steps.dim))
            write = stack.enter_context(grids.writing(path, outputs, self.grid, steps, extras, {}))
            for step, answer in enumerate(answers.values):
                write(step, {name: stored(answer, name) for name in outputs})

    def _by_variable(self, names: list[str]) -> dict[str, tuple[list[str], Any]]:
        """Where all its levels are there, a variable gets them back along its own axis."""
        variables: dict[str, tuple[list[str], Any]] = {}
        for name, field in self._whole.items():
            members = [level.name for level in _levels(field, self.grid)]
            dims = [d for d in field.dims if d not in self._fields.get(members[0], field).dims]
            dims = [dim for dim in dims if field.sizes[dim] > 1]
            if len(dims) == 1 and set(members) <= set(names):
                variables[name] = members, field[dims[0]].variable
                names = [own for own in names if own not in members]
        return {name: ([name], None) for name in names} | variables

    def _steps_of(self, answers: Answers) -> grids.Steps:
        if not (self.times and answers.times):
            same = list(answers.steps) == list(range(self.steps))
            return self._steps if same else grids.Steps("lead", len(answers.steps))
        dim, along = self._steps.dim or self._clock, optional_module("xarray", "climate").Variable
        issued = [self.times[step] for step in answers.steps]
        said = {"units": f"seconds since {issued[0]}", "calendar": self.calendar}
        coords = {
            name: along(
                dim,
                seconds(times, self.calendar, issued[0]).astype(np.int64),
                {"standard_name": standard, **said},
            )
            for name, standard, times in [
                (self._clock, "time", answers.times),
                ("issued", "forecast_reference_time", issued),
            ]
        }
        return grids.Steps(dim, len(issued), coords)

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        timed = self._steps.dim in self._fields[channel.name].dims
        block, place = divmod(step * timed, self._block)
        return self._read(channel.name, block)[place]

    def _read_block(self, name: str, block: int) -> np.ndarray:
        span = {self._steps.dim: slice(block * self._block, (block + 1) * self._block)}
        field = self._fields[name].isel(span, missing_dims="ignore")
        return grids.flattened(field, self.grid).reshape(-1, math.prod(self.grid.shape))

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        return grids.frames_of(self._fields[first.name], self.grid)


_onto_grid = functools.lru_cache(maxsize=1)(grids.onto_grid)


@functools.lru_cache(maxsize=2)
def _footprint(grid: grids.Grid) -> Footprint:
    directions = grid.directions()
    nside = Footprint.nside_for(max(1e-20, grids.geometry_of(grid).cell_area))
    return Footprint.around(directions[~np.isnan(directions).any(axis=1)], nside)


def _levels(field: Any, grid: grids.Grid) -> Iterator[Any]:
    """The field, or each of its levels under a name such as t_850."""
    others = [dim for dim in field.dims if dim not in (*grid.dims, grids.VERSIONS)]
    timed = [dim for dim in others if grids.is_time(dim, field.coords.get(dim))]
    # Without times, a dimension that is not vertical holds the steps, as members of an ensemble.
    dims = [
        dim
        for dim in others
        if field.sizes[dim] > 1 and dim not in timed and (timed or _is_vertical(field[dim]))
    ]
    for place in itertools.product(*(range(field.sizes[dim]) for dim in dims)):
        level = field.isel(dict(zip(dims, place, strict=True)))
        marks = [field[dim].values[n].item() for dim, n in zip(dims, place, strict=True)]
        words = [f"{mark:g}" if isinstance(mark, float) else str(mark) for mark in marks]
        yield level.rename("_".join([field.name, *words]))


def _channel(field: Any) -> Channel:
    flags = np.ravel(field.attrs.get("flag_values", []))
    meanings = str(field.attrs.get("flag_meanings", "")).split()
    named = flags.dtype.kind in "iuf" and len(flags) == len(meanings)
    levels = [
        float(own.values.item())
        for own in field.coords.values()
        if own.size == 1 and own.dtype.kind in "iuf" and _is_vertical(own)
    ]
    return Channel(
        field.name,
        grids.stated_units(field) or "",
        str(field.attrs.get("standard_name", "")).removeprefix("unknown"),  # As cfgrib writes.
        classes=dict(zip(map(int, flags), meanings, strict=True)) if named else {},
        level=levels[0] if len(levels) == 1 else None,
    )


def _is_vertical(axis: Any) -> bool:
    return bool(re.fullmatch(_LEVELS, axis.name.lower())) or "positive" in axis.attrs


def _times(steps: grids.Steps) -> tuple[str, list[str] | None, str]:
    """The coordinate that says when each step holds, its dates, and their calendar."""
    xarray = optional_module("xarray", "climate")

    def rank(name: str) -> tuple[bool, ...]:
        standard = steps.coords[name].attrs.get("standard_name")
        return name != "valid_time", standard == "forecast_reference_time", name != steps.dim

    for name in sorted(steps.coords, key=rank):
        coordinate = steps.coords[name]
        calendar = str(coordinate.attrs.get("calendar", "standard")).lower()
        texts: Any = np.ravel(coordinate.values) if coordinate.dtype.kind in "OU" else []
        if len(texts) and all(re.fullmatch(r"\d{4}-\d\d-\d\d.\d\d:\d\d:\d\d", t) for t in texts):
            return name, [f"{text[:10]}T{text[11:]}" for text in texts], calendar
        if since := re.match(r"months since (\d+)-(\d+)", str(coordinate.attrs.get("units"))):
            # Most calendars leave this unit undefined. It is meant as the months are counted.
            start, month = f"{int(since[1]):04d}-{int(since[2]):02d}-01T00:00:00", Lead(months=1)
            calendar, counts = {"360": "360_day"}.get(calendar, calendar), coordinate.values.ravel()
            return name, [month.after(start, calendar, math.floor(n)) for n in counts], calendar
        if " since " in str(coordinate.attrs.get("units")) and coordinate.size == steps.count:
            flat = xarray.Variable("step", coordinate.values.ravel(), coordinate.attrs)
            try:
                dates = xarray.decode_cf(xarray.Dataset({"dates": flat})).dates.dt.round("s")
                parts = [dates.dt.year.values, dates.dt.strftime("-%m-%dT%H:%M:%S").values]
                return name, [f"{y:04d}{rest}" for y, rest in zip(*parts, strict=True)], calendar
            except (ValueError, TypeError, OverflowError, AttributeError):
                continue
    return "time", None, "standard"
