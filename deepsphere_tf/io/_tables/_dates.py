"""Parsing dates and times in their common formats."""

import datetime
import re
from collections.abc import Callable

import numpy as np

_TIME = r"(?:[T ]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AP]M|Z|[-+]\d\d:?\d\d)?)?"
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*(?:([AP]M)|Z|([-+])(\d\d):?(\d\d))?$", re.I
)
_YEAR_FIRST = re.compile(
    rf"(\d{{4}})(?:(\d\d)(\d\d)(?:\.0)?|[-/.](\d\d?)[-/.](\d\d?)){_TIME}", re.I
)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}){_TIME}", re.I)
_MODEL_TIME = re.compile(r"(\d{4}-02-(?:29|30)|0000-[01]\d-[0-3]\d)(?:[T ](\d\d:\d\d)(:\d\d)?Z?)?")
_HEADER_TO_ISO = {
    r"\s*(UTC|GMT|Z)$": "",
    r"^(\d{8})T?(\d\d)(\d\d)$": r"\1T\2:\3",
    r"^(\d{8})T?(\d\d)(\d\d)(\d\d)(\.\d+)?$": r"\1T\2:\3:\4",
    r"(?<=\d)_(?=\d\d:)": "T",
    r"^(\d{4}-\d\d)$": r"\1-01",
}
_MONTH_NAME_FORMATS = ["%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y"]


def parse_dates(texts: list[str], error: Callable[[int, str], Exception]) -> np.ndarray:
    """Parse the dates of one column into `datetime64[D]`.

    The other dates decide whether 01/02/2024 has the day or the month first. If they cannot, this
    raises. `error(index, problem)` makes the exception for the text at that index.
    """
    year_last = {n: match for n, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))}
    first_parts, second_parts = (
        [int(match[group]) for match in year_last.values()] for group in (1, 3)
    )
    # Dates with dots always have the day first.
    dotted = all(match[2] == "." for match in year_last.values())
    day_first = dotted or max(first_parts) > 12
    if not day_first and max(second_parts) <= 12 and first_parts != second_parts:
        position = next(n for n, match in year_last.items() if int(match[1]) != int(match[3]))
        raise error(position, "day and month cannot be told apart. Write dates as YYYY-MM-DD")

    def parse(n: int, text: str) -> datetime.date:
        if match := _YEAR_FIRST.fullmatch(text):
            return datetime.date(*(int(part) for part in match.groups() if part))
        if match := year_last.get(n):
            day, month = match.group(1, 3) if day_first else match.group(3, 1)
            return datetime.date(int(match[4]), int(month), int(day))
        words = " ".join(re.split(r"[-\s,./]+", text))
        for date_format in _MONTH_NAME_FORMATS:
            try:
                return datetime.datetime.strptime(words, date_format).date()
            except ValueError:
                continue
        raise ValueError(text)

    dates = []
    for n, text in enumerate(texts):
        try:
            dates.append(parse(n, text))
        except ValueError:
            raise error(n, "expected a date with a four-digit year, such as 2019-11-30") from None
    return np.array(dates, "datetime64[D]")


def parse_times(
    texts: list[str], error: Callable[[int, str], Exception], any_calendar: bool = False
) -> list[str]:
    """Parse dates as `parse_dates` does, with their time of day, into ISO text in UTC.

    `any_calendar` also accepts ISO dates that only a climate model's calendar has, such as 30
    February.
    """
    model_times = {
        n: f"{match[1]}T{match[2] or '00:00'}{match[3] or ':00'}"
        for n, text in enumerate(texts)
        if any_calendar and (match := _MODEL_TIME.fullmatch(text))
    }
    texts = ["2000-01-01" if n in model_times else text for n, text in enumerate(texts)]
    times = []
    for n, (text, date) in enumerate(zip(texts, parse_dates(texts, error), strict=True)):
        moment = date.astype("datetime64[s]")
        if clock := _CLOCK.search(text):
            hour_text, minute, second, am_pm, sign, zone_hours, zone_minutes = clock.groups("0")
            hour = int(hour_text)
            if am_pm != "0":
                hour = hour % 12 + (12 if am_pm.upper() == "PM" else 0)
            if hour > 24 or int(minute) > 59 or int(second) > 60:
                raise error(n, "expected a time of day, such as 18:00")
            offset_minutes = (-1 if sign == "-" else 1) * (60 * int(zone_hours) + int(zone_minutes))
            moment += 3600 * hour + 60 * (int(minute) - offset_minutes) + int(second)
        times.append(model_times.get(n, str(moment)))
    return times


def parse_date(name: str, value: object) -> np.datetime64:
    """Parse the value of the option `name` as a date."""
    text = str(value).strip()
    return parse_dates([text], lambda _, problem: ValueError(f"{name} is {text!r}: {problem}."))[0]


def parse_time(name: str, value: object) -> str:
    """Parse the value of the option `name` into ISO text in UTC. 30 February is allowed."""
    text = str(value).strip()
    return parse_times(
        [text], lambda _, problem: ValueError(f"{name} is {text!r}: {problem}."), True
    )[0]


def time_in_header(text: str) -> str | None:
    """Return the ISO time that an attribute or a FITS card states, or None if it is not a time."""
    text = text.strip(" \0")
    for pattern, replacement in _HEADER_TO_ISO.items():
        text = re.sub(pattern, replacement, text)
    try:
        return parse_times([text], lambda _, problem: ValueError(problem))[0]
    except ValueError:
        return None
