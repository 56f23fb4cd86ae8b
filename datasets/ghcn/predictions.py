"""Recognising the output of `predict`, so that it is never read as observations.

A forecast has the same columns as a table of station data.
"""

import itertools
import re
from pathlib import Path

from deepsphere_tf.io import archives, text

SKIP_REASON = "that hold the output of `predict` (for observations, write the header in capitals)"

_FORECAST_COLUMNS = ["station", "date", "tmax"]
_SEASON_COLUMNS = ["date", "stations", "day_of_year", "looks_like"]
_JSON = re.compile(
    "|".join(
        r"\{" + ", ".join(f'"{name}": [^,]+' for name in names) + r'(, "warnings": \[.*\])?\}'
        for names in (_FORECAST_COLUMNS, _SEASON_COLUMNS)
    )
)
_SEASON_ROW = re.compile(r"\d{4}-\d\d-\d\d,\d+,\d+,[^,]+(,.*)?")
_WARNINGS = "warnings"  # Version 0.1.0 did not write this last column.
_MIN_ROWS_TO_DECIDE = 5  # One forecast in ten looks like an observation, in whole tenths.


class PredictionsError(text.NotATableError):
    """The file holds a model's predictions, not observations."""


def is_answer(path: Path) -> bool:
    """Return whether a whole file is the unedited output of `predict`, as CSV or JSON."""
    try:
        member = archives.single(path)
        with text.open_lines(member) as lines:
            first = next(lines, "")
            header = first.removesuffix(f",{_WARNINGS}").split(",")
            if header == _SEASON_COLUMNS:
                return all(map(_SEASON_ROW.fullmatch, lines))
            if header != _FORECAST_COLUMNS:
                return all(map(_JSON.fullmatch, itertools.chain([first], lines)))
        tables = text.read_tables(member, _FORECAST_COLUMNS, tell=lambda _: None)
        verdicts = {_is_unedited(table) and _is_forecast(table) for table in tables}
        return True in verdicts and False not in verdicts  # None means too few rows to tell.
    except (OSError, ValueError):
        return False


def refuse_forecasts(table: text.Table) -> None:
    """Raise if the rows are forecasts, or are too few to tell."""
    verdict = _is_forecast(table)
    if verdict:
        raise PredictionsError(f"{table.label} holds the output of `predict`, not observations.")
    if verdict is None:
        raise ValueError(
            f"{table.label} may hold the output of `predict`, which has these columns. If it holds "
            "observations, write the header as STATION,DATE,TMAX."
        )


def _is_forecast(table: text.Table) -> bool | None:
    """Return whether the rows are forecasts, or None if they are too few to tell.

    Forecasts have no gaps and are rounded to hundredths of a degree. Stations report tenths.
    """
    if table.top == [*_FORECAST_COLUMNS, _WARNINGS]:
        return True
    if (
        table.top != _FORECAST_COLUMNS
        or not table.matches("tmax", r"-?\d{1,3}([.,]\d\d?0*)?").all()
    ):
        return False
    if table.matches("tmax", r".*[.,]\d[1-9]0*").any():
        return True
    few = len(table.cells) < _MIN_ROWS_TO_DECIDE
    return None if few and table.matches("tmax", r"-?\d\d?\.\d").all() else False


def _is_unedited(table: text.Table) -> bool:
    """Return whether the dates are in the order and format that `predict` writes.

    Only such a file may be overwritten.
    """
    dates = table.cells["date"]
    return dates.is_monotonic_increasing and bool(table.matches("date", r"\d{4}-\d\d-\d\d").all())
