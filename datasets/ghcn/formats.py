"""The four forms in which NOAA publishes daily readings.

`.dly` has one line for each station, month and element. By-year and by-station CSV files have
one row a reading and no header. NCEI's access CSV has one row a day and one column an element.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepsphere_tf.datasets.ghcn.stations import STATION_ID
from deepsphere_tf.io import Member, text

UNITS = ("tenths", "celsius", "fahrenheit")

_MISSING = -9999
_DLY_START = re.compile(rf"{STATION_ID}\d{{6}}\w{{4}}")
_DLY_WIDTH = 21 + 31 * 8
_LONG_COLUMNS = ["station", "date", "element", "value", "mflag", "qflag", "sflag", "obstime"]
_ALIASES = {"id": "station", "stationid": "station", "datavalue": "value", "yearmonthday": "date"}


class Readings(NamedTuple):
    """Valid values of one element, in degrees Celsius or millimetres."""

    element: str
    stations: np.ndarray
    dates: np.ndarray
    values: np.ndarray


def read(member: Member, elements: list[str], units: str | None) -> Iterator[Readings]:
    """Stream a file's readings. Those that failed a quality check are left out."""
    if member.suffix == ".dly":
        yield from _read_dly(member, elements)
        return
    headerless = _LONG_COLUMNS, _is_long_row
    for table in text.read_tables(member, ["station", "date"], _ALIASES, headerless):
        if "element" in table and "value" in table:
            kinds = _codes(table, "element", "[A-Z0-9*]{4}", "TMAX")
            for element in elements:
                rows = table.where(kinds == element)
                flags = rows.text("qflag") if "qflag" in rows else ""
                yield _readings(rows, element, "value", flags != "", units)
            continue
        for element in elements:
            if (column := element.lower()) in table:
                yield _readings(table, element, column, _flagged(table, column), units)


def _is_long_row(cells: list[str]) -> bool:
    return len(cells) >= 4 and re.match(r"[A-Za-z]{2}\w*\d\d", cells[0].strip()) is not None


def _codes(table: text.Table, column: str, pattern: str, example: str) -> np.ndarray:
    """A damaged code must not pass for a station or an element that is merely not wanted."""
    index, distinct = pd.factorize(table.text(column))
    codes = [code.upper().removeprefix("GHCND:") for code in distinct]
    wrong = np.array([re.fullmatch(pattern, code, re.ASCII) is None for code in codes], bool)
    if wrong.any():
        raise table.error(column, wrong[index], f"expected a code such as {example}")
    return np.array(codes, str)[index]


def _flagged(table: text.Table, column: str) -> np.ndarray | bool:
    """Attributes are the measurement, quality and source flags, divided by commas."""
    if f"{column}attributes" not in table:
        return False
    attributes = table.text(f"{column}attributes")
    return np.array([bool(f"{cell},".split(",")[1].strip()) for cell in attributes], bool)


def _readings(
    table: text.Table, element: str, column: str, flagged: np.ndarray | bool, units: str | None
) -> Readings:
    values = table.numbers(column)
    valid = ~np.isnan(values) & (values != _MISSING) & ~np.asarray(flagged)
    table, values = table.where(valid), values[valid]
    stations = _codes(table, "station", STATION_ID, "USW00094728")
    temperature = element != "PRCP"
    if units is None:
        _require_tenths(table, column, values, stations, temperature)
    if units == "fahrenheit":
        values = (values - 32) / 1.8 if temperature else values * 25.4
    elif units != "celsius":
        values = values / 10
    return Readings(element, stations, table.dates("date"), values)


def _require_tenths(
    table: text.Table, column: str, values: np.ndarray, stations: np.ndarray, temperature: bool
) -> None:
    """NOAA's Climate Data Online writes the same columns in degrees Celsius or Fahrenheit."""
    advice = f"Say which with the `units` option: {', '.join(UNITS)}"
    if (fractional := values != np.round(values)).any():
        problem = f"expected whole tenths, as NOAA's archive has them. What is the unit? {advice}"
        raise table.error(column, fractional, problem)
    if not (temperature and table.has_header and values.size):
        return
    padded = any(cell.startswith(" ") for cell in table.cells[column])
    if padded or values.min() < -80 or values.max() > 135:
        return
    # From day to day the weather changes by some twenty tenths, but by only a few degrees.
    changes = abs(np.diff(values))[stations[1:] == stations[:-1]]
    if not changes.size or np.median(changes) < 10:
        problem = f"these values may be tenths of a degree, degrees or Fahrenheit. {advice}"
        raise table.error(column, np.ones(len(values), bool), problem)


def _read_dly(member: Member, elements: list[str]) -> Iterator[Readings]:
    with text.open_lines(member) as lines:
        records = _dly_records(member.label, lines)
        while batch := list(itertools.islice(records, 20_000)):
            for element in elements:
                chosen = {number: line for number, line in batch if line[17:21] == element}
                if chosen:
                    yield _dly_readings(member.label, chosen, element)


def _dly_records(label: str, lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    started = False
    for number, line in enumerate(lines, 1):
        line = line.strip().upper()
        if _DLY_START.match(line):
            # Editors trim the last day's three flags if they are blank.
            if not _DLY_WIDTH - 3 <= len(line) <= _DLY_WIDTH:
                raise ValueError(
                    f"{label}, line {number}: expected {_DLY_WIDTH} characters. Found {len(line)}: "
                    "the file is truncated, or its spacing was changed."
                )
            started = True
            yield number, line.ljust(_DLY_WIDTH)
        elif line and not line.startswith("#") and (started or number > 20):
            raise ValueError(
                f"{label}, line {number}: expected a .dly record. Found {line[:30]!r}."
            )
    if not started:
        raise text.NotATableError(f"{label}: expected .dly records. Found none.")


def _dly_readings(label: str, lines: dict[int, str], element: str) -> Readings:
    def parse(texts: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        days = np.frombuffer(
            "".join(line[21:] for line in texts).encode("ascii"),
            [("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")],
        ).reshape(-1, 31)
        months = np.array([f"{line[11:15]}-{line[15:17]}" for line in texts], "datetime64[M]")
        return months[:, None], days["value"].astype(np.int32), days["quality"] == b" "

    try:
        months, values, trusted = parse(list(lines.values()))
    except ValueError:
        for number, line in lines.items():
            try:
                parse([line])
            except ValueError as error:
                raise ValueError(f"{label}, line {number}: a damaged record ({error}).") from error
        raise
    dates = months.astype("datetime64[D]") + np.arange(31)
    valid = trusted & (values != _MISSING) & (dates.astype("datetime64[M]") == months)
    stations = np.array([line[:11] for line in lines.values()])
    return Readings(element, stations[valid.nonzero()[0]], dates[valid], values[valid] / 10)
