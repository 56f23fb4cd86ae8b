"""Gridded fields as maps: netCDF, Zarr and any `xarray.Dataset`."""

from __future__ import annotations

import collections
import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module, unique_names
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._aligning import Aligned, aligned
from deepsphere_tf.io._maps._base import Answers, Maps
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._clock import encoded_like, stated_start, times_of
from deepsphere_tf.io._maps._fields import channel_of, named_levels, variables_of
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.io._maps._moments import lone_member
from deepsphere_tf.io._maps._selection import Selection
from deepsphere_tf.io._maps._surfaces import ON_SURFACE
from deepsphere_tf.samplings import Healpix, LatLon, Points, Sampling, to_lat_lon

_BLOCK = 2**24  # How many values are read at once, since a compressed chunk may span many steps.


class _Blocks(collections.OrderedDict[tuple, np.ndarray]):
    """The blocks of steps that were read last, from all the files that are open."""

    _count = 0

    def fetch(self, key: tuple, read: Callable[[], np.ndarray]) -> np.ndarray:
        if key not in self:
            self[key] = read()
            self._count += self[key].size
        self.move_to_end(key)
        while self._count > 2 * _BLOCK and len(self) > 1:
            self._count -= self.popitem(last=False)[1].size
        return self[key]


_blocks = _Blocks()
_block_size = contextvars.ContextVar("block_size", default=_BLOCK)


@contextlib.contextmanager
def one_step_at_a_time() -> Iterator[None]:
    """Let the files that are opened in this block read no more steps than are asked for."""
    token = _block_size.set(1)
    try:
        yield
    finally:
        _block_size.reset(token)


class OnGrid(Maps):
    """Maps whose points are those of a grid."""

    grid: grids.Grid

    def footprint(self) -> Footprint:
        return _footprint(self.grid)

    def in_words(self) -> str:
        grid, shape = self.grid, " by ".join(f"{length:,}" for length in self.grid.shape)
        if sky := grid.healpix:
            return (
                f"{shape} cells of HEALPix at nside {sky.nside}, {'NESTED' if sky.nest else 'RING'}"
            )
        kind = "rotated " * bool(grid.pole) + ("rows and columns" if grid.rectilinear else "points")
        spans = (f"{np.nanmin(axis):.4g} to {np.nanmax(axis):.4g}" for axis in (grid.lat, grid.lon))
        return "{} {}, latitudes {}, longitudes {}".format(shape, kind, *spans)

    def point_directions(self, step: int) -> np.ndarray:
        return _directions(self.grid)

    def point_areas(self) -> np.ndarray | None:
        if self.grid.healpix:
            return self.grid.healpix.areas
        return _cell_areas(self.grid) if self.grid.rectilinear else None

    def own_sampling(self) -> Sampling:
        return _own_sampling(self.grid)

    def _regridder_to(self, sampling: Sampling, step: int) -> grids.Regridder:
        return _copying(self.grid, sampling) or grids.onto_sampling(self.grid, sampling)

    def _regridder_from(self, sampling: Sampling, step: int) -> grids.Regridder:
        return _copying(self.grid, sampling) or _onto_grid(sampling, self.grid)


class GridMaps(OnGrid):
    """The variables of one or more files on their commonest grid. Each level is a channel.

    Only the variables that are `wanted` count towards that grid, or else all but the `unwanted`.
    With `members_are_channels`, an ensemble is read as version 0.1.0 read it.
    """

    kind = "grid"

    def __init__(
        self,
        files: Sequence[grids.GridFile],
        is_zarr: bool = False,
        wanted: Collection[str] = (),
        unwanted: Collection[str] = (),
        select: str = "",
        members_are_channels: bool = False,
    ) -> None:
        self.label = files[0].label
        self.endings = [".zarr", ".nc", ".nc4"] if is_zarr else [".nc", ".nc4", ".zarr"]
        gridded = [pair for file in files for pair in file.gridded()]
        self.dimensions = {
            str(name) for field, _ in gridded for name in (*field.dims, *field.coords)
        }
        """The names along which its fields can be selected."""
        self.without_grid = [name for file in files for name in file.without_grid]
        self.attrs = files[0].attrs
        self.is_only_grid = all(grids.describes_grid(field, ()) for field, _ in gridded)
        self._is_surface = files[0].attrs.get("featureType") == ON_SURFACE
        self.frame = "surface" if self._is_surface else ""
        with grids.naming(self.label):
            selection = Selection.parse(select)
            gridded = selection.applied(gridded, self.label)
        are_apart = len(files) > 1 or files[0].is_assembled
        on_axis = (
            Aligned(gridded) if members_are_channels else aligned(gridded, files[0], are_apart)
        )
        self.members, self.ensemble = on_axis.members, on_axis.ensemble
        self.lacking_steps = on_axis.lacking
        self.lone_member = lone_member(gridded[0][0])
        self.grid, variables, auxiliary, self.unused = variables_of(
            on_axis.gridded, wanted, unwanted, are_apart
        )
        self._variables = {str(variable.name): variable for variable in variables}
        self._channels_of: dict[str, list[str]] = collections.defaultdict(list)
        self.channels, fields = {}, []
        for variable, field in named_levels(variables, auxiliary, self.grid):
            self.channels[field.name] = channel_of(field, variable, variable.name in auxiliary)
            if variable is self._variables[variable.name]:
                self._channels_of[variable.name].append(field.name)
            fields.append(field)
        # The first field decides along which dimension the steps lie.
        fields.sort(key=lambda field: (self.channels[field.name].auxiliary, -field.ndim))
        self._series = grids.Series({field.name: field for field in fields}, self.label, self.grid)
        steps = self._series.steps
        self.steps, self._bounds = steps.count, files[0].bounds(self.grid.coords)
        if any(name in self.grid.dims for name, _ in selection.along):
            self._bounds = {}
        self._time_name, self.times, self.calendar = times_of(steps, self.label)
        self.observed = None if self.times else stated_start(steps, files[0].attrs)
        # A series without a place, such as an index, is a channel that is alike everywhere.
        series = on_axis.series
        if series is None:
            along = (field for file in reversed(files) for field in file.along(steps.dim))
            series = [field for field in along if field.size == self.steps]
        self._uniform = {
            str(field.name): field
            for field in (series if self.times else ())
            if field.name not in (*self.channels, *steps.coords)
        }
        self.channels |= {name: channel_of(f, f, True) for name, f in self._uniform.items()}
        self._block_steps = max(1, _block_size.get() // (math.prod(self.grid.shape) * len(fields)))
        self._identity = object()

    @property
    def step_axis(self) -> grids.Steps:
        """The dimension and the coordinates of the steps."""
        return self._series.steps

    def is_constant(self, name: str) -> bool:
        """Tell whether a channel is one map that holds at all the steps."""
        return name in self._series.fields and self._series.is_static(name)

    def stations(self) -> np.ndarray | None:
        return np.column_stack([self.grid.lat, self.grid.lon]) if self._is_surface else None

    def spins(self) -> tuple[int, ...]:
        """Allow vector pairs, but on a curved grid only if a standard name says "eastward"."""
        has_eastward = any(
            "eastward" in channel.standard_name for channel in self.channels.values()
        )
        return (1,) if has_eastward or (self.grid.pole is None and self.grid.lat.ndim == 1) else ()

    def write(self, path: Path, answers: Answers) -> None:
        outputs, channels_of, extras = {}, {}, dict(self._bounds)
        is_zarr = path.suffix.lower() == ".zarr"
        variables = self._by_variable(answers.outputs)
        # One of the file's own variables goes back into its group, such as forecast/msl.
        names = unique_names(
            title if title in self._variables and not is_zarr else grids.variable_name(title)
            for title, _, _ in variables
        )
        for name, (title, members, levels) in zip(names, variables, strict=True):
            output, dims = answers.outputs[members[0]], () if levels is None else levels.dims
            attrs = ({} if name == title else {"long_name": title}) | output.attrs
            if answers.classes and members[0] == next(iter(answers.outputs)):
                attrs |= grids.flag_attributes(answers.classes)
            outputs[name] = dataclasses.replace(output, attrs=attrs, dims=dims)
            channels_of[name], extras = members, extras | dict.fromkeys(dims, levels)
        steps = self._by_member(answers) if self.members else self._steps_of(answers)

        def stacked(prediction: Mapping[str, np.ndarray], name: str) -> np.ndarray:
            values = np.array([prediction[member] for member in channels_of[name]])
            values[np.isnan(values)] = outputs[name].attrs.get("missing_value", np.nan)
            has_levels = bool(outputs[name].dims)
            return values.reshape((-1, *self.grid.shape) if has_levels else self.grid.shape)

        with contextlib.ExitStack() as stack:
            if is_zarr:
                path = stack.enter_context(grids.through_netcdf(path, steps.dim))
            write = stack.enter_context(grids.writing(path, outputs, self.grid, steps, extras, {}))
            for step, prediction in enumerate(answers.values):
                write(step, {name: stacked(prediction, name) for name in outputs})

    def _by_variable(self, outputs: Mapping[str, grids.Output]) -> list[tuple[str, list[str], Any]]:
        """Return the name, the outputs and any axis of levels of each variable to write.

        A variable whose levels are all among the outputs is written with its own vertical axis.
        """
        stacked = []
        deviations = {output.deviation_of: name for name, output in outputs.items()}
        for name, members in self._channels_of.items():
            field = self._variables[name]
            dims = [dim for dim in field.dims if dim not in self._series.fields[members[0]].dims]
            dims = [dim for dim in dims if field.sizes[dim] > 1]
            if len(dims) == 1 and set(members) <= outputs.keys():
                stacked.append((name, members, field[dims[0]].variable))
                if set(members) <= deviations.keys():
                    stacked.append(
                        (f"{name}_std", [deviations[m] for m in members], stacked[-1][2])
                    )
        taken = {member for _, members, _ in stacked for member in members}
        return [*((name, [name], None) for name in outputs if name not in taken), *stacked]

    def _by_member(self, answers: Answers) -> grids.Steps:
        """Return the axes of an ensemble if its members have the same times, or else one list."""
        assert self.members
        xarray, own = optional_module("xarray", "climate"), self._series.steps
        if self.times and answers.times:
            coords = self._steps_of(answers).coords
        else:
            coords = {name: c[list(answers.steps)] for name, c in own.coords.items() if c.ndim}
        members = [self.members[step] for step in answers.steps]
        distinct = list(dict.fromkeys(members))
        count = len(members) // len(distinct)
        is_regular = members == [member for member in distinct for _ in range(count)] and all(
            (c.values.reshape(len(distinct), -1) == c.values[:count]).all() for c in coords.values()
        )
        values = [] if self.ensemble is None else self.ensemble.values.tolist()
        labels = [f"{self.ensemble.name}={value}" for value in values]
        if is_regular and {*distinct} <= {*labels}:
            axis = self.ensemble.variable[[labels.index(member) for member in distinct]]
            return grids.Steps(own.dim, count, {n: c[:count] for n, c in coords.items()}, axis)
        coords = {name: xarray.Variable("sample", c.values, c.attrs) for name, c in coords.items()}
        coords["member"] = xarray.Variable("sample", np.array(members, object))
        return grids.Steps("sample", len(members), coords)

    def _steps_of(self, answers: Answers) -> grids.Steps:
        """Return the time axis of the predictions. A forecast also states when it was issued."""
        if not (self.times and answers.times):
            is_same = list(answers.steps) == list(range(self.steps))
            return self._series.steps if is_same else grids.Steps("lead", len(answers.steps))
        xarray = optional_module("xarray", "climate")
        dim, own = self._series.steps.dim or self._time_name, self._series.steps.coords
        issued = [self.times[step] for step in answers.steps]
        (values, issues), attrs = encoded_like(
            own[self._time_name], self.times, self.calendar, [answers.times, issued]
        )
        shared = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
        coords = {
            self._time_name: xarray.Variable(dim, values, attrs | {"standard_name": "time"}),
            "issued": xarray.Variable(
                dim, issues, shared | {"standard_name": "forecast_reference_time"}
            ),
        }
        return grids.Steps(dim, len(issued), coords)

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        if channel.name in self._uniform:
            value = grids.decoded(self._uniform[channel.name][step : step + 1])
            return np.repeat(value, math.prod(self.grid.shape))
        block, index = divmod(
            0 if self._series.is_static(channel.name) else step, self._block_steps
        )
        read = functools.partial(self._read_block, channel.name, block)
        return _blocks.fetch((self._identity, channel.name, block), read)[index]

    def _attributes(self, name: str) -> Mapping[str, Any]:
        return getattr((self._uniform | self._series.fields).get(name), "attrs", {})

    def _read_block(self, name: str, block: int) -> np.ndarray:
        start = block * self._block_steps
        count = 1 if self._series.is_static(name) else self._block_steps
        return self._series.read(name, slice(start, start + count))

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        if first.name not in self._series.fields:  # A prediction of what the file lacks.
            return grids.true_frames(self.grid)
        return grids.frames_of(self._series.fields[first.name], self.grid)


_directions = functools.lru_cache(maxsize=2)(grids.Grid.directions)
_onto_grid = functools.lru_cache(maxsize=1)(grids.onto_grid)


@functools.lru_cache(maxsize=2)
def _own_sampling(grid: grids.Grid) -> Sampling:
    """Return rows and columns where the grid has them, in its own order if that can be."""
    if grid.healpix and not grid.healpix.nside & (grid.healpix.nside - 1):
        return _footprint(grid).sampling
    if grid.rectilinear and grid.pole is None:
        lon = np.unique(grid.lon % 360)
        from_west = np.roll(lon, -1 - np.diff(lon, append=lon[0] + 360).argmax())
        for axes in (grid.lat, grid.lon), (np.unique(grid.lat), from_west):
            with contextlib.suppress(ValueError):
                return LatLon(*axes)
    directions = grid.directions()
    return Points(*to_lat_lon(directions[~np.isnan(directions).any(axis=1)]))


@functools.lru_cache(maxsize=4)
def _copying(grid: grids.Grid, sampling: Sampling) -> grids.Regridder | None:
    """Return a regridder that changes nothing, if the sampling is the grid's own points."""
    is_own = sampling.size == math.prod(grid.shape) and np.allclose(
        sampling.xyz, _directions(grid), rtol=0, atol=1e-6
    )
    return grids.spreading(np.arange(sampling.size), sampling.size) if is_own else None


@functools.lru_cache(maxsize=2)
def _cell_areas(grid: grids.Grid) -> np.ndarray:
    """Return the areas of a rectilinear grid's cells, which reach half way to the next line."""
    rows, order = np.unique(grid.lat, return_inverse=True)
    if len(rows) == 1:
        return np.ones(len(grid.lat) * len(grid.lon))
    padded = np.r_[2 * rows[0] - rows[1], rows, 2 * rows[-1] - rows[-2]]
    bands = np.diff(np.sin(np.radians((padded[1:] + padded[:-1]) / 2).clip(-np.pi / 2, np.pi / 2)))
    lon = np.unwrap(np.radians(grid.lon))
    return np.outer(bands[order], abs(np.gradient(lon)) if len(lon) > 1 else 1).ravel()


@functools.lru_cache(maxsize=2)
def _footprint(grid: grids.Grid) -> Footprint:
    if sky := grid.healpix:
        nside = 2 ** max(1, sky.nside.bit_length() - 1)
        if sky.is_whole_sky:
            return Footprint(nside, np.arange(3 * nside**2))
        return Footprint(nside, np.unique(Healpix(nside // 2).nearest(sky.xyz)))
    directions = grid.directions()
    nside = Footprint.nside_for(max(1e-20, grids.geometry_of(grid).cell_area))
    return Footprint.around(directions[~np.isnan(directions).any(axis=1)], nside)
