"""From the variables of netCDF files and Zarr stores to channels, one for each level."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from deepsphere_tf._support import unique_names
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._channels import Channel


def variables_of(
    gridded: Sequence[tuple[Any, grids.Grid]],
    wanted: Collection[str] = (),
    unwanted: Collection[str] = (),
    are_apart: bool = False,
) -> tuple[grids.Grid, list[Any], set[str], tuple[str, ...]]:
    """Choose the grid that most data lies on, counting only the `wanted` and no `unwanted`.

    `are_apart` tells that the fields come from several files.

    Returns:
        The grid, its variables, the names of those that only describe it, and the names of the
        data on other grids.
    """
    measures = " ".join(str(field.attrs.get("cell_measures", "")) for field, _ in gridded).split()
    # Files that are read together may each hold a copy of these.
    auxiliary = {
        str(field.name): (field, grid)
        for field, grid in gridded
        if grids.describes_grid(field, measures)
    }
    if not (data := [(field, grid) for field, grid in gridded if field.name not in auxiliary]):
        data, auxiliary = list(gridded), {}  # If a file holds nothing else, these are its data.
    names = {str(field.name) for field, _ in data}
    voters = _holding(wanted, names) or names - _holding(unwanted, names) or names
    if are_apart:  # Constants on a finer grid do not outvote a series.
        changing = {field.name for field, grid in data if field.size > math.prod(grid.shape)}
        voters = (voters & changing) or voters
    votes = collections.Counter(grid for field, grid in data if field.name in voters)
    chosen = votes.most_common(1)[0][0]
    variables = [
        _on_dimensions(field, grid.dims, chosen.dims)
        for field, grid in [*data, *auxiliary.values()]
        if grid.is_like(chosen)
    ]
    unused = tuple(str(field.name) for field, grid in data if not grid.is_like(chosen))
    return chosen, variables, set(auxiliary), unused


def _on_dimensions(field: Any, own: Sequence[str], wanted: Sequence[str]) -> Any:
    """Rename a field's horizontal dimensions, which another file may call otherwise."""
    if own == wanted:
        return field
    renamed = field.drop_vars([name for name in (*own, *wanted) if name in field.coords])
    renamed = renamed.rename(dict(zip(own, wanted, strict=True)))
    renamed.encoding = field.encoding
    return renamed


def _holding(channels: Collection[str], variables: set[str]) -> set[str]:
    """Return the variables that hold these channels. A level's name is its variable's and more."""
    by_key = {name.lower(): name for name in variables}
    keys = (key if key in by_key else key.rpartition("_")[0] for key in map(str.lower, channels))
    return {by_key[key] for key in keys if key in by_key}


def named_levels(
    variables: list[Any], auxiliary: Collection[str], grid: grids.Grid
) -> list[tuple[Any, Any]]:
    """Return a pair (variable, level) for each level of each variable, under distinct names."""
    pairs = [(variable, level) for variable in variables for level in _levels(variable, grid)]
    data_dims = {dim for v, level in pairs if v.name not in auxiliary for dim in level.dims}
    # The corners of cells lie along a dimension of their own, and are no map.
    pairs = [
        (variable, level)
        for variable, level in pairs
        if all(dim in data_dims or size == 1 for dim, size in level.sizes.items())
    ]
    # Stored runs have read the last of several with one name, so that one keeps it.
    names = unique_names(level.name for _, level in reversed(pairs))[::-1]
    return [(v, level.rename(name)) for (v, level), name in zip(pairs, names, strict=True)]


def channel_of(field: Any, variable: Any, auxiliary: bool) -> Channel:
    """Describe `field`, which is one level of `variable`."""
    levels = grids.levels_of(field, variable)
    level = levels[0] if len(levels) == 1 else None
    return Channel(
        field.name,
        grids.stated_units(field) or "",
        str(field.attrs.get("standard_name", "")).removeprefix("unknown"),  # As cfgrib writes.
        classes=grids.flag_classes(field.attrs),
        level=level.value if level else None,
        level_unit=level.unit if level else "",
        auxiliary=auxiliary,
        level_positive=level.positive if level else "",
        possible_levels=() if level else levels,
    )


def _levels(field: Any, grid: grids.Grid) -> Iterator[Any]:
    """Yield the field, or each of its levels under a name such as t_850."""
    others = [dim for dim in field.dims if dim not in (*grid.dims, grids.VERSIONS)]
    timed = [dim for dim in others if grids.is_time(dim, field.coords.get(dim))]
    # With a time dimension, every other one gives channels. Without it, only vertical ones do,
    # and the rest, such as an ensemble's members, count as steps.
    dims = [
        dim
        for dim in others
        if field.sizes[dim] > 1 and dim not in timed and (timed or grids.is_vertical(field[dim]))
    ]
    for indices in itertools.product(*(range(field.sizes[dim]) for dim in dims)):
        level = field.isel(dict(zip(dims, indices, strict=True)))
        coordinates = [field[dim].values.item(n) for dim, n in zip(dims, indices, strict=True)]
        words = [f"{value:g}" if isinstance(value, float) else str(value) for value in coordinates]
        yield level.rename("_".join([field.name, *words]))
