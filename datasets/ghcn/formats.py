"""Reading daily station data from CSV files.

NOAA's by-year and by-station files are long: one row per reading, usually without a header. NCEI's
access files are wide: one row per day and one column per element. Exports of Climate Data Online
and users' own tables are wide too, but may be in any unit.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from deepsphere_tf.datasets.ghcn import predictions
from deepsphere_tf.datasets.ghcn.readings import ELEMENTS, Readings
from deepsphere_tf.datasets.ghcn.stations import STATION_ID
from deepsphere_tf.io import Member, text

_LONG_COLUMNS = ["station", "date", "element", "value", "mflag", "qflag", "sflag", "obstime"]
_ALIASES = {
    "id": "station",
    "stationid": "station",
    "datavalue": "value",
    "yearmonthday": "date",
    "datatype": "element",
}
_PADDED = re.compile(r"(?=.{5}$) *-?\d+| *")


def read(member: Member, elements: list[str], units: str | None) -> Iterator[Readings]:
    """Yield a CSV file's readings in batches, without those that failed a quality check.

    If the unit is unknown, all elements are yielded, since any of them may reveal it.
    """
    headerless = _LONG_COLUMNS, _is_long_row
    for batch, table in enumerate(
        text.read_tables(member, ["station", "date"], _ALIASES, headerless, every_column=False)
    ):
        if batch == 0:
            predictions.refuse_forecasts(table)
        table = table.without_comments("station", "date")
        totals = table.matches("station", text.TOTALS) | table.matches("date", text.TOTALS)
        table = table.without(totals, "a row of totals")
        is_long = "element" in table and "value" in table
        is_noaa = _is_by_year(table) if is_long else _is_ncei_access(table)
        wanted = elements if is_noaa or units else dict.fromkeys([*elements, *ELEMENTS])
        if is_long:
            row_elements = _checked_codes(table, "element", "[A-Z0-9*]{4}", "TMAX")
            for element in wanted:
                rows = table.where(row_elements == element)
                yield _to_readings(rows, element, "value", _flagged(rows), is_noaa)
        else:
            for element in wanted:
                if (column := element.lower()) in table:
                    yield _to_readings(table, element, column, _flagged(table, column), is_noaa)


def _is_long_row(cells: list[str]) -> bool:
    return len(cells) >= 4 and re.match(r"[A-Za-z]{2}\w*\d\d", cells[0].strip()) is not None


def _is_by_year(table: text.Table) -> bool:
    """Return whether a long table is NOAA's own: three flags, integers, and dates as YYYYMMDD."""
    flags = len(table.top) >= 7 and all(name in table for name in ("mflag", "qflag", "sflag"))
    return (
        flags
        and not table.matches("value", r".*\d[.,]\d.*").any()
        and not table.matches("date", r"\d+[-/.].*").any()
    )


def _is_ncei_access(table: text.Table) -> bool:
    """Return whether a wide table is NCEI's own, which pads its integers to five characters."""
    columns = [name for name in map(str.lower, ELEMENTS) if name in table]
    cells = {cell for name in columns for cell in table.cells[name].unique()}
    return all(map(_PADDED.fullmatch, cells))


def _checked_codes(table: text.Table, column: str, pattern: str, example: str) -> np.ndarray:
    """Return a column's codes in upper case, raising if one does not match `pattern`.

    Otherwise a damaged code would pass for a station or an element that is merely not wanted.
    """
    index, distinct = pd.factorize(table.text(column))
    codes = [code.upper().removeprefix("GHCND:") for code in distinct]
    wrong = np.array([re.fullmatch(pattern, code, re.ASCII) is None for code in codes], bool)
    if wrong.any():
        raise table.error(column, wrong[index], f"expected a code such as {example}")
    return np.array(codes, str)[index]


def _flagged(table: text.Table, column: str = "") -> np.ndarray | bool:
    """Return a mask of the values that failed a quality check. A long table needs no `column`."""
    for name in f"{column}qflag", f"qflag{column}":
        if name in table:
            return ~table.matches(name, text.GAP)
    if f"{column}attributes" not in table:
        return False
    # The measurement, quality and source flags, separated by commas.
    attributes = table.text(f"{column}attributes")
    return np.array([bool(f"{cell},".split(",")[1].strip()) for cell in attributes], bool)


def _to_readings(
    table: text.Table, element: str, column: str, flagged: np.ndarray | bool, is_noaa: bool
) -> Readings:
    values = table.numbers(column)
    valid = ~np.isnan(values) & ~np.asarray(flagged)
    table = table.where(valid)
    stations = _checked_codes(table, "station", STATION_ID, "USW00094728")
    lines = table.cells.index.to_numpy()
    return Readings(
        table.label, element, is_noaa, lines, stations, table.dates("date"), values[valid]
    )
