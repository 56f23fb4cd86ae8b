"""Cells as text, numbers or dates, with errors and notices that name their line."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from deepsphere_tf._support import SPREADSHEET_ERROR, one_of
from deepsphere_tf.io._tables import _numbers
from deepsphere_tf.io._tables._dates import parse_dates, parse_times
from deepsphere_tf.io._tables._headings import column_name, heading_key

MAX_LINES_LISTED = 10
_NO_VALUE = re.compile(f"{_numbers.GAP}|{SPREADSHEET_ERROR}", re.IGNORECASE)


def format_notice(label: str, lines: Sequence[int], count: int, message: str) -> str:
    """Return a message about `count` lines of a file, listing the first few of `lines`."""
    listed = ", ".join(map(str, lines[:MAX_LINES_LISTED]))
    more = f" and {count - MAX_LINES_LISTED} more" if count > MAX_LINES_LISTED else ""
    noun = "lines" if count > 1 else "line"
    return f"{label}, {noun} {listed}{more}: {message}."


@dataclasses.dataclass(frozen=True)
class Table:
    """Consecutive rows of a file. Cells are strings, and the index is the line number."""

    label: str
    cells: pd.DataFrame
    delimiter: str
    has_header: bool
    top: list[str]
    """The header's cells as written, or the first row of data if there is no header."""
    tell: Callable[[str], None]
    """The function that shows a notice to the user."""
    spellings: dict[str, str] = dataclasses.field(default_factory=dict)
    """The heading of each column as written, by the column's key."""

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def written(self, column: str) -> str:
        """Return a column's heading as it is written in the file."""
        return self.spellings[column].strip()

    def column_for(self, name: str, among: Sequence[str]) -> str:
        """Return the column key in `among` that a user means by `name`, in any spelling."""
        key = heading_key(name)
        key = key if key in among else column_name(name) or key
        return one_of(f"a column of {self.label}", key, among)

    def is_numeric(self, column: str) -> bool:
        """Return whether at least half of a column's distinct values are numbers."""
        cells = [cell for cell in self._distinct(column)[1] if not _NO_VALUE.fullmatch(cell)]
        return 2 * sum(map(_numbers.is_number, cells)) >= len(cells)

    def where(self, keep: np.ndarray) -> Table:
        """Return the rows where the boolean mask `keep` is true."""
        return dataclasses.replace(self, cells=self.cells[keep])

    def without(self, rows: np.ndarray, what: str) -> Table:
        """Drop the rows in the boolean mask `rows`, with the notice "left out as `what`"."""
        self.note(rows, f"left out as {what}")
        return self.where(~rows) if rows.any() else self

    def without_comments(self, *columns: str) -> Table:
        """Drop the rows that start with `#`, if the first column is one of `columns`.

        Pass the columns whose values never start with `#`. If another column comes first, such rows
        are kept, with a notice.
        """
        first_column = self.cells.columns[0]
        # A spreadsheet's #N/A or #REF! is not a comment.
        commented = self.matches(first_column, r"#(?!n/a$|.*[!?]$).*")
        if first_column in columns:
            return self.without(commented, "a comment")
        self.note(commented, "read as a row. If it is a comment, put a space after the #")
        return self

    def text(self, column: str) -> np.ndarray:
        """Return a column's trimmed cells, without spreadsheets' text markers `="..."` and `'`."""
        codes, distinct = self._distinct(column)
        return distinct[codes]

    def matches(self, column: str, pattern: str) -> np.ndarray:
        """Return a boolean mask of the cells that fully match `pattern`, ignoring case."""
        codes, distinct = self._distinct(column)
        return pd.Series(distinct, dtype=object).str.fullmatch(pattern, False).to_numpy(bool)[codes]

    def numbers(self, column: str, thousands: bool = True) -> np.ndarray:
        """Return a column as floats, with NaN for empty cells, -9999 and other missing values.

        Pass `thousands=False` for values that are known to be small, so that `1,234` is 1.234. A
        spreadsheet's error value, such as #DIV/0!, is NaN too, with a notice.
        """
        codes, cells = self._distinct(column)
        point, comma = (_numbers.parse(cells, mark) for mark in ".,")
        unparsed = np.isnan(point) & np.isnan(comma)
        unparsed[unparsed] = [
            not re.fullmatch(_numbers.GAP, cell, re.I) for cell in cells[unparsed]
        ]
        spreadsheet_errors = unparsed.copy()
        spreadsheet_errors[unparsed] = [bool(_NO_VALUE.fullmatch(cell)) for cell in cells[unparsed]]
        if (unparsed & ~spreadsheet_errors).any():
            raise self.error(column, (unparsed & ~spreadsheet_errors)[codes], "expected a number")
        self.note(
            spreadsheet_errors[codes],
            f"{column} has a spreadsheet's error, which counts as missing",
        )
        needs_point = np.isnan(comma) & ~np.isnan(point)
        needs_comma = np.isnan(point) & ~np.isnan(comma)
        if needs_point.any() and needs_comma.any():
            problem = "other numbers in the column have a decimal comma. Use one mark throughout"
            raise self.error(column, needs_point[codes], problem)
        if not thousands:
            values = _numbers.prefer_decimal_mark(point, comma)
        elif needs_point.any() or needs_comma.any():
            values = point if needs_point.any() else comma
        else:
            ambiguous = abs(point - comma)[codes] > 0
            values = comma if self._has_decimal_comma(column, ambiguous) else point
        return _numbers.without_sentinels(values)[codes]

    def dates(self, column: str) -> np.ndarray:
        """Return a column as `datetime64[D]`."""
        codes, distinct = self._distinct(column)
        dates = parse_dates(
            list(distinct), lambda n, reason: self.error(column, codes == n, reason)
        )
        return dates[codes]

    def times(self, column: str, any_calendar: bool = True) -> np.ndarray:
        """Return the cells in UTC, as text such as 2026-02-01T06:00:00.

        With `any_calendar` they may be the times of a climate model, such as a 30th of February.
        """
        codes, distinct = self._distinct(column)
        times = parse_times(
            list(distinct), lambda n, reason: self.error(column, codes == n, reason), any_calendar
        )
        return np.array(times, object)[codes]

    def error(self, column: str, rows: np.ndarray, problem: str) -> ValueError:
        """Return an error that quotes the line and cell of the first row in the mask `rows`."""
        line = self.cells.index[rows][0]
        cell = self.cells[column].loc[line].strip()
        return ValueError(f"{self.label}, line {line}: {column} is {cell[:60]!r}: {problem}.")

    def note(self, rows: np.ndarray, what: str) -> None:
        """Give the notice `what` about the rows in the boolean mask `rows`, if there are any."""
        if rows.any():
            self.tell(format_notice(self.label, self.cells.index[rows], int(rows.sum()), what))

    def _distinct(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's index into the column's distinct cells, and those cells."""
        codes, distinct = pd.factorize(self.cells[column].to_numpy())
        return codes, np.array([_strip_text_markers(cell) for cell in distinct], object)

    def _has_decimal_comma(self, column: str, ambiguous: np.ndarray) -> bool:
        """Return whether cells such as `1,234` have a decimal comma, judging by the whole table.

        Raise if the table does not settle whether their mark is for decimals or thousands.
        """
        if not ambiguous.any():
            return False
        marks = set("".join(self.text(column)[ambiguous])) & set(".,")
        cells = {cell for name in self.cells for cell in self._distinct(name)[1]}
        proven_marks = _numbers.proven_decimal_marks(cells)
        table_marks = proven_marks or set("".join(filter(_numbers.is_number, cells))) & set(".,")
        unproven_comma = marks == {","} and not proven_marks and self.delimiter != ";"
        if table_marks != marks or unproven_comma or len(marks) > 1:
            problem = (
                "its point or comma may be for decimals or thousands. Save all numbers with a "
                "decimal point and without thousands separators"
            )
            raise self.error(column, ambiguous, problem)
        if not proven_marks and self.delimiter == ";":
            self.note(
                ambiguous,
                f"the point or comma in {column} was read as marking decimals, not thousands",
            )
        return marks == {","}


def _strip_text_markers(cell: str) -> str:
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
