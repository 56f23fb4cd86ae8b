"""Cells as text, numbers or dates, with errors and notices that name their line."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from deepsphere_tf.io._tables import _numbers
from deepsphere_tf.io._tables._dates import parse_dates, parse_times

LINES_NAMED = 10


def notice(label: str, lines: Sequence[int], count: int, what: str) -> str:
    """What happened to `count` lines, of which the first are given."""
    named = ", ".join(map(str, lines[:LINES_NAMED]))
    more = f" and {count - LINES_NAMED} more" if count > LINES_NAMED else ""
    return f"{label}, line{'s' * (count > 1)} {named}{more}: {what}."


@dataclasses.dataclass(frozen=True)
class Table:
    """Consecutive rows of a file. Cells are strings, and the index is the line number."""

    label: str
    cells: pd.DataFrame
    delimiter: str
    has_header: bool
    top: list[str]
    """The header as it is written. Without one, the file's first row."""
    tell: Callable[[str], None]
    spellings: dict[str, str] = dataclasses.field(default_factory=dict)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def written(self, column: str) -> str:
        """A column's name as the header has it."""
        return self.spellings[column].strip()

    def is_numeric(self, column: str) -> bool:
        """Whether most of its different values are numbers. `numbers` names the others."""
        cells = [c for c in self._distinct(column)[1] if not re.fullmatch(_numbers.GAP, c, re.I)]
        return 2 * sum(map(_numbers.is_number, cells)) >= len(cells)

    def where(self, keep: np.ndarray) -> Table:
        return dataclasses.replace(self, cells=self.cells[keep])

    def without(self, rows: np.ndarray, what: str) -> Table:
        """The other rows. The user is told that these were left out as `what`."""
        self.note(rows, f"left out as {what}")
        return self.where(~rows) if rows.any() else self

    def without_comments(self, *columns: str) -> Table:
        """Leave out rows behind a `#`, if they begin with a column whose values never have one."""
        first = self.cells.columns[0]
        behind = self.matches(first, r"#(?!n/a$|.*[!?]$).*")  # Not a spreadsheet's #N/A or #REF!.
        if first in columns:
            return self.without(behind, "a comment")
        self.note(behind, "read as a row. If it is a comment, put a space behind the #")
        return self

    def text(self, column: str) -> np.ndarray:
        """The trimmed cells, without the `="..."` or `'` that keeps them text in a spreadsheet."""
        codes, distinct = self._distinct(column)
        return distinct[codes]

    def matches(self, column: str, pattern: str) -> np.ndarray:
        """Which cells the pattern matches whole, in any letter case."""
        codes, distinct = self._distinct(column)
        return pd.Series(distinct, dtype=object).str.fullmatch(pattern, False).to_numpy(bool)[codes]

    def numbers(self, column: str, thousands: bool = True) -> np.ndarray:
        """The cells as floats, with NaN for empty ones, -9999 and all else that marks a gap.

        Without `thousands` the values are known to be small, so `1,234` has decimals.
        """
        codes, cells = self._distinct(column)
        point, comma = (_numbers.parse(cells, mark) for mark in ".,")
        wrong = np.isnan(point) & np.isnan(comma)
        wrong[wrong] = [not re.fullmatch(_numbers.GAP, cell, re.I) for cell in cells[wrong]]
        if wrong.any():
            raise self.error(column, wrong[codes], "expected a number")
        needs_point, needs_comma = (
            np.isnan(comma) > np.isnan(point),
            np.isnan(point) > np.isnan(comma),
        )
        if needs_point.any() and needs_comma.any():
            problem = "other numbers in the column have a decimal comma"
            raise self.error(column, needs_point[codes], problem)
        if not thousands:
            values = _numbers.smaller(point, comma)
        elif needs_point.any() or needs_comma.any():
            values = point if needs_point.any() else comma
        else:
            values = (
                comma if self._has_decimal_comma(column, abs(point - comma)[codes] > 0) else point
            )
        return _numbers.without_sentinels(values)[codes]

    def dates(self, column: str) -> np.ndarray:
        """The cells as `datetime64[D]`."""
        codes, distinct = self._distinct(column)
        dates = parse_dates(list(distinct), lambda n, why: self.error(column, codes == n, why))
        return dates[codes]

    def times(self, column: str) -> np.ndarray:
        """The cells in UTC, as text such as 2026-02-01T06:00:00."""
        codes, distinct = self._distinct(column)
        times = parse_times(list(distinct), lambda n, why: self.error(column, codes == n, why))
        return np.array(times, object)[codes]

    def error(self, column: str, rows: np.ndarray, problem: str) -> ValueError:
        """An error that points at the first of the marked rows."""
        line = self.cells.index[rows][0]
        cell = self.cells[column].loc[line].strip()
        return ValueError(f"{self.label}, line {line}: {column} is {cell[:60]!r}: {problem}.")

    def note(self, rows: np.ndarray, what: str) -> None:
        """Tell the user about the marked rows, if there are any."""
        if rows.any():
            self.tell(notice(self.label, self.cells.index[rows], int(rows.sum()), what))

    def _distinct(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        codes, distinct = pd.factorize(self.cells[column].to_numpy())
        return codes, np.array([_bare(cell) for cell in distinct], object)

    def _has_decimal_comma(self, column: str, doubtful: np.ndarray) -> bool:
        """A lone mark, as in `1,234`, is for decimals if the rest of the table bears that out."""
        if not doubtful.any():
            return False
        own = set("".join(self.text(column)[doubtful])) & set(".,")
        cells = {cell for name in self.cells for cell in self._distinct(name)[1]}
        proved = _numbers.marks_proved(cells)
        seen = proved or set("".join(filter(_numbers.is_number, cells))) & set(".,")
        if seen != own or (own == {","} and not proved and self.delimiter != ";") or len(own) > 1:
            problem = (
                "the mark may be for decimals or thousands. Save all numbers with a decimal point "
                "and without grouping"
            )
            raise self.error(column, doubtful, problem)
        if not proved and self.delimiter == ";":
            self.note(doubtful, f"the mark in {column} was read as one for decimals, not thousands")
        return own == {","}


def _bare(cell: str) -> str:
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
