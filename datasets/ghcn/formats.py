"""Daily readings as CSV files.

NOAA's by-year and by-station files have one row a reading, and as a rule no header. NCEI's access
files have one row a day and one column an element. So have the exports of Climate Data Online and
people's own tables, but those are in any unit.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from deepsphere_tf.datasets.ghcn import answers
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
    """Stream a file's readings. Those that failed a quality check are left out.

    Where the unit is open, the other elements come too: they may prove it.
    """
    headerless = _LONG_COLUMNS, _is_long_row
    for batch, table in enumerate(
        text.read_tables(member, ["station", "date"], _ALIASES, headerless, every_column=False)
    ):
        if batch == 0:
            answers.refuse(table)
        table = table.without_comments("station", "date")
        totals = table.matches("station", text.TOTALS) | table.matches("date", text.TOTALS)
        table = table.without(totals, "a row of totals")
        long = "element" in table and "value" in table
        noaa = _is_by_year(table) if long else _is_access(table)
        wanted = elements if noaa or units else dict.fromkeys([*elements, *ELEMENTS])
        if long:
            kinds = _codes(table, "element", "[A-Z0-9*]{4}", "TMAX")
            for element in wanted:
                rows = table.where(kinds == element)
                yield _readings(rows, element, "value", _flagged(rows), noaa)
        else:
            for element in wanted:
                if (column := element.lower()) in table:
                    yield _readings(table, element, column, _flagged(table, column), noaa)


def _is_long_row(cells: list[str]) -> bool:
    return len(cells) >= 4 and re.match(r"[A-Za-z]{2}\w*\d\d", cells[0].strip()) is not None


def _is_by_year(table: text.Table) -> bool:
    """NOAA's rows have three flags behind a whole number, and dates as YYYYMMDD."""
    flags = len(table.top) >= 7 and all(name in table for name in ("mflag", "qflag", "sflag"))
    return (
        flags
        and not table.matches("value", r".*\d[.,]\d.*").any()
        and not table.matches("date", r"\d+[-/.].*").any()
    )


def _is_access(table: text.Table) -> bool:
    """NCEI pads whole numbers to five characters, within quotes. Climate Data Online does not."""
    columns = [name for name in map(str.lower, ELEMENTS) if name in table]
    cells = {cell for name in columns for cell in table.cells[name].unique()}
    return all(map(_PADDED.fullmatch, cells))


def _codes(table: text.Table, column: str, pattern: str, example: str) -> np.ndarray:
    """A damaged code must not pass for a station or an element that is merely not wanted."""
    index, distinct = pd.factorize(table.text(column))
    codes = [code.upper().removeprefix("GHCND:") for code in distinct]
    wrong = np.array([re.fullmatch(pattern, code, re.ASCII) is None for code in codes], bool)
    if wrong.any():
        raise table.error(column, wrong[index], f"expected a code such as {example}")
    return np.array(codes, str)[index]


def _flagged(table: text.Table, column: str = "") -> np.ndarray | bool:
    """Which values failed a quality check. A table of one value a row needs no `column`."""
    for name in f"{column}qflag", f"qflag{column}":
        if name in table:
            return ~table.matches(name, text.GAP)
    if f"{column}attributes" not in table:
        return False
    # The measurement, quality and source flags, divided by commas.
    attributes = table.text(f"{column}attributes")
    return np.array([bool(f"{cell},".split(",")[1].strip()) for cell in attributes], bool)


def _readings(
    table: text.Table, element: str, column: str, flagged: np.ndarray | bool, noaa: bool
) -> Readings:
    values = table.numbers(column)
    valid = ~np.isnan(values) & ~np.asarray(flagged)
    table = table.where(valid)
    stations = _codes(table, "station", STATION_ID, "USW00094728")
    lines = table.cells.index.to_numpy()
    return Readings(table.label, element, noaa, lines, stations, table.dates("date"), values[valid])
