"""Splitting lines into rows of equal width, with a notice for anything dropped or filled in."""

from __future__ import annotations

import collections
import csv
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator

from deepsphere_tf.io._tables._numbers import is_number
from deepsphere_tf.io._tables._table import MAX_LINES_LISTED, format_notice

NumberedLines = Iterator[tuple[int, str]]

_UNQUOTED_THOUSANDS = re.compile(r"(^|,) *[-+]?[1-9]\d{0,2},\d{3}(\.\d+)?,|\d,\d+,+$")


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into cells. The last cell keeps the line ending if its quote is still open."""
    if '"' in line or f"{delimiter} " in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [""])
    return line.rstrip("\n").split(delimiter)


@dataclasses.dataclass
class RowReader:
    """The reader of one file's rows, once its delimiter and columns are known."""

    label: str
    delimiter: str
    columns: list[str]
    first_row: list[str]
    """The cells of the header, or of the first row of data if there is no header."""
    has_header: bool
    keys_of: Callable[[list[str]], list[str]]
    """The function that turns a header's cells into column keys."""

    def __post_init__(self) -> None:
        self._notice_lines: dict[str, list[int]] = collections.defaultdict(list)
        self._notice_counts: collections.Counter[str] = collections.Counter()
        self._width = len(self.columns)
        # A row must reach the last named column. Without a header, the first row sets the length.
        last_named = max(n for n, name in enumerate(self.columns, 1) if name)
        self._min_cells = min(last_named, len(self.first_row))

    def read(self, lines: NumberedLines) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row of data."""
        headings = {cell.strip().lower() for cell in self.first_row + self.columns} - {""}
        length_counts: collections.Counter[int] = collections.Counter()
        last_row, thousands_error = None, None
        for number, line in lines:
            if line.lstrip().startswith("#") and self._is_comment(number, line):
                continue
            row = self._cells(number, line, lines)
            first_cell = row[0].strip()
            if not (first_cell or "".join(row).strip()):
                continue
            if (not first_cell or first_cell.lower() in headings) and self._is_header(number, row):
                continue
            length_counts[len(row)] += 1
            last_row = number, line, len(row)
            if len(row) > self._width and not thousands_error and _UNQUOTED_THOUSANDS.search(line):
                thousands_error = self._width_error(number, row) if row[self._width - 1] else None
            yield number, row if len(row) == self._width else self._fit_to_width(number, row)
        # An unquoted 1,250 shifts the later cells, which goes unnoticed if the last one is empty.
        if thousands_error and length_counts[self._width] and self.delimiter == ",":
            raise thousands_error
        if last_row:
            self._check_not_truncated(*last_row, length_counts)

    def skip_preamble_line(self, number: int, line: str) -> None:
        """Skip a line above the table. Give a notice, or raise, if it looks like a row of data."""
        cells = split(line, self.delimiter)
        filled, numbers = sum(bool(cell.strip()) for cell in cells), sum(map(is_number, cells))
        if line.startswith("# "):
            return
        wide_enough = len(cells) >= self._min_cells
        if numbers > 1 and wide_enough and not (self.has_header or line[0] == "#"):
            raise self._error(number, f"expected a row like those below. Found {line[:60]!r}")
        if numbers > 1 or (filled > 1 and wide_enough):
            self._note(number, "left out as a title, since the table begins below")

    def notices(self) -> list[str]:
        return [
            format_notice(self.label, lines, self._notice_counts[message], message)
            for message, lines in self._notice_lines.items()
        ]

    def _note(self, number: int, message: str) -> None:
        self._notice_counts[message] += 1
        if self._notice_counts[message] <= MAX_LINES_LISTED:
            self._notice_lines[message].append(number)

    def _is_comment(self, number: int, line: str) -> bool:
        """Return whether a line that starts with `#` is a comment.

        `# text` and a lone `#word` are comments. `#N/A` and a name such as `#12` start rows.
        """
        first, *others = (cell.strip() for cell in line.split(self.delimiter))
        if self.has_header and self.keys_of([first, *others])[: self._width] == self.columns:
            return True
        spaced = re.match(r"#(\s|#|$)", first)
        if not spaced and (len(others) + 1 >= self._min_cells or any(map(is_number, others))):
            return False
        if any(others) or self._width == 1:
            self._note(
                number, "left out as a comment. If it is a row, put its first cell in quotes"
            )
        return True

    def _is_header(self, number: int, row: list[str]) -> bool:
        """Return whether a row repeats the header. Raise if it reorders the columns."""
        names = self.keys_of(row)
        if self.has_header and names[: self._width] == self.columns:
            return True
        if self._width > 1 and len(set(names) & set(self.columns) - {""}) >= self._min_cells:
            if self.has_header or names[: self._min_cells] != self.columns[: self._min_cells]:
                raise self._error(number, "a second header has the columns in another order")
            return True
        return False

    def _cells(self, number: int, line: str, lines: NumberedLines) -> list[str]:
        """Split a row into cells, reading further `lines` if a quoted cell has line breaks."""
        try:
            row = split(line if line.endswith("\n") else f"{line}\n", self.delimiter)
        except csv.Error as error:
            raise self._error(number, str(error)) from error
        if not row[-1].endswith("\n"):
            return row
        unclosed = self._error(number, 'a quote (") opens here and is not closed in its row')
        rest = itertools.chain([line], (more for _, more in lines))
        try:
            row = next(
                csv.reader(rest, delimiter=self.delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error as error:
            raise unclosed from error
        # Two stray quotes merge the rows between them into one cell. A real cell of several lines
        # is prose, where a space and a word follow each comma.
        unlike_prose = re.compile(rf"{re.escape(self.delimiter)}(?! [^\W\d]|\n)")
        for cell in row:
            has_row_of_cells = cell.count(self.delimiter) >= self._min_cells - 1
            if "\n" in cell and has_row_of_cells and unlike_prose.search(cell):
                raise unclosed
        self._note(number, "a quoted cell goes on over the next lines")
        return row

    def _fit_to_width(self, number: int, row: list[str]) -> list[str]:
        """Pad or trim a row's empty last cells, as spreadsheets vary them. Raise on extra data."""
        if "".join(row[self._width :]).strip() or len(row) == 1:
            raise self._width_error(number, row)
        if len(row) < self._min_cells:
            self._note(
                number, f"fewer than {self._min_cells} cells; the last ones were taken as empty"
            )
        return (row + [""] * self._width)[: self._width]

    def _check_not_truncated(
        self, number: int, line: str, length: int, length_counts: dict[int, int]
    ) -> None:
        """Raise if the last row alone is too short: the file may end in the middle of a number."""
        shortest = (
            length < self._min_cells and length == min(length_counts) and length_counts[length] == 1
        )
        regular = sum(length_counts.values()) > 10 and len(length_counts) == 2
        if shortest and (regular or not line.endswith("\n")):
            problem = f"expected {self._min_cells} cells. The last row has {length}"
            raise self._error(number, f"{problem}: the file is truncated")

    def _width_error(self, number: int, row: list[str]) -> ValueError:
        start = self.delimiter.join(row)[:60]
        return self._error(
            number,
            f"expected {self._width} cells separated by {self.delimiter!r}. Found {len(row)}: "
            f"{start!r}",
        )

    def _error(self, number: int, problem: str) -> ValueError:
        return ValueError(f"{self.label}, line {number}: {problem}.")
