"""Dates of files that have no time axis, by which they can still be split in order."""

from __future__ import annotations

import collections
import dataclasses
import datetime
import re
import unicodedata
from collections.abc import Iterator, Sequence

from deepsphere_tf._sources._items import Item
from deepsphere_tf._sources._timeline import MIN_TIMES
from deepsphere_tf._support import say
from deepsphere_tf.io import text

_MONTHS = [
    name.lower()
    for name in ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
]
_YEAR = r"(?<!\d)(?P<year>(?:1[6-9]|2[0-3])\d\d)"
_MONTH_NAME = rf"(?<![a-z])(?P<month>{'|'.join(_MONTHS)})[a-z]{{0,6}}(?![a-z])"
_CLOCK = r"[-_.t ]?(?P<hour>\d\d)(?:[-_:h]?(?P<minute>\d\d)(?:[-_:]?(?P<second>\d\d))?)?"
_DAY_FORMS = [
    rf"{_YEAR}[-_./]?(?P<month>\d\d)[-_./]?(?P<day>\d\d){_CLOCK}(?!\d)",
    rf"{_YEAR}[-_./]?(?P<month>\d\d)[-_./]?(?P<day>\d\d)(?!\d)",
    rf"{_YEAR}[-_./](?P<month>\d\d?)[-_./](?P<day>\d\d?)(?!\d)",
    rf"{_YEAR}[-_./ ]?{_MONTH_NAME}[-_./ ]?(?P<day>\d\d?)(?!\d)",
    rf"(?<!\d)(?P<day>\d\d?)[-_./ ]?{_MONTH_NAME}[-_./ ]?{_YEAR}(?!\d)",
]
_DAY_FIRST = rf"(?<!\d)(?P<day>\d\d?)[-_./](?P<month>\d\d?)[-_./]{_YEAR}(?!\d)"
_MONTH_FIRST = rf"(?<!\d)(?P<month>\d\d?)[-_./](?P<day>\d\d?)[-_./]{_YEAR}(?!\d)"
_COUNTED_FORMS = [
    rf"{_YEAR}[-_./]?(?:doy|d)?(?P<day_of_year>\d\d\d)(?!\d)",
    rf"{_YEAR}[-_./]?(?:w(?=\d\d)|week[-_]?)(?P<week>\d\d?)(?!\d)",
    rf"{_YEAR}-?w(?P<week>\d\d)-?(?P<weekday>[1-7])(?!\d)",
]
_MONTH_FORMS = [
    rf"{_YEAR}[-_./m]?(?P<month>\d\d)(?!\d)",
    rf"{_YEAR}[-_./m](?P<month>\d\d?)(?!\d)",
    rf"{_YEAR}[-_./ ]?{_MONTH_NAME}",
    rf"{_MONTH_NAME}[-_./ ]?{_YEAR}(?!\d)",
    rf"(?<!\d)(?P<month>\d\d?)[-_./]{_YEAR}(?!\d)",
]
# Climate models count their years from 1.
_MODEL_FORM = r"(?<!\d)(?P<year>0\d\d\d)-(?P<month>\d\d)(?:-(?P<day>\d\d))?(?!\d)"
_BARE_YEAR = r"(?<![\d.])(?P<year>18[5-9]\d|19\d\d|20\d\d|2100)(?!\d|\.\d)"
_FINE_FORMS = [*_DAY_FORMS, _DAY_FIRST, _MONTH_FIRST, *_COUNTED_FORMS, *_MONTH_FORMS, _MODEL_FORM]
# The forms that the names of one series may mix.
_MIXTURES = [
    [*_DAY_FORMS, _DAY_FIRST, *_COUNTED_FORMS],
    [*_DAY_FORMS, _MONTH_FIRST, *_COUNTED_FORMS],
    _MONTH_FORMS,
]
# These only draw a warning: 150301 may be either of two dates, or a serial number.
_SHORT_YEAR_FORMS = [
    r"(?<!\d)(?P<year>\d\d)[-_.]?(?P<month>\d\d)[-_.]?(?P<day>\d\d)(?!\d)",
    r"(?<!\d)(?P<day>\d\d)[-_.]?(?P<month>\d\d)[-_.]?(?P<year>\d\d)(?!\d)",
    r"(?<!\d)(?P<month>\d\d)[-_.]?(?P<day>\d\d)[-_.]?(?P<year>\d\d)(?!\d)",
]
_REWRITES = {
    r"(seed|reali[sz]ation|nside|lmax)[-_= ]?\d+": r"\1",  # These numbers are no dates.
    r"(?<=\d)[年月년월] ?(?=\d)": "-",
    r"(?<=\d)[年月日년월일] ?": " ",
}
_MIN_SHARE_DATED = 0.8
_MIN_SHARE_TO_WARN = 0.25
_DATE_COLUMN = re.compile(r".*(date|time|month|day|year|epoch|period|obs).*")
_DECIMAL_YEAR_COLUMN = re.compile(r".*(year|yr|epoch|date)|year(dec|frac).*")
_TIME_COLUMN = re.compile(
    r"(obs|observation|start|end|acq|acquisition|init|decimal|julian)?"
    r"(date|time|year|yr|month|week|day|doy|m?jd|epoch)(obs|ofyear|step|utc)?"
)
_PART_COLUMNS = {
    "year": ["year", "yr"],
    "month": ["month", "mon"],
    "day": ["day"],
    "day_of_year": ["doy", "dayofyear", "yday", "jday", "julianday", "day"],
    "week": ["week", "isoweek"],
}
# The columns that make up a date, and how to write them as one text.
_PART_FORMATS = {
    ("year", "month", "day"): "{}-{}-{}",
    ("year", "month"): "{}-{}",
    ("year", "day_of_year"): "{}-d{:0>3}",
    ("year", "week"): "{}-w{:0>2}",
    ("year",): "{}",
}

Dates = list[str | None]


def with_dates_from_names(items: list[Item]) -> list[Item]:
    """Date items by their paths, such as sst_2001-03.npy, if they have no date of their own.

    A header's date that the files share, such as the start of their record, is not their own.
    """
    stated = {item.name: item.date for item in items if not item.time}
    counts = collections.Counter(filter(None, stated.values()))
    shared = {
        date
        for date, count in counts.items()
        if count > 1 and (len(counts) < MIN_TIMES or 2 * count > counts.total())
    }
    names = sorted(name for name, date in stated.items() if not date or date in shared)
    dates = dict(zip(names, dates_in_texts(names), strict=True))
    if dated := [name for name in names if dates[name]]:
        say(f"Dated {len(dated)} files by their names, such as {dated[0]} to {dates[dated[0]]}.")
        return [dataclasses.replace(i, date=i.time or dates.get(i.name, i.date)) for i in items]
    is_series = _count([item.date for item in items]) >= MIN_TIMES
    _warn_of_dated_names(names if is_series else sorted({item.name for item in items}))
    return items


def dates_in_table(table: text.Table, columns: Sequence[str]) -> tuple[Dates, list[str]]:
    """Return each row's date, from any of `columns` that hold one, and the columns that did."""
    undated: tuple[Dates, list[str]] = [None] * len(table.cells), []
    if "time" in table:
        return undated
    dates, used = max([undated, *_table_readings(table, columns)], key=lambda x: _count(x[0]))
    unused = list(filter(_TIME_COLUMN.fullmatch, columns))
    if used:
        say(f"{table.label}: dated the files by {' and '.join(used)}.")
    elif len({*zip(*map(table.text, unused), strict=True)}) >= MIN_TIMES:
        say(
            f"Warning: {table.label}: cannot read dates from {' and '.join(unused)}. Files that "
            "have no other date are not split by time, so the scores of a series will be too "
            "optimistic. Add a column date, as in 2001-03-31."
        )
    return dates, used


def dates_in_texts(texts: Sequence[str], whole: bool = False) -> Dates:
    """Return the date in each text, read in the way that tells most of the texts apart.

    A date that all texts share, as that of a version does, thus loses to one that varies.

    Args:
        texts: File names, or cells of a table.
        whole: Whether a text must be a date and nothing else, but for a clock's fractions.
    """
    by_form = _readings(texts, [*_FINE_FORMS, _BARE_YEAR], whole)
    readings = [dates for own in by_form.values() for dates in own]
    readings += [_merged([dates for f in forms for dates in by_form[f]]) for forms in _MIXTURES]
    return _best(readings, _MIN_SHARE_DATED) or [None] * len(texts)


def _warn_of_dated_names(names: list[str]) -> None:
    """Warn if many of these names, by which no file was dated, seem to hold dates."""
    for forms, share in (_FINE_FORMS, _MIN_SHARE_TO_WARN), (_SHORT_YEAR_FORMS, _MIN_SHARE_DATED):
        if dates := _best([x for own in _readings(names, forms).values() for x in own], share):
            dated = [name for name, date in zip(names, dates, strict=True) if date]
            say(
                f"Warning: {len(dated)} names such as {dated[0]} seem to hold dates, but the files "
                "are not split by them. If they are a series, the scores will be too optimistic. "
                "Give each file's date, as in 2001-03-31, in a column date of labels.csv."
            )
            return


def _table_readings(table: text.Table, columns: Sequence[str]) -> Iterator[tuple[Dates, list[str]]]:
    """Yield the dates that each likely set of columns gives, and the names of these columns."""

    def cells(column: str) -> list[str]:
        return [re.sub(r"\.0+$", "", cell) for cell in table.text(column)]

    found = {
        part: name for part, own in _PART_COLUMNS.items() for name in own[::-1] if name in columns
    }
    if found.get("day_of_year") == "day" and {*cells("day")} <= {*map(str, range(32))}:
        del found["day_of_year"]  # They may be days of the month.
    for parts, form in _PART_FORMATS.items():
        if {*parts} <= {*found}:
            names = [found[part] for part in parts]
            rows = zip(*map(cells, names), strict=True)
            yield dates_in_texts([form.format(*row) for row in rows], whole=True), names
    for name in columns:
        if _DATE_COLUMN.fullmatch(name):
            yield dates_in_texts(cells(name), whole=True), [name]
        if _DECIMAL_YEAR_COLUMN.fullmatch(name) and (
            dates := _best([list(map(_decimal_year, cells(name)))], _MIN_SHARE_DATED)
        ):
            yield dates, [name]


def _readings(
    texts: Sequence[str], forms: list[str], whole: bool = False
) -> dict[str, list[Dates]]:
    """Return, for each form, the first and the last date that each text holds in that form."""
    texts = [unicodedata.normalize("NFKC", each).lower() for each in texts]
    for old, new in _REWRITES.items():
        texts = [re.sub(old, new, each).strip() for each in texts]
    readings = {}
    for form in forms:
        pattern = re.compile(rf"^{form}([:.]\d+)*z?$" if whole else form)
        found = [list(map(_date, pattern.finditer(each))) for each in texts]
        counts = collections.Counter(date for own in found for date in {*own} if date)
        for constant in [date for date, count in counts.items() if 2 * count > len(texts)]:
            for own in found:
                if constant in own:
                    own.remove(constant)
        readings[form] = [[own[place] if own else None for own in found] for place in (0, -1)]
    return readings


def _merged(readings: list[Dates]) -> Dates:
    """Give each text its date from the reading with the most dates, of those that have one."""
    ranked = sorted(readings, key=_count, reverse=True)
    return [next(filter(None, dates), None) for dates in zip(*ranked, strict=True)]


def _best(readings: list[Dates], share: float) -> Dates | None:
    """Return the first reading with the most dates, of those that date `share` of the texts."""
    common = [dates for dates in readings if sum(map(bool, dates)) >= share * len(dates)]
    return max((dates for dates in common if _count(dates) >= MIN_TIMES), key=_count, default=None)


def _count(dates: Dates) -> int:
    """Count the different dates."""
    return len({*dates} - {None})


def _decimal_year(cell: str) -> str | None:
    """Read 2001.5 as the middle of 2001."""
    if not re.fullmatch(r"(18[5-9]\d|19\d\d|20\d\d|2100)(\.\d+)?", cell):
        return None
    year, fraction = divmod(float(cell), 1)
    start, end = (datetime.datetime(int(year) + n, 1, 1) for n in (0, 1))
    seconds = round(fraction * (end - start).total_seconds())
    return (start + datetime.timedelta(seconds=seconds)).isoformat()


def _date(match: re.Match[str]) -> str | None:
    parts = {name: value for name, value in match.groupdict().items() if value}
    if parts.get("month") in _MONTHS:
        parts["month"] = str(_MONTHS.index(parts["month"]) + 1)
    numbers = {"month": 1, "day": 1} | {name: int(value) for name, value in parts.items()}
    day_of_year = numbers.pop("day_of_year", 1)
    try:
        if "week" in numbers:
            week = numbers["year"], numbers["week"], numbers.get("weekday", 1)
            return datetime.datetime.fromisocalendar(*week).isoformat()
        start = datetime.datetime(**numbers)  # type: ignore[arg-type]
    except ValueError:
        return None
    date = start + datetime.timedelta(day_of_year - 1)
    return date.isoformat() if date.year == start.year else None
