"""The dates of a netCDF file or a Zarr store: its time coordinate, or else its attributes."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._times import Lead, canonical_calendar, seconds
from deepsphere_tf.io._tables import time_in_header

# Those of ACDD, of NASA's products and of GHRSST. When the file was made is none of them.
_START_ATTRIBUTES = ("time_coverage_start", "rangebeginningdate", "start_time", "start_date")
_KEPT_ATTRIBUTES = ("units", "calendar", "calendar_type", "long_name", "axis")
_SECONDS_IN = {
    "d|days?": 86_400,
    "h|hrs?|hours?": 3600,
    "mins?|minutes?": 60,
    "s|secs?|seconds?": 1,
}
_UNDECODABLE = (ValueError, TypeError, OverflowError, AttributeError)


def times_of(steps: grids.Steps, label: str) -> tuple[str, list[str] | None, str]:
    """Return the name of the steps' time coordinate, its ISO times and their calendar.

    The times are None if the file has none that can be read.
    """

    def rank(name: str) -> tuple[bool, ...]:
        standard = steps.coords[name].attrs.get("standard_name")
        return name != "valid_time", standard == "forecast_reference_time", name != steps.dim

    unreadable, without_start, spelled = [], [], None
    for name in sorted(steps.coords, key=rank):
        coordinate = steps.coords[name]
        calendar, units = _calendar_of(coordinate.attrs), str(coordinate.attrs.get("units"))
        texts: Any = np.ravel(coordinate.values) if coordinate.dtype.kind in "OU" else []
        if len(texts) and all(re.fullmatch(r"\d{4}-\d\d-\d\d.\d\d:\d\d:\d\d", t) for t in texts):
            return name, [f"{text[:10]}T{text[11:]}" for text in texts], calendar
        if coordinate.size != steps.count or calendar == "none":
            continue
        if " since " in units or " as %Y" in units:
            with contextlib.suppress(*_UNDECODABLE), warnings.catch_warnings(action="ignore"):
                return name, _decode_times(coordinate, units, calendar), calendar
            unreadable.append(f"{name}, in {units!r} of the calendar {calendar}")
        elif grids.is_time(name, coordinate) and not _only_counts(name, coordinate):
            times = list(filter(None, (time_in_header(str(text)) for text in texts)))
            if len(times) < steps.count:
                without_start.append(name)
            elif steps.count > 1:  # A single one is left to `stated_start`.
                spelled = name, times, calendar
    if spelled:
        return spelled
    if unreadable:
        warnings.warn(f"{label} counts as undated: cannot read {unreadable[0]}.", stacklevel=2)
    elif without_start:
        # Without the file's name, this shows once for a whole series, and not in its predictions.
        warnings.warn(
            f"A file's axis {without_start[0]} counts as undated, so files cannot be split by it. "
            "Give it units such as 'days since 2001-01-01'.",
            stacklevel=2,
        )
    return "time", None, "standard"


def stated_start(steps: grids.Steps, attrs: Mapping[str, Any]) -> str | None:
    """Return the ISO time at which a file without a time axis says that its data begins."""
    texts = [
        coordinate.values.item()
        for name, coordinate in steps.coords.items()
        if coordinate.size == 1
        and coordinate.dtype.kind in "OU"
        and grids.is_time(name, coordinate)
    ]
    by_name = {name.lower(): value for name, value in attrs.items()}
    texts += [by_name[name] for name in _START_ATTRIBUTES if name in by_name]
    return next(filter(None, (time_in_header(str(text)) for text in texts)), None)


def encoded_like(
    coordinate: Any, times: Sequence[str], calendar: str, wanted: Sequence[Sequence[str]]
) -> tuple[np.ndarray, dict[str, Any]]:
    """Write rows of ISO times as numbers like those of a coordinate, which holds `times`.

    Returns the numbers and their attributes. A time that the coordinate has keeps its very number.
    Where its units are no count since a date, the numbers are seconds.
    """
    attrs = {k: v for k, v in coordinate.attrs.items() if k in _KEPT_ATTRIBUTES}
    flat, unit = (
        [time for row in wanted for time in row],
        str(attrs.get("units")).split()[0].lower(),
    )
    offsets = seconds(flat, calendar, times[0])
    lengths = [n for pattern, n in _SECONDS_IN.items() if re.fullmatch(pattern, unit)]
    if unit.startswith("month"):
        offsets, lengths = np.round(offsets / Lead(months=1).length), [1]
    if not (lengths and " since " in attrs["units"] and coordinate.dtype.kind in "fiu"):
        attrs |= {"units": f"seconds since {times[0]}", "calendar": calendar}
        return seconds(flat, calendar, times[0]).astype(np.int64).reshape(len(wanted), -1), attrs
    own = dict(zip(times, coordinate.values.ravel().tolist(), strict=True))
    counts = (offsets / lengths[0]).tolist()
    numbers = np.array(
        [
            own.get(time, own[times[0]] + (int(count) if count.is_integer() else count))
            for time, count in zip(flat, counts, strict=True)
        ]
    )
    if np.array_equal(numbers.astype(coordinate.dtype), numbers):
        numbers = numbers.astype(coordinate.dtype)
    return numbers.reshape(len(wanted), -1), attrs


def _only_counts(name: str, coordinate: Any) -> bool:
    """Tell whether a coordinate is a forecast's lead, or just numbers the steps from 0 or 1."""
    if "forecast_period" in (name, coordinate.attrs.get("standard_name")):
        return True
    values, count = np.ravel(coordinate.values).tolist(), coordinate.size
    is_index = values in (list(range(count)), list(range(1, count + 1)))
    return is_index and count > 1


def _calendar_of(attrs: Mapping[str, Any]) -> str:
    if "month_lengths" in attrs and "calendar" not in attrs:
        return "defined by month_lengths"
    return canonical_calendar(str(attrs.get("calendar", attrs.get("calendar_type", ""))))


def _decode_times(coordinate: Any, units: str, calendar: str) -> list[str]:
    """Decode a coordinate with units such as "days since 2000-01-01" to ISO times."""
    counts = coordinate.values.ravel()
    if " as %Y" in units:
        return [_absolute_time(float(count), units.strip(), calendar) for count in counts]
    if since := re.match(r"(?i)(month|year)s? since (\d+)(?:-(\d+))?", units):
        # Most calendars leave these units undefined. Files mean whole calendar months.
        start = f"{int(since[2]):04d}-{int(since[3] or 1):02d}-01T00:00:00"
        months = counts * 12.0 + 1e-3 if since[1].lower() == "year" else counts
        return [Lead(months=1).after(start, calendar, math.floor(n)) for n in months]
    xarray = optional_module("xarray", "climate")
    units = re.sub(r"( since \d+-\d+)$", r"\1-01", units.strip())
    if re.search(r" since 0+-", units):
        # Year 0 marks a climatology, and xarray refuses it in the calendars that lack one.
        cftime = optional_module("cftime", "climate")
        dates = xarray.DataArray(cftime.num2date(counts, units, calendar, has_year_zero=True))
    else:
        attrs = coordinate.attrs | {"units": units, "calendar": calendar}
        dates = xarray.decode_cf(xarray.Dataset({"dates": ("step", counts, attrs)})).dates
    if dates.dtype.kind == "M":
        if dates.isnull().any():
            raise ValueError("Some times are missing.")
        return np.datetime_as_string(dates.dt.round("s").values, "s").tolist()
    half_second = datetime.timedelta(seconds=0.5)
    return [(time + half_second).replace(microsecond=0).isoformat() for time in dates.values]


def _absolute_time(value: float, units: str, calendar: str) -> str:
    """Decode CDO's absolute time, in which 20010131.25 is 06:00 on 31 January 2001."""
    digits, fraction = math.floor(value), value % 1
    if units.startswith("day as %Y%m%d"):
        date, lead = digits, Lead(seconds=round(fraction * 86_400))
    elif units.startswith("month as %Y%m"):
        date, lead = 100 * digits + 1, Lead()
    elif units.startswith("year as %Y"):
        date, lead = 10_000 * digits + 101, Lead(months=math.floor(12 * fraction + 1e-3))
    else:
        raise ValueError(f"Unknown units of time: {units!r}.")
    start = f"{date // 10_000:04d}-{date // 100 % 100:02d}-{date % 100:02d}T00:00:00"
    return lead.after(start, calendar)
