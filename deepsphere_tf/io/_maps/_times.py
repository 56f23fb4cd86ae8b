"""Times as ISO text, which sorts correctly in every calendar, and arithmetic on them."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import datetime
import functools
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module

_CALENDAR_ALIASES = {
    "standard": r"|gregorian|utc|tai",
    "noleap": r"no_?leap|365(_?days?)?",
    "all_leap": r"all_?leap|366(_?days?)?",
    "360_day": r"360(_?days?)?|thirty_day_months",
    "none": r"no_calendar",
}
_GREGORIAN_REFORM = "1582-10-15"  # Before this day, CF's standard calendar is Julian.
# The years in which Python's datetime agrees with a calendar, less a margin for leads.
_DATETIME_YEARS = {"standard": range(1650, 9900), "proleptic_gregorian": range(100, 9900)}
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


@contextlib.contextmanager
def _without_year_zero_warning() -> Iterator[None]:
    """Silence cftime's warning, at every step of arithmetic, about years before 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this date/calendar/year zero convention")
        yield


@dataclasses.dataclass(frozen=True)
class Lead:
    """A lead time, or the step of a series: a number of calendar months, or else of seconds."""

    months: int = 0
    seconds: int = 0

    @classmethod
    def parse(cls, text: str) -> Lead:
        """Parse text such as 30min, 24h, 5d or 1month."""
        for units, (unit_months, unit_seconds) in _UNITS.items():
            if match := re.fullmatch(rf"(\d+\.?\d*) *({units})", text.strip().lower()):
                number = float(match[1])
                lead = cls(round(number * unit_months), round(number * unit_seconds))
                if lead.length and lead.months == number * unit_months:
                    return lead
        raise ValueError(f"Expected a lead such as 30min, 24h, 5d or 1month. Received {text!r}.")

    @classmethod
    def between(cls, times: Sequence[str], calendar: str) -> Lead:
        """Return the median step between ISO times: in months if they keep their day."""
        step = np.quantile(np.diff(np.sort(seconds(times, calendar))), 0.5, method="lower")
        months = round(step / cls(months=1).length)
        drift = np.ptp([int(_date_of(time)[-2:]) for time in times])
        if months and abs(step / _DAY - 30.4 * months) < 2.5 + months / 4 and drift <= 3:
            return cls(months=months)
        return cls(seconds=round(step))

    @_without_year_zero_warning()
    def after(self, time: str, calendar: str, count: int = 1) -> str:
        """Return the ISO time `count` leads later. In months, a month's end leads to another's."""
        moment = _parse_time(time, calendar) + datetime.timedelta(seconds=count * self.seconds)
        if self.months:
            year, month = divmod(12 * moment.year + moment.month - 1 + count * self.months, 12)
            first = moment.replace(year=year, month=month + 1, day=1)
            day = 31 if (moment + datetime.timedelta(1)).day == 1 else moment.day
            days = (first + datetime.timedelta(n) for n in reversed(range(day)))
            moment = next(candidate for candidate in days if candidate.month == first.month)
        return moment.isoformat()

    @property
    def length(self) -> float:
        """The duration in seconds, with a month taken as 30.44 days."""
        return self.seconds + 30.44 * _DAY * self.months

    def links(self, times: Collection[str], calendar: str, step: Lead) -> dict[str, str]:
        """Map each time to the one a lead later, if there is one within a tenth of `step`."""
        # Text sorts by time only within the years 0 to 9999.
        known = sorted(set(times), key=_parts)
        offsets = seconds(known, calendar)
        wanted = seconds([self.after(time, calendar) for time in known], calendar)
        nearest = np.searchsorted((offsets[1:] + offsets[:-1]) / 2, wanted)
        is_linked = (abs(offsets[nearest] - wanted) <= step.length / 10) & (
            offsets[nearest] != offsets
        )
        return {known[n]: known[nearest[n]] for n in np.flatnonzero(is_linked)}

    def __str__(self) -> str:
        if self.months:
            return f"{self.months}month"
        return next(f"{self.seconds // n}{u}" for u, n in _SECONDS.items() if not self.seconds % n)


class SeriesDates:
    """Dates in the style of a series: its own where it has them, and else as it would go on."""

    def __init__(self, times: Collection[str], calendar: str, step: Lead) -> None:
        self._times, self._calendar, self._step = sorted(times, key=_parts), calendar, step
        self._offsets = seconds(self._times, calendar)
        self._by_month = {(_parts(time)[0], _parts(time)[1]): time for time in self._times}

    def after(self, time: str, lead: Lead, count: int = 1) -> str:
        """Return the series' date for `count` leads after a time."""
        plain = lead.after(time, self._calendar, count)
        if lead.months and self._step.months and len(self._by_month) == len(self._times):
            return self._in_month(plain, time)
        offset = seconds([plain], self._calendar)[0]
        nearest = int(abs(self._offsets - offset).argmin())
        is_own = abs(self._offsets[nearest] - offset) <= min(self._step.length, lead.length) / 10
        return self._times[nearest] if is_own else plain

    def _in_month(self, plain: str, start: str) -> str:
        """Date a month as the series does: in its middle, or as that month of another year."""
        year, month = _parts(plain)[:2]
        if (year, month) in self._by_month:
            return self._by_month[year, month]
        if all(time == self._middle(time) for time in [start, *self._times[-12:]]):
            return self._middle(plain)
        # Four years earlier, February has mostly had the same length.
        for years in 4, 1:
            if earlier := self._by_month.get((year - years, month)):
                is_end = _is_month_end(earlier, self._calendar) and _parts(start)[2] > 28
                if is_end or _parts(earlier)[2] != 28:
                    return Lead(months=12).after(earlier, self._calendar, years)
        if len({time[-len("28T00:00:00") :] for time in self._times}) == 1 < len(self._times):
            return min(plain, plain[: -len("28T00:00:00")] + start[-len("28T00:00:00") :])
        return plain

    @_without_year_zero_warning()
    def _middle(self, time: str) -> str:
        first = _parse_time(time, self._calendar).replace(day=1, hour=0, minute=0, second=0)
        end = _parse_time(Lead(months=1).after(first.isoformat(), self._calendar), self._calendar)
        return (first + (end - first) / 2).isoformat()


def _is_month_end(time: str, calendar: str) -> bool:
    return _parts(Lead(seconds=_DAY).after(time, calendar))[2] == 1


@functools.lru_cache(maxsize=16)
def canonical_calendar(name: str) -> str:
    """Return one name for all spellings of a CF calendar, such as noleap for 365_day."""
    name = re.sub(r"[ -]", "_", name.strip(" \0").lower())
    aliases = _CALENDAR_ALIASES.items()
    return next((canonical for canonical, alias in aliases if re.fullmatch(alias, name)), name)


def common_calendar(a: str, b: str, earliest_time: str | None) -> str | None:
    """Return the calendar in which two series can both be read, or None if theirs differ.

    `earliest_time` is the first ISO time of either series, or None if they have no times.
    """
    calendars = {canonical_calendar(a), canonical_calendar(b)}
    if calendars == {"standard", "proleptic_gregorian"}:
        return "standard" if (earliest_time or _GREGORIAN_REFORM) >= _GREGORIAN_REFORM else None
    return calendars.pop() if len(calendars) == 1 else None


@_without_year_zero_warning()
def seconds(times: Sequence[str], calendar: str, since: str = "1970-01-01T00:00:00") -> np.ndarray:
    """Return the seconds from `since` to each time."""

    def since_1970(time: str) -> float:
        moment = _parse_time(time, calendar)
        epoch = moment.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
        return (moment - epoch).total_seconds()

    return np.array(list(map(since_1970, times))) - since_1970(since)


def steps_at(wanted: Collection[str], times: Sequence[str]) -> dict[str, list[int]]:
    """Return the steps at each wanted time, to the minute. In a daily series, a date is enough."""
    daily = len(set(map(_date_of, times))) == len(set(times))
    by_date = daily and all(time.endswith("T00:00:00") for time in wanted)
    end = -len("T00:00:00" if by_date else ":00")
    steps = collections.defaultdict(list)
    for step, time in enumerate(times):
        steps[time[:end]].append(step)
    return {time: steps[time[:end]] for time in wanted}


def _date_of(time: str) -> str:
    return time.partition("T")[0]


def _parts(time: str) -> list[int]:
    """Return the year, which may be negative, and then the month, the day and so on."""
    return list(map(int, re.findall(r"^-\d+|\d+", time)))


def _parse_time(time: str, calendar: str) -> Any:
    """Parse a time. Ordinary dates do without cftime, which is an optional dependency."""
    parts, calendar = _parts(time), canonical_calendar(calendar)
    if parts[0] in _DATETIME_YEARS.get(calendar, ()):
        return datetime.datetime(*parts)  # type: ignore[arg-type]
    # In CF's standard and Julian calendars, the year before 1 is -1.
    year_zero = {"has_year_zero": True} if parts[0] == 0 else {}
    return optional_module("cftime", "climate").datetime(*parts, calendar=calendar, **year_zero)
