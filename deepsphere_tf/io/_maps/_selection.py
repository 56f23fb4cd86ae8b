"""`data.select`: choosing along a file's dimensions, as in "level=500/850,number=0,time=6h"."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._aligning import Gridded
from deepsphere_tf.io._maps._moments import is_lead, lead_seconds
from deepsphere_tf.io._maps._times import Lead, seconds
from deepsphere_tf.io._tables import parse_time

_TIME_NAMES = "time", "valid_time", "date"
_DURATION = r"\d+\.?\d* *[a-z]+"
_MAX_QUOTED = 8


class NothingSelectedError(ValueError):
    """A file is wholly of another member, lead or level than those that are chosen."""


@dataclasses.dataclass(frozen=True)
class Selection:
    """The values to keep along some dimensions. Each is a number, a word or a range, A..B."""

    along: tuple[tuple[str, tuple[str, ...]], ...] = ()
    times: tuple[str, ...] = ()
    """Dates, ranges of them, or a duration that the time of day must be a multiple of."""

    @classmethod
    def parse(cls, choice: str | Mapping[str, Any]) -> Selection:
        if isinstance(choice, Mapping):
            choice = ",".join(f"{k}={json.dumps(v, default=str)}" for k, v in choice.items())
        parts = re.split(r",(?![^\[]*\])", re.sub(r"[{}\"']", "", choice))
        along, times = {}, list[str]()
        for part in filter(str.strip, parts):
            name, _, text = part.partition("=" if "=" in part else ":")
            values = tuple(word.strip() for word in re.split(r"[,/]", text.strip(" []")))
            if not (name.strip() and all(values)) or name.strip() in along:
                raise ValueError(
                    f"Cannot read {part!r} in the selection. Name each dimension once, as in "
                    "level=500/850,number=0..9,step=24h."
                )
            if name.strip().lower() in _TIME_NAMES:
                times += values
            else:
                along[name.strip()] = values
        return cls(tuple(along.items()), tuple(times))

    def __str__(self) -> str:
        """Write all but the times, which choose examples and so do not hold for `predict`."""
        return ",".join(f"{name}={'/'.join(values)}" for name, values in self.along)

    def applied(self, gridded: Gridded, label: str) -> Gridded:
        """Return the chosen part of each field, with its grid.

        A field without one of the dimensions stays whole. One without any chosen value is dropped.
        """
        for name, values in self.along:
            axes = [_axis(field, name) for field, _ in gridded]
            marks = [
                [_matches(a, value) for value in values] if a is not None else [] for a in axes
            ]
            own_axes = [axis for axis in axes if axis is not None]
            lacking = [v for n, v in enumerate(values) if not any(m[n].any() for m in marks if m)]
            # Where each member or lead has its own file, that has only one of the values.
            is_lone = all(axis.size == 1 for axis in own_axes)
            if own_axes and len(lacking) > (len(values) - 1) * is_lone:
                error = NothingSelectedError if is_lone else ValueError
                raise error(f"{label}: {_lack(name, lacking[0], own_axes)}")
            gridded = [
                _part(*pair, axis, np.flatnonzero(np.any(own, axis=0))) if own else pair
                for pair, axis, own in zip(gridded, axes, marks, strict=True)
                if not own or np.any(own)
            ]
        return gridded

    def keeps(self, times: Sequence[str], calendar: str) -> np.ndarray:
        """Mark which of some ISO times are chosen."""
        named, is_regular = [], np.ones(len(times), bool)
        for text in self.times:
            if re.fullmatch(_DURATION, text.lower()):
                if (step := Lead.parse(text)).months:
                    raise ValueError(
                        f"Expected a step in hours or days to select. Received {text}."
                    )
                is_regular &= seconds(times, calendar) % step.seconds == 0
            else:
                first, dots, last = text.partition("..")
                named.append(_between(times, first, last if dots else first))
        return is_regular & (np.any(named, axis=0) if named else True)


def _between(times: Sequence[str], first: str, last: str) -> np.ndarray:
    """Mark the times in a range. An end such as 2016 or 2016-03 includes all that begins so."""
    ends = [
        end
        if re.fullmatch(r"(\d{4}(-\d\d){0,2}(T\d\d)?)?", end)
        else parse_time("a selected time", end)
        for end in (first.strip(), last.strip())
    ]
    return np.array([ends[0] <= time and time[: len(ends[1])] <= ends[1] for time in times])


def _axis(field: Any, name: str) -> Any:
    """Return the coordinate to choose along, or None if the field lacks it."""
    if name not in (*field.dims, *field.coords):
        return None
    if (axis := field[name]).ndim > 1:
        raise ValueError(f"{name} has several dimensions, and cannot be selected along.")
    if grids.is_time(name, axis) and not is_lead(axis):
        raise ValueError(f"to choose by date, select along `time`, and not along {name}.")
    return axis


def _part(field: Any, grid: grids.Grid, axis: Any, chosen: np.ndarray) -> tuple[Any, grids.Grid]:
    if not axis.ndim:
        return field, grid
    is_run = chosen[-1] - chosen[0] + 1 == len(chosen)
    part = field.isel({axis.dims[0]: slice(chosen[0], chosen[-1] + 1) if is_run else chosen})
    part.encoding = field.encoding
    return part, grids.find_grid(part) if axis.dims[0] in grid.dims else grid


def _matches(axis: Any, text: str) -> np.ndarray:
    """Mark the values of an axis that a word names. Longitudes wrap around."""
    if axis.dtype.kind not in "fiu":
        return np.ravel(axis.values).astype(str) == text
    is_duration = bool(is_lead(axis) and re.search(r"[a-z]", text.lower()))
    numbers = lead_seconds(axis) if is_duration else grids.decoded(axis, ranged=False).ravel()
    first, dots, last = text.partition("..")
    try:
        low = _number(first, is_duration) if first.strip() else -np.inf
        high = (_number(last, is_duration) if last.strip() else np.inf) if dots else low
    except ValueError:
        return np.zeros(len(numbers), bool)
    slack = 1e-6 * abs(numbers) * (axis.dtype.kind == "f")
    is_longitude = grids.role(str(axis.name), axis) == "longitude"
    if is_longitude and high - low < 360 and "rad" not in str(axis.attrs.get("units")):
        return (numbers - low + slack) % 360 <= (high - low) % 360 + 2 * slack
    return (low - slack <= numbers) & (numbers <= high + slack)


def _lack(name: str, text: str, axes: list[Any]) -> str:
    values = dict.fromkeys(value for axis in axes for value in np.ravel(axis.values).tolist())
    words = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    quoted = words if len(words) <= _MAX_QUOTED else [*words[:4], "...", *words[-2:]]
    unit = f" (in {unit})" if (unit := grids.stated_units(axes[0])) else ""
    return f"the selection asks for {name}={text}, but it has {', '.join(quoted)}{unit}."


def _number(text: str, is_duration: bool) -> float:
    if not is_duration or re.fullmatch(r"0 *[a-z]*", text.strip()):
        return 0 if is_duration else float(text)
    return Lead.parse(text).length
