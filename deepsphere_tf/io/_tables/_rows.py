"""Dividing lines into rows of one width. Whatever is left out or filled in is told."""

from __future__ import annotations

import collections
import csv
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator

from deepsphere_tf.io._tables._numbers import is_number
from deepsphere_tf.io._tables._table import LINES_NAMED, notice

Lines = Iterator[tuple[int, str]]

_SPLIT_NUMBER = re.compile(r"(^|,) *[-+]?[1-9]\d{0,2},\d{3}(\.\d+)?,|\d,\d+,+$")


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line. The last keeps the line's ending if its quote is still open."""
    if '"' in line or f"{delimiter} " in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [""])
    return line.rstrip("\n").split(delimiter)


@dataclasses.dataclass
class Rows:
    """The reader of one file, once its layout is known."""

    label: str
    delimiter: str
    columns: list[str]
    top: list[str]
    has_header: bool
    names: Callable[[list[str]], list[str]]

    def __post_init__(self) -> None:
        self._noted: dict[str, list[int]] = collections.defaultdict(list)
        self._counts: collections.Counter[str] = collections.Counter()
        self._width = len(self.columns)
        # A row may end where the named columns do. Without a header, the first row is the measure.
        named = max(n for n, name in enumerate(self.columns, 1) if name)
        self._least = min(named, len(self.top))

    def read(self, lines: Lines) -> Iterator[tuple[int, list[str]]]:
        """Each row of data, with the number of its first line."""
        headings = {cell.strip().lower() for cell in self.top + self.columns} - {""}
        lengths: collections.Counter[int] = collections.Counter()
        last, split_number = None, None
        for number, line in lines:
            if line.lstrip().startswith("#") and self._is_comment(number, line):
                continue
            row = self._cells(number, line, lines)
            first = row[0].strip()
            if not (first or "".join(row).strip()):
                continue
            if (not first or first.lower() in headings) and self._is_header(number, row):
                continue
            lengths[len(row)] += 1
            last = number, line, len(row)
            if len(row) > self._width and not split_number and _SPLIT_NUMBER.search(line):
                split_number = self._misfit(number, row) if row[self._width - 1] else None
            yield number, row if len(row) == self._width else self._fitted(number, row)
        # An unquoted 1,250 pushes the cells along, and an empty last one falls off unseen.
        if split_number and lengths[self._width] and self.delimiter == ",":
            raise split_number
        if last:
            self._refuse_if_cut(*last, lengths)

    def pass_over(self, number: int, line: str) -> None:
        """Note a line above the header that may be a row, and not a title."""
        cells = split(line, self.delimiter)
        filled, numbers = sum(bool(cell.strip()) for cell in cells), sum(map(is_number, cells))
        if line.startswith("# "):
            return
        if numbers > 1 and len(cells) >= self._least and not (self.has_header or line[0] == "#"):
            raise self._error(number, f"expected a row like those below. Found {line[:60]!r}")
        if numbers > 1 or (filled > 1 and len(cells) >= self._least):
            self._note(number, "left out as a title, since the table begins below")

    def notices(self) -> list[str]:
        return [
            notice(self.label, at, self._counts[what], what) for what, at in self._noted.items()
        ]

    def _note(self, number: int, what: str) -> None:
        self._counts[what] += 1
        if self._counts[what] <= LINES_NAMED:
            self._noted[what].append(number)

    def _is_comment(self, number: int, line: str) -> bool:
        """`#N/A` and the gauge `#12` begin rows. `# ` begins a comment, as does a lone `#word`."""
        first, *others = (cell.strip() for cell in line.split(self.delimiter))
        if self.has_header and self.names([first, *others])[: self._width] == self.columns:
            return True
        spaced = re.match(r"#(\s|#|$)", first)
        if not spaced and (len(others) + 1 >= self._least or any(map(is_number, others))):
            return False
        if any(others) or self._width == 1:
            self._note(
                number, "left out as a comment. If it is a row, put its first cell in quotes"
            )
        return True

    def _is_header(self, number: int, row: list[str]) -> bool:
        names = self.names(row)
        if self.has_header and names[: self._width] == self.columns:
            return True
        if self._width > 1 and len(set(names) & set(self.columns) - {""}) >= self._least:
            if self.has_header or names[: self._least] != self.columns[: self._least]:
                raise self._error(number, "a second header has the columns in another order")
            return True
        return False

    def _cells(self, number: int, line: str, lines: Lines) -> list[str]:
        """A quoted cell may go on over the next lines, and keeps its line breaks."""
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
        # Two stray quotes make one cell of the rows between them. Prose has words after its commas.
        unlike_prose = re.compile(rf"{re.escape(self.delimiter)}(?! [^\W\d]|\n)")
        for cell in row:
            swallowed = cell.count(self.delimiter) >= self._least - 1 and unlike_prose.search(cell)
            if "\n" in cell and swallowed:
                raise unclosed
        self._note(number, "a quoted cell goes on over the next lines")
        return row

    def _fitted(self, number: int, row: list[str]) -> list[str]:
        """Spreadsheets add and drop empty cells at the end of a row. More than that is damage."""
        if "".join(row[self._width :]).strip() or len(row) == 1:
            raise self._misfit(number, row)
        if len(row) < self._least:
            self._note(number, f"fewer than {self._least} cells; the last ones were taken as empty")
        return (row + [""] * self._width)[: self._width]

    def _refuse_if_cut(self, number: int, line: str, length: int, lengths: dict[int, int]) -> None:
        """A last row that alone is so short was cut, perhaps within a number."""
        shortest = length < self._least and length == min(lengths) and lengths[length] == 1
        regular = sum(lengths.values()) > 10 and len(lengths) == 2
        if shortest and (regular or not line.endswith("\n")):
            problem = f"expected {self._least} cells. The last row has {length}"
            raise self._error(number, f"{problem}: the file is truncated")

    def _misfit(self, number: int, row: list[str]) -> ValueError:
        found = f"Found {len(row)}: {self.delimiter.join(row)[:60]!r}"
        return self._error(
            number, f"expected {self._width} cells divided by {self.delimiter!r}. {found}"
        )

    def _error(self, number: int, problem: str) -> ValueError:
        return ValueError(f"{self.label}, line {number}: {problem}.")
