"""Dates in the spellings that people use."""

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
_NAMED_MONTH = [f"{a} %Y" for month in ("%b", "%B") for a in (f"%d {month}", f"{month} %d")]


def parse_dates(texts: list[str], error: Callable[[int, str], Exception]) -> np.ndarray:
    """Read the dates of one column, as `datetime64[D]`.

    Whether 01/02/2024 has the day or the month first is decided by the other dates, or refused.
    `error` makes the exception to raise from the position of a text and its problem.
    """
    year_last = {n: match for n, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))}
    firsts, seconds = ([int(match[group]) for match in year_last.values()] for group in (1, 3))
    # No country writes dates with points and the month first.
    dotted = all(match[2] == "." for match in year_last.values())
    day_first = dotted or max(firsts) > 12
    if not day_first and max(seconds) <= 12 and firsts != seconds:
        position = next(n for n, match in year_last.items() if int(match[1]) != int(match[3]))
        raise error(position, "day and month cannot be told apart. Write dates as YYYY-MM-DD")

    def parse(n: int, text: str) -> datetime.date:
        if match := _YEAR_FIRST.fullmatch(text):
            return datetime.date(*(int(part) for part in match.groups() if part))
        if match := year_last.get(n):
            day, month = match.group(1, 3) if day_first else match.group(3, 1)
            return datetime.date(int(match[4]), int(month), int(day))
        words = " ".join(re.split(r"[-\s,./]+", text))
        for spelling in _NAMED_MONTH:
            try:
                return datetime.datetime.strptime(words, spelling).date()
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


def parse_times(texts: list[str], error: Callable[[int, str], Exception]) -> list[str]:
    """As `parse_dates`, with the time of day. The result is in UTC, as ISO text."""
    times = []
    for n, (text, date) in enumerate(zip(texts, parse_dates(texts, error), strict=True)):
        moment = date.astype("datetime64[s]")
        if clock := _CLOCK.search(text):
            told, minute, second, half, sign, hours, minutes = clock.groups("0")
            hour = int(told) if half == "0" else int(told) % 12 + 12 * (half.upper() == "PM")
            if hour > 24 or int(minute) > 59 or int(second) > 60:
                raise error(n, "expected a time of day, such as 18:00")
            ahead = (-1 if sign == "-" else 1) * (60 * int(hours) + int(minutes))
            moment += 3600 * hour + 60 * (int(minute) - ahead) + int(second)
        times.append(str(moment))
    return times


def parse_date(name: str, value: object) -> np.datetime64:
    """One date from an option."""
    text = str(value).strip()
    return parse_dates([text], lambda _, why: ValueError(f"{name} is {text!r}: {why}."))[0]


def parse_time(name: str, value: object) -> str:
    """One time from an option. Some calendars have a 30th of February."""
    text = str(value).strip()
    if re.fullmatch(r"\d{4}-02-(29|30)", text):
        return f"{text}T00:00:00"
    return parse_times([text], lambda _, why: ValueError(f"{name} is {text!r}: {why}."))[0]
