"""Fields that share a time axis, read a few steps at a time."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from deepsphere_tf.io._grids._axes import find_grid, is_time
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._regrid import read_in_blocks
from deepsphere_tf.io._grids._stored import MAX_POINTS, naming
from deepsphere_tf.io._grids._values import VERSIONS

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True)
class Steps:
    """The time axis that a file's variables share. It may also count an ensemble's members."""

    dim: str | None = None
    """The dimension's name, or None for a snapshot that has no such dimension."""
    count: int = 1
    coords: dict[str, xarray.Variable] = dataclasses.field(default_factory=dict)
    """The coordinates along it, not decoded, so that every calendar is kept."""
    members: xarray.Variable | None = None
    """For writing, the axis of an ensemble. Each of its members has all the steps in turn."""


class Series:
    """A reader of fields that share their steps. Each field may have a grid of its own.

    Args:
        fields: The fields by name, each on one level. The first decides where the steps lie.
        label: The source's name, for errors.
        grid: The grid of all fields, if it is already known.

    Attributes:
        fields: The fields, with no dimension but those of their grid and of the steps.
        grids: The grid of each field.
        steps: Their time axis.
    """

    def __init__(
        self, fields: Mapping[str, xarray.DataArray], label: str, grid: Grid | None = None
    ) -> None:
        self._label = label
        with naming(label):
            self.grids = {name: grid or find_grid(field) for name, field in fields.items()}
            points = max(math.prod(field_grid.shape) for field_grid in self.grids.values())
            if points > MAX_POINTS:
                raise ValueError(f"it claims a grid of {points} points, over {MAX_POINTS}.")
            extra_dims = {
                name: set(map(str, field.dims)) - {*self.grids[name].dims, VERSIONS}
                for name, field in fields.items()
            }
            self.steps = _find_steps(fields, extra_dims)
            self.fields = {
                name: field.squeeze(list(extra_dims[name] - {self.steps.dim}))
                for name, field in fields.items()
            }

    def is_static(self, name: str) -> bool:
        """Tell whether a field lacks the time axis, and so is the same at every step."""
        return self.steps.dim not in self.fields[name].dims

    def read(
        self,
        name: str,
        steps: slice,
        regrid: Callable[[np.ndarray], np.ndarray] = lambda values: values,
    ) -> np.ndarray:
        """Read some steps of a field as `(steps, points)`, in its own unit, NaN where missing.

        `regrid` takes `(..., points)` to `(..., pixels)`, and the result is then `(steps, pixels)`.
        It is applied to each block as that is read, so a fine grid need not fit in memory.
        """
        field = self.fields[name].isel({self.steps.dim: steps}, missing_dims="ignore")
        with naming(self._label):
            values = read_in_blocks([field], self.grids[name], regrid)
        return np.broadcast_to(values, (len(range(self.steps.count)[steps]), values.shape[-1]))


def _find_steps(fields: Mapping[str, xarray.DataArray], extra_dims: dict[str, set[str]]) -> Steps:
    """Find the steps: along the one extra dimension that is longer than 1, or else along time."""
    dims = [
        (str(dim), field)
        for name, field in fields.items()
        for dim in field.dims
        if dim in extra_dims[name]
    ]
    timed = [(dim, field) for dim, field in dims if is_time(dim, field.coords.get(dim))]
    time_dims, first = {dim for dim, _ in timed}, next(iter(fields.values()))
    # The levels of a later field are no steps, but an ensemble that the first has may be.
    long = [
        (dim, field)
        for dim, field in dims
        if field.sizes[dim] != 1 and (dim in time_dims or dim in first.dims)
    ]
    dim, owner = min(
        long or timed, key=lambda pair: pair[0] not in time_dims, default=(None, first)
    )
    count = owner.sizes[dim] if dim else 1
    for other, field in dims:
        if field.sizes[other] != (count if other == dim else 1):
            raise ValueError(
                f"expected {field.name} on one level, with only its grid and a time axis as "
                f"dimensions, but it has {dict(field.sizes)}. Select one along {other}."
            )
    if not count:
        raise ValueError(f"expected at least one step, but the dimension {dim} is empty.")
    owner = owner.squeeze([name for name, size in owner.sizes.items() if size == 1 and name != dim])
    coords = {
        str(name): coordinate.variable
        for name, coordinate in owner.coords.items()
        if coordinate.dims == (dim,) or (not coordinate.dims and is_time(name, coordinate))
    }
    return Steps(dim, count, coords)
