"""Telling what `predict` wrote from observations. A forecast has a station table's columns."""

import itertools
import re
from pathlib import Path

from deepsphere_tf.io import archives, text

REASON = "that hold answers of `predict` (if observations, write the header in capitals)"

_FORECAST = ["station", "date", "tmax"]
_DAY = ["date", "stations", "day_of_year", "looks_like"]
_JSON = re.compile(
    "|".join(
        r"\{" + ", ".join(f'"{name}": [^,]+' for name in names) + r"\}"
        for names in (_FORECAST, _DAY)
    )
)
_DAY_ROW = re.compile(rf"{','.join(_DAY)}|\d{{4}}-\d\d-\d\d,\d+,\d+,[^,]+")
_ENOUGH_ROWS = 5  # One forecast in ten is a whole number of tenths.


class AnswersError(text.NotATableError):
    """The file holds a model's answers."""


def is_answer(path: Path) -> bool:
    """Whether all of a file is the output of `predict`, as CSV or JSON."""
    try:
        member = archives.single(path)
        with text.open_lines(member) as lines:
            first = next(lines, "")
            if first != ",".join(_FORECAST):
                pattern = _DAY_ROW if first == ",".join(_DAY) else _JSON
                return all(map(pattern.fullmatch, itertools.chain([first], lines)))
        tables = text.read_tables(member, _FORECAST, tell=lambda _: None)
        return {_is_untouched(table) and _is_forecast(table) for table in tables} - {None} == {True}
    except (OSError, ValueError):
        return False


def refuse(table: text.Table) -> None:
    """Raise if the rows are forecasts, or are too few to tell."""
    verdict = _is_forecast(table)
    if verdict:
        raise AnswersError(f"{table.label} holds the answers of `predict`.")
    if verdict is None:
        raise ValueError(
            f"{table.label} may hold the answers of `predict`, which have these columns. If they "
            "are observations, write the header as STATION,DATE,TMAX."
        )


def _is_forecast(table: text.Table) -> bool | None:
    """Forecasts have no gaps, and are rounded to hundredths. Stations report tenths."""
    if table.top != _FORECAST or not table.matches("tmax", r"-?\d{1,3}([.,]\d\d?0*)?").all():
        return False
    if table.matches("tmax", r".*[.,]\d[1-9]0*").any():
        return True
    few = len(table.cells) < _ENOUGH_ROWS
    return None if few and table.matches("tmax", r"-?\d\d?\.\d").all() else False


def _is_untouched(table: text.Table) -> bool:
    """A file that may be replaced must also be in the order and spelling that we write."""
    dates = table.cells["date"]
    return dates.is_monotonic_increasing and bool(table.matches("date", r"\d{4}-\d\d-\d\d").all())
