"""`data.select`: choosing along a file's dimensions, as in "level=500/850,number=0,time=6h"."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._moments import is_lead, lead_seconds
from deepsphere_tf.io._maps._times import Lead, seconds
from deepsphere_tf.io._tables import parse_time

_TIME_NAMES = "time", "valid_time", "date"
_DURATION = r"\d+\.?\d* *[a-z]+"
_MAX_QUOTED = 8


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

    def applied(self, field: Any, grid: grids.Grid) -> tuple[Any, grids.Grid]:
        """Return the chosen part of a field, and its grid. It need not have the dimensions."""
        for name, values in self.along:
            axis = field[name] if name in (*field.dims, *field.coords) else None
            if axis is None or axis.ndim > 1:
                continue
            if grids.is_time(name, axis) and not is_lead(axis):
                raise ValueError(f"to choose by date, select along `time`, and not along {name}.")
            chosen = np.flatnonzero(np.any([_matches(axis, value) for value in values], axis=0))
            if axis.ndim:
                is_run = chosen[-1] - chosen[0] + 1 == len(chosen)
                part = slice(int(chosen[0]), int(chosen[-1]) + 1) if is_run else chosen
                field, encoding = field.isel({axis.dims[0]: part}), field.encoding
                field.encoding = encoding
                grid = grids.find_grid(field) if axis.dims[0] in grid.dims else grid
        return field, grid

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
        end if re.fullmatch(r"(\d{4}(-\d\d){0,2})?", end) else parse_time("a selected time", end)
        for end in (first.strip(), last.strip())
    ]
    return np.array([ends[0] <= time and time[: len(ends[1])] <= ends[1] for time in times])


def _matches(axis: Any, text: str) -> np.ndarray:
    """Mark the values of an axis that a word names. Raise if there is none."""
    values, unit = np.ravel(axis.values), grids.stated_units(axis)
    first, dots, last = text.partition("..")
    if values.dtype.kind in "fiu":
        is_duration = is_lead(axis) and re.search(r"[a-z]", text.lower())
        numbers = lead_seconds(axis) if is_duration else grids.decoded(axis, ranged=False).ravel()
        try:
            low, high = (
                _number(end, bool(is_duration)) if end.strip() else default
                for end, default in [(first, -np.inf), (last if dots else first, np.inf)]
            )
        except ValueError:
            low = high = np.nan
        slack = 1e-6 * abs(numbers) * (values.dtype.kind == "f")
        found = (low - slack <= numbers) & (numbers <= high + slack)
    else:
        found = values.astype(str) == text
    if not found.any():
        words = [f"{v:g}" if isinstance(v, float) else str(v) for v in values.tolist()]
        quoted = words if len(words) <= _MAX_QUOTED else [*words[:4], "...", *words[-2:]]
        raise ValueError(
            f"the selection asks for {axis.name}={text}, but it has {', '.join(quoted)}"
            f"{f' (in {unit})' if unit else ''}."
        )
    return found


def _number(text: str, is_duration: bool) -> float:
    if not is_duration or re.fullmatch(r"0 *[a-z]*", text.strip()):
        return 0 if is_duration else float(text)
    return Lead.parse(text).length
