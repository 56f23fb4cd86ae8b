"""Fields that share their steps, read onto a sampling a few steps at a time."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from deepsphere_tf.io._grids._axes import find_grid, is_time
from deepsphere_tf.io._grids._grid import Grid
from deepsphere_tf.io._grids._regrid import sampled
from deepsphere_tf.io._grids._stored import MAX_POINTS, naming
from deepsphere_tf.io._grids._values import VERSIONS
from deepsphere_tf.io._grids._weights import onto_sampling
from deepsphere_tf.samplings import Sampling

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True)
class Steps:
    """When fields hold."""

    dim: str | None = None
    """None for a snapshot that has no such dimension."""
    count: int = 1
    coords: dict[str, xarray.Variable] = dataclasses.field(default_factory=dict)
    """As they are stored, so that every calendar is kept."""


class Series:
    """Each field may have its own grid, and one without the dimension of steps holds at all.

    Args:
        fields: By name, each on one level.
        sampling: Where the values are wanted.
        label: Names the source in errors.
        average: As for `from_grid`.
        turn: How many degrees east of its own longitude a pixel lies.
    """

    def __init__(
        self,
        fields: Mapping[str, xarray.DataArray],
        sampling: Sampling,
        label: str,
        average: bool | None = None,
        turn: float = 0,
    ) -> None:
        self._label = label
        with naming(label):
            self.grids = {name: find_grid(field) for name, field in fields.items()}
            if (points := max(math.prod(grid.shape) for grid in self.grids.values())) > MAX_POINTS:
                raise ValueError(
                    f"expected a grid of at most {MAX_POINTS} points. It claims {points}."
                )
            self._fields, self.steps = in_steps(fields, self.grids)
            self._regridders = {
                grid: onto_sampling(grid.turned(-turn), sampling, average)
                for grid in set(self.grids.values())
            }

    def read(self, name: str, steps: slice, labels: bool = False) -> np.ndarray:
        """`(steps, pixels)` of one field in its own units, with NaN where missing."""
        field, grid = self._fields[name], self.grids[name]
        if self.steps.dim in field.dims:
            field = field.isel({self.steps.dim: steps})
        with naming(self._label):
            values = sampled(field, grid, self._regridders[grid], labels)
        return np.broadcast_to(values, (len(range(self.steps.count)[steps]), values.shape[-1]))


def in_steps(
    fields: Mapping[str, xarray.DataArray], grids: Mapping[str, Grid]
) -> tuple[dict[str, xarray.DataArray], Steps]:
    """The fields with no dimension but those of their grid and their steps, and these steps."""
    others = {
        name: {str(d) for d in field.dims} - {*grids[name].dims, VERSIONS}
        for name, field in fields.items()
    }
    steps = _steps(fields, others)
    return {
        name: own.squeeze(list(others[name] - {steps.dim})) for name, own in fields.items()
    }, steps


def _steps(fields: Mapping[str, xarray.DataArray], others: dict[str, set[str]]) -> Steps:
    """The steps lie along the one dimension that is longer than 1, or else along time."""
    dims = [
        (str(d), field) for name, field in fields.items() for d in field.dims if d in others[name]
    ]
    long = [(dim, field) for dim, field in dims if field.sizes[dim] != 1]
    timed = [(dim, field) for dim, field in dims if is_time(dim, field.coords.get(dim))]
    first = next(iter(fields.values()))
    # Levels of one field are no steps, though an ensemble of them all may be.
    candidates = [pair for pair in long if pair[0] in {*first.dims, *dict(timed)}] or timed
    dim, owner = min(candidates, key=lambda pair: pair[0] not in dict(timed), default=(None, first))
    count = owner.sizes[dim] if dim else 1
    for other, field in dims:
        if field.sizes[other] != (count if other == dim else 1):
            raise ValueError(
                f"expected {field.name} on one level, with the dimensions of its grid and one of "
                f"steps. Received {dict(field.sizes)}. Select one along {other}."
            )
    if not count:
        raise ValueError(f"expected at least one step. The dimension {dim} is empty.")
    owner = owner.squeeze([d for d, n in owner.sizes.items() if n == 1 and d != dim])
    coords = {
        str(name): coordinate.variable
        for name, coordinate in owner.coords.items()
        if coordinate.dims == (dim,) or (not coordinate.dims and is_time(name, coordinate))
    }
    return Steps(dim, count, coords)
