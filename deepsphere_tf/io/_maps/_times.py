"""Times as ISO text, which sorts rightly in every calendar, and arithmetic on them."""

from __future__ import annotations

import collections
import dataclasses
import datetime
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module

_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
_DAY = 86_400
_SECONDS = {"d": _DAY, "h": 3600, "min": 60, "s": 1}
_UNITS = {
    "s|secs?|seconds?": (0, 1),
    "mins?|minutes?": (0, 60),
    "h|hrs?|hours?": (0, 3600),
    "d|days?": (0, _DAY),
    "w|weeks?": (0, 7 * _DAY),
    "mo|months?": (1, 0),
    "y|years?": (12, 0),
}


@dataclasses.dataclass(frozen=True)
class Lead:
    """How far ahead: a number of calendar months, or else of seconds."""

    months: int = 0
    seconds: int = 0

    @classmethod
    def parse(cls, text: str) -> Lead:
        for units, (months, each) in _UNITS.items():
            if found := re.fullmatch(rf"(\d+\.?\d*) *({units})", text.strip().lower()):
                lead = cls(round(float(found[1]) * months), round(float(found[1]) * each))
                if lead.length and lead.months == float(found[1]) * months:
                    return lead
        raise ValueError(f"Expected a lead such as 30min, 24h, 5d or 1month. Received {text!r}.")

    @classmethod
    def between(cls, times: Sequence[str], calendar: str) -> Lead:
        """The usual step of these sorted times. It is in months if they keep their day."""
        step = np.quantile(np.diff(seconds(times, calendar)), 0.5, method="lower")
        months = round(step / cls(months=1).length)
        drift = np.ptp([int(time[8:10]) for time in times])
        if months and abs(step / _DAY - 30.4 * months) < 2.5 + months / 4 and drift <= 3:
            return cls(months=months)
        return cls(seconds=round(step))

    def after(self, time: str, calendar: str, count: int = 1) -> str:
        """The end of a month leads to the end of another."""
        moment = _moment(time, calendar) + datetime.timedelta(seconds=count * self.seconds)
        if self.months:
            year, month = divmod(12 * moment.year + moment.month - 1 + count * self.months, 12)
            first = moment.replace(year=year, month=month + 1, day=1)
            day = 31 if (moment + datetime.timedelta(1)).day == 1 else moment.day
            days = (first + datetime.timedelta(n) for n in reversed(range(day)))
            moment = next(own for own in days if own.month == first.month)
        return moment.isoformat()

    @property
    def length(self) -> float:
        """In seconds, roughly."""
        return self.seconds + 30.44 * _DAY * self.months

    def links(self, times: Collection[str], calendar: str, step: Lead) -> dict[str, str]:
        """From each time to the one a lead later, give or take a tenth of a step."""
        known = sorted(set(times))
        at = seconds(known, calendar)
        wanted = seconds([self.after(time, calendar) for time in known], calendar)
        nearest = np.searchsorted((at[1:] + at[:-1]) / 2, wanted)
        found = (abs(at[nearest] - wanted) <= step.length / 10) & (at[nearest] != at)
        return {known[n]: known[nearest[n]] for n in np.flatnonzero(found)}

    def __str__(self) -> str:
        if self.months:
            return f"{self.months}month"
        return next(f"{self.seconds // n}{u}" for u, n in _SECONDS.items() if not self.seconds % n)


def seconds(times: Sequence[str], calendar: str, since: str = "1970-01-01T00:00:00") -> np.ndarray:
    start = _moment(since, calendar)
    return np.array([(_moment(time, calendar) - start).total_seconds() for time in times])


def steps_at(wanted: Collection[str], times: Sequence[str]) -> dict[str, list[int]]:
    """The steps at each time, to the minute. Plain dates find the steps of a daily series."""
    daily = len({time[:10] for time in times}) == len(set(times))
    digits = 10 if daily and all(time.endswith("T00:00:00") for time in wanted) else 16
    steps = collections.defaultdict(list)
    for step, time in enumerate(times):
        steps[time[:digits]].append(step)
    return {time: steps[time[:digits]] for time in wanted}


def _moment(time: str, calendar: str) -> Any:
    parts = list(map(int, re.findall(r"\d+", time)))
    if calendar in _GREGORIAN:
        return datetime.datetime(*parts)  # type: ignore[arg-type]
    return optional_module("cftime", "climate").datetime(*parts, calendar=calendar)
